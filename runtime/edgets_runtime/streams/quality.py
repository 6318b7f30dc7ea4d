"""Data-quality events: missing or too few readings, stuck sensors, and drift."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.delays import Delays
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Flags, Indices, Integers, any_in_row, every, if_any, named, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.samples.results import with_doubt
from edgets_runtime.streams.column_events import ColumnEvents, joined
from edgets_runtime.streams.rows import Rows

_OFF_DELAY = 10  # steps, so that a flickering sensor gives one event
_SLOW = 2.5  # steps a row, on average, at which a window holds mostly repeats
_PACE_ROWS = 16  # over which that average is taken
_DRIFT_MARGIN = 0.1  # of the training range, on each side
_DRIFT_EVERY = 10  # steps; drift is slow, so most rows need no look
_SUSPECT = "{} reads a constant value that is far outside its range, so the sensor is suspect"


class Checked(NamedTuple):
    """What the checks found in a batch of rows.

    Attributes:
        doubts: [rows, DOUBTS], the events that are open at each row. None if none is.
        stuck: [rows, channels]. None if no channel is.
        unchanged: [rows, channels], for how many steps each has read the same. None if all have just changed.
    """

    doubts: Flags | None
    stuck: Flags | None
    unchanged: Integers | None


class Condition(StreamArrays):
    """One kind of event. It opens at once, names each channel that it has held for, and ends after a delay.

    With no `names` it is about the whole row, and it ends when the delay does, not when the delay began.
    """

    stored = {"delays": "delays"}
    unstored = ("_marked",)

    def __init__(
        self, kind: str, names: Sequence[str], events: Sequence[OpenEvents], off_delay: int = _OFF_DELAY
    ) -> None:
        self.kind, self._names, self._events = kind, names, events
        self.delays = Delays(0, off_delay)
        self._marked = np.zeros((1, len(names) or 1), bool)

    def update(
        self, rows: Rows, marked: Flags | None, changes: Changes, still_marked: Flags | None = None
    ) -> Flags | None:
        """Return whether the event is open at each row, or None for never.

        Args:
            marked: [rows, channels], where the condition holds. None for nowhere.
            still_marked: A looser condition that keeps an open event open.
        """
        by = rows.by
        if marked is None:
            if not some(by.read(self.delays.on)):
                return None
            marked = np.zeros((len(rows), self._marked.shape[1]), bool)
        raises = any_in_row(marked)
        holds = raises if still_marked is None else any_in_row(still_marked)
        activity = self.delays.update(by, rows.times, rows.steps, raises, ~holds)
        if still_marked is not None:
            marked = np.where(activity.was_on[:, None], still_marked, marked)

        if some(news := marked & ~by.previous(marked, self._marked)):
            grew = any_in_row(news)
            names = named(self._names, marked[grew]) if self._names else [()] * len(rows)
            for (_, order, slot, time), channels in zip(rows.at(grew, rows.times), names, strict=False):
                changes.add(order, self._mark, self._events[slot], time, channels)
        if some(ended := activity.ended):
            for _, order, slot, time in rows.at(ended, activity.since if self._names else rows.times):
                changes.add(order, self._clear, self._events[slot], time)
        return activity.on

    def adopt(self, slot: int, kinds: Collection[str]) -> None:
        self.delays.force(slot, self.kind in self._events[slot].kinds)
        self._marked[slot] = False

    def _clear(self, events: OpenEvents, time: int) -> None:
        """An engine that this one took over from may have had an event for each sensor."""
        events.clear_all([key for key, event in events.open.items() if event.kind == self.kind], time)

    def _mark(self, events: OpenEvents, time: int, channels: tuple[str, ...]) -> None:
        event = events.open.get(self.kind)
        if event is None:
            events.raise_(self.kind, time, channels=channels)
        elif more := [name for name in channels if name not in event.channels]:
            events.amend(self.kind, channels=(*event.channels, *more))


class EachSensor(ColumnEvents):
    """A `Condition` for which each sensor gets an event of its own. Those that fail at once share one."""

    def __init__(self, kind: str, names: Sequence[str], events: Sequence[OpenEvents]) -> None:
        super().__init__(kind, names, events, 0, _OFF_DELAY)

    def update(
        self, rows: Rows, marked: Flags | None, changes: Changes, suspect: Flags | None = None
    ) -> Flags | None:
        """Return whether any is open at each row. `suspect` marks the readings that no machine gives."""
        if marked is None:
            if self.delays.idle(rows.by):
                return None
            marked = np.zeros((len(rows), len(self.names)), bool)
        cells = rows.by.cells(marked, self.delays.busy(rows.by.streams))
        raises = marked[cells.rows, cells.columns]
        activity = self.switch(rows, cells, raises, ~raises)
        for row, order, slot, time, own in self.by_row(rows, cells, activity.started):
            columns = cells.columns[own]
            changes.add(
                order, self._start, slot, time, columns, suspect is not None and some(suspect[row, columns])
            )
        return self.conclude(rows, cells, activity, changes)

    def _start(self, slot: int, time: int, columns: Indices, suspect: bool) -> None:
        told = {name for _, event in self.open(slot) for name in event.channels}
        if names := tuple(self.names[each] for each in columns if self.names[each] not in told):
            details = {"suspect": True, "summary": _SUSPECT.format(", ".join(names))} if suspect else {}
            self.events[slot].raise_(self.kind, time, joined(names), channels=names, details=details)


class Drift(StreamArrays):
    """Finds channels that were outside their training range for `after` steps, less those spent inside.

    Attributes:
        shifts: [channels] for each stream: how far that range has moved, as people accepted changes.
        offsets: Likewise, how far it lies from that of the stream's sisters.
    """

    stored = {"condition": "condition", "unchecked": "_unchecked", "outside": "_outside"}
    unstored = ("shifts", "offsets")

    def __init__(self, manifest: Manifest, after: float, events: Sequence[OpenEvents]) -> None:
        low, high = np.array([(channel.low, channel.high) for channel in manifest.channels]).T
        self._middle, self._reach = (low + high) / 2, (high - low) * (0.5 + _DRIFT_MARGIN)
        self._after = after
        self.condition = Condition("drift", manifest.names, events)
        self._unchecked = np.zeros(1, np.int64)  # steps
        self._outside, self.shifts, self.offsets = np.zeros((3, 1, len(low)))

    def update(self, rows: Rows, changes: Changes) -> Flags | None:
        was_open = self.condition.delays.on.take(rows.by.slots)
        due, waited = self._due(rows)
        is_open = self._check(rows.take(due), waited, changes) if len(due) else None
        if is_open is None:
            return was_open if some(was_open) else None
        checked, was_open[due] = np.zeros(len(rows), bool), is_open
        checked[due] = True
        return rows.by.carried_down(checked, was_open)

    def _due(self, rows: Rows) -> tuple[Indices, Integers]:
        """The rows at which to look, and the steps since the look before."""
        by = rows.by
        total = by.count(rows.steps, self._unchecked)
        reached = total >= _DRIFT_EVERY
        if not some(reached):
            return np.empty(0, np.intp), np.empty(0, np.int64)
        due = np.flatnonzero(reached & ~by.shifted(reached, np.zeros(len(by.streams), bool)))
        if not by.single:  # each look sets the time of the next
            keys = total + by.slots * (int(total.max()) + _DRIFT_EVERY + 1)
            following = np.searchsorted(keys, keys + _DRIFT_EVERY)
            following = np.where(np.append(by.slots, -1)[following] == by.slots, following, 0).tolist()
            looks = due.tolist()
            for row in looks:
                if following[row]:
                    looks.append(following[row])
            due = np.sort(looks)
        looked, total = by.take(due), total[due]
        self._unchecked[looked.streams] -= total[looked.lasts]
        return due, total - looked.shifted(total, np.zeros(len(looked.streams), np.int64))

    def _check(self, rows: Rows, waited: Integers, changes: Changes) -> Flags | None:
        by, values = rows.by, rows.values
        for moved in (self.shifts, self.offsets):
            if some(by.read(moved)):
                values = values - moved[by.slots]
        outside = np.abs(values - self._middle) > self._reach
        if not (some(outside) or some(by.read(self._outside))):
            return self.condition.update(rows, None, changes)
        counts = np.where(outside, waited[:, None], -waited[:, None]).astype(np.float64)
        for turn in by.turns():
            slots = by.slots[turn]
            counts[turn] = self._outside[slots] = (self._outside[slots] + counts[turn]).clip(0, self._after)
        # Once raised, it holds until the channel has been back for half as long as it took to raise.
        return self.condition.update(rows, counts >= self._after, changes, counts >= self._after / 2)


class Quality(StreamArrays):
    """All the checks on a stream's readings."""

    stored = {
        "missing": "_missing",
        "slow": "_slow",
        "stuck": "_stuck",
        "drift": "drift",
        "pace": "_pace",
        "previous": "_previous",
        "unchanged": "_unchanged",
    }

    def __init__(self, manifest: Manifest, drift_after: float, events: Sequence[OpenEvents]) -> None:
        names = manifest.names
        self._stuck_after = np.array([channel.stuck_after or 2**62 for channel in manifest.channels])
        self._missing: Condition | EachSensor = Condition("missing", names, events)
        self._stuck: Condition | EachSensor = Condition("stuck", names, events)
        self._names, self._events, self._suspect_after = names, events, self._stuck_after
        self._low, self._high = np.array([(each.low, each.high) for each in manifest.channels]).T
        self._slow, self.drift = Condition("slow", (), events), Drift(manifest, drift_after, events)
        self._pace = np.ones(1)  # steps a row
        self._previous = np.full((1, len(names)), np.nan)
        self._unchanged = np.zeros((1, len(names)), np.int64)  # steps

    def watch_each_sensor(self, longest_rests: Integers) -> None:
        """For a task that goes on without a dead sensor, and so must tell of the next one too.

        A constant and impossible reading then counts as stuck once it has outlasted its channel's longest
        rest.
        """
        self._missing, self._stuck = (
            EachSensor(kind, self._names, self._events) for kind in ("missing", "stuck")
        )
        self._suspect_after = np.minimum(self._stuck_after, np.maximum(longest_rests, 2))

    def check(self, rows: Rows, changes: Changes) -> Checked:
        unchanged, stuck, suspect = self._count_unchanged(rows), None, None
        if unchanged is not None and some(resting := unchanged >= self._suspect_after):
            # Impossible means further outside the training range than that range is wide.
            far = np.abs(rows.values - (self._low + self._high) / 2) > 1.5 * (self._high - self._low)
            suspect = resting & far
            stuck = if_any((unchanged >= self._stuck_after) | suspect)
        found = {
            "missing": self._missing.update(rows, rows.missing, changes),
            "slow": self._slow.update(rows, self._find_slow(rows), changes),
            "stuck": self._stuck.update(rows, stuck, changes, suspect)
            if isinstance(self._stuck, EachSensor)
            else self._stuck.update(rows, stuck, changes),
            "drift": self.drift.update(rows, changes),
        }
        doubts = None
        for kind, is_open in found.items():
            doubts = with_doubt(doubts, kind, is_open)
        return Checked(doubts, stuck, unchanged)

    def _find_slow(self, rows: Rows) -> Flags | None:
        steps = rows.steps
        if every(steps == 1) and every(rows.by.read(self._pace) == 1):
            return None
        pace = rows.by.average(steps, (steps > 0) / _PACE_ROWS, self._pace)
        return slow[:, None] if some(slow := pace > _SLOW) else None

    def _count_unchanged(self, rows: Rows) -> Integers | None:
        by = rows.by
        same = rows.values == by.shifted(rows.values, by.read(self._previous))
        by.store(rows.values, self._previous)
        if not some(same):
            self._unchanged[by.entries] = 0
            return None
        counts = same
        for unmeasured in (rows.missing, rows.repeated):  # a held value says nothing of its sensor
            counts = counts if unmeasured is None else counts & ~unmeasured
        return by.count(rows.steps[:, None] * counts, self._unchanged, ~same)
