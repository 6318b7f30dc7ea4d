"""The SQLite file in the state directory."""

import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from edgets_runtime.errors import ConfigError
from edgets_runtime.events import Event
from edgets_runtime.saved import pack, unpack

FORMAT_VERSION = 1
FILE_NAME = "edgets.db"

_SCHEMA = (
    # The monitor as it was at the last checkpoint, and every call that has changed it since.
    "CREATE TABLE snapshot (engine TEXT, stream TEXT, body BLOB)",
    "CREATE TABLE journal (number INTEGER PRIMARY KEY, body BLOB)",
    # The newest state of each event, and each announcement that some sink has yet to take.
    "CREATE TABLE events (cursor INTEGER PRIMARY KEY, id TEXT UNIQUE, ended_at REAL, body BLOB)",
    "CREATE TABLE outbox (cursor INTEGER PRIMARY KEY, body BLOB)",
    # How far each source has read and each sink has sent.
    "CREATE TABLE marks (name TEXT PRIMARY KEY, body BLOB)",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)

Entry = tuple[int, Event]


class Damaged(sqlite3.DatabaseError):
    """SQLite checks its pages' structure, but not their content."""


def is_damage(error: sqlite3.Error) -> bool:
    """As opposed to a full or failing disk, from which the same file can recover."""
    return type(error) in (sqlite3.DatabaseError, Damaged) or "no such" in str(error)


def seal(value: object) -> bytes:
    content = pack(value)
    return zlib.crc32(content).to_bytes(4, "big") + content


def _unseal(body: object) -> Any:
    if not isinstance(body, bytes) or zlib.crc32(body[4:]).to_bytes(4, "big") != body[:4]:
        raise Damaged("a record fails its checksum")
    return unpack(body[4:])


class Database:
    """Not thread-safe. It stays locked while open, which is what keeps a second server out.

    With no directory it lives in memory.
    """

    def __init__(self, directory: Path | None) -> None:
        self.path = directory / FILE_NAME if directory else None
        self._connection: sqlite3.Connection | None = None
        self._ready = False  # the tables exist

    def open(self) -> None:
        try:
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                self.path or ":memory:", timeout=0, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise ConfigError(f"Cannot open {self.path}: {error}. Name a writable --state-dir.") from error
        try:
            self._run("PRAGMA locking_mode = EXCLUSIVE")
            # Debian's default overwrites the journal with zeros at each checkpoint, which doubles the wear.
            self._run("PRAGMA secure_delete = FAST")
            [(version,)] = self._run("PRAGMA user_version")
            if version > FORMAT_VERSION:
                self.close()
                raise ConfigError(f"{self.path} was written by a newer edgets. Upgrade edgets.")
            self._ready = version > 0
            if (verdict := self._run("PRAGMA quick_check(1)")) != [("ok",)]:
                raise Damaged(verdict[0][0])
            self._run("BEGIN EXCLUSIVE")
            self._run("ROLLBACK")
        except sqlite3.OperationalError as error:
            if "locked" in str(error):
                self.close()
                raise ConfigError(
                    f"Another edgets is using {self.path}. Stop it, or name another --state-dir."
                ) from error
            if self._ready or is_damage(error):
                raise
            # An empty store on a full disk: the first write that works will make the tables.

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def set_aside(self) -> Path:
        """Move a damaged file out of the way, and start an empty one."""
        assert self.path is not None
        folder = self.path.with_name(
            f"damaged-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{time.time_ns() % 10**6}"
        )
        folder.mkdir()
        # Closing deletes the write-ahead log, so that is copied first.
        if (log := self.path.with_name(f"{FILE_NAME}-wal")).exists():
            (folder / log.name).write_bytes(log.read_bytes())
        self.close()
        self.path.rename(folder / FILE_NAME)
        log.unlink(missing_ok=True)
        self._ready = False
        self.open()
        return folder

    @contextmanager
    def transaction(self, *, sync: bool) -> Iterator[None]:
        """Once it ends, the writes survive a killed process. With `sync` they survive a power cut too."""
        if not self._ready:
            self._run("PRAGMA journal_mode = WAL")
        self._run(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
        self._run("BEGIN IMMEDIATE")
        try:
            for statement in () if self._ready else _SCHEMA:
                self._run(statement)
            yield
            self._run("COMMIT")
            self._ready = True
        finally:
            if self._connection and self._connection.in_transaction:
                self._connection.rollback()

    def append(self, sealed: bytes) -> None:
        self._run("INSERT INTO journal (body) VALUES (?)", sealed)

    def replace_snapshot(self, parts: Iterable[tuple[str, str, object]]) -> None:
        self._run("DELETE FROM journal")
        self._run("DELETE FROM snapshot")
        for engine, stream, state in parts:
            self._run("INSERT INTO snapshot VALUES (?, ?, ?)", engine, stream, seal(state))

    def add_events(self, entries: Iterable[Entry], *, for_sinks: bool) -> None:
        for cursor, event in entries:
            body, ended_at = seal(event), None if event.end is None else time.time()
            self._run("INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?)", cursor, event.id, ended_at, body)
            if for_sinks:
                self._run("INSERT OR REPLACE INTO outbox VALUES (?, ?)", cursor, body)

    def set_marks(self, marks: dict[str, Any]) -> None:
        for name, value in marks.items():
            self._run("INSERT OR REPLACE INTO marks VALUES (?, ?)", name, seal(value))

    def prune(self, *, outbox_through: int, events_through: int, ended_before: float) -> None:
        self._run("DELETE FROM outbox WHERE cursor <= ?", outbox_through)
        self._run("DELETE FROM events WHERE ended_at < ?", ended_before)
        self._run("DELETE FROM events WHERE cursor <= ? AND ended_at IS NOT NULL", events_through)

    def snapshot(self) -> list[tuple[str, str, Any]]:
        return [
            (engine, stream, _unseal(body)) for engine, stream, body in self._read("SELECT * FROM snapshot")
        ]

    def journal(self) -> Iterator[Any]:
        return (_unseal(body) for (body,) in self._read("SELECT body FROM journal ORDER BY number"))

    def marks(self) -> dict[str, Any]:
        return {name: _unseal(body) for name, body in self._read("SELECT name, body FROM marks")}

    def events(self, after: int = 0, limit: int = -1) -> Iterator[Entry]:
        return self._entries("events", after, limit)

    def outbox(self, after: int, limit: int) -> Iterator[Entry]:
        return self._entries("outbox", after, limit)

    def _entries(self, table: str, after: int, limit: int) -> Iterator[Entry]:
        rows = self._read(
            f"SELECT cursor, body FROM {table} WHERE cursor > ? ORDER BY cursor LIMIT ?", after, limit
        )
        return ((cursor, msgspec.convert(_unseal(body), Event)) for cursor, body in rows)

    def _read(self, statement: str, *parameters: object) -> list[Any]:
        return self._run(statement, *parameters) if self._ready else []

    def _run(self, statement: str, *parameters: object) -> list[Any]:
        assert self._connection is not None
        return self._connection.execute(statement, parameters).fetchall()
