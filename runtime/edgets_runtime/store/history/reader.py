"""Read a stream's history: every row, or as many points as a chart has room for."""

import logging
import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, Integers, objects
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.store.database import is_damage
from edgets_runtime.store.history.archive import DAYS, FILE_NAME, ROWS, Archive, Chunk, Group
from edgets_runtime.store.history.layout import Column, Layout
from edgets_runtime.store.history.records import (
    in_order,
    joined,
    last_times,
    standing,
    summarise,
    summary_type,
)
from edgets_runtime.store.history.tail import Arrived, TailRows, parse_tail, read_tail, tail_files

log = logging.getLogger(__name__)

EARLIEST, LATEST = -(2**62), 2**62

# What a read of one tier may cost, in bytes. Between the two, a coarser tier is read if it is fine enough.
_CHEAP, _DEAR = 4 * 2**20, 48 * 2**20
_CHUNK_COST = 16_384


class Statistics(NamedTuple):
    """One column of a `Trend`. Each has an entry for each point, with NaN where no row had a number."""

    min: Floats
    mean: Floats
    max: Floats


class Trend(NamedTuple):
    """Points in order of time. Each sums up `rows` rows, from its entry in `times` to that in `ends`."""

    times: Integers
    ends: Integers
    rows: Integers
    columns: dict[Column, Statistics]


class Stretch(NamedTuple):
    """Rows of one stream, in order of time. A time repeats where the sender's clock stepped back.

    Attributes:
        columns: Numbers with NaN for none. A category or a status is text, with None for none.
    """

    times: Integers
    columns: dict[Column, Array]


