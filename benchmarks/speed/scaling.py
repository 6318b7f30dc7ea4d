"""Training time, and the cost of ten times the rows or streams. Each job has a process of its own."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import edgets
from benchmarks.common import Figure, Options
from benchmarks.speed._timing import simulated_plant

ROWS, STREAMS, SCANS = 25_000, 1000, 100
ROUNDS = 3  # for the monitor, whose smaller job is too short to time once


def run(options: Options) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for rows in (ROWS, 10 * ROWS):
            table = simulated_plant(rows)
            frame = pd.DataFrame(table.values.round(4), pd.Index(table.times, name="time"), table.channels)
            frame.to_csv(folder / f"{rows}.csv")
        for model in options.choose("linear", "dbdp", "gin"):
            yield f"Train on {ROWS:,} rows", model, _tenfold(_train, ROWS, folder, model)
        model = (options.models or ["dbdp"])[0]
        edgets.export(run=folder / model, out=folder / "engine.onnx")
        yield f"Score {ROWS:,} rows", model, _tenfold(_score, ROWS, folder)
        name = f"Monitor {STREAMS:,} streams for {SCANS} scans"
        yield name, model, _tenfold(_monitor, STREAMS, folder, rounds=ROUNDS)


def _train(rows: int, folder: Path, model: str) -> None:
    edgets.train(model, folder / f"{rows}.csv", out=folder / model, progress=False)


def _score(rows: int, folder: Path) -> None:
    from edgets.cli import main

    files = {"--engine": "engine.onnx", "--data": f"{rows}.csv", "--out": "scores.csv"}
    main(["score", *(f"{flag}={folder / file}" for flag, file in files.items())], standalone_mode=False)


def _monitor(streams: int, folder: Path) -> None:
    monitor, live = edgets.Monitor(folder / "engine.onnx"), simulated_plant(2 * SCANS, seed=1)
    readings = [dict(zip(live.channels, row, strict=True)) for row in live.values.tolist()]
    for second in range(SCANS):
        monitor.push(
            {"stream": f"asset-{number}", "time": second, "values": readings[second + number % SCANS]}
            for number in range(streams)
        )


def _tenfold(job: Callable[..., None], size: int, *arguments: object, rounds: int = 1) -> str:
    costs = [[_cost_alone(job, each, *arguments) for each in (size, 10 * size)] for _ in range(rounds)]
    (seconds, memory), (more_seconds, more_memory) = np.median(costs, axis=0)
    tenfold = f"{more_seconds / seconds:.1f} x the time, {more_memory / memory:.1f} x the memory"
    return f"{seconds:.1f} s of CPU and {memory:.0f} MiB; at ten times, {tenfold}"


def _cost_alone(job: Callable[..., None], *arguments: object) -> tuple[float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_cost, job, *arguments).result()


def _cost(job: Callable[..., None], *arguments: object) -> tuple[float, float]:
    start = time.process_time()
    job(*arguments)
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return time.process_time() - start, int(peak) / 1024
