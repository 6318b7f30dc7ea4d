"""Copy a whole state directory, while its server runs or not. The copy is a state directory itself."""

import logging
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.files import make_folders, sync_folder
from edgets_runtime.store.copy import copy_store
from edgets_runtime.store.database import COPYING
from edgets_runtime.store.history.archive import FILE_NAME as HISTORY_NAME
from edgets_runtime.store.history.tail import read_tail, tail_files

log = logging.getLogger(__name__)

_PATIENCE = 60.0  # seconds, for the server to finish a write to the history
# Copied with care, or of no use to a server: damaged files that were set aside, and files being written.
_NOT_PLAIN = shutil.ignore_patterns(
    *("edgets.db*", "edgets.spool", f"{HISTORY_NAME}*", "history-*.tail"),
    *("damaged-*", "history-*.db", COPYING, ".*.part", "lost+found"),
)


def back_up(source: Path, out: Path) -> int:
    """Return the copy's size in bytes. `out` appears whole and on the disk, or not at all."""
    out = out.resolve()
    if out.is_relative_to(source.resolve()):
        raise ConfigError(f"--out lies inside {source}. Name a folder outside the state directory.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise ConfigError(f"{out} exists. Name a new folder, so that no earlier backup is lost.")
    make_folders(out.parent)
    scratch = Path(tempfile.mkdtemp(".part", f".{out.name}.", out.parent))
    try:
        # The store comes first. A history that is ahead of it is what a crash leaves too, and has no hole.
        copy_store(source, scratch)
        _copy_history(source, scratch)
        shutil.copytree(source, scratch, ignore=_NOT_PLAIN, dirs_exist_ok=True)  # such as engines and lessons
        size = _sync(scratch)
        scratch.replace(out)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    sync_folder(out.parent)
    return size


def _copy_history(source: Path, target: Path) -> None:
    """Under a reader's lock on the archive, so that the server cannot move a tail into it meanwhile."""
    if not (path := source / HISTORY_NAME).exists():
        return
    try:
        with closing(sqlite3.connect(target / HISTORY_NAME)) as copy:
            copy.execute("PRAGMA synchronous = OFF")  # it is synced later, when the server no longer waits
            with closing(sqlite3.connect(path, _PATIENCE, isolation_level=None)) as archive:
                archive.execute("BEGIN")
                archive.execute("SELECT count(*) FROM sqlite_master")  # which takes the lock, or times out
                for tail in tail_files(source).values():
                    with suppress(FileNotFoundError):  # the archive has it already
                        (target / tail.name).write_bytes(read_tail(tail))
                archive.backup(copy)
            [(verdict,)] = copy.execute("PRAGMA quick_check(1)")
    except sqlite3.Error as error:
        raise DataError(f"Cannot copy {path}: {error}.") from error
    if verdict != "ok":
        log.warning("%s is damaged, and was copied as it is. `serve` saves what it can of it.", path)


def _sync(folder: Path) -> int:
    """Return the bytes of its files."""
    size = 0
    for path in (*folder.rglob("*"), folder):
        if path.is_dir():
            sync_folder(path)
            continue
        with path.open("rb" if os.name == "posix" else "rb+") as file:
            os.fsync(file.fileno())
        size += path.stat().st_size
    return size
