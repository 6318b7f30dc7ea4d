"""From each channel's level to events: one for each fault, about its sensor or its part."""

from bisect import bisect
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.delays import Activity, Lingering
from edgets_runtime.alarms.events import PRIORITIES, Event, Priority, key_of
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.alarms.rules import alarm_delays
from edgets_runtime.core.arrays import Array, Flags, Floats, if_any, some
from edgets_runtime.core.by_stream import ByStream, Cells
from edgets_runtime.core.clock import parse_time
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.column_events import ColumnEvents
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.company import Company
from edgets_runtime.tasks.detect.course import Course, Trend
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.explanation import explain
from edgets_runtime.tasks.detect.isolation import Evidence
from edgets_runtime.tasks.detect.rules import DetectRules
from edgets_runtime.tasks.detect.subjects import RISING, Subjects

KIND = "anomaly"

_CALM = 1 / 4  # of the long span, for which its average must stay under its limit before an alarm ends
_REVIEWS = 12  # in each long span, at which an event's values and its time to the limit are renewed
_NEAR_PEAK = 0.7
WORSE = 3.0  # times its size at the start, and so on, at which an alarm is announced again
_SIZES = (2, 6)  # tolerances, from which a fault is of medium and of high priority
_TIMES_LEFT: tuple[tuple[float, Priority], ...] = ((86_400, "urgent"), (7 * 86_400, "high"))  # seconds
_CREEPING = 2  # long spans, within which a slow fault reaches each sensor of its part
_TAKING_OVER = 3  # long spans, within which the end of an alarm may be a new engine's doing


class Watch(NamedTuple):
    """How some rows were watched. Flags are None if none is set.

    Attributes:
        scores, thresholds: [rows], as results give them. A level times the threshold is a score.
        interrupted: [rows], those that follow a break, at which a delay starts again.
        unknown: [rows, channels]. The row says nothing of the channel, so its alarm neither starts nor ends.
        frozen: [rows, channels], unknown since the sensor has stood still for too long.
    """

    scores: Array
    thresholds: Floats
    interrupted: Flags | None = None
    unknown: Flags | None = None
    frozen: Flags | None = None


class Seen(NamedTuple):
    """One channel in one row.

    `shift` is 0 unless it is a suspect. `severity` is in tolerances, and `growth` is over that at the start.
    It joins an alarm of its named part whose `age` is within `reach` steps of its own.
    """

    told: bool
    started: bool
    worse: bool
    since: int
    peak: float
    actual: float
    residual: float
    shift: float
    severity: float
    growth: float
    age: int
    reach: float
    trend: list[float]

    @property
    def size(self) -> float:
        """How far it is from normal: by its course if it has shifted, and by this row if it is only noisy."""
        return max(self.shift, self.trend[0], key=abs) if self.shift else self.residual

    def replaced_by(self, other: "Seen") -> bool:
        """Whether its shift has gone only because the other's opposite shift now explains the readings."""
        return not self.shift and self.trend[0] * other.shift < 0


class Decision(NamedTuple):
    """What the delays made of some cells, before any event is touched.

    Attributes:
        fields: An array for each field of `Seen`.
        peaked: The cell's alarm has a new highest score, and no other news.
        voided: The cell's alarm ended because its sensor is frozen.
    """

    cells: Cells
    activity: Activity
    fields: dict[str, Array]
    peaked: Flags
    voided: Flags


