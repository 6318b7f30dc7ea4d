"""The rules `high` and `low` on their own, for a site that has no history yet."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import EventLog
from edgets_runtime.core.arrays import Array, Flags, if_any
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch
from edgets_runtime.streams.quality import Condition
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.limits import Limits
from edgets_runtime.tasks.detect.rules import DetectRules
from edgets_runtime.tasks.detect.subjects import Subjects
from edgets_runtime.tasks.windowed import Scored, WindowRunner


class Alarms(NamedTuple):
    alarm: Flags


class LimitsAlone(WindowRunner[Alarms]):
    """Runs `builtin:limits`. It has no grid and no window: each sample is a step, and has a result."""

    rules_type, columns, gives_up = DetectRules, ("alarm",), True

    def __init__(self, engine: Engine, rules: DetectRules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        subjects = Subjects(self.manifest.names, (), rules)
        self._limits = self.arrays.task["limits"] = Limits(self.manifest, rules, self.arrays.events, subjects)
        self._unwatched = Condition("unwatched", self.manifest.names, self.arrays.events)
        self.arrays.task["unwatched"] = self._unwatched
        self.arrays.quality.watch_each_sensor(np.full(len(self.manifest.names), 2**62))

    def take(self, rows: Rows, replies: Replies, changes: Changes) -> ResultBatch[Alarms]:
        checked = self.arrays.quality.check(rows, changes)
        lost = rows.lost
        self._unwatched.update(
            rows, None if lost is None else if_any(lost & lost.all(axis=1, keepdims=True)), changes
        )
        self.arrays.runs.extend(rows, None)
        results = self.new_results(rows, np.ones(len(rows), bool), None)
        outputs = {"alarm": self._limits.update(rows, None, changes)}
        self.publish(rows, checked, outputs, results, replies, changes)
        return results

    def judge(self, scored: Scored, changes: Changes) -> Alarms:
        return Alarms(scored.outputs["alarm"])

    def follow_events(self, slot: int) -> None:
        self._limits.follow(slot, self.arrays.timeline.time.item(slot))

    def as_dicts(self, fields: Alarms) -> list[Result]:
        return [{"alarm": alarm} for alarm in fields.alarm.tolist()]

    def table(self, results: ResultBatch[Alarms], timed: bool) -> Iterable[Array]:
        return results.found


RUNNER = LimitsAlone
