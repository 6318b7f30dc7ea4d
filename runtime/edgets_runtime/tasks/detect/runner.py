"""The `detect` task: a score, an alarm for each fault, and the channels behind them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.alarms.rules import in_steps
from edgets_runtime.core.arrays import (
    Array,
    Flags,
    Floats,
    Indices,
    Integers,
    either,
    every,
    if_any,
    objects,
    some,
)
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.codec import Migration, StreamArrays
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines.engine import LARGEST, Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch, with_doubt
from edgets_runtime.samples.sample import OK, PENDING, STOPPED, WARMING_UP
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.detect import legacy
from edgets_runtime.tasks.detect.acceptance import ACCEPTANCES, Acceptance, Acceptances, Proposal
from edgets_runtime.tasks.detect.attribution import Attribution
from edgets_runtime.tasks.detect.availability import Availability, Available
from edgets_runtime.tasks.detect.filling import Filling
from edgets_runtime.tasks.detect.judge import Judge, Lacks
from edgets_runtime.tasks.detect.limits import Limits
from edgets_runtime.tasks.detect.rules import DetectRules
from edgets_runtime.tasks.detect.sisters import KIND as COMMISSIONING
from edgets_runtime.tasks.detect.sisters import UNLIKE
from edgets_runtime.tasks.detect.subjects import Subjects
from edgets_runtime.tasks.windowed import Scored, WindowRunner

_LEAST_RUN = 3  # rows. A stream with a gap after fewer can raise no alarm, and must not seem watched.


class Detections(NamedTuple):
    """A detector's results. `ranks` are those of `Attribution.rank`."""

    score: Array
    alarm: Flags
    ranks: Indices
    threshold: Floats


class Progress(StreamArrays):
    """Each stream's judged steps, its steps since the last gap, and whether its newest row was judged."""

    stored = {"steps": "steps", "since_gap": "since_gap", "judged": "judged"}

    def __init__(self) -> None:
        self.steps, self.since_gap = np.zeros((2, 1), np.int64)
        self.judged = np.zeros(1, bool)

    def update(self, rows: Rows, steps: Integers, judged: Flags, window: int) -> tuple[Flags | None, Flags]:
        """The rows that follow a break in the watching, and those by which the stream has warmed up."""
        interrupted = either(if_any(~rows.by.previous(judged, self.judged)), rows.first)
        warm = rows.by.count(steps * judged, self.steps) >= window
        warm &= rows.by.count(np.minimum(rows.steps, 1), self.since_gap, rows.first) >= _LEAST_RUN
        return interrupted, warm


