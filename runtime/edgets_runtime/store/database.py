"""The SQLite file in the state directory, with its spool."""

import os
import sqlite3
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.codec import STATE_VERSION, pack_into, unpack
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.files import make_folders, sync_folder
from edgets_runtime.store.spool import FILE_NAME as SPOOL_NAME
from edgets_runtime.store.spool import Spool

FORMAT_VERSION = STATE_VERSION
FILE_NAME = "edgets.db"
COPYING = "copying"  # an empty file, by which another process asks for time to copy the database

_LEAST_SPOOLED = 16 * 1024  # bytes
_COPY_SECONDS = 120  # after which `COPYING` is taken to be left by a process that died
_LOG_PAGES = 1000  # SQLite's default

_SCHEMA = (
    # The monitor as it was at the last checkpoint, and every call that has changed it since.
    "CREATE TABLE snapshot (engine TEXT, stream TEXT, body BLOB)",
    "CREATE TABLE journal (number INTEGER PRIMARY KEY, body BLOB)",
    # The newest state of each event, and each announcement that some sink has yet to take.
    "CREATE TABLE events (cursor INTEGER PRIMARY KEY, id TEXT UNIQUE, ended_at REAL, body BLOB)",
    "CREATE TABLE outbox (cursor INTEGER PRIMARY KEY, body BLOB)",
    # How far each source has read and each sink has sent.
    "CREATE TABLE marks (name TEXT PRIMARY KEY, body BLOB)",
)
# What takes a store from each version to the next. Version 0 is an empty file.
_UPGRADES = (
    _SCHEMA,
    # How much of the spool a power cut cannot take.
    ("CREATE TABLE spool (synced INTEGER)", "INSERT INTO spool VALUES (0)"),
    # The engines that the journal's samples were judged by. Other records show their version by their form.
    ("CREATE TABLE engines (hash TEXT PRIMARY KEY, content BLOB)",),
    # The tables stay as they are. Each runner's state has its own `Migration`s.
    (),
)

Entry = tuple[int, Event]


class Soundness(NamedTuple):
    """What is wrong with a store. `unspooled` has the checksum of each record that the spool lacks."""

    flaws: list[str]
    unspooled: list[bytes]


class Damaged(sqlite3.DatabaseError):
    """SQLite checks its pages' structure, but not their content."""


def is_damage(error: sqlite3.Error) -> bool:
    """As opposed to a full or failing disk, from which the same file can recover."""
    return type(error) in (sqlite3.DatabaseError, Damaged) or "no such" in str(error)


def seal(value: object) -> bytearray:
    """A checksum, and then the value."""
    sealed = bytearray(4)
    pack_into(value, sealed, 4)
    sealed[:4] = zlib.crc32(memoryview(sealed)[4:]).to_bytes(4, "big")
    return sealed


def _unseal(body: object) -> Any:
    if not isinstance(body, bytes) or zlib.crc32(body[4:]).to_bytes(4, "big") != body[:4]:
        raise Damaged("a record fails its checksum")
    return unpack(body[4:])


def _unsealed_events(rows: Iterable[tuple[int, object]]) -> Iterator[Entry]:
    return ((cursor, msgspec.convert(_unseal(body), Event)) for cursor, body in rows)


def _move_into(folder: Path, *paths: Path) -> None:
    """Move files, durably, into a folder that lies beside them."""
    for path in filter(Path.exists, paths):
        path.rename(folder / path.name)
    sync_folder(folder)
    sync_folder(folder.parent)


