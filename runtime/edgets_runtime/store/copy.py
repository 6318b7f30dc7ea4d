"""Read the store from another process. A server keeps its file locked, so this reads a copy."""

import shutil
import sqlite3
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.store.database import COPYING, FILE_NAME, Database, Soundness
from edgets_runtime.store.spool import FILE_NAME as SPOOL_NAME

_LOG = f"{FILE_NAME}-wal"
_LOG_HEADER = 32  # bytes, which change whenever SQLite starts its write-ahead log again
_PATIENCE = 120.0  # seconds


class StoreCopy(NamedTuple):
    """What another process may want to know of a store.

    Attributes:
        setup: By engine, as `recovery.stored_setup` gives it.
        parts: By engine, the parts of its last checkpoint.
    """

    setup: dict[str, Any]
    parts: dict[str, dict[str, Any]]
    events: list[Event]


def read_store(directory: Path) -> StoreCopy:
    with opened_copy(directory) as database:
        return store_in(database)


@contextmanager
def opened_copy(directory: Path) -> Iterator[Database]:
    with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as database:
        copy_store(directory, Path(folder))
        database.open()
        yield database


def store_in(database: Database) -> StoreCopy:
    parts: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    for engine, name, state in database.snapshot():
        parts[engine][name] = state
    events = [event for _, event in database.salvage(outbox=False)]
    return StoreCopy(parts.pop("", {}).get("setup", {}), dict(parts), events)


def copy_store(source: Path, target: Path) -> None:
    """Copy the database and its spool as they were at one moment, and refuse if they are damaged."""
    if not (source / FILE_NAME).is_file():
        raise DataError(f"{source} has no {FILE_NAME}. Name the --state-dir that `edgets serve` was given.")
    if flaws := copy_as_it_is(source, target):
        raise DataError(f"{source / FILE_NAME} is damaged: {flaws[0]}. `serve` mends it.")


def copy_as_it_is(source: Path, target: Path) -> list[str]:
    """The same for a store that may be damaged. Return its flaws."""
    deadline, before, asked = time.monotonic() + _PATIENCE, Soundness([], []), False
    try:
        while time.monotonic() < deadline:
            if not _copy_files(source, target):
                with suppress(OSError):  # with no right to write there, only trying again can help
                    (source / COPYING).touch()
                    asked = True
                continue
            # A checkpoint during the copy takes records from the spool, but not the same ones twice.
            if (found := _soundness(target)) in (before, Soundness([], [])):
                return found.flaws
            before = found
    except ConfigError as error:  # such as a newer version, which is said of the copy
        raise ConfigError(str(error).replace(str(target), str(source))) from error
    finally:
        if asked:
            (source / COPYING).unlink(missing_ok=True)
    raise DataError(f"{source} changes too fast to be copied. Run this as a user who may write there.")


def _copy_files(source: Path, target: Path) -> bool:
    """Whether the database is whole: unless its log started again, that has each page that changed meanwhile.

    The spool comes last, since a record is in the spool before the database points to it.
    """
    before = _log_header(source)
    shutil.copyfile(source / FILE_NAME, target / FILE_NAME)
    _copy_if_there(source / _LOG, target / _LOG)
    if _log_header(source) != before:
        return False
    _copy_if_there(source / SPOOL_NAME, target / SPOOL_NAME)
    return True


def _copy_if_there(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    with suppress(FileNotFoundError):
        shutil.copyfile(source, target)


def _soundness(folder: Path) -> Soundness:
    with closing(Database(folder)) as database:
        try:
            database.open()
        except sqlite3.Error as error:
            return Soundness([str(error)], [])
        return database.verify()


def _log_header(directory: Path) -> bytes:
    with suppress(FileNotFoundError), (directory / _LOG).open("rb") as file:
        return file.read(_LOG_HEADER)
    return b""
