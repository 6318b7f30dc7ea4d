"""The `estimate` task: for each row, what the laboratory would find, with an interval."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import EventLog
from edgets_runtime.core.arrays import Array, Flags, Floats, if_any, objects
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.running import RunningRules
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Channel
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import ColumnKind
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch, with_doubt
from edgets_runtime.samples.sample import DUPLICATE, LATE, OK, REJECTED, STOPPED
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.limits import Limits
from edgets_runtime.tasks.detect.rules import DetectRules
from edgets_runtime.tasks.detect.subjects import Subjects
from edgets_runtime.tasks.estimate.arrivals import Arrival, Arrivals
from edgets_runtime.tasks.estimate.details import Details, EstimateRules
from edgets_runtime.tasks.estimate.laboratory import OVERDUE, Laboratory
from edgets_runtime.tasks.estimate.ledger import Timing
from edgets_runtime.tasks.windowed import Scored, WindowRunner


class Estimates(NamedTuple):
    """A soft sensor's results.

    Attributes:
        prediction: The model's output, with `bias` added.
        last_lab: The newest lab value that has been used. NaN before the first.
    """

    prediction: Floats
    lower: Floats
    upper: Floats
    bias: Floats
    last_lab: Floats
    alarm: Flags
    overdue: Flags


class _Stops(StreamArrays):
    """Whether each stream's process stood still in its newest row."""

    stored = {"stopped": "stopped"}

    def __init__(self) -> None:
        self.stopped = np.zeros(1, bool)