class Database:
    """The store's tables. It stays locked while open, which is what keeps a second server out.

    It is not thread-safe. With no directory it lives in memory.

    Attributes:
        flaws: What was found damaged in reading the state. Those records were left out.
        was_emptied: The file was empty or absent when it was opened, though the directory had been in use.
    """

    def __init__(self, directory: Path | None) -> None:
        self.path = directory / FILE_NAME if directory else None
        self.flaws: list[str] = []
        self.was_emptied = False
        self._spool_damaged = False
        self._unspooled: list[bytes] = []
        self._file: os.stat_result | None = None
        self._connection: sqlite3.Connection | None = None
        self._spool: Spool | None = None
        self._emptied = False  # the journal, by the transaction that is open
        self._syncing: bool | None = None  # as the connection was last told
        self._held = False  # still, for a copy
        self._version = 0  # until the tables exist

    def open(self) -> None:
        self._syncing, self._held, self._version = None, False, 0
        try:
            if self.path:
                make_folders(self.path.parent)
                used = any(self.path.parent.glob("edgets.*"))
                self.was_emptied = used and not (self.path.exists() and self.path.stat().st_size)
                self._spool = Spool(self.path.parent)
            self._connection = sqlite3.connect(
                self.path or ":memory:", timeout=0, isolation_level=None, check_same_thread=False
            )
            self._file = self.path.stat() if self.path else None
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
            self._version = version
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
            if self._version or is_damage(error):
                raise
            # An empty store on a full disk: the first write that works will make the tables.

    def close(self) -> None:
        if self._spool:
            self._spool.close()
        if self._connection:
            self._connection.close()

    def mind_copying(self) -> None:
        """Call about once a second. During a copy only the write-ahead log changes, and it only grows."""
        try:
            asked = (
                self.path and abs(time.time() - self.path.with_name(COPYING).stat().st_mtime) < _COPY_SECONDS
            )
        except OSError:
            asked = False
        if bool(asked) != self._held:
            with suppress(sqlite3.Error):  # the next write meets the same failure, and reports it
                self._run(f"PRAGMA wal_autocheckpoint = {0 if asked else _LOG_PAGES}")
                self._held = bool(asked)

    def verify(self) -> Soundness:
        """Read every record."""
        for records in (self.snapshot(), self.journal(), self.marks(), self.salvage()):
            deque(records, 0)
        return Soundness(self.flaws + ["its spool lacks records"] * self._spool_damaged, self._unspooled)

    def is_gone(self) -> bool:
        """Whether its path no longer leads to the open file, so that a restart would find nothing."""
        try:
            return bool(self.path and self._file and not os.path.samestat(self.path.stat(), self._file))
        except OSError:
            return True

    def set_aside(self) -> Path | None:
        """Move the files out of the way, if they are there, and start empty ones. Return where they are."""
        assert self.path is not None
        log, folder = self.path.with_name(f"{FILE_NAME}-wal"), None
        if self.path.exists():
            folder = self._new_folder()
            if log.exists():  # closing deletes the write-ahead log, so that is copied first
                (folder / log.name).write_bytes(log.read_bytes())
        self.close()
        if folder:
            _move_into(folder, self.path, self.path.with_name(SPOOL_NAME))
        log.unlink(missing_ok=True)
        self.open()
        return folder

    def set_aside_spool(self) -> Path | None:
        """Move the spool away, if `journal` found it damaged. The database itself stays."""
        if not (self._spool and self._spool_damaged):
            return None
        folder = self._spool.path.parent
        with suppress(OSError):
            folder = self._new_folder()
            _move_into(folder, self._spool.path)
        return folder

    @contextmanager
    def transaction(self, *, sync: bool) -> Iterator[None]:
        """Once it ends, the writes survive a killed process. With `sync` they survive a power cut too."""
        if not self._version:
            self._run("PRAGMA journal_mode = WAL")
        if sync is not self._syncing:
            self._run(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            self._syncing = sync
        self._run("BEGIN IMMEDIATE")
        self._emptied = False
        try:
            for version, statements in enumerate(_UPGRADES[self._version :], self._version + 1):
                for statement in (*statements, f"PRAGMA user_version = {version}"):
                    self._run(statement)
            yield
            if sync:
                self._sync_spool()
            self._run("COMMIT")
            self._version = FORMAT_VERSION
            if self._spool and self._emptied:
                self._spool.rewind()
        finally:
            if self._connection and self._connection.in_transaction:
                self._connection.rollback()

    def append(self, sealed: bytearray) -> None:
        if self._spool and len(sealed) >= _LEAST_SPOOLED:
            sealed = seal({"start": self._spool.append(sealed), "length": len(sealed), "check": sealed[:4]})
        self._run("INSERT INTO journal (body) VALUES (?)", sealed)

    def replace_snapshot(self, parts: Iterable[tuple[str, str, object]]) -> int:
        """Return its size in bytes. It needs a transaction with `sync`, and comes before any `append`."""
        self._run("DELETE FROM journal")
        self._run("UPDATE spool SET synced = 0")
        self._emptied = True
        self._run("DELETE FROM snapshot")
        for engine, stream, state in parts:
            self._run("INSERT INTO snapshot VALUES (?, ?, ?)", engine, stream, seal(state))
        [(size,)] = self._run("SELECT total(length(body)) FROM snapshot")
        return int(size)

    def add_events(self, entries: Iterable[Entry], now: float, *, for_sinks: bool) -> None:
        for cursor, event in entries:
            # With no `ended_at` an event is never pruned, and a label must outlast the retention rule.
            body, ended_at = seal(event), None if event.end is None or last_label(event.actions) else now
            self._run("INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?)", cursor, event.id, ended_at, body)
            if for_sinks:
                self._run("INSERT OR REPLACE INTO outbox VALUES (?, ?)", cursor, body)

    def set_marks(self, marks: dict[str, Any]) -> None:
        """Call this after `append`. A mark must not outlast, in a power cut, the samples that it counts."""
        self._sync_spool()
        for name, value in marks.items():
            if value is None:
                self._run("DELETE FROM marks WHERE name = ?", name)
            else:
                self._run("INSERT OR REPLACE INTO marks VALUES (?, ?)", name, seal(value))

    def keep_engines(self, engines: Mapping[str, Callable[[], bytes | None]]) -> None:
        """Keep just these, by hash. An engine's content is asked for only if it is new here."""
        kept = {sha256 for (sha256,) in self._run("SELECT hash FROM engines")}
        for sha256 in kept - engines.keys():
            self._run("DELETE FROM engines WHERE hash = ?", sha256)
        for sha256 in engines.keys() - kept:
            self._run("INSERT INTO engines VALUES (?, ?)", sha256, engines[sha256]())

    def keep_for_good(self, identifiers: Iterable[str]) -> None:
        """Exempt these events from `prune`."""
        for identifier in identifiers:
            self._run("UPDATE events SET ended_at = NULL WHERE id = ?", identifier)

    def prune(self, *, outbox_through: int, events_through: int, ended_before: float) -> None:
        self._run("DELETE FROM outbox WHERE cursor <= ?", outbox_through)
        self._run("DELETE FROM events WHERE ended_at < ?", ended_before)
        self._run("DELETE FROM events WHERE cursor <= ? AND ended_at IS NOT NULL", events_through)

    def snapshot(self) -> list[tuple[str, str, Any]]:
        return list(self._readable("SELECT engine, stream, body FROM snapshot"))

    def journal(self) -> Iterator[Any]:
        for (call,) in self._readable("SELECT body FROM journal ORDER BY number"):
            if not (isinstance(call, dict) and "check" in call):
                yield call
                continue
            try:
                yield self._spooled(**call)
            except sqlite3.Error:  # which is no damage if a power cut took the record before it was synced
                self._unspooled.append(call["check"])
                self._spool_damaged |= bool(self._run("SELECT 1 FROM spool WHERE synced > ?", call["start"]))

    def marks(self) -> dict[str, Any]:
        return dict(self._readable("SELECT name, body FROM marks"))

    def engine(self, sha256: str) -> bytes | None:
        with suppress(sqlite3.Error):  # an older version has no such table
            return next(
                (content for (content,) in self._read("SELECT content FROM engines WHERE hash = ?", sha256)),
                None,
            )
        return None

    def last_ended(self) -> float:
        """When the newest ended event was stored, or 0."""
        with suppress(sqlite3.Error):
            return max(
                (each or 0.0 for (each,) in self._read("SELECT max(ended_at) FROM events")), default=0.0
            )
        return 0.0

    def salvage(self, *, outbox: bool = True) -> list[Entry]:
        """All events that can be read, after those of the outbox."""
        tables = ("outbox", "events") if outbox else ("events",)
        rows = (
            row
            for table in tables
            for row in self._readable(f"SELECT cursor, body FROM {table} ORDER BY cursor")
        )
        return [(cursor, msgspec.convert(event, Event)) for cursor, event in rows]

    def events(self, after: int = 0, limit: int = -1) -> Iterator[Entry]:
        return self._entries("events", after, limit)

    def event(self, identifier: str) -> Iterator[Entry]:
        """The entry with this id, if there is one."""
        return _unsealed_events(self._read("SELECT cursor, body FROM events WHERE id = ?", identifier))

    def outbox(self, after: int, limit: int) -> Iterator[Entry]:
        return self._entries("outbox", after, limit)

    def _readable(self, statement: str) -> Iterator[Any]:
        """The rows whose last column, which is sealed, is whole. Any others are noted in `flaws`."""
        assert self._connection is not None
        try:
            for *keys, body in self._connection.execute(statement) if self._version else ():
                try:
                    yield (*keys, _unseal(body))
                except Damaged as error:
                    self.flaws.append(str(error))
        except sqlite3.Error as error:
            if not is_damage(error):
                raise ConfigError(f"Cannot read {self.path}: {error}. Check the disk.") from error
            self.flaws.append(str(error))

    def _new_folder(self) -> Path:
        assert self.path is not None
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime())
        folder = self.path.with_name(f"damaged-{stamp}-{time.time_ns() % 10**6}")
        folder.mkdir()
        return folder

    def _spooled(self, start: int, length: int, check: bytes) -> Any:
        assert self._spool is not None
        record = self._spool.read(start, length)
        if not record.startswith(check):  # an older record may lie in just that place
            raise Damaged("a record is missing from the spool")
        return _unseal(record)

    def _sync_spool(self) -> None:
        if self._spool and self._spool.unsynced and not self._emptied:
            self._spool.sync()
            self._run("UPDATE spool SET synced = ?", self._spool.end)

    def _entries(self, table: str, after: int, limit: int) -> Iterator[Entry]:
        rows = self._read(
            f"SELECT cursor, body FROM {table} WHERE cursor > ? ORDER BY cursor LIMIT ?", after, limit
        )
        return _unsealed_events(rows)

    def _read(self, statement: str, *parameters: object) -> list[Any]:
        return self._run(statement, *parameters) if self._version else []

    def _run(self, statement: str, *parameters: object) -> list[Any]:
        assert self._connection is not None
        return self._connection.execute(statement, parameters).fetchall()
