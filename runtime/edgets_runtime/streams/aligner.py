"""Place one stream's irregular samples, one at a time: partial, late, repeated, or from a wrong clock."""

import zlib
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Integers, every, some
from edgets_runtime.core.clock import in_real_time, is_wildly_ahead
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.samples.sample import DUPLICATE, LATE, OK, PENDING, WARMING_UP
from edgets_runtime.streams.rows import Grid

REMEMBERED = 256  # samples, to tell a duplicate from a late one
NEVER = np.iinfo(np.int64).min
_SETTLED = 10  # steps after which a run is trusted
_MAX_STRAYS = 20_000
_SLOWED = 0.6  # of a step. After a longer pause, samples are no longer averaged


@dataclass(slots=True)
class Step:
    """The readings that fell on one step of the grid, and when each was last taken.

    Attributes:
        counts: In a step that is being averaged, how many readings each of `values` stands for.
    """

    values: Floats
    stamps: Integers
    counts: Integers | None = None

    def average_in(self, values: Floats, read: Flags, grid: Grid) -> None:
        assert self.counts is not None
        self.counts += read
        change = np.where(read, values, 0) - self.values
        if grid.turn is not None:  # the short way round
            change -= grid.turn * np.round(change / np.where(grid.turn, grid.turn, np.inf))
        means = self.values + change / np.maximum(self.counts, 1)
        self.values = np.where(read, np.where(grid.averaged & (self.counts > 1), means, values), self.values)


class Stray(NamedTuple):
    """A sample that is far from the stream's run."""

    time: int
    values: Floats
    sent: Flags


@dataclass(slots=True)
class Waiting:
    """The steps that still lack tags, by number, and the strays.

    Attributes:
        began: The time of the first of those strays, which may have been dropped, and when it arrived.
    """

    steps: dict[int, Step] = field(default_factory=dict)
    strays: list[Stray] = field(default_factory=list)
    began: tuple[int, float] = (0, 0.0)


class Row(NamedTuple):
    """One of `Rows`."""

    time: int
    steps: int
    first: bool
    values: Floats
    echo: bool = False


class Break(NamedTuple):
    """The stream skipped ahead (`gap`), sent times that cannot be right (`clock`), or ended a silence."""

    kind: Literal["gap", "clock", "heard"]
    time: int


class Positions(StreamArrays):
    """How far each stream has come. `Timeline` and `Aligner` both work on this.

    Attributes:
        origin: The time of the run's step 0, or NEVER before the first sample.
        closed: The number of the last step that became a row.
        stamps: [channels], the times of that step's readings.
        time: The latest that the stream has had.
        judged: Where the run before this one ended, or NEVER if no run has been long enough to trust.
        recent: The keys of the last samples, in a ring. `seen` counts all.
        unsent: [channels], for how many steps each has not been sent, if the grid `gives_up`.
        irregular: The next sample needs the `Aligner`.
        waiting: By slot, for the few streams that have anything waiting.
        saw_fast: Some stream has sent a channel twice within a step.
    """

    stored = {
        name: name for name in ("origin", "closed", "stamps", "time", "judged", "recent", "seen", "unsent")
    }
    unstored = ("silent", "irregular")

    def __init__(self, channels: int) -> None:
        self.origin = np.full(1, NEVER)
        self.closed = np.full(1, -1)
        self.stamps = np.full((1, channels), NEVER)
        self.time = np.zeros(1, np.int64)
        self.judged = np.full(1, NEVER)
        self.recent = np.full((1, REMEMBERED), NEVER)
        self.seen = np.zeros(1, np.int64)
        self.unsent = np.zeros((1, channels), np.int32)
        self.silent = np.zeros(1, bool)
        self.irregular = np.ones(1, bool)
        self.waiting: dict[int, Waiting] = {}
        self.saw_fast = False


def pattern(sent: Flags) -> int:
    """Joined to a sample's time, it tells the sample from others. Unlike a `hash`, it outlasts a restart."""
    return zlib.crc32(sent.tobytes()) << 31


