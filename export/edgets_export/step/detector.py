"""Trace one row through a detector's own stages, in the order of `Detect.take`."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import onnx

from edgets_export.step.nodes import Nodes, declared
from edgets_export.step.relations import SweptRelations
from edgets_export.step.signals import Clock, cleaned
from edgets_export.step.state import OneRow, State
from edgets_export.step.subjects import SubjectAlarms
from edgets_export.step.traced import Traced, tracing
from edgets_runtime.alarms.changes import Changes
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.signals import Rate, Schedule
from edgets_runtime.engines.engine import LARGEST
from edgets_runtime.streams.quality import Condition, Drift, EachSensor
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.filling import Filling
from edgets_runtime.tasks.detect.judge import Lacks
from edgets_runtime.tasks.detect.legacy import todays_form
from edgets_runtime.tasks.detect.relations import Relations
from edgets_runtime.tasks.detect.runner import Detect


class StepGraph(NamedTuple):
    """A traced detector. `subjects` name the columns of `level`, `alarm` and `watched`."""

    graph: onnx.GraphProto
    subjects: tuple[str, ...]
    state_size: int


def trace_detector(
    runner: Detect, engine: onnx.ModelProto, real: type, mark: int, sister: str | None
) -> StepGraph:
    """The step graph of a new `runner`, which this uses up. `real` is as in `Nodes`, `mark` as in `State`."""
    nodes, manifest = Nodes(real), runner.manifest
    state = State(nodes, mark)
    with tracing():
        step = _Step(runner, engine, nodes, state, sister)
        found = step.take(step.row(Traced(nodes, "sample", [len(manifest.inputs)])[None]))
        outputs = []
        for name, array in found.items():
            nodes.rename(array.name(), name)
            outputs.append(declared(name, bool if array.dtype == bool else real, array.shape))
        size = state.close(found)
    inputs = [declared("sample", real, [len(manifest.inputs)]), declared("state", real, [size])]
    if any(isinstance(each, Schedule) for each in manifest.derived):
        inputs.append(declared("time", np.int64, []))
    return StepGraph(
        nodes.graph(inputs, [declared("next_state", real, [size]), *outputs]), step.alarms.names, size
    )


class _NoEvents:
    """Stands in for a stage that only raises events about the data's quality."""

    def update(self, *_: object) -> None:
        return None


