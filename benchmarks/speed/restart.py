"""The CPU to restart 1,000 streams after a kill at the worst moment, against a clean restart.

Each restart is a process of its own, and its imports count. `slope_scan` measures the same for slopes.
"""

import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import edgets
from benchmarks.common import Figure, Options
from benchmarks.speed._timing import simulated_plant
from edgets_runtime.monitor import Assignment
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.store.durable import DurableMonitor

STREAMS, ROUNDS = 1000, 3


def run(options: Options) -> Iterator[Figure]:
    for name in options.choose("linear", "linear forecast"):
        model, _, task = name.partition(" ")
        with tempfile.TemporaryDirectory() as folder:
            trained = edgets.train(
                model, simulated_plant(5000), task=task or None, out=folder, progress=False
            )
            result = compare(edgets.export(run=trained, out=f"{folder}/m.onnx"), Path(folder))
        yield "Restart after a kill at the worst moment", name, result


def compare(engine: Path, folder: Path) -> str:
    stopped, killed = folder / "stopped", folder / "killed"
    _serve(engine, stopped, killed)
    rounds = [[_restart_alone(engine, each) for each in (stopped, killed)] for _ in range(ROUNDS)]
    clean, worst = map(statistics.median, zip(*rounds, strict=True))
    return f"{worst / clean:.1f} x a clean one ({worst:.1f} s against {clean:.1f} s)"


def _serve(engine: Path, state: Path, killed: Path) -> None:
    """Fill the windows, and copy the state as a kill would leave it just before the next checkpoint."""
    live, streams = simulated_plant(20_000, seed=1), [f"asset-{number}" for number in range(STREAMS)]
    with closing(_start(engine, state)) as monitor:

        def scan(second: int) -> None:
            values = live.values[(second + 7 * np.arange(STREAMS)) % len(live.values)]
            monitor.score(SampleBatch.of(streams, np.full(STREAMS, second * 10**6), live.channels, values))

        for second in range(monitor.engines[0].manifest.window):
            scan(second)
        store = monitor._store
        snapshot = store._snapshot
        store._snapshot = lambda: (shutil.copytree(state, killed), snapshot())[1]
        while not killed.exists():
            scan(second := second + 1)
        store._snapshot = snapshot


def _start(engine: Path, state: Path) -> DurableMonitor:
    return DurableMonitor([Assignment(edgets.load_engine(engine))], state_dir=state)


def _restart_alone(engine: Path, state: Path) -> float:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_restart, engine, shutil.copytree(state, Path(folder, "state"))).result()


def _restart(engine: Path, state: Path) -> float:
    with closing(_start(engine, state)):
        return time.process_time()
