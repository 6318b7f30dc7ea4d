"""history.db: chunks of rows and of summaries, in SQLite.

A chunk holds the records of one tier for a group of streams with one layout. So a write costs a chunk for
each group rather than for each stream, and a read of one stream passes over no more than its group.

Statements take many chunks at once. Each one hands the interpreter's lock to the thread that scores and back,
which costs that thread more than the statement does.
"""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Array
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.store.database import Damaged, is_damage
from edgets_runtime.store.history.bodies import Header, sealed, unsealed, whole_records
from edgets_runtime.store.history.layout import Layout, decode_layout
from edgets_runtime.store.history.records import last_times

FORMAT_VERSION = 3
FILE_NAME = "history.db"
GROUP = 32  # streams

ROWS, TEN_MINUTES, HOURS, DAYS = 0, 600, 3600, 86_400  # a tier is named by the seconds that a record spans
_LEAST_ROWS = 8  # in a summary, or its tier would be no smaller than the rows
PAGE = 16_384
_NO_VERSION = 16  # a number from here on is damage, and no release
_AT_ONCE = 100  # chunks in a statement, which may have 999 parameters in SQLite before 3.32

_SCHEMA = f"""
PRAGMA page_size = {PAGE};
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
-- The last tail that was moved here, and for how many seconds a server has run on this file.
CREATE TABLE progress (tail INTEGER, uptime REAL);
INSERT INTO progress VALUES (0, 0);
CREATE TABLE layouts (id INTEGER PRIMARY KEY, body BLOB UNIQUE);
CREATE TABLE streams (name TEXT, layout INTEGER, number INTEGER, PRIMARY KEY (name, layout)) WITHOUT ROWID;
CREATE UNIQUE INDEX streams_by_number ON streams (layout, number);
-- A chunk is pending until the next tier has its summary. `written` is an uptime.
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY, layout INTEGER, stream_group INTEGER, tier INTEGER, pending INTEGER,
    first INTEGER, last INTEGER, bytes INTEGER, written REAL
);
CREATE INDEX chunks_by_time ON chunks (layout, stream_group, tier, pending, last);
CREATE INDEX chunks_by_age ON chunks (tier);
CREATE TABLE bodies (id INTEGER PRIMARY KEY, body BLOB);
CREATE TABLE tiers (tier INTEGER PRIMARY KEY, bytes INTEGER);
INSERT INTO tiers VALUES ({ROWS}, 0), ({TEN_MINUTES}, 0), ({HOURS}, 0), ({DAYS}, 0);
CREATE TRIGGER added AFTER INSERT ON chunks BEGIN
    UPDATE tiers SET bytes = bytes + new.bytes WHERE tier = new.tier;
END;
CREATE TRIGGER removed AFTER DELETE ON chunks BEGIN
    UPDATE tiers SET bytes = bytes - old.bytes WHERE tier = old.tier;
    DELETE FROM bodies WHERE id = old.id;
END;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_OF_GROUP = "layout = ? AND stream_group = ?"
# A stream's number, if the table and its index agree on it.
_NUMBER = (
    "(SELECT number FROM streams AS other INDEXED BY streams_by_number "
    "WHERE (other.layout, other.number) = (streams.layout, streams.number) AND +other.name = streams.name)"
)
CHUNK_COLUMNS = "layout, stream_group, tier, id, pending, first, last, bytes, written"
_LISTED = f"SELECT (SELECT body FROM layouts WHERE id = layout), {CHUNK_COLUMNS} FROM chunks"


class Group(NamedTuple):
    layout: Layout
    layout_id: int
    number: int

    @property
    def key(self) -> tuple[int, int]:
        return self.layout_id, self.number

    @property
    def tiers(self) -> list[int]:
        """Finest first."""
        between = (tier for tier in (TEN_MINUTES, HOURS) if tier * 10**6 >= _LEAST_ROWS * self.layout.step)
        return [ROWS, *between, DAYS]


class Chunk(NamedTuple):
    id: int
    pending: bool
    first: int
    last: int
    bytes: int
    written: float

    @classmethod
    def of(cls, row: Sequence[Any]) -> "Chunk":
        if [*map(type, row)] != [int] * 5 + [float]:
            raise Damaged("the list of chunks cannot be read")
        return cls(*row)


class Listed(NamedTuple):
    """A chunk with its place in the archive."""

    tier: int
    group: Group
    chunk: Chunk

    @classmethod
    def of(cls, row: Sequence[Any]) -> "Listed":
        """From a layout's JSON and the `CHUNK_COLUMNS`."""
        body, layout_id, number, tier, *chunk = row
        if not isinstance(number, int) or tier not in (ROWS, TEN_MINUTES, HOURS, DAYS):
            raise Damaged("the list of chunks cannot be read")
        return cls(tier, Group(_layout(body), layout_id, number), Chunk.of(chunk))

    def whole_records(self, body: memoryview) -> tuple[Array, bool]:
        """Those that pass their checks, in a body less its header, and whether all do."""
        tier, group, chunk = self
        seed = _seed(group, tier, chunk.first, chunk.last)
        records, whole = whole_records(body, chunk.bytes, seed, group.layout, rows=tier == ROWS)
        if len(body) == chunk.bytes:  # version 1 has no checksums, but most damage puts a record out of place
            stray = (records["time"] < chunk.first) | (last_times(records) > chunk.last)
            stray |= records["stream"] // GROUP != group.number
            stray[:-1] |= stray[1:]  # the damage began in the values of the record before
            return records.compress(~stray), whole and not stray.any()
        return records, whole