class _Step:
    """A runner whose stages keep their state in a graph's."""

    def __init__(
        self, runner: Detect, engine: onnx.ModelProto, nodes: Nodes, state: State, sister: str | None
    ) -> None:
        self._runner, self._engine, self._nodes, self._state = runner, engine, nodes, state
        arrays, self._manifest = runner.arrays, runner.manifest
        self._stages: dict[str, Any] = {
            **{key: getattr(arrays, key) for key in ("holding", "deriving", "quality", "runs")},
            **{key: arrays.task[key] for key in ("availability", "limits", "progress", "judge")},
            "filling": Filling(runner.details, runner.offsets),
        }
        for key, stage in self._stages.items():
            self._adapt(key, stage)
        schedules = [each for each in self._manifest.derived if isinstance(each, Schedule)]
        self._stages["deriving"].timetables = {each.name: Clock(nodes, each) for each in schedules}
        judge = self._stages["judge"]
        self.alarms = judge.anomalies = SubjectAlarms(runner, judge.anomalies, state)
        self._own_offsets = np.zeros(len(runner.offsets))
        if runner.sisters and sister is not None and (own := runner.sisters.own(sister)):
            # A known machine is never commissioned, and here it has no company.
            self._own_offsets, tolerances = own
            judge.sisters, judge.company = SimpleNamespace(tolerances=tolerances[None]), None

    def row(self, sample: Any) -> Rows:
        """Clean, hold and derive."""
        manifest, deriving = self._manifest, self._runner.arrays.deriving
        values = sample.beside(np.zeros((1, len(deriving.wide.names))))
        values[:, [*map(deriving.wide.names.index, manifest.input_names)]] = cleaned(sample, manifest)
        zero = np.zeros(1, np.int64)
        rows = Rows(OneRow(), zero, zero + 1, values, zero, zero, first=self._state.new)
        self._runner.arrays.holding.fill(rows)
        if manifest.derived:
            deriving.derive(rows)
        if any(isinstance(each, Rate) for each in manifest.derived):  # each row's own time is 0
            for key in ("last_time", "base_time"):
                self._state[f"deriving.rates.{key}"][...] -= manifest.step
        return rows

    def take(self, rows: Rows) -> dict[str, Any]:
        """The graph's outputs, but for `next_state`."""
        stages, window, alarms = self._stages, self._manifest.window, self.alarms
        available = stages["availability"].update(rows, Changes())
        beyond = stages["limits"].decide(rows, available.rest.resting)
        steps, lengths = stages["runs"].extend(rows, available.usable)
        # A row that is not judged still goes through the graph. It is made plain, so no loop runs for it.
        judged = lengths >= 1
        available = available._replace(out=available.out & judged, stale=available.stale & judged)
        outputs = self._run(rows, lengths, available)
        for output in outputs.values():
            judged &= np.isfinite(output).all()
        outputs["residuals"] = np.where(judged, outputs["residuals"], 0)
        interrupted, warm = stages["progress"].update(rows, steps, judged, window)
        with self._state.changed_only_if(judged):
            lacks = Lacks.of(available, lengths < window, interrupted)
            found = stages["judge"].update(rows, outputs, lacks, Changes())

        on = alarms.on()
        if beyond is not None:
            on[: len(self._manifest.names)] |= beyond[1].on
        return {
            "expected": np.where(judged, found["expected"], outputs["readings"])[0],
            "level": np.where(judged & alarms.members, alarms.levels, 0).max(axis=1),
            "alarm": on,
            "watched": (judged & warm & ~alarms.unknown & alarms.members).any(axis=1),
        }

    def _run(self, rows: Rows, lengths: Any, available: Any) -> dict[str, Any]:
        """Move the window on, and run the engine's graph on it."""
        nodes, runner, filling = self._nodes, self._runner, self._stages["filling"]
        readings = np.nan_to_num(filling.rows(rows.values.clip(-LARGEST, LARGEST), available.out))
        seen, offsets = readings - self._own_offsets, runner.offsets
        newest = seen - offsets
        window = self._state.add("window", np.zeros((1, self._manifest.window, len(offsets))))
        # A run that is shorter than the window is padded with its first row.
        window[...] = np.where(lengths > 1, np.concatenate([window[:, 1:], newest[:, None]], axis=1), newest)
        stale = available.stale & ~np.isin(range(len(offsets)), runner.details.conditions)
        filled = np.where(stale[:, None], filling.estimates(window, stale), window)
        replaced = newest - filled[:, -1]

        names = nodes.include(self._engine, window=nodes.cast(filled[0].name(), np.float32))
        outputs: dict[str, Any] = {
            name: Traced(nodes, nodes.cast(own, nodes.real), [] if name == "score" else [len(offsets)])[None]
            for name, own in names.items()
        }
        outputs["expected"] = outputs["expected"] + offsets
        residuals = todays_form(runner.engine).residuals(seen - replaced, outputs, offsets) + replaced
        return outputs | {"readings": readings, "accepted": self._own_offsets, "residuals": residuals}

    def _adapt(self, key: str, stage: object) -> None:
        """Move a stage's arrays into the state, and replace those of its parts that cannot be traced."""
        stored = {own: name for name, own in stage.stored.items()} if isinstance(stage, StreamArrays) else {}
        stored |= {own: own for own in getattr(stage, "unstored", ())}
        for attribute, part in vars(stage).items():
            if isinstance(part, Relations):
                setattr(stage, attribute, SweptRelations(part))
            elif isinstance(part, Condition | Drift | EachSensor):
                setattr(stage, attribute, _NoEvents())
            elif attribute in stored and isinstance(part, StreamArrays):
                self._adapt(f"{key}.{stored[attribute]}", part)
            elif attribute in stored:
                setattr(stage, attribute, self._state.add(f"{key}.{stored[attribute]}", part[-1:]))