class Anomalies(ColumnEvents):
    """Opens and ends `anomaly` events.

    Each channel has its own delays. When one turns on, `Subjects` says which event it belongs to.

    Args:
        tolerances: [channels], the lasting change that raises an alarm.
        limits: [2, channels], the rules `low` and `high`, or NaN.
        company: The other machines of a sister engine.

    Attributes:
        taken_over: When this engine took each stream over from another, by the stream's clock.
    """

    stored = {
        "delays": "delays",
        "calm": "_calm",
        "course": "course",
        "peak": "_peak",
        "onset": "_onset",
        "worst": "_worst",
        "taken_over": "taken_over",
    }

    def __init__(
        self,
        manifest: Manifest,
        details: Details,
        rules: DetectRules,
        events: Sequence[OpenEvents],
        subjects: Subjects,
        tolerances: Floats,
        limits: Floats,
        company: Company | None = None,
    ) -> None:
        super().__init__(KIND, manifest.names, events, *alarm_delays(rules, manifest.step), rules.latching)
        count, span = len(manifest.channels), details.spans[-1]
        self._manifest, self._subjects, self._scale = manifest, subjects, details.scale
        self._tolerances, self._clearing, self._company = tolerances, 1 - rules.deadband, company
        self._limits = [own[np.isfinite(own)].tolist() for own in limits.T]
        self._young = np.array([(rest or 0) + manifest.window for rest in details.longest_rests])  # steps
        self._review, self._span = max(round(span / _REVIEWS), 4), span
        self._patience = max(_CREEPING * span, manifest.window)
        self._calm, self.course = Lingering(round(_CALM * span), count), Course(count, span)
        # Since each channel went over its limit: its highest score, its severity at the start, and how often
        # it has worsened.
        self._peak, self._onset, self._worst = np.zeros((1, count)), np.ones((1, count)), np.zeros((1, count))
        self.taken_over = np.full(1, -(2**62))

    def update(self, rows: Rows, evidence: Evidence, watch: Watch, changes: Changes) -> Flags:
        """Return whether any alarm is on at each row."""
        if (decision := self.decide(rows, evidence, watch)) is None:
            return self.latched(rows)
        cells, activity, fields, peaked, voided = decision
        for row, order, slot, time, whole in self.by_row(rows, cells, fields["told"], whole=True):
            # The row's other cells are there only for another row's sake, and so depend on the batch.
            own = whole[fields["told"][whole] | (fields["age"][whole] > 0)]
            values = map(Seen, *(fields[name][own].tolist() for name in Seen._fields))
            seen = dict(zip(cells.columns[own].tolist(), values, strict=True))
            rising = (evidence.levels[row] > RISING).nonzero()[0].tolist()
            changes.add(order, self._tell, slot, time, seen, rising)
        for marked, change in ((peaked, self._raise_peak), (voided, self._blame_sensor)):
            chosen = cells.rows[marked]
            entries = rows.order[chosen], rows.by.slots[chosen], cells.columns[marked], fields["peak"][marked]
            for order, *arguments in zip(*(each.tolist() for each in entries), strict=True):
                changes.add(order, change, *arguments)
        return self.conclude(rows, cells, activity, changes, fields["worse"])

    def decide(self, rows: Rows, evidence: Evidence, watch: Watch) -> Decision | None:
        """Move each channel's delays and course on. None if no channel is in or near an alarm."""
        streams, near = rows.by.streams, (evidence.levels > self._clearing) | evidence.lasting
        near = near if evidence.shifts is None else near | (evidence.shifts != 0)
        calming, ages = self._calm.marked(streams), rows.by.read(self.course.ages)
        if not (some(near) or some(calming) or some(ages)) and self.delays.idle(rows.by):
            return None
        cells = rows.by.cells(near, self.delays.busy(streams) | calming | (ages > 0))
        at, by, steps = (cells.rows, cells.columns), cells.by, rows.steps[cells.rows]
        levels, residuals, actual = evidence.levels[at], evidence.residuals[at], rows.values[at]
        shifts = np.zeros(len(levels)) if evidence.shifts is None else evidence.shifts[at]
        known = np.ones(len(levels), bool) if watch.unknown is None else ~watch.unknown[at]

        raises, clears = (
            (levels > 1) & known,
            (np.maximum(levels, evidence.now()[at]) <= self._clearing) & known,
        )
        if (held := self._calm.update(by, steps * known, evidence.lasting[at] & known)) is not None:
            clears &= ~held
        ages, trends = self.course.update(by, steps * known, near[at], known & clears, residuals, actual)
        # A sensor is known to be frozen only after its longest rest, which may have caused a young alarm.
        void = watch.frozen is not None and watch.frozen[at] & (ages <= self._young[cells.columns])
        activity = self.switch(rows, cells, raises, clears | void, watch.interrupted, if_any(~(known | void)))
        on, started = activity.on, activity.started

        before, scores = self._peak.take(by.streams), levels * known * watch.thresholds[cells.rows]
        peaks = by.accumulate(np.maximum, scores, self._peak.ravel(), ~(on | raises))
        # An alarm that this engine took over begins here too.
        begins = started | (activity.was_on & (ages == steps))
        severities = (
            np.maximum(np.abs(shifts), np.sqrt(trends[:, 1]) * begins) / self._tolerances[cells.columns]
        )
        growth = np.maximum(severities, 1) / by.latest(begins, np.maximum(severities, 1), self._onset.ravel())
        worse = self._worsened(by, begins, on & ~clears, growth)
        # An event's values are renewed only near its worst, so that an ended one does not show its recovery.
        due = on & (ages // self._review > (ages - steps) // self._review) & (scores > _NEAR_PEAK * peaks)
        told = known & (started | worse | (due & (shifts != 0) & (2 * residuals * shifts > shifts**2)))

        fields = {
            "told": told,
            "started": started,
            "worse": worse,
            "since": activity.since,
            "peak": peaks,
            "actual": actual,
            "residual": residuals,
            "shift": shifts,
            "severity": severities,
            "growth": growth,
            "age": ages,
            "reach": np.where(severities < _SIZES[0], self._patience, self._manifest.window),
            "trend": trends,
        }
        peaked = on & ~told & (peaks > by.shifted(peaks, before))
        return Decision(cells, activity, fields, peaked, activity.ended & void)

    def adopt(self, slot: int, kinds: Collection[str]) -> None:
        self.course.ages[slot] *= self.delays.on[slot]
        super().adopt(slot, kinds)

    def forget(self, slot: int, channels: list[int]) -> None:
        """These channels start afresh, as their event has been accepted."""
        self.course.restart(slot, channels)
        self._peak[slot, channels] = 0
        self._calm.since[slot, channels] = self._calm.since[-1, 0]
        self.adopt(slot, ())

    def reason(self, slot: int, event: Event, time: int) -> str | None:
        since = self.taken_over.item(slot)
        recent = time - since < _TAKING_OVER * self._span * self._manifest.step
        return "a new engine" if recent and parse_time(event.start) <= since else None

    def _worsened(self, by: ByStream, begins: Flags, on: Flags, growth: Floats) -> Flags:
        before = self._worst.take(by.streams)
        worst = by.accumulate(
            np.maximum, np.floor(np.log(growth) / np.log(WORSE)).clip(0) * on, self._worst.ravel(), begins
        )
        return np.asarray(worst > by.shifted(worst, before))

    def _owners(self, slot: int) -> dict[int, str]:
        """By channel, the key of the open event that covers it."""
        return {column: key for key, event in self.open(slot) for column in self.columns_of(event)}

    def _tell(self, slot: int, time: int, seen: dict[int, Seen], rising: list[int]) -> None:
        """Open or renew the events of the channels that have news in one row, the most affected first."""
        events, scale = self.events[slot], self._scale
        shifts = {channel: each.shift / scale[channel] for channel, each in seen.items() if each.shift}
        news = [channel for channel, each in seen.items() if each.told]
        for chief in sorted(news, key=lambda channel: -abs(seen[channel].size) / scale[channel]):
            own, owners = seen[chief], self._owners(slot)
            key = owners.get(chief)
            subject, channels = self._subjects.of(chief, shifts, rising, owners)
            rest = [seen[each].growth for each in seen if each != chief and owners.get(each, "") == key]
            if key and own.worse and rest and max(rest) < WORSE / 2:
                # One sensor of a part has run away from the rest, which is a second fault.
                names = tuple(name for name in events.open[key].channels if name != self.names[chief])
                events.revise(key, channels=names)
                key = None
            if joins := not key and (key := self._joined(chief, seen, owners)):
                events.revise(joins, channels=(*events.open[joins].channels, self.names[chief]))
            if key:
                self._renew(slot, time, key, chief, seen, bool(joins))
            elif own.started or own.worse:
                if key_of(KIND, subject) in events.open:
                    subject, channels = self.names[chief], [chief]
                fields = self._fields(slot, time, subject, channels, seen)
                events.raise_(KIND, own.since if own.started else time, subject, peak=own.peak, **fields)

    def _joined(self, chief: int, seen: dict[int, Seen], owners: dict[int, str]) -> str | None:
        """The open event of the same fault: its twin's, or one that began with it in a named part."""
        own, twin, mates = seen[chief], self._subjects.twin(chief), self._subjects.mates(chief)
        for other in sorted(owners.keys() & seen.keys()):
            together = other in mates and abs(seen[other].age - own.age) <= own.reach
            if (together and not own.worse) or (other == twin and seen[other].replaced_by(own)):
                return owners[other]
        return None

    def _renew(self, slot: int, time: int, key: str, chief: int, seen: dict[int, Seen], joins: bool) -> None:
        events, own = self.events[slot], seen[chief]
        event = events.open[key]
        fields: dict[str, Any] = self._fields(slot, time, event.subject, self.columns_of(event), seen) | {
            "peak": max(event.peak or 0, own.peak)
        }
        rank, earlier = PRIORITIES.index(fields["priority"]), PRIORITIES.index(event.priority or "high")
        sooner = rank > earlier and "time_to_limit" in fields["details"]
        if own.worse or sooner or (event.acknowledged and (joins or (own.started and self.latching))):
            events.amend(key, **fields | {"priority": PRIORITIES[max(rank, earlier)], "acknowledged": False})
        else:
            events.revise(key, **fields | {"priority": event.priority})

    def _fields(
        self, slot: int, time: int, subject: str | None, channels: list[int], seen: dict[int, Seen]
    ) -> dict[str, Any]:
        """An event's `channels`, `priority` and `details`."""
        sizes = {channel: seen[channel].size for channel in channels if channel in seen}
        channels = sorted(channels, key=lambda channel: -abs(sizes.get(channel, 0)) / self._scale[channel])
        first, step = self.names[channels[0]], self._manifest.step_seconds
        readings = [
            (self._manifest.channels[each], seen[each].actual, sizes[each])
            for each in channels
            if sizes.get(each)
        ]
        details = explain(readings) | self._subjects.advice(subject, first)
        if self._company and (size := sizes.get(channels[0])):
            tolerance = self._tolerances[channels[0]]
            if found := self._company.compared(
                slot, time, channels[0], min(max(size, -tolerance), tolerance)
            ):
                details["sisters"] = found
                details["summary"] += f"; {found['alike']} of {found['of']} sisters moved alike"
        priority = PRIORITIES[bisect(_SIZES, max(seen[each].severity for each in sizes))]
        estimates = (
            Trend(*seen[channel].trend).steps_to(limit, seen[channel].age)
            for channel in sizes
            for limit in self._limits[channel]
        )
        if step and (soonest := min(filter(None, estimates), default=None)):
            left, *bounds = (round(steps * step) for steps in soonest)
            details |= {"time_to_limit": left, "time_to_limit_range": bounds}
            priority = next((urgency for most, urgency in _TIMES_LEFT if left < most), priority)
        names = tuple(self.names[each] for each in channels)
        return {
            "channels": names,
            "priority": self._subjects.priority(subject, first) or priority,
            "details": details,
        }

    def _raise_peak(self, slot: int, channel: int, peak: float) -> None:
        if (key := self._owners(slot).get(channel)) and peak > (self.events[slot].open[key].peak or 0):
            self.events[slot].revise(key, peak=peak)

    def _blame_sensor(self, slot: int, channel: int, _: float) -> None:
        if key := self._owners(slot).get(channel):
            events = self.events[slot]
            events.revise(key, details=events.open[key].details | {"ended_by": "a stuck sensor"})
