"""Make a new archive of all that is whole in a damaged one.

Chunks are found in the file's bytes, and their headers say what they are. Those of versions 1 and 2 have no
header, and are found through whatever SQLite can still read.
"""

import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edgets_runtime.core.arrays import Array
from edgets_runtime.store.database import Damaged, is_damage
from edgets_runtime.store.history.archive import (
    CHUNK_COLUMNS,
    FILE_NAME,
    GROUP,
    ROWS,
    Archive,
    Listed,
    stream_names,
)
from edgets_runtime.store.history.bodies import unsealed
from edgets_runtime.store.history.pages import Pages
from edgets_runtime.store.history.tail import tail_files

DAMAGED_NAME = "history-damaged.db"
_NEW_NAME = "history-repaired.db"

_Rows = set[tuple[Any, ...]]


class _Found(NamedTuple):
    """A chunk of the damaged file, with the `starts` of its copies there, or its streams' `names`."""

    listed: Listed
    starts: list[int]
    names: dict[int, str]


def repair(directory: Path, left_free: int) -> str:
    """Put the new archive in the old one's place, and say in two sentences what became of the history.

    The old file stays where it is until the new one is complete, so a kill only means starting again.
    `left_free` bytes of the disk are not used: the oldest rows give way to that.
    """
    path, new_path = directory / FILE_NAME, directory / _NEW_NAME
    oldest_tail = min(tail_files(directory), default=0)
    for left_over in directory.glob(f"{_NEW_NAME}*"):
        left_over.unlink()
    room = max(shutil.disk_usage(directory).free - left_free, 16 * 2**20)
    with closing(Archive(new_path, 0)) as new, new.transaction(writes=True), closing(_opened(path)) as old:
        moved, uptime = 0, 0.0
        with suppress(sqlite3.DatabaseError):
            moved, uptime = old.progress()
        with path.open("rb", buffering=0) as file:
            uptime = max(uptime, _copy(old, Pages(file), new, room))
        # The oldest tail on disk is the next to be moved, unless a kill came just after it had been.
        new.set_progress(moved if moved == oldest_tail else max(oldest_tail - 1, 0), uptime)
        kept, before = sum(new.tier_bytes().values()), path.stat().st_size
    path.replace(directory / DAMAGED_NAME)
    new_path.replace(path)
    outcome = f"The {kept / 1e6:,.2f} MB of whole records are kept" if kept else "No record in it was whole"
    return f"{outcome}. The file, of {before / 1e6:,.2f} MB, is now {directory / DAMAGED_NAME}."


def _opened(path: Path) -> Archive:
    """An empty archive stands in for a file that SQLite cannot open."""
    try:
        return Archive(path, 0)
    except sqlite3.Error as error:
        if not is_damage(error):
            raise
        return Archive(None, 0)


def _copy(old: Archive, pages: Pages, new: Archive, room: int) -> float:
    """Copy up to `room` bytes of records, and return the uptime at which the newest were written."""
    found = _in_tables(old) | _in_pages(pages)
    # Summaries go first, and then the newest rows, in case the room runs out.
    order = sorted(
        _current([each.listed for each in found.values()]), key=lambda each: (each.tier, each.chunk.id)
    )
    for listed in reversed(order):
        _, starts, names = found[listed.chunk.id]
        copies = [*_copies(listed, pages, starts)] or [(_read(old, listed), names)]
        records, names = max(copies, key=lambda each: len(each[0]))
        if len(records) and (room := room - records.nbytes) > 0:
            new.restore(listed, records, names)
    return found[max(found)].listed.chunk.written if found else 0


def _in_pages(pages: Pages) -> dict[int, _Found]:
    found: dict[int, _Found] = {}
    for start in pages.starts():
        if header := unsealed(pages.body(start))[0]:
            listed = Listed.of([header.layout, *header.listing])
            found.setdefault(listed.chunk.id, _Found(listed, [], {})).starts.append(start)
    return found


def _copies(listed: Listed, pages: Pages, starts: list[int]) -> Iterator[tuple[Array, dict[int, str]]]:
    for start in starts:
        header, rest = unsealed(pages.body(start))
        if header:
            yield listed.whole_records(rest)[0], stream_names(header.streams)


def _in_tables(old: Archive) -> dict[int, _Found]:
    layouts: dict[int, bytes] = dict(
        _agreed(old, "SELECT id, body FROM layouts", ("id", "body"), (int, bytes))
    )
    names: defaultdict[tuple[int, int], dict[int, str]] = defaultdict(dict)
    query, orders = "SELECT name, layout, number FROM streams", ("name, layout", "layout, number")
    for name, layout, number in _agreed(old, query, orders, (str, int, int)):
        names[layout, number // GROUP][number] = name
    query, found = f"SELECT {CHUNK_COLUMNS} FROM chunks ORDER BY id", {}
    for row in _reached(old, query)[0] | _reached(old, f"{query} DESC")[0]:
        with suppress(Damaged):
            listed = Listed.of([layouts.get(row[0]), *row])
            found[listed.chunk.id] = _Found(listed, [], names[listed.group.key])
    return found


def _read(old: Archive, listed: Listed) -> Array:
    with suppress(sqlite3.DatabaseError):
        return old.read(listed.group, listed.tier, [listed.chunk])[0]
    return listed.whole_records(memoryview(b""))[0]


def _current(chunks: list[Listed]) -> Iterator[Listed]:
    """The chunks as they stood last, so that no row is summarised twice. A header is never rewritten.

    Ids rise, and a group's pending chunks are summarised all together. So rows are settled once a later
    summary exists, and a pending summary was replaced if its tier has a later one that is settled.
    """
    settled: defaultdict[tuple[tuple[int, int], int], int] = defaultdict(int)  # up to this id
    for tier, group, chunk in chunks:
        for own in () if tier == ROWS else (ROWS,) if chunk.pending else (ROWS, tier):
            settled[group.key, own] = max(settled[group.key, own], chunk.id)
    for each in chunks:
        if not each.chunk.pending or each.chunk.id > settled[each.group.key, each.tier]:
            yield each
        elif each.tier == ROWS:
            yield each._replace(chunk=each.chunk._replace(pending=False))


def _agreed(archive: Archive, query: str, orders: tuple[str, str], types: tuple[type, ...]) -> _Rows:
    """The rows of a table whose index is a second copy of it. Each of `orders` makes SQLite read one copy.

    A row that a copy with no sign of damage lacks is left out, as it could put readings under a wrong name.
    """
    found, sound = set(), []
    for order in orders:
        rows, to_the_end = _reached(archive, f"{query} ORDER BY {order}")
        well_formed = {row for row in rows if tuple(map(type, row)) == types}
        found |= well_formed
        if to_the_end and rows == well_formed and rows:
            sound.append(rows)
    return found.intersection(*sound)


def _reached(archive: Archive, query: str) -> tuple[_Rows, bool]:
    """The rows that come before any damage, and whether there was none."""
    rows: _Rows = set()
    try:
        rows.update(archive.each_row(query))
    except sqlite3.Error as error:
        if not is_damage(error):
            raise
        return rows, False
    return rows, True