class Estimate(WindowRunner[Estimates]):
    """Runs a soft sensor.

    Readings take the usual stages. Lab values leave them at the start, and meet the engine's outputs.
    """

    rules_type, columns = EstimateRules, Estimates._fields[:-1]
    formats = dict.fromkeys(columns[:-1], ".7g")

    def __init__(self, engine: Engine, rules: EstimateRules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        manifest, events = self.manifest, self.arrays.events
        assert manifest.lab is not None
        self.target, self.details = manifest.lab, msgspec.convert(manifest.details, Details)
        self.timing = Timing.of(self.details, manifest.step, rules.lab_delay, rules.lab_overdue)
        name, low, high = self.target.name, self.target.low or 0.0, self.target.high or 0.0
        self._range = high - low
        self._arrivals = Arrivals(name, manifest.needed)
        self.lab_names = self._arrivals.names
        self._running, self._stops = RunningRules(self.details.running, manifest.names), _Stops()
        self._laboratory = Laboratory(name, self.details, self.timing, events)

        # To the limits, the estimate is the one channel of a stream.
        channel = Channel(name=name, unit=self.target.unit, low=low, high=high, hold=0)
        alarms = msgspec.convert(msgspec.structs.asdict(rules), DetectRules)
        self._limits = Limits(
            msgspec.structs.replace(manifest, channels=(channel,)),
            alarms,
            events,
            Subjects((name,), (), alarms),
        )
        self.arrays.task |= {"laboratory": self._laboratory, "limits": self._limits, "stops": self._stops}

    def reads(self, name: str) -> ColumnKind:
        return "text" if self.lab_names.find(name) == 1 else super().reads(name)  # a time may be text

    def process(self, batch: SampleBatch, now: float, replies: Replies, changes: Changes) -> None:
        arrivals, readings = self._arrivals.split(batch, replies)
        arrivals = [each for each in arrivals if self._has_slot(each, now, replies)]
        self._laboratory.expect([self.arrays.slots[each.stream] for each in arrivals], arrivals, replies)
        try:
            if len(readings):
                super().process(readings, now, replies, changes)
        finally:
            self._laboratory.finish(changes)
        self._answer(arrivals, replies)

    def take(self, rows: Rows, replies: Replies, changes: Changes) -> ResultBatch[Estimates]:
        checked, usable = self.arrays.quality.check(rows, changes), rows.complete()
        steps, lengths = self.arrays.runs.extend(rows, usable)
        stopped = self._running.broken(rows.known())
        rows.by.store(stopped, self._stops.stopped)
        results = self.new_results(rows, (lengths >= self.manifest.window) & ~stopped, usable)
        results.status[stopped] = STOPPED
        self.end_outages(rows.take(stopped.nonzero()[0]), None, changes)
        self.score(rows, checked, steps, results, replies, changes)
        return results

    def judge(self, scored: Scored, changes: Changes) -> Estimates:
        rows, outputs = scored.rows, scored.outputs["prediction"].astype(np.float64)
        bias, error, last_lab, age = self._laboratory.correct(rows, outputs, changes)
        prediction, margin = outputs + bias, self.details.margin * error
        # A bias that nobody checks wanders, by the root of the time, but not beyond the target's range.
        margin = np.clip(margin * np.sqrt(age / self.timing.usual), margin, np.maximum(margin, self._range))
        alarm = self._limits.update(replace(rows, values=prediction[:, None], missing=None), None, changes)
        overdue = age > self.timing.overdue
        return Estimates(prediction, prediction - margin, prediction + margin, bias, last_lab, alarm, overdue)

    def add_doubts(self, results: ResultBatch[Estimates]) -> None:
        results.doubts = with_doubt(results.doubts, OVERDUE, if_any(results.found.overdue))

    def follow_events(self, slot: int) -> None:
        self._limits.follow(slot, self.arrays.timeline.time.item(slot))

    def stalled(self) -> Flags:
        return np.asarray(super().stalled() & ~self._stops.stopped)

    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        states = super().describe(streams)
        for state, stopped in zip(states, self._stops.stopped[self.arrays.find(streams)], strict=True):
            if stopped and state["state"] == "warming_up":
                state["state"] = "stopped"
        return states

    def as_dicts(self, fields: Estimates) -> list[Result]:
        results = [
            dict(zip(self.columns, row, strict=False))
            for row in zip(*(each.tolist() for each in fields), strict=True)
        ]
        for result in results:
            last = result["last_lab"]
            result |= {"last_lab": None if math.isnan(last) else last, "coverage": self.details.coverage}
        return results

    def table(self, results: ResultBatch[Estimates], timed: bool) -> Iterable[Array]:
        return results.found[:-1]

    def _has_slot(self, arrival: Arrival, now: float, replies: Replies) -> bool:
        """A lab value may be the first that a stream sends. If no readings follow, it will show as silent."""
        if arrival.stream not in self.streams:
            if problem := self.is_full():
                replies.errors[arrival.place] = problem
                return False
            slot = self.arrays.add(self.open_stream(arrival.stream))
            self.arrays.heard_at[slot], self.arrays.timeline.time[slot] = now, arrival.drawn
        return True

    def _answer(self, arrivals: Sequence[Arrival], replies: Replies) -> None:
        """Reply to the lab values that came alone, and hand the new ones to the history."""
        if alone := [(each.place, each.status) for each in arrivals if each.alone]:
            replies.report(*map(np.array, zip(*alone, strict=True)))
        new = [
            each
            for each in arrivals
            if math.isfinite(each.value)
            and each.status not in (DUPLICATE, REJECTED)
            and (each.alone or each.status != LATE)
        ]
        if new:
            count, no_results = len(new), np.empty(0, np.intp)
            replies.results.append(
                ResultBatch(
                    engine="",
                    channels=(self.target.name,),
                    presenter=self,
                    streams=objects([each.stream for each in new]),
                    times=np.array([each.drawn for each in new]),
                    steps=np.zeros(count, np.int64),  # so a corrected value takes the place of the first
                    status=np.full(count, OK, np.int8),
                    places=np.full(count, -1),
                    readings=np.array([[each.value] for each in new]),
                    missing=None,
                    scored=no_results,
                )
            )


RUNNER = Estimate
