"""Each stream's last rows, laid out as an engine takes them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from edgets_runtime.core.arrays import Array, Flags, Indices, Integers, every, some
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.codec import StreamArrays, required
from edgets_runtime.streams.rows import Rows

# Rows of room beyond the windows, shared among the streams, and the least and the most for one.
_SPARE, _LEAST_SPARE, _MOST_SPARE = 16_384, 16, 4096
_MOVED_AT_ONCE = 64  # windows

# From the row before a skip, the row after it, and how far between them each skipped step is, to those steps.
Filler = Callable[[Array, Array, Array], Array]


def repeat_last(before: Array, after: Array, share: Array) -> Array:
    return before


class Entries(NamedTuple):
    """Rows as they enter the windows: one for each step, with those that were skipped filled in.

    Attributes:
        moves: False for an entry that replaces the one before it.
        rows: The row of `Rows` that each is, or that it leads up to.
        early: By how many steps it comes before that row.
    """

    by: ByStream
    values: Array
    moves: Flags
    rows: Indices
    early: Integers

    def take(self, entries: Indices) -> "Entries":
        by, values, moves, rows, early = self
        return Entries(by.take(entries), values[entries], moves[entries], rows[entries], early[entries])


def fill_skipped(
    by: ByStream, values: Array, steps: Integers, last: Array, fill: Filler, most: int
) -> Entries:
    """Turn rows into a window's entries, with skipped steps filled in.

    `last` has the newest entry so far of each of `by.streams`. A row gives at most `most`.
    """
    counts = steps.clip(1, most)
    source = np.arange(len(by)).repeat(counts)
    ahead = counts.cumsum()[source] - 1 - np.arange(len(source))  # steps from an entry to its row
    filled, skips = values[source], np.flatnonzero(ahead)
    rows = source[skips]
    filled[skips] = fill(by.shifted(values, last)[rows], values[rows], 1 - ahead[skips] / steps[rows])
    return Entries(ByStream(by.slots[source]), filled, steps[source] > 0, source, ahead)


class Runs(StreamArrays):
    """Counts each stream's usable rows in a row, which tells when it has a whole window.

    Attributes:
        length: How many steps each stream's unbroken run of usable rows has.
    """

    stored = {"length": "length"}

    def __init__(self) -> None:
        self.length = np.zeros(1, np.int64)

    def extend(self, rows: Rows, usable: Flags | None) -> tuple[Integers, Integers]:
        """For each row, the steps that it adds to its run, and the length of the run by then."""
        by, running = rows.by, self.length.take(rows.by.streams) > 0
        if usable is None and rows.first is None and every(running):
            return rows.steps, by.count(rows.steps, self.length)
        usable = np.ones(len(rows), bool) if usable is None else usable
        starts = ~by.shifted(usable, running) | (False if rows.first is None else rows.first)
        steps = np.where(starts, 1, rows.steps) * usable
        return steps, by.count(steps, self.length, starts | ~usable)


class Windows(StreamArrays):
    """Holds each stream's window.

    Each window slides along some spare rows and is then moved back, so it is always in one piece.
    """

    def __init__(self, length: int, width: int, dtype: DTypeLike, fill: Filler = repeat_last) -> None:
        self._length, self._fill = length, fill
        self._rows = np.zeros((0, length, width), dtype)
        self._starts = np.zeros(0, np.int64)
        self._spare = 0
        self._windows = self._rows[:, None]  # [slots, starts, length, width], a view

    def __getitem__(self, slots: Indices) -> Array:
        """A copy of these streams' windows: [slots, length, width]."""
        return self._windows[slots, self._starts[slots]]

    def newest(self, slots: Indices) -> Array:
        return self._rows[slots, self._starts[slots] + self._length - 1]

    def add(
        self, by: ByStream, values: Array, steps: Integers, wanted: Flags, batch: int
    ) -> Iterator[tuple[Indices, Array]]:
        """Take rows, and yield the numbers and the windows of those that are `wanted`, `batch` at a time."""
        entries = Entries(by, values, np.asarray(steps > 0), np.arange(len(by)), np.zeros(len(by), np.int64))
        if some(steps > 1):
            entries = fill_skipped(by, values, steps, self.newest(by.streams), self._fill, self._length)
            wanted = wanted[entries.rows] & (entries.early == 0)
        while True:
            starts = self._make_room(entries.by, entries.moves)
            fits = starts <= self._spare
            if every(fits):
                yield from self._write(entries, starts, wanted, batch)
                return
            now, later = np.flatnonzero(fits), np.flatnonzero(~fits)
            yield from self._write(entries.take(now), starts[now], wanted[now], batch)
            entries, wanted = entries.take(later), wanted[later]

    def reserve(self, slots: int) -> None:
        known = np.arange(len(self._rows))
        windows, self._spare = self[known], min(max(_SPARE // slots, _LEAST_SPARE), _MOST_SPARE)
        self._rows = np.zeros((slots, self._length + self._spare, windows.shape[2]), windows.dtype)
        self._rows[known, : self._length], self._starts = windows, np.zeros(slots, np.int64)
        self._windows = sliding_window_view(self._rows, self._length, axis=1).swapaxes(2, 3)

    def clear(self, slot: int) -> None:
        self._rows[slot] = 0

    def state(self, slots: Indices) -> dict[str, Any]:
        return {"rows": self[slots]}

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        self._rows[slots, : self._length], self._starts[slots] = required(state, "rows", self), 0

    def _make_room(self, by: ByStream, moves: Flags) -> Integers:
        """Move back the windows that would run off their rows. Return where each entry's window starts."""
        starts = by.count(moves, self._starts, keep=False)
        if some(beyond := starts[by.lasts] > self._spare):
            full = by.streams[beyond]
            for first in range(0, len(full), _MOVED_AT_ONCE):
                slots = full[first : first + _MOVED_AT_ONCE]
                self._rows[slots, : self._length] = self[slots]
            self._starts[full] = 0
            starts = by.count(moves, self._starts, keep=False)
        return starts

    def _write(
        self, entries: Entries, starts: Integers, wanted: Flags, batch: int
    ) -> Iterator[tuple[Indices, Array]]:
        by, values, moves, rows, _ = entries
        self._rows[by.slots, starts + (self._length - 1)] = values
        by.store(starts, self._starts)
        revised, chosen = not (by.single or every(moves)), wanted.nonzero()[0]
        count = math.ceil(len(chosen) / batch)
        for number in range(count):  # alike in size, so that none is tiny
            part = chosen[len(chosen) * number // count : len(chosen) * (number + 1) // count]
            windows = self._windows[by.slots[part], starts[part]]
            if revised:  # a later entry may have written over this one
                windows[:, -1] = values[part]
            yield rows[part], windows
