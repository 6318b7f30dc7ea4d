"""The `classify` task: name a detector's events, or with no detector every window."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, compress
from math import isnan
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.alarms.rules import Positive, Rules
from edgets_runtime.core.arrays import (
    Array,
    Flags,
    Floats,
    Indices,
    Integers,
    Objects,
    any_in_row,
    objects,
    some,
)
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.codec import Migration
from edgets_runtime.core.errors import DataError, EngineError
from edgets_runtime.core.labels import FALSE_ALARM
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch
from edgets_runtime.samples.sample import OK, PENDING
from edgets_runtime.streams.quality import Checked
from edgets_runtime.streams.rows import Rows
from edgets_runtime.streams.timeline import Aligned
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.classify.lesson_store import LessonStore
from edgets_runtime.tasks.classify.lessons import Lesson, lesson_from
from edgets_runtime.tasks.classify.prototypes import Naming
from edgets_runtime.tasks.classify.votes import OpenVotes, Votes
from edgets_runtime.tasks.detect.anomalies import KIND
from edgets_runtime.tasks.detect.runner import Detect, Detections
from edgets_runtime.tasks.windowed import Scored, WindowRunner

log = logging.getLogger(__name__)

MAX_REMEMBERED = 200  # ended events that can still be taught from
# The ages of an alarm, in windows, at which it is looked at. Neighbouring windows share most of their rows,
# and an alarm that has stood for long seldom changes its name. After the last age the interval stays.
_AGES, _INTERVAL = np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4]), 2


class ClassifyRules(Rules, frozen=True, kw_only=True):
    """The rules of a classifier.

    Attributes:
        reach: Scales how far from its prototype a window may be. Lower gives `unknown` more often.
        every_window: Beside a detector, name each window in alarm, and not only those at `_AGES`.
    """

    reach: Positive = 1.0
    every_window: bool | None = None


class Namings(NamedTuple):
    """A classifier's results, as columns. `confidence` is NaN for `unknown`."""

    label: Objects
    confidence: Floats

    @classmethod
    def of(cls, namings: Sequence[Naming]) -> "Namings":
        return cls(
            objects([each.label for each in namings]), np.array([each.confidence for each in namings], float)
        )


@dataclass(slots=True)
class _Look:
    """A detector's row at which its alarms are named, or the first row after them.

    Attributes:
        fading: Only the off-delay or the latch holds the alarm, so the window may show no fault any more.
        number: Its place among the batch's `_Alarmed` rows.
        step, window: The classifier's, as they were before the sample that closed the detector's row.
        naming: Of the window. None if there is none, or the engine gave no number for it.
    """

    detector: Detect
    slot: int
    order: float
    time: int
    fading: bool
    number: int
    step: int
    window: Array | None = None
    naming: Naming | None = None


class _Alarmed(NamedTuple):
    """A batch's rows that are in alarm or are looked at, from all detectors.

    Attributes:
        answered: The row's sample gets the stream's newest naming.
        looked: The row has a `_Look`.
        results: The naming that stood before the batch, or after the row's look.
    """

    slots: Indices
    order: Array
    times: Integers
    places: Indices
    answered: Flags
    looked: Flags
    results: Objects