class HistoryReader:
    """Reads a state directory's history. What is damaged is left out, and is reported once.

        with closing(HistoryReader.open(state_dir)) as history:
            for stretch in history.rows("pump-7"): ...

    Times are microseconds since 1970, and a range includes both of its ends.
    """

    def __init__(self, directory: Path | None, archive: Archive) -> None:
        self.directory = directory
        self._archive = archive
        self._reported: set[str] = set()

    @staticmethod
    def open(directory: Path) -> "HistoryReader":
        """The history in a state directory, whether or not a server is running on it."""
        if not (directory / FILE_NAME).is_file():
            raise DataError(
                f"{directory} has no history. Name the --state-dir that `edgets serve` was given."
            )
        try:
            archive = Archive(directory / FILE_NAME, patience=30)
            with ExitStack() as on_failure:
                on_failure.callback(archive.close)
                archive.check()
                on_failure.pop_all()
        except sqlite3.Error as error:
            raise _unreadable(directory, error) from error
        return HistoryReader(directory, archive)

    def close(self) -> None:
        self._archive.close()

    def streams(self) -> dict[str, list[Column]]:
        """Each stream that has a history, by name, with its columns."""
        found: dict[str, dict[Layout, None]] = {}
        with self._snapshot() as arrived:
            newest = ((name, each.layout) for each in arrived for name in set(each.streams))
            for name, layout in (*self._archive.streams(), *newest):
                found.setdefault(name, {})[layout] = None
        return {name: _columns([*found[name]]) for name in sorted(found)}

    def rows(self, stream: str, start: int = EARLIEST, end: int = LATEST) -> Iterator[Stretch]:
        """Every row that is still kept, in stretches of a bounded size. Engines share the row of one time."""
        with self._snapshot():
            groups = self._archive.find(stream)
            chunks = [each for group, _ in groups for each in self._archive.chunks(group, ROWS, start, end)]
        chunks.sort(key=lambda chunk: chunk.first)
        parts = np.cumsum([chunk.bytes for chunk in chunks]) // (2 * _CHEAP)
        cuts = {chunks[place + 1].first for place in np.flatnonzero(np.diff(parts))}
        for first, following in pairwise(sorted({start, end + 1} | {cut for cut in cuts if cut > start})):
            if found := self._read(stream, first, following - 1, None):
                yield _stretch(found)

    def trend(self, stream: str, start: int = EARLIEST, end: int = LATEST, points: int = 1000) -> Trend:
        """At most `points` points: the rows themselves if there are no more, or else equal periods."""
        found = self._read(stream, start, end, (end - start) // points)
        times = np.unique(np.concatenate([np.empty(0, np.int64), *(each["time"] for _, each in found)]))
        if not len(times):
            return Trend(times, times, times, {})
        origin = int(times[0])
        columns = list(dict.fromkeys(each for layout, _ in found for each in layout.summary_columns()))
        width = 1 if len(times) <= points else (int(times[-1]) - origin) // points + 1
        parts = [_widened(summarise(each, layout, width, origin), layout, columns) for layout, each in found]
        merged = summarise(in_order(joined(parts)), None, width, origin)
        statistics = zip(merged["min"].T, merged["mean"].T, merged["max"].T, strict=True)
        rows = merged["count"][:, [each.kind == "status" for each in columns]].max(axis=1).astype(np.int64)
        shown = {each: Statistics(*own) for each, own in zip(columns, statistics, strict=True)}
        _recover_residuals(shown, dict(zip(columns, rows == merged["count"].T, strict=True)))
        return Trend(merged["time"], merged["last"], rows, shown)

    def _tails(self) -> dict[int, bytes]:
        contents = {}
        for number, path in tail_files(self.directory).items():
            with suppress(FileNotFoundError):  # it has just been moved into the archive
                contents[number] = read_tail(path)
        return contents

    @contextmanager
    def _snapshot(self) -> Iterator[list[Arrived]]:
        """Hold the archive still, and yield the rows that it lacks."""
        try:
            tails = self._tails()  # first, so that a tail that is moved meanwhile is found in the archive
            with self._archive.transaction():
                moved, _ = self._archive.progress()
                self._check_sequence([*tails], moved)
                yield [
                    each
                    for number in tails
                    if number > moved
                    for each in self._whole(number, parse_tail(tails[number]))
                ]
        except (sqlite3.Error, OSError) as error:
            if isinstance(error, sqlite3.Error) and is_damage(error):
                self._archive.flaw = str(error)
            raise _unreadable(self.directory, error) from error
        if self._archive.flaw:
            self._report_flaw(self._archive.flaw)

    def _whole(self, number: int, tail: TailRows) -> list[Arrived]:
        if tail.damaged:
            self._report(f"Part of history-{number}.tail is damaged, and the rows in that part are lost.")
        return tail.arrived

    def _check_sequence(self, tails: Sequence[int], moved: int) -> None:
        """Report a tail that has gone.

        Tails are numbered in a row, so one that is neither in the archive nor on disk shows.
        """
        if self.directory and len([each for each in tails if each > moved]) < max(tails, default=0) - moved:
            self._report(
                f"Earlier rows are lost: {FILE_NAME} was emptied or replaced, or a tail was deleted."
            )

    def _report_flaw(self, flaw: str) -> None:
        self._report(f"{FILE_NAME} is damaged ({flaw}), and those records are left out.")

    def _report(self, damage: str) -> None:
        if damage not in self._reported:
            self._reported.add(damage)
            log.warning("The history in %s is not whole. %s", self.directory, damage)

    def _read(self, stream: str, start: int, end: int, width: int | None) -> list[tuple[Layout, Array]]:
        """Parts that are each in order. `width` is the time that a point may span, or None for rows alone."""
        with self._snapshot() as arrived:
            newest: dict[Layout, list[Array]] = {}
            for each in arrived:
                own = objects(each.streams) == objects([stream])
                newest.setdefault(each.layout, []).append(_within(each.rows, own, start, end))
            found = [
                (group.layout, part)
                for group, number in self._archive.find(stream)
                for part in self._read_tiers(group, number, newest.pop(group.layout, []), start, end, width)
            ]
        found += [(layout, standing(joined(parts), layout)) for layout, parts in newest.items()]
        return [(layout, part) for layout, part in found if len(part)]

    def _read_tiers(
        self, group: Group, number: int, newest: list[Array], start: int, end: int, width: int | None
    ) -> list[Array]:
        """The finest tier that is affordable, and from coarser ones whatever that tier has dropped."""
        found: list[Array] = []
        for rows in newest:
            rows["stream"] = number
        unread: list[Array] = []  # of the tiers that were passed over, what the next has yet to summarise
        for tier, coarser in pairwise([ROWS, DAYS] if width is None else [*group.tiers, DAYS]):
            chunks = self._archive.chunks(group, tier, start, end)
            whole = width is None or tier == DAYS or _affordable(chunks, coarser * 10**6 <= width)
            # One at a time, since most of a chunk is other streams' and need not stay in memory.
            stored = (self._archive.read(group, tier, [each])[0] for each in chunks if whole or each.pending)
            parts = [_within(each, each["stream"] == number, start, end) for each in stored]
            if parts := parts + newest if tier == ROWS else parts:
                unread.append(standing(joined(parts), group.layout))
            if whole:
                found, unread = _completed(found, unread), []
        return found


def time_range(start: str | None, end: str | None) -> tuple[int, int]:
    """From a person's text: RFC 3339, an epoch number, or a date, which stands for that whole day in UTC.

    >>> time_range("1970-01-02", "1970-01-02")
    (86400000000, 172799999999)
    """

    def parse(text: str, time_of_day: str) -> int:
        if re.fullmatch(r"-?\d+(\.\d+)?", text):
            return parse_time(float(text))
        text = re.sub(r"(?<=:\d\d) (?=\d\d:\d\d$)", "+", text)  # in a query, a plus arrives as a space
        return parse_time(f"{text}T{time_of_day}" if re.fullmatch(r"\d{4}-\d\d-\d\d", text) else text)

    first = parse(start, "00:00:00") if start else EARLIEST
    last = parse(end, "23:59:59.999999") if end else LATEST
    if first > last:
        raise DataError(f"The range's start, {start}, is after its end, {end}.")
    return first, last


def _unreadable(directory: Path | None, error: sqlite3.Error | OSError) -> DataError:
    damaged = isinstance(error, sqlite3.Error) and is_damage(error)
    mend = " It is damaged. `edgets serve` repairs it, and keeps all that is whole." if damaged else ""
    return DataError(f"Cannot read the history in {directory}: {error}.{mend}")


def _recover_residuals(columns: dict[Column, Statistics], complete: dict[Column, Flags]) -> None:
    """Work out the residuals of old summaries.

    Summaries of version 1 have none. Where every row had both values, the mean is known all the same.
    """
    for column, residual in columns.items():
        if column.kind == "residual":
            reading, expected = Column("reading", column.name), column._replace(kind="expected")
            known = complete[reading] & complete[expected] & ~complete[column]
            residual.mean[known] = (columns[reading].mean - columns[expected].mean)[known]
            residual.min[known] = residual.max[known] = np.nan


def _affordable(chunks: Sequence[Chunk], coarser_will_do: bool) -> bool:
    return sum(chunk.bytes + _CHUNK_COST for chunk in chunks) <= (_CHEAP if coarser_will_do else _DEAR)


def _within(records: Array, own: Array, start: int, end: int) -> Array:
    return records.compress(own & (records["time"] >= start) & (records["time"] <= end))


def _completed(fine: list[Array], coarse: list[Array]) -> list[Array]:
    """Add the coarse records whose first row `fine` lacks. They take the place of all that they span."""
    if not fine:
        return coarse
    known = np.concatenate([part["time"] for part in fine])
    added = [part.compress(~np.isin(part["time"], known)) for part in coarse]
    for part in filter(len, added):
        reach = np.append(EARLIEST, np.maximum.accumulate(last_times(part)))
        fine = [
            each.compress(each["time"] > reach[np.searchsorted(part["time"], each["time"])]) for each in fine
        ]
    return added + fine


def _columns(layouts: Sequence[Layout]) -> list[Column]:
    return list(dict.fromkeys(column for layout in layouts for column in layout.columns()))


def _widened(summaries: Array, layout: Layout, columns: list[Column]) -> Array:
    """The same summaries with all these columns, in float64."""
    wide = np.zeros(len(summaries), summary_type(len(columns), "<f8"))
    wide["time"], wide["last"] = summaries["time"], summaries["last"]
    numbers = {column: number for number, column in enumerate(columns)}
    places = [numbers[column] for column in layout.summary_columns()]
    wide["count"][:, places] = summaries["count"]
    for name in Statistics._fields:
        wide[name] = np.nan
        wide[name][:, places] = summaries[name]
    return wide


def _stretch(found: list[tuple[Layout, Array]]) -> Stretch:
    """Engines share a row. Where a time repeats, the first rows of each go together, and so on."""
    every = np.unique(np.concatenate([rows["time"] for _, rows in found]))
    repeats = np.max(
        [np.bincount(every.searchsorted(rows["time"]), minlength=len(every)) for _, rows in found], 0
    )
    times = every.repeat(repeats)
    columns: dict[Column, Array] = {}
    for layout, rows in sorted(found, key=lambda each: each[0].dtype, reverse=True):  # float64 first
        own, levels = np.ascontiguousarray(rows["time"]), dict(layout.levels)
        places = times.searchsorted(own) + np.arange(len(own)) - own.searchsorted(own)
        for column, values in zip(layout.columns(), rows["values"].T, strict=True):
            known = ~np.isnan(values)
            cells = values[known]
            if (column.kind, column.name) == ("status", "status"):
                cells = objects(layout.statuses)[cells.astype(np.intp)]
            elif column.kind in ("reading", "expected") and column.name in levels:
                names = objects([None, *levels[column.name]])
                cells = names.take(cells.round().astype(np.intp), mode="clip")
            if column not in columns:
                columns[column] = np.full(len(times), None if cells.dtype == object else np.nan, cells.dtype)
            elif cells.dtype == object:
                columns[column] = columns[column].astype(object)
            columns[column][places[known]] = cells
    return Stretch(times, columns)