class Detect(WindowRunner[Detections]):
    """Runs a detector.

    Its stages are `Availability`, `Limits`, the window, the engine, and `Judge`.

    Attributes:
        parts: By the name of each part, its channels.
        sisters: None unless the engine was trained with `--sisters`.
        on_judged: By the name of each classifier, what it wants called with each batch of results.
    """

    rules_type = DetectRules
    columns = ("score", "alarm", "top_channels")
    formats = {"score": ".7g"}

    def __init__(self, engine: Engine, rules: DetectRules, log: EventLog) -> None:
        self.expects = self.gives_up = bool(engine.manifest.details)
        super().__init__(engine, rules, log)
        manifest, arrays, self._form = self.manifest, self.arrays, legacy.todays_form(engine)
        details, names = self._form.details, manifest.names
        self.details, self.parts = (
            details,
            {each.name: [names[at] for at in each.channels] for each in details.parts},
        )
        self.on_judged: dict[str, Callable[[Detect, Rows, Detections, Changes], object]] = {}

        settle, subjects = (
            in_steps(rules.settle, manifest.step, details.settle),
            Subjects(names, details.parts, rules),
        )
        self._availability = Availability(
            manifest, details, settle, arrays.quality, arrays.events, self.expects
        )
        self._limits, self._filling = (
            Limits(manifest, rules, arrays.events, subjects),
            Filling(details, self.offsets),
        )
        self._judge = Judge(engine, self._form, rules, arrays, subjects, self._limits.limits)
        self._acceptances, self._progress = Acceptances(engine, arrays.quality.drift), Progress()
        self._stages: dict[str, StreamArrays] = {
            "availability": self._availability,
            "limits": self._limits,
            "progress": self._progress,
            "judge": self._judge,
            ACCEPTANCES: self._acceptances,
        }
        self.sisters = self._judge.sisters
        if self.sisters and self._judge.company:
            self._stages |= {"sisters": self.sisters, "company": self._judge.company}
        arrays.task |= self._stages
        self.threshold, self._attribution, self._unmatched = (
            self._judge.threshold,
            Attribution(names),
            set[str](),
        )
        self._codes = {names.index(factor.name): factor.codes() for factor in details.factors}

    def meet(self, runners: Sequence[TaskRunner]) -> None:
        self.on_judged.clear()

    def readings(self, batch: SampleBatch) -> tuple[Array, Flags | None]:
        return batch.coded_readings(self.channels, self._codes)

    def in_parts(self, rows: Rows, changes: Changes) -> Iterable[Rows]:
        return self.sisters.parts(rows, changes) if self.sisters else (rows,)

    def take(self, rows: Rows, replies: Replies, changes: Changes) -> ResultBatch[Detections]:
        available = self._availability.update(rows, changes)
        window, checked = self.manifest.window, available.checked
        if self.sisters:
            learning = if_any(self.sisters.left[rows.by.slots] > 0)
            checked = checked._replace(doubts=with_doubt(checked.doubts, COMMISSIONING, learning))
        beyond = self._limits.update(rows, available.rest.resting, changes)
        steps, lengths = self.arrays.runs.extend(rows, available.usable)
        # A baseline needs no whole window, so rows are judged from the first after a gap or a start.
        wanted = lengths >= (1 if self.expects else window)
        results = self._new_results(rows, wanted, available, changes)

        outputs = self.finite(
            rows, self._run(rows, steps, lengths, wanted, available), results, replies, changes
        )
        scored, judged, alarms = results.scored, np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        judged[scored] = True
        interrupted, warm = self._progress.update(rows, steps, judged, window)
        if len(scored):
            lacks = Lacks.of(available, lengths < window, interrupted)
            lacks = lacks.take(scored) if len(scored) < len(rows) else lacks
            outputs = self._judge.update(rows.take(scored), outputs, lacks, changes)
            alarms[scored] = outputs["alarm"] = outputs["alarm"] | beyond[scored]
            results.out = lacks.out
            # The first rows of a new stream, or after a gap, have a result only if they are in alarm.
            if self.expects and not every(shown := (warm | alarms)[scored]):
                results.status[scored[~shown]], results.scored = WARMING_UP, scored[shown]
                outputs = {name: each[shown] for name, each in outputs.items()}
                results.out = None if lacks.out is None else lacks.out[shown]
            results.expected = outputs["expected"] if self.expects else None
        self.publish(rows, checked, outputs, results, replies, changes)
        if rows.echo is not None:  # likewise for a sample that has no row yet
            results.status[rows.echo & (results.status == OK)] = WARMING_UP
            results.places[rows.echo & ~alarms] = -1
            results.echo = rows.echo
        return results

    def judge(self, scored: Scored, changes: Changes) -> Detections:
        found = scored.outputs
        detections = Detections(
            found["score"], found["alarm"], self._attribution.rank(found["blame"]), found["threshold"]
        )
        for listener in self.on_judged.values():
            listener(self, scored.rows, detections, changes)
        return detections

    def follow_events(self, slot: int) -> None:
        events, time = self.arrays.events[slot], self.arrays.timeline.time.item(slot)
        if self._unmatched and self.arrays.names[slot] in self._unmatched:
            for stage in (self.arrays.quality, self._judge.anomalies):
                stage.adopt(slot, events.kinds)
            if not (self.sisters and self.sisters.meet(slot, self._judge.anomalies.delays.on[slot])):
                for kind in events.open.keys() & {COMMISSIONING, UNLIKE}:
                    events.end(kind, time, "a new engine")
        for alarms in (self._judge.anomalies, self._limits):
            alarms.follow(slot, time)
        if self.sisters:
            self.sisters.follow(slot, time)

    def commission(self, stream: str, action: Action) -> Event:
        """Start a machine's commissioning again, and return its event."""
        if not self.sisters:
            raise ConfigError(f"{self.engine.name} was not trained with --sisters, and cannot commission.")
        slot = self.arrays.slots[stream]
        time, in_alarm = self.arrays.timeline.time.item(slot), self._judge.anomalies.delays.on[slot]
        self.sisters.start_again(slot, time, in_alarm, action)
        return self.streams[stream].open[COMMISSIONING]

    def proposal(self, event: Event) -> Proposal:
        """What accepting this open event of its own would take as normal."""
        return self._judge.proposal(self.arrays.slots[event.stream], event)

    def accept(self, event: Event) -> None:
        slot = self.arrays.slots[event.stream]
        self._judge.accept(slot, event, self.arrays.timeline.time.item(slot), self._acceptances)
        self.follow_events(slot)

    def acceptances_of(self, stream: str) -> Sequence[Acceptance]:
        return self._acceptances[self.arrays.slots[stream]] if stream in self.streams else ()

    def undo(self, acceptance: Acceptance, action: Action) -> Acceptance:
        slot = self.arrays.slots[acceptance.stream]
        return self._acceptances.undo(
            slot, acceptance, to_datetime(self.arrays.timeline.time.item(slot)), action
        )

    def stalled(self) -> Flags:
        """The streams that send, but are not being scored.

        The rows of a standstill have no results, and nor have a new stream's first. That is no fault.
        """
        starting = self._availability.standstill.starting(self.arrays.runs.length)
        return np.asarray(super().stalled() & ~starting)

    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        slots, described = self.arrays.find(streams), super().describe(streams)
        for each, slot in zip(described, slots.tolist(), strict=True):
            if each["state"] in ("warming_up", COMMISSIONING) and self._availability.standstill.stopped[slot]:
                each["state"] = "stopped"
            if self.sisters and (progress := self.sisters.progress(slot)):
                each[COMMISSIONING] = progress
        return described

    def save(self) -> Iterator[tuple[str, object]]:
        for name, state in super().save():
            assert isinstance(state, dict)
            yield name, state | {"engine": self.engine.sha256}

    def load(self, parts: Mapping[str, Any]) -> None:
        for state in parts.values():
            if state["engine"] != self.engine.sha256:
                new = self._new_state(state)
                state["availability"]["standstill"]["standby"] = new["availability"]["standstill"]["standby"]
                # Offsets that were learned in service measure from the old engine's baselines.
                state |= {key: new[key] for key in ("sisters", "company") if key in new}
                state["judge"] = self._judge.taken_over(state["judge"], state["timeline"]["time"])
                state["unmatched"] = True
            if state.pop("unmatched", False):  # the stored delays do not fit, so the open events set them
                new = self.arrays.quality.state(np.full(len(state["streams"]), -1))
                state["quality"] |= {kind: new[kind] for kind in ("missing", "stuck")}
                self._unmatched.update(state["streams"])
        super().load(parts)
        self._unmatched.clear()

    def upgraded(self, old: dict[str, Any]) -> dict[str, Any]:
        return {"alarm": legacy.alarm_of_version_3(old["judge"])}

    def migrations(self) -> list[Migration]:
        def by_subject(_: str, old: dict[str, Any]) -> dict[str, Any]:
            state = legacy.state_of_version_4(old, self._new_state(old), self._form, self.engine.sha256)
            return state | {
                "progress": {
                    "steps": old["runs"]["length"],
                    "since_gap": old["runs"]["length"],
                    "judged": np.equal(old["unscored"], 0),
                }
            }

        return [*super().migrations(), Migration(4, by_subject)]

    def as_dicts(self, fields: Detections) -> list[Result]:
        names = self._attribution.name(fields.ranks)
        columns = fields.score.tolist(), fields.alarm.tolist(), names, fields.threshold.tolist()
        return [
            {"score": score, "alarm": alarm, "top_channels": top, "threshold": threshold}
            for score, alarm, top, threshold in zip(*columns, strict=True)
        ]

    def as_columns(self, fields: Detections) -> dict[str, Array]:
        names = objects(self._attribution.name(fields.ranks))
        return {
            "score": fields.score,
            "alarm": fields.alarm,
            "top_channels": names,
            "threshold": fields.threshold,
        }

    def table(self, results: ResultBatch[Detections], timed: bool) -> Iterable[Array]:
        names = self._attribution.name(results.found.ranks)
        return results.found.score, results.found.alarm, objects([*map(";".join, names)])

    def _run(
        self, rows: Rows, steps: Integers, lengths: Integers, wanted: Flags, available: Available
    ) -> Arrays:
        """The engine's outputs for the `wanted` rows, with what `Judge.update` needs beside them."""
        readings = self._filling.rows(rows.values.clip(-LARGEST, LARGEST), available.out)
        readings = readings if rows.lost is None else np.nan_to_num(readings)
        offsets, replaced = (
            self._acceptances.offsets,
            None if available.stale is None else np.zeros(readings.shape),
        )
        accepted = offsets[rows.by.slots] if some(rows.by.read(offsets)) else None
        if self.sisters:
            accepted = self.sisters.offsets[rows.by.slots] + (0 if accepted is None else accepted)
        windows = self.arrays.windows.add(rows.by, self.engine.narrow(readings), steps, wanted, self.batch)
        outputs = self.outputs_for(
            self._filling.windows(windows, lengths, accepted, available.stale, replaced), rows
        )
        if not outputs:
            return outputs
        own = slice(None) if every(wanted) else wanted
        found = {"score": outputs["score"], "channel_scores": outputs["channel_scores"]}
        seen = found["readings"] = readings[own]
        if accepted is not None:
            seen, found["accepted"] = seen - accepted[own], accepted[own]
        if replaced is None:
            return found | {"residuals": self._form.residuals(seen, outputs, self.offsets)}
        residuals = self._form.residuals(seen - replaced[own], outputs, self.offsets)
        return found | {"residuals": residuals + replaced[own]}

    def _new_results(
        self, rows: Rows, wanted: Flags, available: Available, changes: Changes
    ) -> ResultBatch[Detections]:
        results = self.new_results(rows, wanted, None if self.expects else available.usable)
        if available.unwatched is not None:
            results.status[available.unwatched], results.unwatched = PENDING, available.unwatched
        if (stopped := available.rest.stopped) is not None:
            results.status[stopped] = STOPPED
            self.end_outages(rows.take(stopped.nonzero()[0]), None, changes)
        return results

    def _new_state(self, like: Mapping[str, Any]) -> dict[str, Any]:
        return {key: stage.state(np.full(len(like["streams"]), -1)) for key, stage in self._stages.items()}


RUNNER = Detect
