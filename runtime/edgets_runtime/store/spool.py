"""A plain file for the journal's large records, which SQLite would cut into pages and write twice."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edgets_runtime.core.files import sync_folder

FILE_NAME = "edgets.spool"

_WRITE_BEHIND = 2**20  # bytes


class Spool:
    """An append-only file.

    Records are written end to end. Only the database knows where each is, and whether it counts.

    Its failures are raised as SQLite's are, since they are met in the same way.

    Attributes:
        end: Where the next record goes. None until `rewind`, as an earlier run's records may still count.
        unsynced: Whether a power cut could take some.
    """

    def __init__(self, directory: Path) -> None:
        self.path = directory / FILE_NAME
        self.end: int | None = None
        self.unsynced = False

    def append(self, record: bytearray) -> int:
        """Return where it starts."""
        assert self.end is not None
        with _as_database_error():
            if not (self.end or self.path.exists()):
                self._create()
            with self.path.open("r+b") as file:
                start = file.seek(self.end)
                end = start + file.write(record)
                first, last = (place - place % _WRITE_BEHIND for place in (start, end))
                if first < last and hasattr(os, "posix_fadvise"):
                    # Linux then starts to write that part out, so the next sync has little to wait for.
                    os.posix_fadvise(file.fileno(), first, last - first, os.POSIX_FADV_DONTNEED)
        self.end, self.unsynced = end, True
        return start

    def read(self, start: int, length: int) -> bytes:
        """Read `length` bytes, or as many of them as are there."""
        with _as_database_error(), suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(start)
            return file.read(length)
        return b""

    def sync(self) -> None:
        with _as_database_error(), self.path.open("r+b") as file:
            os.fsync(file.fileno())
        self.unsynced = False

    def rewind(self) -> None:
        """Write over the old records from now on, which is quicker than claiming the room again."""
        self.end, self.unsynced = 0, False

    def close(self) -> None:
        if self.end == 0:
            with suppress(OSError):
                self.path.unlink()
        self.end = None

    def _create(self) -> None:
        self.path.touch()
        sync_folder(self.path.parent)


@contextmanager
def _as_database_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise sqlite3.OperationalError(f"{FILE_NAME}: {error.strerror}") from error
