"""Running sums, last values and other operations along time, for many streams at once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, every, some


class ByStream:
    """Rows that are sorted by stream, and by time within each stream.

    Each operation runs down a stream's rows. It starts from that stream's entry in `state`, an array with
    an entry for each slot, and leaves its last value there. So cutting the rows into batches changes nothing.

    >>> seen = np.array([10, 20, 30])
    >>> ByStream(np.array([0, 0, 2])).count(np.array([1, 1, 5]), seen).tolist(), seen.tolist()
    ([11, 12, 35], [12, 20, 35])

    Attributes:
        slots: [rows], the stream of each row.
        streams: The slots that have rows.
        entries: Picks `streams` from a state. If they are neighbours it is a slice, which needs no copy.
        firsts, lasts: Each of those streams' first and last row.
        single: No stream has a second row. There is then nothing to run down, which saves most of the work.
    """

    __slots__ = ("_first_of", "_is_first", "entries", "firsts", "lasts", "single", "slots", "streams")

    def __init__(self, slots: Indices) -> None:
        self.slots = self.streams = slots
        self.firsts: Indices | slice = slice(None)
        self.lasts: Indices | slice = slice(None)
        self.single = len(slots) < 2 or not some(same := slots[1:] == slots[:-1])
        if not self.single:
            edges = np.concatenate([[True], ~same, [True]])
            self._is_first, bounds = edges[:-1], edges.nonzero()[0]
            self.firsts, self.lasts = bounds[:-1], bounds[1:] - 1
            self._first_of = self.firsts.repeat(bounds[1:] - self.firsts)  # for each row, its stream's first
            self.streams = slots[self.firsts]
        self.entries = _as_slice(self.streams)

    def __len__(self) -> int:
        return len(self.slots)

    def take(self, rows: Indices) -> "ByStream":
        return self if len(rows) == len(self) else ByStream(self.slots[rows])

    def read(self, state: Array) -> Array:
        """Each stream's entry. It may be a view, so use it before `state` changes."""
        return state[self.entries] if isinstance(self.entries, slice) else state.take(self.streams, axis=0)

    def store(self, values: Array, state: Array) -> None:
        """Keep the value of each stream's last row."""
        state[self.entries] = values if isinstance(self.lasts, slice) else values.take(self.lasts, axis=0)

    def shifted(self, values: Array, carried: Array) -> Array:
        """The value of the row before each. `carried` has it for the first row of each of `streams`."""
        if self.single:
            return carried
        shifted = np.empty(values.shape, carried.dtype)
        shifted[1:] = values[:-1]
        shifted[self.firsts] = carried
        return shifted

    def before(self, values: Array, state: Array) -> Array:
        """The value of the row before, as `previous` gives it, but with `state` left as it is."""
        return self.shifted(values, state.take(self.streams, axis=0))

    def previous(self, values: Array, state: Array) -> Array:
        """The value of the row before each."""
        shifted = self.before(values, state)
        self.store(values, state)
        return shifted

    def latest(self, marked: Flags, values: Array, state: Array) -> Array:
        """The value at the latest row, up to each, that is `marked`.

        >>> ByStream(np.zeros(3, int)).latest(np.array([0, 1, 0]) > 0, np.array([1, 2, 3]), np.array([9]))
        array([9, 2, 2])
        """
        found = self.carried_down(marked, np.where(marked, values, state.take(self.slots, axis=0)))
        self.store(found, state)
        return found

    def count(
        self, steps: Array, state: Integers, restart: Flags | None = None, *, keep: bool = True
    ) -> Integers:
        """The running sum of whole numbers. A row that is marked in `restart` begins a new sum.

        With `keep` false, `state` stays as it is.
        """
        start = state.take(self.slots, axis=0)
        if restart is not None:
            start *= ~restart
        if self.single:
            total: Integers = start + steps
        elif restart is None:
            total = steps.cumsum(axis=0, dtype=np.int64)
            total = total + self.carried_down(None, start + steps - total)
        else:
            start *= self._marks_firsts(restart)
            total = self._run_down(np.add, start + steps, restart)
        if keep:
            self.store(total, state)
        return total

    def number(self, state: Integers) -> Integers:
        """Number each stream's rows. `state` counts those that it has had."""
        numbers = state.take(self.slots)
        if not self.single:
            numbers += self.ranks()
        self.store(numbers + 1, state)
        return numbers

    def accumulate(self, combine: np.ufunc, values: Floats, state: Floats, restart: Flags) -> Floats:
        """Running sums (`np.add`) or maxima (`np.maximum`) of numbers that are not negative."""
        restart = restart.reshape(-1, *[1] * (values.ndim - 1))
        total = values.astype(np.float64)
        carried = np.where(restart[self.firsts], 0, state.take(self.streams, axis=0))
        total[self.firsts] = combine(total[self.firsts], carried)
        if not self.single:
            self._run_down(combine, total, restart)
        self.store(total, state)
        return total

    def average(self, values: Array, weights: Floats, state: Floats) -> Floats:
        """The exponential average, which each row moves toward its value by its weight, from 0 to 1.

        >>> ByStream(np.zeros(2, int)).average(np.array([8, 8]), np.array([0.5, 0.5]), np.zeros(1))
        array([4., 6.])
        """
        kept, total = 1 - weights, state.take(self.slots, axis=0)
        total *= kept if self.single else kept * self._marks_firsts(kept)
        total += weights * values
        if not self.single:  # in passes, as in `_run_down`
            kept[self.firsts], back = 0, 1
            while back < len(total) and some(kept):
                rows, earlier = _reaching(kept, back)
                total[rows] += kept[rows] * total[earlier]
                kept[rows], back = kept[rows] * kept[earlier], 2 * back
        self.store(total, state)
        averages: Floats = total
        return averages

    def cells(self, wanted: Flags, busy: Flags) -> "Cells":
        """All rows of each column that a stream has `wanted` in any row, or is `busy` with from before.

        Args:
            wanted: [rows, columns].
            busy: [streams, columns].

        >>> cells = ByStream(np.array([4, 4])).cells(np.array([[0, 1], [0, 0]]) > 0, np.zeros((1, 2), bool))
        >>> cells.rows.tolist(), cells.columns.tolist(), cells.by.slots.tolist()
        ([0, 1], [1, 1], [9, 9])
        """
        if isinstance(self.firsts, slice):
            rows, columns = (wanted | busy).nonzero()
        else:
            active = np.logical_or.reduceat(wanted, self.firsts) | busy
            columns, rows = active.repeat(np.diff(self.firsts, append=len(self)), axis=0).T.nonzero()
        return Cells(rows, columns, ByStream(self.slots[rows] * wanted.shape[1] + columns))

    def ranks(self) -> Indices:
        """How many rows of its stream come before each."""
        rows = np.arange(len(self))
        return np.asarray(rows - self.carried_down(None, rows))

    def leading(self, marked: Flags) -> Flags:
        """The rows that are marked, as are all of their stream before them."""
        unmarked = (~marked).cumsum()
        return np.asarray(unmarked == self.carried_down(None, unmarked - ~marked))

    def turns(self) -> Iterator[Indices]:
        """The first row of each stream, then the second, and so on: for a rule that needs its own result."""
        ranks = self.ranks()
        yield from np.split(ranks.argsort(kind="stable"), np.bincount(ranks).cumsum()[:-1])

    def stretches(self, starts: Flags) -> Iterator[Indices]:
        """Each stream's rows up to its first in `starts`, then those up to its second, and so on."""
        counts = starts.cumsum()
        numbers = counts - self.carried_down(None, counts)
        return (np.flatnonzero(numbers == number) for number in range(numbers.max() + 1))

    def carried_down(self, marked: Flags | None, values: Array) -> Array:
        """For each row, the value of the latest marked row, or else of its stream's first."""
        if isinstance(self.firsts, slice):
            return values
        if marked is None:
            return values.take(self._first_of, axis=0)
        rows = np.arange(len(self)).reshape(-1, *[1] * (marked.ndim - 1))
        source: NDArray[Any] = rows * marked
        source[self.firsts] = rows[self.firsts]
        np.maximum.accumulate(source, axis=0, out=source)
        if source.size == len(source):
            return values.take(source.ravel(), axis=0)
        return np.take_along_axis(values, source, axis=0)

    def _marks_firsts(self, like: Array) -> Flags:
        return self._is_first.reshape(-1, *[1] * (like.ndim - 1))

    def _run_down(self, combine: np.ufunc, total: Array, restart: Flags) -> Array:
        """Combine each row with all before it in its run, in place.

        One sum over all rows would let a huge value in one stream round away those of the next. So each
        pass combines a row with the one twice as far back, if both belong to the same run.
        """
        joined, back = ~(restart | self._marks_firsts(restart)), 1
        while some(joined):
            rows, earlier = _reaching(joined, back)
            total[rows] = combine(total[rows], np.where(joined[rows], total[earlier], 0))
            joined[rows], back = joined[rows] & joined[earlier], 2 * back
        return total


class Cells(NamedTuple):
    """Some cells of a table of rows and columns. Most columns are quiet, and then cost nothing.

    `by` takes each column of each stream for a stream of its own. Its state is one of [slots, columns], flat.
    """

    rows: Indices
    columns: Indices
    by: ByStream


def _as_slice(numbers: Indices) -> Indices | slice:
    """A slice that picks the same, if there is one.

    >>> _as_slice(np.array([3, 4, 5])), _as_slice(np.array([3, 9, 5]))
    (slice(3, 6, None), array([3, 9, 5]))
    """
    if len(numbers) == 1 or (len(numbers) and every(numbers[1:] - numbers[:-1] == 1)):
        return slice(numbers.item(0), numbers.item(-1) + 1)
    return numbers


def _reaching(links: Array, back: int) -> tuple[Indices | slice, Indices | slice]:
    """The rows that have any link to the row `back` before them, and those rows. All, if most have one."""
    if 4 * np.count_nonzero(links) > len(links):
        return slice(back, None), slice(None, -back)
    rows = np.flatnonzero(links.reshape(len(links), -1).any(axis=1))
    return rows, rows - back
