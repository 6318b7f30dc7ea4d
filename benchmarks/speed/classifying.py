"""A detector with `proto` beside it, on 1,000 streams that are all in alarm, against all quiet."""

import dataclasses
import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import edgets
from benchmarks.common import Figure, Options
from benchmarks.speed._timing import calls_a_second, simulated_plant
from edgets_runtime.engines.engine import Engine

STREAMS = 1000
_FAULT = 20  # in a channel whose standard deviation is about 1.5
_HEALTHY, _SETTLING, _SCANS = 32, 100, 64  # two windows are timed at once, since only some scans classify


def run(options: Options) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        classifier = edgets.load_engine(train_classifier(Path(folder)))
        for model in options.choose("dbdp"):
            yield (
                "All in alarm and classified, over all quiet",
                model,
                compare(options.engine(model, simulated_plant(5000)), classifier),
            )


def train_classifier(folder: Path) -> Path:
    table = simulated_plant(3000, seed=2)
    values, labels = table.values.copy(), np.array(["normal", "sensor0", "sensor1"], object).repeat(1000)
    values[1000:2000, 0] += _FAULT
    values[2000:, 1] += _FAULT
    labelled = dataclasses.replace(table, values=values, labels=labels)
    settings = {"pretraining": 1, "epochs": 1}
    run = edgets.train("proto", labelled, out=folder, settings=settings, progress=False)
    return edgets.export(run=run, out=folder / "proto.onnx")


def compare(*engines: Engine) -> str:
    quiet, flood = calls_a_second(_scans(engines, 0), _scans(engines, _FAULT))
    return f"{flood / quiet:.2f} x ({flood * STREAMS * _SCANS:,.0f} windows/s)"


def _scans(engines: Sequence[Engine], fault: float) -> Callable[[], None]:
    """Each scan pushes a sample for every stream. The fault is on the first channel."""
    live, monitor, seconds = simulated_plant(20_000, seed=1), edgets.Monitor(engines), itertools.count()
    healthy = [dict(zip(live.channels, row, strict=True)) for row in live.values.tolist()]
    faulty = [row | {"sensor0": row["sensor0"] + fault} for row in healthy]
    names = [f"asset-{number}" for number in range(STREAMS)]

    def scans(count: int = _SCANS) -> None:
        for second in itertools.islice(seconds, count):
            rows: list[Any] = healthy if second < _HEALTHY else faulty
            monitor.push(
                {"stream": name, "time": second, "values": rows[second + 7 * number]}
                for number, name in enumerate(names)
            )

    scans(_SETTLING)
    named = {event.stream for event in monitor.events()[0] if event.label == "sensor0"}
    if abs(len(named) - STREAMS * bool(fault)) > STREAMS // 20:
        raise RuntimeError(f"{len(named)} of {STREAMS} streams have an alarm with the fault's name")
    return scans
