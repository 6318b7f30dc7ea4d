"""The `classify` task: name a detector's events, or with no detector every window."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.alarms.rules import Positive, Rules
from edgets_runtime.core.arrays import Array, Flags, Floats, Integers, Objects, objects, some
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.codec import Migration
from edgets_runtime.core.errors import ConfigError, DataError, EngineError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch
from edgets_runtime.samples.sample import OK, PENDING
from edgets_runtime.streams.quality import Checked
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.classify.lesson_store import LessonStore
from edgets_runtime.tasks.classify.lessons import Lesson
from edgets_runtime.tasks.classify.prototypes import Naming
from edgets_runtime.tasks.classify.votes import OpenVotes, Votes
from edgets_runtime.tasks.detect.anomalies import KIND
from edgets_runtime.tasks.detect.runner import Detect, Detections
from edgets_runtime.tasks.windowed import Scored, WindowRunner

log = logging.getLogger(__name__)

MAX_REMEMBERED = 200  # ended events that can still be taught from


class ClassifyRules(Rules, frozen=True, kw_only=True):
    """A classifier's rules.

    `reach` scales how far from its prototype a window may be. Lower gives `unknown` more often.
    """

    reach: Positive = 1.0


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
class _Alarmed:
    """A detector's row that is in alarm, or is the first after one.

    Attributes:
        fading: Only the off-delay or the latch holds the alarm, so the window may show no fault any more.
        step, window: The classifier's, as they were before the sample that closed the detector's row.
    """

    detector: Detect
    stream: str
    order: float
    time: int
    place: int
    fading: bool
    step: int = 0
    window: Array | None = None
    naming: Naming | None = None


class Classify(WindowRunner[Namings]):
    """Alone it names every window. Beside detectors it only keeps its windows, until one of them alarms."""

    rules_type = ClassifyRules
    columns = ("label", "confidence")
    follows = True
    stored = {"ended": "_ended"}

    def __init__(self, engine: Engine, rules: ClassifyRules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        self._lesson_store = LessonStore(engine.path, engine.sha256, engine.manifest)
        self._classifier = self._lesson_store.classifier(rules.reach)
        self._detectors: dict[str, Detect] = {}
        self._open = self.arrays.task["votes"] = OpenVotes()
        self._ended: dict[str, Votes] = {}
        self._alarmed: list[_Alarmed] = []  # in the batch at hand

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
        return [{"label": label, "confidence": None if np.isnan(each) else each} for label, each in pairs]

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
        super().tick(now, replies, changes)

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

        wanting: dict[int, list[_Alarmed]] = {}
        for alarmed in self._alarmed:
            slot = self.arrays.slots.get(alarmed.stream, -1)
            first, end = rows.by.slots.searchsorted([slot, slot + 1]).tolist()
            row = first + int(rows.order[first:end].searchsorted(np.floor(alarmed.order))) - 1
            if row >= first:
                alarmed.step, alarmed.window = reached.item(row), None
                wanting.setdefault(row, []).append(alarmed)
        wanted = np.zeros(len(rows), bool)
        wanted[list(wanting)] = True
        entries = self.entries(rows, checked)
        for numbers, windows in self.arrays.windows.add(rows.by, entries, steps, wanted & whole, self.batch):
            for row, window in zip(numbers.tolist(), windows, strict=True):
                for alarmed in wanting[row]:
                    alarmed.window = window

    def stalled(self) -> Flags:
        return super().stalled() & (not self._detectors)  # beside detectors, it is they who watch

    def conclude(self, replies: Replies) -> None:
        named = [each for each in self._alarmed if each.naming]
        self._alarmed = []
        if not named:
            return
        count = len(named)
        replies.results.append(
            ResultBatch(
                engine=self.engine.name,
                channels=(),
                presenter=self,
                streams=objects([each.stream for each in named]),
                times=np.array([each.time for each in named]),
                steps=np.ones(count, np.int64),
                status=np.full(count, OK, np.int8),
                places=np.array([each.place for each in named]),
                readings=np.empty((count, 0)),
                missing=None,
                scored=np.arange(count),
                fields=Namings.of([each.naming for each in named if each.naming]),
            )
        )

    def label(self, event: Event, label: str) -> dict[str, Any] | None:
        if not self._detectors or event.stream not in self.streams:
            return None
        votes = self._teachable(event)
        windows, centre, scatter = votes.summary()
        lesson = Lesson(
            label=label,
            source=f"event {event.id}",
            time=event.start,
            windows=windows,
            centre=tuple(centre.tolist()),
            scatter=scatter,
        )
        try:
            [lesson] = self._lesson_store.add([lesson], correcting=True)
        except EngineError as error:
            raise ConfigError(str(error)) from error  # the site's to mend, and no failure of the server
        self._classifier = self._lesson_store.classifier(self.rules.reach)

        votes.settled = True
        if event.end is None:
            [alarms] = [each.streams[event.stream] for each in self._detectors.values() if each.holds(event)]
            alarms.amend(
                alarms.find(event.id) or KIND, label=lesson.label, confidence=None, actions=event.actions
            )
        else:
            self.log.announce(replace(event, label=lesson.label, confidence=None))
        return {
            "engine": self.engine.name,
            "lesson": lesson.number,
            "label": lesson.label,
            "windows": lesson.windows,
        }

    def _hear(self, detector: Detect, rows: Rows, detections: Detections, changes: Changes) -> None:
        """Note a detector's rows in alarm. They are named once this runner has had the batch too."""
        if not (self._open.votes or some(detections.alarm)):
            return
        arrays, by, names = self.arrays, rows.by, detector.arrays.names
        slots = arrays.find(names[by.streams].tolist()).tolist()
        voting = np.array([detector.engine.name in self._open.votes.get(slot, ()) for slot in slots])
        wanted = detections.alarm | by.shifted(detections.alarm, voting)
        for _, order, theirs, time, place, fading in rows.at(
            wanted, rows.times, rows.places, _fading(detector, detections)
        ):
            alarmed = _Alarmed(detector, names[theirs], order, time, place, bool(fading))
            if (slot := arrays.slots.get(alarmed.stream)) is not None:
                alarmed.step = self._open.steps.item(slot)
                if arrays.runs.length[slot] >= self.manifest.window:
                    [alarmed.window] = arrays.windows[np.array([slot])]
            self._alarmed.append(alarmed)
            changes.add(order, self._name, alarmed)

    def _name(self, alarmed: _Alarmed) -> None:
        """Classify the window, and name each of the detector's open alarms by its votes so far."""
        if (slot := self.arrays.slots.get(alarmed.stream)) is None:
            return
        alarms, time, voting = alarmed.detector.streams[alarmed.stream], alarmed.time, {}
        if not (current := self._votes(slot, alarmed)):
            self.newest[slot] = None
        for key, votes in current.items():
            steps, votes.step = alarmed.step - votes.step, alarmed.step
            votes.rows += steps
            if steps and (votes.empty or not alarmed.fading):
                voting[key] = votes
        if not voting or alarmed.window is None:
            return

        [embedding] = self.run(alarmed.window[None])["embedding"]
        if not np.isfinite(embedding).all():
            self.arrays.events[slot].raise_("unscored", time)
            return
        self.arrays.events[slot].clear("unscored", time)
        [alarmed.naming] = self._classifier.name(embedding[None])
        self.newest[slot] = alarmed.naming._asdict()
        for key, votes in voting.items():
            event = alarms.open[key]
            if event.label is not None and votes.empty:
                votes.settled = True  # another classifier was first
            votes.add(embedding, alarmed.naming)
            if not votes.settled:
                verdict = votes.verdict()
                (alarms.revise if verdict.label == event.label else alarms.amend)(key, **verdict._asdict())

    def _votes(self, slot: int, alarmed: _Alarmed) -> dict[str, Votes]:
        """Those of each open alarm, by its key. Those of one that has ended are put by, for `label`.

        A window shows all of a stream's faults. So once another alarm starts, an earlier one keeps its name.
        """
        detector, window = alarmed.detector.engine.name, self.manifest.window
        events = {
            key: each
            for key, each in alarmed.detector.streams[alarmed.stream].open.items()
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
            lasted = (alarmed.time - parse_time(event.start)) // self.manifest.step
            rows = max(0, lasted) if self.manifest.step_seconds else 0
            kept[event.id] = Votes(
                event=event.id,
                engine_hash=self.engine.sha256,
                window=window,
                rows=rows,
                step=alarmed.step - 1,
            )
        if kept:
            by_detector[detector] = list(kept.values())
        elif not by_detector:
            del self._open.votes[slot]
        youngest = min((votes.rows for votes in kept.values()), default=0)
        return {key: kept[each.id] for key, each in events.items() if kept[each.id].rows <= youngest + window}

    def _teachable(self, event: Event) -> Votes:
        if event.kind != KIND:
            raise DataError(
                f"Only a detector's alarm can be labelled, and this event is of the kind {event.kind}."
            )
        current = [*chain(*self._open.votes.get(self.arrays.slots[event.stream], {}).values())]
        votes = next(
            (each for each in reversed(current) if each.event == event.id), self._ended.get(event.id)
        )
        if votes is None or votes.empty or votes.engine_hash != self.engine.sha256:
            raise DataError(
                f"{self.engine.name} has no windows of this event. It keeps those of open alarms, and of the "
                f"last {MAX_REMEMBERED} that ended. Use `edgets teach` with a file of the event's rows."
            )
        if not votes.long_enough:
            raise DataError(
                f"This event has lasted {votes.rows} rows, under half of {self.engine.name}'s window of "
                f"{self.manifest.window}, so its windows would teach the time before it."
            )
        return votes


def _fading(detector: Detect, detections: Detections) -> Flags:
    if detector.rules.threshold_mode == "channel" and not detector.rules.latching:
        return np.zeros_like(detections.alarm)  # one channel may hold the alarm while the whole score is low
    return np.asarray(detections.score <= detections.threshold * (1 - detector.rules.deadband))


RUNNER = Classify
