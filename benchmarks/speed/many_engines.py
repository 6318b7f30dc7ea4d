"""A scan of 300 streams that each have an engine of their own, against the same scan with one engine."""

import itertools
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import edgets
from benchmarks.common import Figure, Options
from benchmarks.speed._timing import calls_a_second, simulated_plant
from edgets_runtime.monitor import Assignment

STREAMS = [f"asset-{number}" for number in range(300)]


def run(options: Options) -> Iterator[Figure]:
    for model in options.choose("linear"):
        with tempfile.TemporaryDirectory() as folder:
            trained = edgets.train(model, simulated_plant(5000), out=folder, progress=False)
            result = compare(edgets.export(run=trained, out=f"{folder}/all.onnx"))
        yield f"A scan of {len(STREAMS)} streams with an engine each, over one engine", model, result


def compare(path: Path) -> str:
    """The engines are copies of one file. Nothing is shared between them, so their weights do not matter."""
    own = [
        Assignment(edgets.load_engine(shutil.copy(path, path.with_stem(name))), streams=[name])
        for name in STREAMS
    ]
    each, one = calls_a_second(_scans(own), _scans([Assignment(edgets.load_engine(path))]))
    return f"{one / each:.0f} x ({1e3 / each:.1f} ms against {1e3 / one:.1f} ms)"


def _scans(engines: Sequence[Assignment]) -> Callable[[], bool]:
    """Each call pushes a sample for every stream, and says whether all were scored."""
    live, monitor, seconds = simulated_plant(20_000, seed=1), edgets.Monitor(engines), itertools.count()
    rows = [dict(zip(live.channels, row, strict=True)) for row in live.values.tolist()]

    def scan() -> bool:
        second = next(seconds)
        replies = monitor.push(
            {"stream": name, "time": second, "values": rows[second + 7 * number]}
            for number, name in enumerate(STREAMS)
        )
        return all(reply.status == "ok" for reply in replies)

    while not scan():
        pass
    return scan
