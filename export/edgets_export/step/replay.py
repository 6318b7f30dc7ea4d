"""Run the same streams through a step graph and through the runtime, and compare their alarms."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from edgets_export.step.faults import Trials
from edgets_export.step.metadata import Metadata
from edgets_runtime.core.arrays import Flags, Floats
from edgets_runtime.engines.backends import run_in_batches
from edgets_runtime.engines.backends.onnxruntime import OnnxRuntime
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.monitor import Monitor
from edgets_runtime.tasks.detect import anomalies, limits

# Numbers in the matrices of one batch. Its loops run for as long as its most troubled stream needs.
_AT_ONCE = 20_000


def stepped(content: bytes, metadata: Metadata, trials: Trials) -> Iterator[Arrays]:
    """The graph's outputs for each row, as a gateway would get them."""
    graph = OnnxRuntime(content)
    state = np.zeros((len(trials.names), metadata.state_size), metadata.dtype)
    for sample, times in zip(trials.samples, trials.times, strict=True):
        inputs = {"sample": sample.astype(metadata.dtype), "state": state}
        inputs |= {"time": times.astype(np.int64)} if metadata.takes_time else {}
        outputs = run_in_batches(graph.run, inputs, max(_AT_ONCE // len(metadata.expected) ** 2, 1))
        state = outputs["next_state"]
        yield outputs


def served_alarms(engine: Engine, rules: Mapping[str, object], metadata: Metadata, trials: Trials) -> Flags:
    """[rows, streams, subjects], whether the runtime has an event open after each row."""
    streams = [str(number) for number in range(len(trials.names))]
    if metadata.sister is not None:
        engine = _with_copies(engine, metadata.sister, streams)
    monitor = Monitor(engine, rules={**rules, "average": False})  # each sample is its step's row already
    [runner], columns = monitor.runners, {name: column for column, name in enumerate(metadata.subjects)}
    alarms = np.zeros((*trials.times.shape, len(columns)), bool)
    for row, (samples, times) in enumerate(zip(trials.samples, trials.times.tolist(), strict=True)):
        monitor.push(
            {"stream": stream, "time": time, "values": _values(sample, metadata)}
            for stream, time, sample in zip(streams, times, samples, strict=True)
        )
        for number, stream in enumerate(streams):
            for event in runner.streams[stream].open.values():
                if event.kind in (anomalies.KIND, limits.KIND):
                    alarms[row, number, columns[str(event.subject)]] = True
    return alarms


def differences(
    content: bytes, engine: Engine, rules: Mapping[str, object], metadata: Metadata, trials: Trials
) -> tuple[dict[str, str], int]:
    """By trial, the first way in which the graph's alarms differ. And how many alarms the runtime raised."""
    wanted = served_alarms(engine, rules, metadata, trials)
    found = np.array([outputs["alarm"] for outputs in stepped(content, metadata, trials)])
    problems: dict[str, str] = {}
    for row, stream, subject in np.argwhere(found != wanted).tolist():
        one = "the runtime" if wanted[row, stream, subject] else "the graph"
        problems.setdefault(
            trials.names[stream], f"only {one} has {metadata.subjects[subject]} in alarm at row {row}"
        )
    return problems, int((wanted[1:] > wanted[:-1]).sum())


def _with_copies(engine: Engine, sister: str, streams: list[str]) -> Engine:
    """The engine, as if each of these streams were that sister."""
    engine, details = copy.copy(engine), engine.manifest.details
    [own] = (each for each in details["sisters"]["machines"] if each["name"] == sister)
    family = details["sisters"] | {"machines": [own | {"name": stream} for stream in streams]}
    engine.manifest = replace(engine.manifest, details=details | {"sisters": family})
    return engine


def _values(sample: Floats, metadata: Metadata) -> dict[str, Any]:
    values: dict[str, Any] = dict(zip(metadata.channels, sample.tolist(), strict=True))
    for name, levels in metadata.categories.items():
        if name in values:
            values[name] = dict(enumerate(levels, start=1)).get(
                values[name], "a value that training never saw"
            )
    return values
