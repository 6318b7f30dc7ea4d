"""Fair timing, and the data that the speed benchmarks run on."""

import statistics
import time
from collections.abc import Callable

import numpy as np

from edgets_runtime.tables.table import Table

CHANNELS = 38
_ROUNDS = 5
_ROUND_SECONDS = 0.2


def simulated_plant(rows: int, seed: int = 0) -> Table:
    """Noisy mixtures of a few cycles, a row a second."""
    random = np.random.default_rng(seed)
    cycles = np.sin(np.arange(rows)[:, None] / np.array([7, 23, 61, 150]))
    values = cycles @ np.random.default_rng(0).normal(size=(4, CHANNELS)) + random.normal(
        0, 0.3, (rows, CHANNELS)
    )
    times = np.datetime64("2026-01-01", "us") + np.arange(rows) * np.timedelta64(1, "s")
    return Table(channels=tuple(f"sensor{number}" for number in range(CHANNELS)), values=values, times=times)


def calls_a_second(*contenders: Callable[[], object]) -> list[float]:
    """The median rate of each in CPU time, over rounds that take turns."""
    rates: list[list[float]] = [[] for _ in contenders]
    for _ in range(_ROUNDS):
        for contender, measured in zip(contenders, rates, strict=True):
            contender()
            calls, start = 0, time.process_time()
            while (elapsed := time.process_time() - start) < _ROUND_SECONDS:
                contender()
                calls += 1
            measured.append(calls / elapsed)
    return [statistics.median(measured) for measured in rates]
