"""Set how far each channel may shift, by running the history through the code that serves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Flags, Floats, if_any
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.progress import tracked
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.anomalies import Anomalies, Watch
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.isolation import Average, Isolation, Quick
from edgets_runtime.tasks.detect.rules import DetectRules, Tolerances
from edgets_runtime.tasks.detect.subjects import Subjects

# No plant stays as it was in training, and the more channels it has, the further one of them will move.
_FLOOR, _GROWTH = 0.28, 0.7  # standard deviations, times the logarithm of the channels' number to this power
_SHORT_FLOOR, _SHORT_ROOM = 5.0, 1.5  # the short average's over that, and over a floor that has been raised
_MARGIN = 1.5  # over the shift that recurs in the history
_ALONE = 3.0  # times the sensitivity, the least shift that the short average may raise an alarm on by itself
_STEADY = 12  # times a channel's usual shift. One that is so steady needs no higher floor.
_STEADY_FLOOR = 0.45  # standard deviations, however many channels there are
_SEASON = 60 * 86_400  # seconds. A history that is n times shorter has its floors raised n times.
_BLOCKS, _RECURRING = 20, 3  # a peak recurs if it is reached in so many of the history's stretches
_WIDENING, _MOST_WIDENINGS = 1.2, 8
_BAND, _LEAST_BAND = 0.99, 0.05  # a quantile of the residuals, and a share of the standard deviation
_COARSEST = 0.05  # of a channel's largest reading. Wider steps are those of a state or a set point.
_ROWS_AT_ONCE = 4096


class Replay(NamedTuple):
    """A history as the runtime's isolation would get it, as one unbroken stream.

    Attributes:
        residuals, out: [rows, channels], out of fold and in raw units, and those that had no reading.
    """

    manifest: Manifest
    details: Details
    residuals: Floats
    out: Flags
    quick: Quick

    def take(self, rows: slice) -> "Replay":
        quick = Quick(*(each[rows] for each in self.quick))
        return self._replace(residuals=self.residuals[rows], out=self.out[rows], quick=quick)

    def shifts(self, span: int) -> Floats:
        """[rows, channels]: the size of each channel's shift, in standard deviations."""
        average = Average(self.details, span, np.full(self.out.shape[1], np.inf))
        found = np.empty(self.out.shape)
        for part, rows in self._parts():
            found[part] = (
                np.abs(average.update(rows.by, rows.steps, rows.values, None).sizes) / self.details.scale
            )
        return found

    def alarms(self, limits: Floats) -> list[Event]:
        """The events that these limits give under the default rules. Their times count from the first row."""
        manifest, rules, log = self.manifest, DetectRules(), EventLog()
        details = replace(self.details, limits=tuple(map(tuple, limits.tolist())))
        isolation = Isolation(
            details, Tolerances.of(rules, ChannelIndex(manifest.names), details), manifest.window
        )
        subjects, events = (
            Subjects(manifest.names, details.parts, rules),
            [OpenEvents(log, "", "", "history")],
        )
        anomalies = Anomalies(
            manifest, details, rules, events, subjects, isolation.tolerances, limits * np.nan
        )
        for part, rows in self._parts():
            quick, out, changes = (
                Quick(*(each[part] for each in self.quick)),
                if_any(self.out[part]),
                Changes(),
            )
            evidence, ones = (
                isolation.update(rows.by, rows.steps, rows.values, out, quick),
                np.ones(len(rows)),
            )
            anomalies.update(rows, evidence, Watch(ones, ones, unknown=out), changes)
            changes.apply()
        return log.read()[0]

    def _parts(self) -> Iterator[tuple[slice, Rows]]:
        for start in tracked(range(0, len(self.out), _ROWS_AT_ONCE), "Trying the limits on the history"):
            part = slice(start, start + _ROWS_AT_ONCE)
            numbers = np.arange(len(self.out[part])) + start
            by, times = ByStream(np.zeros_like(numbers)), numbers * self.manifest.step
            yield part, Rows(by, times, np.ones_like(numbers), self.residuals[part], numbers, numbers)


def _limits_for(replay: Replay, seconds: float) -> Floats:
    """[2, channels]: the shifts of the short and the long average that may raise an alarm.

    A limit clears what the history showed, and its floor. A steady channel's floor comes down to
    `_STEADY_FLOOR`, or to its `sensitivity`, the shift that the quick score would see by itself.
    """
    details, scale = replay.details, np.array(replay.details.scale)
    watched = len(scale) - len(details.conditions) - len(details.unwatched)
    floor, doubt = _FLOOR * np.log(1 + watched) ** _GROWTH, max(_SEASON / seconds, 1)
    floors = floor * max(_SHORT_FLOOR, _SHORT_ROOM * doubt), floor * doubt
    limits, sensitivity = np.empty((2, len(scale))), details.sensitivity / scale
    lowest = _ALONE * sensitivity, np.minimum(sensitivity, _STEADY_FLOOR * doubt)
    for span, (least, steady) in enumerate(zip(floors, lowest, strict=True)):
        shifts = replay.shifts(span)
        peaks = np.sort([block.max(axis=0) for block in np.array_split(shifts, _BLOCKS)], axis=0)[-_RECURRING]
        # A channel that wanders much has an unmeasured cause, which one history shows only in part.
        usual = np.quantile(shifts, 0.8, axis=0)
        own = np.maximum(_MARGIN * peaks, usual * np.minimum(2 + 4 * usual, 4))
        limits[span] = scale * np.maximum(own, np.minimum(least, np.maximum(_STEADY * usual, steady)))
    limits[0] = limits.max(axis=0)
    return limits


def fit_limits(replay: Replay, seconds: float, allowed: float | None) -> tuple[Details, list[Event]]:
    """Return the details with their `limits` and `band`, and the alarms that the history then gives.

    Args:
        seconds: From the history's first row to its last.
        allowed: The alarms that it may give.
    """
    details, scale, limits = replay.details, np.array(replay.details.scale), _limits_for(replay, seconds)
    alarms = replay.alarms(limits)
    for _ in range(_MOST_WIDENINGS):
        if allowed is None or len(alarms) <= allowed:
            break
        # Only the channels that broke the budget get more room, so that one restless channel blinds no other.
        limits[:, np.isin(replay.manifest.names, [event.channels[0] for event in alarms])] *= _WIDENING
        alarms = replay.alarms(limits)

    errors = Average(details, 0, limits[0]).relations.unexplained(replay.residuals, None)
    read = (np.abs(own[~out]) for own, out in zip(errors.T, replay.out.T, strict=True))
    widths = [np.quantile(each, _BAND) if len(each) else 0 for each in read]
    band = np.maximum(widths, _LEAST_BAND * scale)
    return replace(details, limits=tuple(map(tuple, limits.tolist())), band=tuple(band.tolist())), alarms


def resolution_of(column: Floats) -> float:
    """The smallest step between a channel's readings, which is taken as 1 for a constant.

    >>> [resolution_of(np.array(each)) for each in ([41.0, 41], [20.0, 20.5, 23], [0.0, 0])]
    [1.0, 0.5, 0.0]
    """
    values = np.unique(column[np.isfinite(column)])
    return float(min(np.diff(values).min() if len(values) > 1 else 1, _COARSEST * np.abs(values).max()))