class Archive:
    """The file, for one thread at a time. With no path it lives in memory.

    It has a rollback journal, since a write-ahead log would put every chunk on the flash twice.

    Args:
        patience: How many seconds to wait for another process's transaction.

    Attributes:
        version: Of the file as it was opened. 0 if it was empty.
        flaw: The damage that a read has met and passed over, if any.
    """

    def __init__(self, path: Path | None, patience: float) -> None:
        self.flaw: str | None = None
        self._connection = sqlite3.connect(
            path or ":memory:", patience, isolation_level=None, check_same_thread=False
        )
        self._connection.text_factory = lambda text: text.decode(errors="replace")
        self._numbers: dict[int, dict[str, int]] = {}  # of the streams written lately, by layout
        try:
            self._run("PRAGMA secure_delete = FAST")  # Debian's default overwrites what is deleted
            self._run("PRAGMA cache_size = -512")  # KiB
            self.version = self._one("PRAGMA user_version")
            if FORMAT_VERSION < self.version < _NO_VERSION:
                raise ConfigError(f"{path} was written by a newer edgets. Upgrade edgets.")
            if not self.version and not self._run("SELECT 1 FROM sqlite_master"):
                self._connection.executescript(_SCHEMA)
        except (sqlite3.Error, ConfigError):
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def transaction(self, *, writes: bool = False) -> Iterator[None]:
        self._run("BEGIN EXCLUSIVE" if writes else "BEGIN")
        try:
            yield
            self._run("COMMIT" if writes else "ROLLBACK")  # SQLite commits nothing once it has met damage
        except BaseException:
            self._numbers.clear()
            self._connection.rollback()
            raise

    def check(self) -> None:
        """Raise `Damaged` if a table disagrees with its index. A read checks them against each header."""
        for table in ("layouts", "streams", "chunks"):
            if self._run(f"PRAGMA integrity_check({table})") != [("ok",)]:
                raise Damaged(f"its list of {table} fails SQLite's check")
        if dict(self._run("SELECT tier, total(bytes) FROM chunks GROUP BY tier")) != {
            tier: size for tier, size in self.tier_bytes().items() if size
        }:
            raise Damaged("some chunks are missing")

    def progress(self) -> tuple[int, float]:
        match self._run("SELECT tail, uptime FROM progress"):
            case [(int(tail), float(uptime))] if tail >= 0 and 0 <= uptime < 1e11:
                return tail, uptime
        raise Damaged("its record of progress cannot be read")

    def set_progress(self, tail: int, uptime: float) -> None:
        """This also marks an older file as today's, since what is added to it now is."""
        self._run("UPDATE progress SET tail = ?, uptime = ?", tail, uptime)
        self._run(f"PRAGMA user_version = {FORMAT_VERSION}")

    def streams(self) -> list[tuple[str, Layout]]:
        found = self._run("SELECT name, body FROM streams JOIN layouts ON id = layout ORDER BY id")
        return [(name, _layout(body)) for name, body in found]

    def find(self, stream: str) -> list[tuple[Group, int]]:
        """The stream's group and number, under each layout that it has had."""
        query = f"SELECT body, id, {_NUMBER} FROM streams JOIN layouts ON id = layout WHERE name = ?"
        return [
            (Group(_layout(body), layout, _agreed(number) // GROUP), number)
            for body, layout, number in self._run(f"{query} ORDER BY id", stream)
        ]

    def register(self, layout: Layout, streams: list[str]) -> tuple[int, Array]:
        """The layout's id and each stream's number, which are given out as needed."""
        body = msgspec.json.encode(layout)
        self._run("INSERT OR IGNORE INTO layouts (body) VALUES (?)", body)
        layout_id = self._one("SELECT id FROM layouts WHERE body = ?", body)
        known = self._numbers.setdefault(layout_id, {})
        if len(known) > 50_000:  # production batches bring new names without end
            known.clear()
        for name in [name for name in dict.fromkeys(streams) if name not in known]:
            following = "SELECT coalesce(max(number) + 1, 0) FROM streams WHERE layout = ?2"
            self._run(f"INSERT OR IGNORE INTO streams VALUES (?1, ?2, ({following}))", name, layout_id)
            query = f"SELECT max({_NUMBER}) FROM streams WHERE name = ? AND layout = ?"
            known[name] = _agreed(self._one(query, name, layout_id))
        return layout_id, np.fromiter(map(known.__getitem__, streams), np.int32, len(streams))

    def add(
        self, parts: Sequence[tuple[Group, Array]], tier: int, uptime: float, *, pending: bool = True
    ) -> None:
        """A chunk for each group's records."""
        first = self._one("SELECT coalesce(max(id), 0) + 1 FROM chunks")
        self.store(tier, [(number, *part, pending, uptime) for number, part in enumerate(parts, first)])

    def store(self, tier: int, parts: Sequence[tuple[int, Group, Array, bool, float]]) -> None:
        """Write chunks.

        Each part is a chunk's id, group and records, whether it is pending, and when it was written.
        """
        chunks, bodies = [], []
        for number, group, records, pending, written in parts:
            times = int(records["time"].min()), int(last_times(records).max())
            rest = int(pending), *times, records.nbytes, float(written)
            listing = *group.key, tier, number, *rest
            header = Header(msgspec.json.encode(group.layout), listing, self._streams_of(group))
            chunks.append((number, *group.key, tier, *rest))
            bodies.append((number, sealed(header, records, _seed(group, tier, *times))))
        self._insert("chunks", chunks)
        self._insert("bodies", bodies)

    def chunks(self, group: Group, tier: int, start: int, end: int) -> list[Chunk]:
        """Those that may have a record from `start` to `end`, oldest first."""
        return self._chunks(
            group, "pending IN (0, 1) AND last >= ? AND first <= ?", tier, int(start), int(end)
        )

    def pending(self, group: Group, tier: int) -> list[Chunk]:
        return self._chunks(group, "pending = 1", tier)

    def pending_sizes(self, groups: Sequence[Group], tier: int) -> list[tuple[int, float]]:
        """For groups of one layout: in chunks, and in bytes."""
        query = (
            "SELECT stream_group, count(*), total(bytes) FROM chunks INDEXED BY chunks_by_time "
            f"WHERE layout = ? AND stream_group IN {_listed(each.number for each in groups)} "
            "AND tier = ? AND pending = 1 GROUP BY stream_group"
        )
        found = {
            number: (chunks, size) for number, chunks, size in self._run(query, groups[0].layout_id, tier)
        }
        return [found.get(each.number, (0, 0)) for each in groups]

    def oldest(self, tier: int) -> tuple[Group, Chunk] | None:
        found = self._run(f"{_LISTED} WHERE tier = ? ORDER BY id LIMIT 1", tier)
        return Listed.of(found[0])[1:] if found else None

    def read(self, group: Group, tier: int, chunks: Sequence[Chunk]) -> list[Array]:
        """Of each chunk, the records that are whole. If any is not, `flaw` says so."""
        found = {}
        try:
            found = dict(
                self._run(f"SELECT id, body FROM bodies WHERE id IN {_listed(each.id for each in chunks)}")
            )
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            if len(chunks) > 1:
                return [self.read(group, tier, [each])[0] for each in chunks]
        streams = set(self._streams_of(group).split("\n"))
        return [self._whole(Listed(tier, group, each), found.get(each.id), streams) for each in chunks]

    def scrub(self, after: int, size: int) -> int | None:
        """Read about `size` bytes of the chunks with an id above `after`, so that damage shows in `flaw`.

        Return the last id that was read, or None if no chunk is left.
        """
        for tier, group, chunk in map(
            Listed.of, self._run(f"{_LISTED} WHERE id > ? ORDER BY id LIMIT 64", after)
        ):
            self.read(group, tier, [chunk])
            after, size = chunk.id, size - chunk.bytes
            if size <= 0:
                break
        return after if self._run("SELECT 1 FROM chunks WHERE id > ? LIMIT 1", after) else None

    def restore(self, listed: Listed, records: Array, names: Mapping[int, str]) -> None:
        """For a repair: store a chunk under its old id and numbers. `names` are its streams', by number.

        Records are left out if their stream has no name, or a chunk restored before gave it another.
        """
        tier, group, chunk = listed
        layout = group.layout_id, msgspec.json.encode(group.layout)
        self._run("INSERT OR IGNORE INTO layouts VALUES (?, ?)", *layout)
        if not self._run("SELECT 1 FROM layouts WHERE id = ? AND body = ?", *layout):
            return
        known = stream_names(self._streams_of(group))
        if new := [(name, group.layout_id, number) for number, name in names.items() if number not in known]:
            self._insert("streams", new, "OR IGNORE")
            known = stream_names(self._streams_of(group))
        agreed = [number for number, name in names.items() if known.get(number) == name]
        if len(records := records.compress(np.isin(records["stream"], agreed))):
            self.store(tier, [(chunk.id, group, records, chunk.pending, chunk.written)])

    def each_row(self, statement: str, *parameters: object) -> Iterator[Any]:
        """The rows one at a time, so that a repair gets those that come before any damage."""
        try:
            yield from self._connection.execute(statement, parameters)
        except (UnicodeDecodeError, MemoryError, sqlite3.IntegrityError, sqlite3.DataError) as error:
            raise Damaged("its tables cannot be read") from error

    def settle(self, group: Group, tier: int) -> None:
        """Note that the next tier now has the summary of these pending chunks."""
        self._run(
            f"UPDATE chunks SET pending = 0 WHERE {_OF_GROUP} AND tier = ? AND pending = 1", *group.key, tier
        )

    def remove(self, group: Group, chunks: Iterable[Chunk]) -> None:
        """With a group's last chunk go the names of its streams."""
        for chunk in chunks:
            self._run("DELETE FROM chunks WHERE id = ?", chunk.id)
        if not self._run(f"SELECT 1 FROM chunks WHERE {_OF_GROUP} LIMIT 1", *group.key):
            self._run(f"DELETE FROM streams WHERE layout = ? AND number / {GROUP} = ?", *group.key)
            self._numbers.pop(group.layout_id, None)

    def tier_bytes(self) -> dict[int, int]:
        return dict(self._run("SELECT tier, bytes FROM tiers"))

    def file_bytes(self) -> int:
        return int(self._one("PRAGMA page_count") * PAGE)

    def used_bytes(self) -> int:
        return self.file_bytes() - int(self._one("PRAGMA freelist_count") * PAGE)

    def shrink(self, size: int) -> None:
        """Give unused pages back to the file system, until the file is down to `size`."""
        if (pages := (self.file_bytes() - size) // PAGE) > 0:
            self._connection.executescript(f"PRAGMA incremental_vacuum({pages})")

    def _chunks(self, group: Group, condition: str, tier: int, *parameters: int) -> list[Chunk]:
        query = (
            f"SELECT {', '.join(Chunk._fields)} FROM chunks INDEXED BY chunks_by_time "
            f"WHERE {_OF_GROUP} AND tier = ? AND {condition} ORDER BY id"
        )
        return [*map(Chunk.of, self._run(query, *group.key, tier, *parameters))]

    def _streams_of(self, group: Group) -> str:
        """As a header lists them."""
        query = (
            "SELECT group_concat(number || ' ' || name, char(10)) FROM streams INDEXED BY streams_by_number "
            "WHERE layout = ? AND number BETWEEN ? AND ?"
        )
        return self._one(query, group.layout_id, group.number * GROUP, (group.number + 1) * GROUP - 1) or ""

    def _whole(self, listed: Listed, body: object, streams: set[str]) -> Array:
        header, rest = unsealed(body if isinstance(body, bytes) else b"")
        records, whole = listed.whole_records(rest)
        if header and not (
            _layout(header.layout) == listed.group.layout and streams.issuperset(header.streams.split("\n"))
        ):
            self.flaw = "its names of streams or columns are not those that were written"
            return records[:0]
        if not whole:
            self.flaw = "some of its records fail their check"
        return records

    def _insert(self, table: str, rows: Sequence[tuple[object, ...]], conflicts: str = "") -> None:
        for first in range(0, len(rows), _AT_ONCE):
            part = rows[first : first + _AT_ONCE]
            places = ", ".join(f"({', '.join('?' * len(row))})" for row in part)
            self._run(f"INSERT {conflicts} INTO {table} VALUES {places}", *chain.from_iterable(part))

    def _one(self, statement: str, *parameters: object) -> Any:
        return self._run(statement, *parameters)[0][0]

    def _run(self, statement: str, *parameters: object) -> list[Any]:
        return list(self.each_row(statement, *parameters))


def stream_names(lines: str) -> dict[int, str]:
    """By number, from the `streams` of a header."""
    pairs = (line.partition(" ") for line in lines.split("\n") if line)
    return {int(number): name for number, _, name in pairs}


def _seed(group: Group, tier: int, first: int, last: int) -> int:
    return zlib.crc32(f"{group.layout_id} {group.number} {tier} {first} {last}".encode())


def _agreed(number: object) -> int:
    if not isinstance(number, int):
        raise Damaged("its list of streams disagrees with its index")
    return number


def _listed(numbers: Iterable[int]) -> str:
    return f"({', '.join(f'{number:d}' for number in numbers)})"


def _layout(body: bytes) -> Layout:
    try:
        return decode_layout(body)
    except (msgspec.DecodeError, TypeError, ValueError) as error:
        raise Damaged("a layout cannot be read") from error
