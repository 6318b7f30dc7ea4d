"""From the probabilities of a change to one event for each change."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.delays import Activity, Delays, Latch
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, every, some
from edgets_runtime.core.clock import parse_time, to_datetime, to_text
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tasks.changepoint.observing import CONFIRMING_ROWS
from edgets_runtime.tasks.old_state import upgraded_delay
from edgets_runtime.tasks.windowed import Scored

KIND = "change"
RELEASE = 0.5  # of the threshold
OFF_DELAY = 3  # steps
_RETURN = 2  # steps on each side
_LONG_AGO = 2**40  # steps
_LEAST_SHARE = 0.1  # of `importance`, for an event to name a channel


class Verdicts(NamedTuple):
    """For each row: `onset`, [targets, ages], less what an outage explains, and what follows from it.

    Attributes:
        probability: NaN if no target was read in the last steps.
        began: When the open event's change began, if `alarm`.
    """

    onset: Array
    probability: Floats
    alarm: Flags
    began: Integers


class ChangeAlarm(StreamArrays):
    """Opens and ends `change` events.

    An event starts when its change is thought to have begun.

    Whatever began before the last event's evidence faded belongs to that event, so it is not told again.
    """

    stored = {"delays": "_delays", "untold": "_untold", "absent": "_absent", "since_outage": "_since_outage"}
    unstored = ("_latch", "_began")

    def __init__(
        self,
        manifest: Manifest,
        targets: Sequence[str],
        threshold: float,
        latching: bool,
        events: Sequence[OpenEvents],
    ) -> None:
        self._manifest, self._names, self._threshold, self._events = manifest, targets, threshold, events
        self._targets = [manifest.names.index(name) for name in targets]
        self._delays, self._latch = Delays(CONFIRMING_ROWS - 1, OFF_DELAY), Latch(latching)
        self._began = np.zeros(1, np.int64)
        self._untold = np.full(1, manifest.window)  # steps since the last event last had evidence
        # The steps for which each channel has been missing.
        self._absent = np.zeros((1, len(manifest.channels)), np.int64)
        self._since_outage = np.full(self._absent.shape, _LONG_AGO)

    @staticmethod
    def upgraded(old: dict[str, Any]) -> dict[str, Any]:
        since_outage = np.minimum(old["since_outage"], _LONG_AGO)
        return old | {"delays": upgraded_delay(old["delay"]), "since_outage": since_outage}

    def adopt(self, slot: int, kinds: Collection[str]) -> None:
        self._delays.force(slot, KIND in kinds)

    def follow_event(self, slot: int, time: int) -> None:
        """After a restart or an acknowledgement. A latched alarm that has been seen ends at `time`."""
        self._latch.follow(slot, self._events[slot], KIND, self._delays.on.item(slot), time)
        if event := self._events[slot].open.get(KIND):
            self._began[slot] = parse_time(event.start)

    def update(self, scored: Scored, changes: Changes) -> Verdicts:
        rows = scored.rows
        onset, probability, blind = self._without_outages(scored)
        cause, evidence, counted = self._confirm(scored, onset, blind)
        alarm = self._latch.update(rows.by, rows.times, cause)

        began = np.zeros(len(rows), np.int64)
        for row, order, slot, time, new in rows.at(evidence, rows.times, cause.started):
            chances = counted[row].sum(axis=1)
            ages = counted[row, chances.argmax()].cumsum()
            # The median of the likely onsets.
            began[row] = round(1e6 * scored.outputs["seconds"][row, np.searchsorted(ages, ages[-1] / 2)])
            shares = scored.outputs["importance"][row, chances.argmax()]
            changes.add(
                order, self._announce, self._events[slot], chances, shares, began.item(row), time, new
            )
        for _, order, slot, time in rows.at(alarm.ended, rows.times):
            changes.add(order, self._events[slot].clear, KIND, time)
        began = rows.by.latest(cause.started, began, self._began)
        return Verdicts(onset, np.where(blind, np.nan, probability), alarm.on, began)

    def _without_outages(self, scored: Scored) -> tuple[Array, Array, Flags]:
        """A reading that returns after long jumps away from its stand-in, and that is no change.

        A target is not judged until the outage has left its window. For another channel, only a change
        that would date from its return is passed over.
        """
        rows, manifest = scored.rows, self._manifest
        onset, probability, blind = (scored.outputs[name] for name in ("onset", "probability", "blind"))
        missing = np.zeros(rows.values.shape, bool) if rows.missing is None else rows.missing
        out = rows.by.count(rows.steps[:, None] * missing, self._absent, ~missing) > manifest.max_gap
        since = rows.by.count(rows.steps[:, None] * ~out, self._since_outage, out)
        if not some(recent := since.min(axis=1) < manifest.window):
            return onset, probability, blind
        judged = since[:, self._targets] >= manifest.window
        returned = np.delete(since, self._targets, axis=1)[:, None]  # [rows, 1, other channels]
        near = np.abs(np.arange(onset.shape[2])[:, None] - (returned - 1)) <= _RETURN
        clear = ~((near & (returned > 0)).any(axis=2) & recent[:, None])
        onset = onset * judged[:, :, None] * clear[:, None]
        return (
            onset,
            np.where(recent, onset.sum(axis=2).max(axis=1), probability),
            blind | ~judged.any(axis=1),
        )

    def _confirm(self, scored: Scored, onset: Array, blind: Flags) -> tuple[Activity, Flags, Array]:
        """The delays' activity, the rows that are evidence for an event, and the part of `onset` that counts.

        Evidence hides the same change from later rows, which may in turn change what is evidence. So the rows
        are judged again until that settles. Each pass settles at least one more event.
        """
        rows, missed = scored.rows, scored.missed
        by, steps = rows.by, rows.steps if missed is None else rows.steps + missed
        clears = blind | (onset.sum(axis=2).max(axis=1) <= RELEASE * self._threshold)
        delays, before = self._delays.state(by.streams), self._untold.take(by.streams)
        evidence = np.zeros(len(rows), bool)
        while True:
            untold = by.shifted(by.count(steps * ~evidence, self._untold, evidence), before) + steps
            fresh = onset * (np.arange(onset.shape[2]) < untold[:, None, None])
            raises = ~blind & (fresh.sum(axis=2).max(axis=1) > self._threshold)
            cause = self._delays.update(
                by, rows.times, rows.steps, raises, clears, None if missed is None else missed > 0
            )
            found = cause.on & np.where(cause.was_on, ~clears, raises)
            if every(found == evidence):
                return cause, evidence, np.where(cause.was_on[:, None, None], onset, fresh)
            self._delays.restore(by.streams, delays)
            self._untold[by.streams], evidence = before, found

    def _announce(
        self, events: OpenEvents, chances: Array, shares: Array, began: int, time: int, new: bool
    ) -> None:
        if new:
            events.clear(KIND, time)  # a latched alarm gives way to the new one
        event = events.open.get(KIND)
        changed = [self._names[index] for index in np.argsort(-chances) if chances[index] > self._threshold]
        events.raise_(
            KIND,
            began,
            peak=max(float(chances.max()), event.peak or 0 if event else 0),
            channels=tuple(dict.fromkeys([*(event.channels if event else ()), *changed])),
            details=event.details if event else self._details(shares, time),
        )

    def _details(self, shares: Array, time: int) -> dict[str, Any]:
        """When the change was announced, and the channels that mattered to its target then, largest first."""
        details: dict[str, Any] = {"detected": to_text(to_datetime(time))}
        if len(shares):
            named = np.argsort(-shares)[: max(1, np.count_nonzero(shares >= _LEAST_SHARE))]
            details["importance"] = {
                self._manifest.names[each]: round(shares.item(each), 2) for each in named
            }
        return details


def estimate_events(probability: Floats, threshold: float) -> Indices:
    """The rows of one stream at which events would open, judged by the probability alone. NaN is none.

    >>> estimate_events(np.array([0.9, 0, 0.9, 0.9, 0.9, 0.9]), 0.8).tolist()
    [4]
    """
    over, under = probability > threshold, ~(probability > RELEASE * threshold)
    on = Delays(CONFIRMING_ROWS - 1, OFF_DELAY).of_series(np.ones(len(over), np.int64), over, under)
    return np.flatnonzero(np.diff(on.astype(np.int8), prepend=0) > 0)
