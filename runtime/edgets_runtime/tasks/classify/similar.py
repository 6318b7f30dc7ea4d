"""Find the earlier alarms that are most like one, by the pattern of their shifts. It needs no training.

A pattern has a number for each channel: how far the reading was from expected. One fault may raise an alarm
on each of several parts, so a pattern takes in the stream's other alarms, as far as they ran with this one.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.core.arrays import Floats
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.detect.anomalies import KIND
from edgets_runtime.tasks.detect.runner import Detect

LEAST_SIMILARITY = 0.5
_SHOWN, _SHOWN_LABELLED = 5, 3  # so that alarms which nobody explained cannot hide those that somebody did
_COMPARED = 300  # of the unlabelled alarms that share a channel with it, the newest


class SimilarAlarm(msgspec.Struct, frozen=True, kw_only=True):
    """An earlier alarm that is like a given one.

    Attributes:
        similarity: The cosine of the two patterns. 1 means the same channels, directions and proportions.
        label: What a person said that it was. A classifier's guess does not count.
        comments: All that people wrote about it, oldest first.
    """

    event: Event
    similarity: float
    label: str | None
    comments: list[str]


class _Alarms(NamedTuple):
    """One stream's alarms, with their starts and ends in seconds."""

    events: list[Event]
    starts: Floats
    ends: Floats


def similar_alarms(event: Event, log: EventLog, runners: Sequence[TaskRunner]) -> list[SimilarAlarm]:
    """Most alike first, from the alarm's own stream and its sisters: the other streams of its detector."""
    detectors = [each for each in runners if isinstance(each, Detect)]
    own = [each for each in detectors if each.engine.name == event.engine]
    own += [each for each in detectors if event.stream in each.streams]
    if event.kind != KIND or not own:
        return []
    detector, arrays = own[0], own[0].arrays
    kept = (log.get(key) or each for key, each in (log.labelled | log.anomalies | {event.id: event}).items())
    alarms = [
        each
        for each in kept
        if each.kind == KIND
        and (each.stream in detector.streams or each.stream == event.stream or each.engine == event.engine)
    ]
    now = dict(zip(arrays.names.tolist(), (arrays.timeline.time / 1e6).tolist(), strict=False))
    scales = dict(zip(detector.manifest.names, detector.details.scale, strict=True))
    return most_alike(event, alarms, Patterns(alarms, scales, now))


class Patterns:
    """Gives the pattern of any of some alarms.

    Args:
        scales: The standard deviation of each channel.
        now: By stream, the time of its newest reading in seconds, up to which its open alarms last.
    """

    def __init__(
        self, alarms: Iterable[Event], scales: Mapping[str, float], now: Mapping[str, float]
    ) -> None:
        self._scales, self._now = scales, now
        self._columns = {name: column for column, name in enumerate(scales)}
        self._by_stream: defaultdict[str, list[Event]] = defaultdict(list)
        for each in alarms:
            self._by_stream[each.stream].append(each)
        self._timed: dict[str, _Alarms] = {}
        self._shifts: dict[str, Floats] = {}

    def of(self, event: Event) -> Floats:
        """An alarm's pattern: [channels], of length 1, or all zeros if it gives no expected values."""
        pattern = np.sum([share * self._shifts_of(each) for each, share in self.together(event)], axis=0)
        return np.asarray(pattern / (np.linalg.norm(pattern) or 1))

    def together(self, event: Event) -> list[tuple[Event, float]]:
        """The stream's alarms that overlap it, itself included, each with the common share of their time."""
        if event.stream not in self._timed:
            events = self._by_stream[event.stream]
            self._timed[event.stream] = _Alarms(events, *np.array([*map(self._span, events)]).T)
        (events, starts, ends), (start, end) = self._timed[event.stream], self._span(event)
        both = np.minimum(ends, end) - np.maximum(starts, start)
        shares = both / (np.maximum(ends, end) - np.minimum(starts, start))
        return [(events[at], shares.item(at)) for at in np.flatnonzero(both > 0)]

    def _span(self, event: Event) -> tuple[float, float]:
        start = event.start.timestamp()
        end = event.end.timestamp() if event.end else self._now.get(event.stream, start)
        return start, max(end, start + 1e-3)

    def _shifts_of(self, event: Event) -> Floats:
        """On a logarithmic scale, so that one wild channel does not hide the rest."""
        if event.id not in self._shifts:
            shifts = np.zeros(len(self._columns))
            for each in event.details.get("channels", ()):
                if (name := each["name"]) in self._columns:
                    shifts[self._columns[name]] = (each["actual"] - each["expected"]) / self._scales[name]
            self._shifts[event.id] = np.sign(shifts) * np.log1p(np.abs(shifts))
        return self._shifts[event.id]


def most_alike(event: Event, alarms: Sequence[Event], patterns: Patterns) -> list[SimilarAlarm]:
    """Of those `alarms`, oldest first, that began before `event`. Alarms that ran together are shown once."""
    pattern, together = patterns.of(event), [each for each, _ in patterns.together(event)]
    channels, passed = {name for each in together for name in each.channels}, {each.id for each in together}
    earlier = [
        each
        for each in alarms
        if not channels.isdisjoint(each.channels) and each.start < event.start and each.id not in passed
    ]
    labelled = [each for each in earlier if each.actions and last_label(each.actions)]
    found: list[SimilarAlarm] = []
    for candidates, most in ((labelled, _SHOWN_LABELLED), (labelled + earlier[-_COMPARED:], _SHOWN)):
        scored = [(round(float(pattern @ patterns.of(each)), 3), each) for each in candidates]
        scored.sort(key=lambda pair: (pair[0], _is_explained(pair[1]), pair[1].start), reverse=True)
        for similarity, each in scored:
            if len(found) < most and similarity >= LEAST_SIMILARITY and each.id not in passed:
                passed.update(other.id for other, share in patterns.together(each) if share >= 0.5)
                found.append(_described(each, similarity))
    return sorted(found, key=lambda each: -each.similarity)


def _is_explained(event: Event) -> bool:
    return any(each.comment or each.action == "label" for each in event.actions)


def _described(event: Event, similarity: float) -> SimilarAlarm:
    labelling = last_label(event.actions)
    return SimilarAlarm(
        event=event,
        similarity=similarity,
        label=labelling.details["label"] if labelling else None,
        comments=[each.comment for each in event.actions if each.comment],
    )