class Aligner:
    """A sample falls on the step nearest to its time, counted from the first sample of its run.

    A step closes into a row when it has all its channels, when a later step has, or when the stream has moved
    on by more than the lateness. With `reorder`, it closes early only if the step before it has. A newer
    reading for the step that closed last revises it, unless the grid `averages`: see `_average`.

    A sample far from the run is set aside as a stray, until later samples say who was right. If the run goes
    on, the stray is dropped, so one wild time costs nothing. If later samples follow the stray, a new run
    starts from it. Going forward, one follower is enough. Going back takes more, because a resend or a
    backfill must never be judged again: see `_has_stepped_back`.

    Attributes:
        awaited: The channels that the last `pending` sample's row still lacked.
    """

    def __init__(self, grid: Grid, positions: Positions, slot: int, now: float = 0.0) -> None:
        self._grid, self._positions, self._slot, self._now = grid, positions, slot, now
        self._waiting = positions.waiting.pop(slot, Waiting())
        self._recent, self._unsent = positions.recent[slot], positions.unsent[slot]
        self._origin, self._closed = positions.origin.item(slot), positions.closed.item(slot)
        self._time, self._judged = positions.time.item(slot), positions.judged.item(slot)
        self._seen, self._silent = positions.seen.item(slot), positions.silent.item(slot)
        self._last = Step(np.full(len(grid.hold), np.nan), positions.stamps[slot].copy())
        self.awaited = grid.optional

    @property
    def settled(self) -> bool:
        """Whether nothing waits or is in doubt, so that `Timeline` can take the next regular sample."""
        counting = self._grid.gives_up and some((self._unsent > 0) & (self._unsent <= self._grid.hold))
        return not (self._waiting.steps or self._waiting.strays or self._silent or counting)

    def save(self) -> None:
        positions, slot = self._positions, self._slot
        positions.origin[slot], positions.closed[slot] = self._origin, self._closed
        positions.time[slot], positions.judged[slot] = self._time, self._judged
        positions.seen[slot], positions.silent[slot] = self._seen, self._silent
        positions.stamps[slot], positions.irregular[slot] = self._last.stamps, not self.settled
        if self._waiting.steps or self._waiting.strays:
            positions.waiting[slot] = self._waiting

    def add(self, time: int, values: Floats, sent: Flags) -> tuple[int, list[Row | Break]]:
        """Return the sample's status, and what it caused. With the status OK, a row of that answers it."""
        status, caused = self._add(time, values, sent)
        if self._silent and status in (OK, PENDING):
            self._silent = False
            caused.insert(0, Break("heard", time))
        return status, caused

    def flush(self) -> list[Row | Break]:
        """Close the rows that still wait for tags."""
        return [*self._close_through(self._newest)]

    @property
    def _newest(self) -> int:
        return max(self._waiting.steps, default=max(self._closed, 0))

    @property
    def _is_trusted(self) -> bool:
        """Whether this run's times are believed.

        The first run must last a while. A later one is, unless it lies years in the future.
        """
        if self._judged == NEVER:
            return self._newest >= _SETTLED
        return not is_wildly_ahead(self._time, self._judged)

    @property
    def _is_averaging(self) -> bool:
        return any(step.counts is not None for step in self._waiting.steps.values())

    def _add(self, time: int, values: Floats, sent: Flags) -> tuple[int, list[Row | Break]]:
        if self._origin == NEVER:
            self._origin = self._time = time
        grid, key, number = self._grid, time ^ pattern(sent), self._number(time)
        if abs(number - self._newest) > grid.max_gap + 1:
            return self._stray(Stray(time, values, sent), key)
        if not grid.timed and time < self._time and key in self._recent:
            return DUPLICATE, []

        if self._is_averaging or (self._is_fast(number, time, sent) and grid.averages):
            status, rows = self._average(time, values, sent)
        else:
            status, rows = self._place(number, time, values, sent)
        if status in (LATE, DUPLICATE):
            return (DUPLICATE if key in self._recent else status), []
        caused: list[Row | Break] = [*rows]
        if strays := self._waiting.strays:
            if strays[0].time > self._time:
                caused.insert(0, Break("clock", self._time))
            strays.clear()
        self._time = max(self._time, time) if grid.timed else time
        self._recent[self._seen % REMEMBERED] = key
        self._seen += 1
        return status, caused

    def _number(self, time: int) -> int:
        if self._grid.timed:
            return int(self._grid.nearest(time, self._origin))
        # With no known step, each new time is the next row.
        steps = {self._closed: self._last} if self._closed >= 0 else {}
        steps |= self._waiting.steps
        known = (number for number, step in steps.items() if step.stamps.max() == time)
        return next(known, self._newest + 1 if steps else 0)

    def _place(self, number: int, time: int, values: Floats, sent: Flags) -> tuple[int, list[Row]]:
        if number < max(self._closed, 0):
            return LATE, []
        steps = self._waiting.steps
        step = self._last if number == self._closed else steps.get(number)
        if step is None:
            step = steps[number] = Step(values, np.where(sent, time, NEVER))
        else:
            newer = sent & (time > step.stamps)
            if not some(newer):
                return (DUPLICATE if every(step.stamps[sent] == time) else LATE), []
            step.values = np.where(newer & np.isfinite(values), values, step.values)
            step.stamps[newer] = time
        if self._grid.gives_up:
            self._unsent[sent] = 0

        if number == self._closed:
            return OK, [self._close(number, step)]
        if not (self._grid.reorder or some(self._lacks(step))):
            return OK, self._close_through(number)
        rows = self._close_through(self._newest - self._grid.lateness - 1)
        while (following := steps.get(self._closed + 1)) and not some(self._lacks(following)):
            rows += self._close_through(self._closed + 1)
        self.awaited = self._lacks(step)
        return (OK if number <= self._closed else PENDING), rows

    def _is_fast(self, number: int, time: int, sent: Flags) -> bool:
        """Whether the sample brings a later reading of a channel that the newest step already has."""
        step = self._last if number == self._closed else self._waiting.steps.get(number)
        if step is None or number != self._newest:
            return False
        fast = some(sent & self._grid.measured & (step.stamps != NEVER) & (time > step.stamps))
        self._positions.saw_fast |= fast
        return fast

    def _average(self, time: int, values: Floats, sent: Flags) -> tuple[int, list[Row]]:
        """Add a sample to the mean of its step. The next step's first sample closes it, and gets its row.

        Only whole means are judged, since the mean of a step's first few samples is as noisy as they are.
        """
        grid, steps, newest, starting = self._grid, self._waiting.steps, self._newest, not self._is_averaging
        rows = self._start_averaging() if starting else []
        step, number, status = steps[newest], self._number(time), PENDING
        assert step.counts is not None
        if number > newest:
            revises = newest == self._closed
            rows += self._close_through(newest) if some(step.counts) or not revises else []
            steps.clear()
            single = step.counts.max() < 2 and not (starting or revises)
            if single or time - self._time > _SLOWED * grid.step:
                self._origin = time - number * grid.step
                status, own = self._place(number, time, values, sent)
                return status, rows + own
            step = steps[number] = Step(
                np.full(len(sent), np.nan), np.full(len(sent), NEVER), step.counts * 0
            )
            status = OK if rows else PENDING
        # A tag that comes just after its step has closed counts toward the next.
        newer = sent & (time > np.maximum(step.stamps, self._last.stamps))
        if number < newest - 1 or not some(newer):
            return LATE, rows
        step.average_in(values, newer & np.isfinite(values), grid)
        step.stamps[newer] = time
        self._unsent[sent], self.awaited = 0, np.zeros_like(sent)
        return status, rows

    def _start_averaging(self) -> list[Row]:
        """Make the newest step a mean. From now on steps start on the clock, as a historian's do."""
        grid, newest = self._grid, self._newest
        rows = self._close_through(newest - 1)
        self._origin = self._time // grid.step * grid.step + grid.step // 2 - newest * grid.step
        revision = Step(np.full(len(grid.hold), np.nan), self._last.stamps.copy())
        step = self._waiting.steps.setdefault(newest, revision)
        step.counts = np.isfinite(step.values).astype(np.int64)
        return rows

    def _lacks(self, step: Step) -> Flags:
        return np.asarray((step.stamps == NEVER) & ~self._grid.optional & (self._unsent <= self._grid.hold))

    def _close_through(self, last: int) -> list[Row]:
        steps = self._waiting.steps
        return [self._close(number, steps.pop(number)) for number in sorted(steps) if number <= last]

    def _close(self, number: int, step: Step) -> Row:
        row = Row(int(step.stamps.max()), number - self._closed, self._closed < 0, step.values)
        if self._grid.gives_up:
            self._unsent[self._lacks(step)] += row.steps
        self._closed, self._last = number, step
        return row

    def _stray(self, stray: Stray, key: int) -> tuple[int, list[Row | Break]]:
        grid, waiting, ahead = self._grid, self._waiting, stray.time > self._time
        strays, repeated = waiting.strays, key in self._recent
        if strays and (
            (strays[-1].time > self._time) != ahead or stray.time < strays[-1].time - grid.step * grid.max_gap
        ):
            strays.clear()
        if repeated or not strays:
            waiting.began = stray.time, self._now
        strays.append(stray)
        while len(strays) > _MAX_STRAYS or (
            not ahead and grid.nearest(stray.time, strays[0].time) > _SETTLED
        ):
            del strays[0]

        if ahead:
            if grid.nearest(stray.time, strays[0].time) > 0:
                return self._restart("gap")
            echo = Row(self._time, 0, False, np.full(len(grid.hold), np.nan), echo=True)
            return WARMING_UP, [echo] if grid.echoes and self._closed >= 0 else []
        if self._has_stepped_back(stray.time):
            return self._restart("clock")
        return (DUPLICATE if repeated else LATE), []

    def _has_stepped_back(self, time: int) -> bool:
        """Whether strays that have reached `time`, behind the run, are right, and the run is wrong.

        So they are if nothing was judged at their time, and the run is new or lies years ahead. Otherwise
        they must keep coming at the pace of a clock, for as long as makes a stream silent.
        """
        first, arrived = self._waiting.began
        if self._grid.nearest(time, first) <= 0:
            return False
        doubtful = self._newest < _SETTLED or is_wildly_ahead(self._time, time)
        if doubtful and first > self._judged:
            return True
        if self._now - arrived < self._grid.silence:
            return False
        self._waiting.began = time, self._now
        return in_real_time(time - first, self._now - arrived)

    def _restart(self, kind: Literal["gap", "clock"]) -> tuple[int, list[Row | Break]]:
        strays, self._waiting.strays = self._waiting.strays, []
        if kind == "clock" and strays[0].time <= self._judged:
            self._judged = NEVER
        elif kind == "gap" and self._is_trusted:
            self._judged = self._time
        caused = [*self.flush(), Break(kind, self._time if kind == "gap" else strays[0].time)]
        self._origin = self._time = strays[0].time
        self._closed = -1
        if kind == "clock":
            self._recent.fill(NEVER)
        for stray in strays:
            status, more = self._add(*stray)
            caused += more
        return status, caused