class Classify(WindowRunner[Namings]):
    """Alone it names every window. Beside detectors it keeps its windows, and names some in alarm."""

    rules_type = ClassifyRules
    columns = ("label", "confidence")
    follows = True
    stored = {"ended": "_ended"}

    def __init__(self, engine: Engine, rules: ClassifyRules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        self._lesson_store = LessonStore(engine)
        self._classifier = self._lesson_store.classifier(rules.reach)
        usual = self._lesson_store.classes.every_window
        self._every_window = usual if rules.every_window is None else rules.every_window
        self._detectors: dict[str, Detect] = {}
        self._open = self.arrays.task["votes"] = OpenVotes()
        self._ended: dict[str, Votes] = {}
        self._stored_offsets = tuple(self.offsets.tolist())
        # Of the batch at hand.
        self._heard: list[tuple[Detect, Rows, Detections]] = []
        self._looks: list[_Look] = []
        self._alarmed: _Alarmed | None = None

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({"ended": msgspec.convert(state["ended"], dict[str, Votes])})

    def upgraded(self, old: dict[str, Any]) -> dict[str, Any]:
        votes = {
            detector: each["tally"] | {"step": -sum(row["advance"] for _, row in each["waiting"])}
            for detector, each in old["followers"].items()
            if each["tally"]
        }
        return {"votes": {"steps": 0, "votes": [votes]}}

    def migrations(self) -> list[Migration]:
        def several(_: str, old: dict[str, Any]) -> dict[str, Any]:
            """Version 3 had one alarm of each detector."""
            listed = [
                {detector: [votes] for detector, votes in each.items()} for each in old["votes"]["votes"]
            ]
            return old | {"votes": old["votes"] | {"votes": listed}}

        return [*super().migrations(), Migration(4, several)]

    def meet(self, runners: Sequence[TaskRunner]) -> None:
        self._detectors = {runner.engine.name: runner for runner in runners if isinstance(runner, Detect)}
        for detector in self._detectors.values():
            detector.on_judged[self.engine.name] = self._hear

    def judge(self, scored: Scored, changes: Changes) -> Namings:
        return Namings.of(self._classifier.name(scored.outputs["embedding"]))

    def as_dicts(self, fields: Namings) -> list[Result]:
        pairs = zip(fields.label.tolist(), fields.confidence.tolist(), strict=True)
        return [{"label": label, "confidence": None if isnan(each) else each} for label, each in pairs]

    def table(self, results: ResultBatch[Namings], timed: bool) -> Iterable[Array]:
        return results.found

    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        # With no alarm there is nothing to name, and so no result. Warming up is the detector's to report.
        return [
            each | {"state": "ok"} if self._detectors and each["state"] == "warming_up" else each
            for each in super().describe(streams)
        ]

    def tick(self, now: float, replies: Replies, changes: Changes) -> None:
        try:
            if self._lesson_store.refresh():
                self._classifier = self._lesson_store.classifier(self.rules.reach)
                log.info("%s: now with %d lessons.", self.engine.name, len(self._lesson_store.lessons))
        except EngineError as error:
            log.error("%s %s goes on with the lessons that it had.", error, self.engine.name)
        self._plan(changes)
        super().tick(now, replies, changes)
        self._classify()

    def advance(self, aligned: Aligned, replies: Replies, changes: Changes) -> None:
        self._plan(changes)
        super().advance(aligned, replies, changes)
        self._classify()

    def score(
        self,
        rows: Rows,
        checked: Checked,
        steps: Integers,
        results: ResultBatch[Namings],
        replies: Replies,
        changes: Changes,
    ) -> None:
        if not self._detectors:
            super().score(rows, checked, steps, results, replies, changes)
            return
        whole, reached = results.status == OK, rows.by.count(rows.steps, self._open.steps)
        self.end_outages(rows.take(results.scored), self.count_missed(rows, results.scored), changes)
        results.status.fill(PENDING)  # only a detector can say that a sample was scored

        wanting: dict[int, list[_Look]] = {}
        for look in self._looks:
            first, end = rows.by.slots.searchsorted([look.slot, look.slot + 1]).tolist()
            row = first + int(rows.order[first:end].searchsorted(np.floor(look.order))) - 1
            if row >= first:
                look.step, look.window = reached.item(row), None
                wanting.setdefault(row, []).append(look)
        wanted = np.zeros(len(rows), bool)
        wanted[list(wanting)] = True
        entries = self.entries(rows, checked)
        for numbers, windows in self.arrays.windows.add(rows.by, entries, steps, wanted & whole, self.batch):
            for row, window in zip(numbers.tolist(), windows, strict=True):
                for look in wanting[row]:
                    look.window = window

    def stalled(self) -> Flags:
        return super().stalled() & (not self._detectors)  # beside detectors, it is they who watch

    def conclude(self, replies: Replies) -> None:
        """Answer each sample in alarm with the naming of its stream's latest look."""
        alarmed, self._alarmed, self._heard, self._looks = self._alarmed, None, [], []
        if alarmed is None:
            return
        order = np.lexsort((alarmed.order, alarmed.slots))
        results = ByStream(alarmed.slots[order]).carried_down(alarmed.looked[order], alarmed.results[order])
        given = alarmed.answered[order] & results.astype(bool)
        rows, results = order[given], results[given].tolist()
        if not (count := len(rows)):
            return
        replies.results.append(
            ResultBatch(
                engine=self.engine.name,
                channels=(),
                presenter=self,
                streams=self.arrays.names[alarmed.slots[rows]],
                times=alarmed.times[rows],
                steps=np.ones(count, np.int64),
                status=np.full(count, OK, np.int8),
                places=alarmed.places[rows],
                readings=np.empty((count, 0)),
                missing=None,
                scored=np.arange(count),
                fields=Namings(
                    objects([each["label"] for each in results]),
                    np.array([each["confidence"] for each in results], float),
                ),
            )
        )

    def label(self, event: Event, label: str) -> dict[str, Any] | None:
        if not self._detectors or event.kind != KIND or event.stream not in self.streams:
            return None
        store, source = self._lesson_store, f"event {event.id}"
        try:
            if label == FALSE_ALARM:
                store.forget(source)
                raise DataError("A false alarm is not taught, so that no fault can be named one.")
            [lesson] = store.add([self._lesson(event, label, source)], correcting=True)
        finally:
            self._classifier = store.classifier(self.rules.reach)
        return {
            "engine": self.engine.name,
            "lesson": lesson.number,
            "label": lesson.label,
            "windows": lesson.windows,
        }

    def _hear(self, detector: Detect, rows: Rows, detections: Detections, changes: Changes) -> None:
        """Note a detector's rows. They are looked at once this runner has had the batch too."""
        if self._open.votes or some(detections.alarm) or some(self._open.lasted[detector.engine.name]):
            self._heard.append((detector, rows, detections))

    def _plan(self, changes: Changes) -> None:
        """Choose the rows to look at, and give each the window that its stream had before this batch."""
        arrays, parts, count = self.arrays, [], 0
        heard, self._heard = self._heard, []
        for detector, rows, detections in heard:
            slots, fading = (
                arrays.find(detector.arrays.names[rows.by.slots].tolist()),
                _fading(detector, detections),
            )
            own = np.flatnonzero(slots >= 0)
            rows, slots, alarm, fading = rows.take(own), slots[own], detections.alarm[own], fading[own]
            due = self._due(detector, ByStream(slots), rows.steps, alarm)
            kept = due | alarm
            numbers = count + kept.cumsum() - 1
            columns = slots, rows.order, rows.times, fading, numbers, self._open.steps[slots]
            looks = [
                _Look(detector, *each) for each in zip(*(each[due].tolist() for each in columns), strict=True)
            ]
            whole = arrays.runs.length[slots[due]] >= self.manifest.window
            for look, window in zip(compress(looks, whole), arrays.windows[slots[due][whole]], strict=True):
                look.window = window
            for look in looks:
                changes.add(look.order, self._name, look)
            self._looks += looks
            parts.append(
                [each[kept] for each in (slots, rows.order, rows.times, rows.places, alarm & ~fading, due)]
            )
            count += len(parts[-1][0])
        if count:
            slots, *others = map(np.concatenate, zip(*parts, strict=True))
            self._alarmed = _Alarmed._make([slots, *others, objects(self.newest[slots])])

    def _due(self, detector: Detect, by: ByStream, steps: Integers, alarm: Flags) -> Flags:
        """The rows at which an alarm begins, reaches one of `_AGES`, or is over."""
        state = self._open.lasted[detector.engine.name]
        first = state[by.streams]
        lasted = by.count(np.where(by.shifted(alarm, first > 0), steps, 1) * alarm, state, ~alarm)
        ages = np.array([lasted, by.shifted(lasted, first)]) / self.manifest.window
        looks = (ages > 0) + _AGES.searchsorted(ages, "right") + (ages - _AGES[-1]).clip(0) // _INTERVAL
        return np.asarray((looks[0] != looks[1]) | (alarm & self._every_window))

    def _classify(self) -> None:
        """Run the windows of all the batch's looks together."""
        looks, self._looks = [each for each in self._looks if each.window is not None], []
        for first in range(0, len(looks), self.batch):
            part = looks[first : first + self.batch]
            embeddings = self.run(np.array([each.window for each in part]))["embedding"]
            if some(finite := ~any_in_row(~np.isfinite(embeddings))):
                for look, naming in zip(
                    compress(part, finite), self._classifier.name(embeddings[finite]), strict=True
                ):
                    look.naming = naming

    def _name(self, look: _Look) -> None:
        """Let the window vote on each of the detector's open alarms, and name them by their votes so far."""
        assert self._alarmed is not None
        slot, naming = look.slot, look.naming
        alarms, current = look.detector.streams[self.arrays.names[slot]], self._votes(look)
        for key, votes in current.items():
            steps, votes.step = look.step - votes.step, look.step
            votes.rows += steps
            if not (naming and look.window is not None and steps and (votes.empty or not look.fading)):
                continue
            event = alarms.open[key]
            if event.label is not None and votes.empty:
                votes.settled = True  # another classifier was first
            votes.add(naming, look.window, steps)
            if not (votes.settled or last_label(event.actions)):
                verdict = votes.verdict()
                (alarms.revise if verdict.label == event.label else alarms.amend)(key, **verdict._asdict())
        if current and look.window is not None:
            events = self.arrays.events[slot]
            (events.clear if naming else events.raise_)("unscored", look.time)
        self.newest[slot] = self._alarmed.results[look.number] = (
            naming._asdict() if naming and current else None
        )

    def _votes(self, look: _Look) -> dict[str, Votes]:
        """Those of each open alarm, by its key. Those of one that has ended are put by, for `label`.

        A window shows all of a stream's faults. So once another alarm starts, an earlier one keeps its name.
        """
        detector, window, slot = look.detector.engine.name, self.manifest.window, look.slot
        events = {
            key: each
            for key, each in look.detector.streams[self.arrays.names[slot]].open.items()
            if each.kind == KIND
        }
        by_detector, ids = self._open.votes.setdefault(slot, {}), {each.id for each in events.values()}
        kept = {}
        for votes in by_detector.pop(detector, ()):
            if votes.event in ids and votes.engine_hash == self.engine.sha256:
                kept[votes.event] = votes
            else:
                self._ended[votes.event] = votes.closed()
                if len(self._ended) > MAX_REMEMBERED:
                    del self._ended[next(iter(self._ended))]
        for event in (each for each in events.values() if each.id not in kept):
            lasted = (look.time - parse_time(event.start)) // self.manifest.step
            rows = max(0, lasted) if self.manifest.step_seconds else 0
            kept[event.id] = Votes(
                event=event.id, engine_hash=self.engine.sha256, window=window, rows=rows, step=look.step - 1
            )
        if kept:
            by_detector[detector] = list(kept.values())
        elif not by_detector:
            del self._open.votes[slot]
        for votes in kept.values():
            votes.offsets = self._stored_offsets
        ages = {identifier: votes.rows + look.step - votes.step for identifier, votes in kept.items()}
        youngest = min(ages.values(), default=0)
        return {key: kept[each.id] for key, each in events.items() if ages[each.id] <= youngest + window}

    def _lesson(self, event: Event, label: str, source: str) -> Lesson:
        current = [*chain(*self._open.votes.get(self.arrays.slots[event.stream], {}).values())]
        own = [each for each in (*current, self._ended.get(event.id)) if each and each.event == event.id]
        for votes in own:
            if votes.examples:
                return lesson_from(self.engine, votes.windows(), label, source, event.start)
            if votes.total and votes.long_enough and votes.engine_hash == self.engine.sha256:
                windows, centre, scatter = votes.summary()
                return Lesson(
                    label=label,
                    source=source,
                    time=event.start,
                    windows=windows,
                    centre=centre,
                    scatter=scatter,
                )
        for lesson in self._lesson_store.lessons:  # so that a wrong name can be corrected at any time
            if lesson.source == source:
                return replace(lesson, label=label)
        if own and not own[0].long_enough:
            raise DataError(
                f"This alarm has lasted under half of {self.engine.name}'s window of {self.manifest.window} "
                "rows, so its windows would teach the time before it."
            )
        raise DataError(
            f"{self.engine.name} has no windows of this alarm. It keeps those of open ones, and of the last "
            f"{MAX_REMEMBERED} that ended. `edgets train --state-dir` can learn it from the history."
        )


def _fading(detector: Detect, detections: Detections) -> Flags:
    if detector.rules.threshold_mode == "channel" and not detector.rules.latching:
        return np.zeros_like(detections.alarm)  # one channel may hold the alarm while the whole score is low
    return np.asarray(detections.score <= detections.threshold * (1 - detector.rules.deadband))


RUNNER = Classify
