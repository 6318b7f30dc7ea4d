"""Sort a stream's rows into those to learn from, those to judge on, and faults."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from edgets.retraining.box import Readings, numeric_channels
from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Flags, Floats, Integers
from edgets_runtime.core.clock import parse_time, to_text
from edgets_runtime.core.labels import is_fault
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tasks.detect.acceptance import LEARNED, Acceptance, total_shift
from edgets_runtime.tasks.detect.anomalies import KIND

log = logging.getLogger(__name__)

# Of the box's normal rows. The newest must train, as they are most like what the new engine will meet.
_HELD_OUT = (0.55, 0.8)


@dataclass(frozen=True, kw_only=True)
class Sorted:
    """One stream's rows, by what they are good for.

    Attributes:
        values: The readings as the machine would give them today, with every accepted change fully grown.
        accepted: The acceptances that say what those changes are.
        normal: [rows], away from any fault and from any alarm that was neither accepted nor false.
        held_out: [rows], one stretch of time less its false alarms, on which the new engine does not train.
        confirmed: [rows], a fault that people have confirmed.
        unconfirmed: [rows], any other alarm that has ended and was not accepted.
        false_alarms: The rows of each alarm that people have labelled false, and that no fault is near.
        near_fault: [rows], in or near a confirmed fault, where an alarm is no false one.
        standing: The channels of each alarm that is open on the box.
    """

    readings: Readings
    values: Floats
    accepted: Sequence[Acceptance]
    normal: Flags
    held_out: Flags
    confirmed: Flags
    unconfirmed: Flags
    false_alarms: Sequence[slice]
    near_fault: Flags
    standing: Sequence[tuple[str, ...]]

    def values_for(self, engine: Engine) -> Floats:
        """As that engine sees them, which is less the acceptances that are in force under it."""
        in_force = (each for each in self.accepted if each.holds_for(engine))
        return self.values - total_shift(in_force, numeric_channels(engine.manifest))


def memory(manifest: Manifest) -> int:
    """For how many steps a change goes on moving a detector's score."""
    return max(manifest.window, round(manifest.details.get("spans", [0])[-1]))


def runs_of(rows: Flags) -> list[slice]:
    edges = np.flatnonzero(np.diff(rows, prepend=False, append=False)).tolist()
    return [*map(slice, edges[::2], edges[1::2])]


def sort_rows(readings: Readings, logged: Flags, engine: Engine) -> Sorted:
    """Decide what each of a stream's rows is used for.

    `logged` are the rows that a maintenance log covers, and `engine` is the one in service.
    """
    times, manifest = readings.times, engine.manifest
    margin, learned = memory(manifest) * manifest.step, manifest.provenance.get(LEARNED, ())
    accepted = [each for each in readings.acceptances if each.holds_for(engine) or each.id in learned]

    values, in_accepted, doubtful = readings.values.copy(), *np.zeros((2, len(times)), bool)
    for acceptance in readings.acceptances:
        if acceptance in accepted:
            values += _still_to_come(readings, acceptance, manifest)
            in_accepted |= _between(times, acceptance.start, acceptance.end)
        elif acceptance.undone:
            doubtful |= _near(times, _between(times, acceptance.start, acceptance.until), margin)
        else:
            doubtful |= _before_another_engine(readings, acceptance)

    # An acceptance covers its own alarm, as does the label `false alarm`. Another one then is still a fault.
    events = [each for each in readings.events if all(each.id != own.id for own in accepted)]
    false = np.zeros(len(times), bool)
    for event in (each for each in events if _is_fault(each) is False):
        false |= _between(times, event.start, event.end)
    events = [each for each in events if _is_fault(each) is not False]
    alarm = readings.alarm & ~in_accepted & ~_near(times, false, margin)  # an off-delay outlasts the end
    confirmed = readings.labelled | logged
    for event in events:
        alarm |= (rows := _between(times, event.start, event.end))
        confirmed |= rows & bool(_is_fault(event))
    standing = [each for each in events if each.end is None and each.kind == KIND]
    ended = ~_between(times, min(each.start for each in standing), None) if standing else True
    near_fault = _near(times, confirmed | (alarm & np.logical_not(ended)), margin)
    normal = ~(near_fault | doubtful | _near(times, alarm, margin))

    held_out, own = np.zeros(len(times), bool), np.flatnonzero(normal & readings.on_box)
    if len(own):
        first, last = (own[int(share * len(own))] for share in _HELD_OUT)
        held_out[first:last] = ~_near(times, false, margin)[first:last]
    return Sorted(
        readings=readings,
        values=values,
        accepted=accepted,
        normal=normal,
        held_out=held_out,
        confirmed=confirmed,
        unconfirmed=alarm & ~near_fault,
        false_alarms=runs_of(false & normal),
        near_fault=near_fault | doubtful,
        standing=[each.channels for each in standing],
    )


def _still_to_come(readings: Readings, acceptance: Acceptance, manifest: Manifest) -> Floats:
    """[rows, channels]: how much of an accepted change each row lacks.

    Its growth is followed in the chief channel's residual, by a running median, which keeps a step sharp.
    """
    times, shift = readings.times, total_shift([acceptance], numeric_channels(manifest))
    chief = np.abs(shift / manifest.details["band"][: len(shift)]).argmax()
    residuals = readings.values[:, chief] - readings.expected[:, chief]
    # A change begins before its alarm does. Residuals from before an earlier acceptance are that one's.
    earlier = [
        parse_time(each.end)
        for each in readings.acceptances
        if each.start < acceptance.start and manifest.names[chief] in each.shifts
    ]
    first = max([parse_time(acceptance.start) - memory(manifest) * manifest.step, *earlier])
    rows = (times > first) & (times <= parse_time(acceptance.end)) & np.isfinite(residuals)
    grown = (times >= parse_time(acceptance.start)).astype(np.float64)
    if rows.any():
        sizes = pd.Series(residuals[rows]).rolling(manifest.window | 1, 1, center=True).median().to_numpy()
        grown = np.interp(times, times[rows], sizes / shift[chief], left=0, right=1).clip(0, 1)
    return np.outer(1 - grown, shift)


def _before_another_engine(readings: Readings, acceptance: Acceptance) -> Flags:
    """An engine that `retrain` did not make has come since, and may or may not take that state as normal."""
    later = [each.start for each in readings.acceptances if each.start > acceptance.start]
    until = min(later, default=acceptance.end)
    log.warning(
        "%s is left out up to %s: a change was accepted under an unrelated engine.",
        readings.name,
        to_text(until),
    )
    return np.asarray(readings.times < parse_time(until))


def _is_fault(event: Event) -> bool | None:
    """By a person's last label for it, or None if it has none. A classifier's own guess confirms nothing."""
    action = last_label(event.actions)
    return None if action is None else bool(is_fault(np.array([action.details["label"]], object))[0])


def _between(times: Integers, start: datetime, end: datetime | None) -> Flags:
    return np.asarray((times >= parse_time(start)) & (end is None or times <= parse_time(end)))


def _near(times: Integers, rows: Flags, margin: int) -> Flags:
    """The rows within `margin` microseconds of any of `rows`."""
    marked = times[rows]
    return np.asarray(
        np.searchsorted(marked, times - margin) < np.searchsorted(marked, times + margin, "right")
    )
