"""How the cost of `edgets train` grows with the channels and the rows of a simulated CSV file."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.common import Figure, Options

WIDE_ROWS, LONG_ROWS, LONG_CHANNELS = 10_000, 30_000_000, 4
_ROWS_AT_ONCE = 500_000


class Cost(NamedTuple):
    seconds: float  # of CPU
    memory: int  # bytes, at the peak

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.memory / 1e9:.2f} GB"


def run(options: Options) -> Iterator[Figure]:
    for model in options.choose("linear"):
        start = cost(model, 1000, 4, options).seconds  # mostly imports, which would flatter the ratio
        narrow, wide = (cost(model, WIDE_ROWS, channels, options) for channels in (100, 300))
        ratio = (wide.seconds - start) / (narrow.seconds - start)
        yield "CPU to train on 300 channels, over 100", model, f"{ratio:.1f} ({wide} against {narrow})"
        yield "Training on 1,000 channels", model, str(cost(model, WIDE_ROWS, 1000, options))
        long = cost(model, LONG_ROWS, LONG_CHANNELS, options)
        yield (
            f"Peak memory to train on {LONG_ROWS:,} rows of {LONG_CHANNELS} channels, over them as float32",
            model,
            f"{long.memory / (4 * LONG_ROWS * LONG_CHANNELS):.1f} ({long})",
        )


def cost(model: str, rows: int, channels: int, options: Options) -> Cost:
    """Of the command in a process of its own, on one thread."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "history.csv")
        _write(data, rows, channels)
        command = [sys.executable, "-m", "edgets", "train", "--model", model, "--data", str(data)]
        command += ["--out", str(Path(folder, "run")), "--seed", str(options.seed)]
        command += [f"--set={key}={value}" for key, value in options.settings.items()]
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | threads) as training:
            _, status, usage = os.wait4(training.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)


def _write(path: Path, rows: int, channels: int) -> None:
    """Noisy mixtures of a few cycles, a row a second."""
    random = np.random.default_rng(0)
    mixing, names = random.normal(size=(4, channels)), [f"sensor{number}" for number in range(channels)]
    with path.open("wb") as file:
        for first in range(0, rows, _ROWS_AT_ONCE):
            seconds = np.arange(first, min(first + _ROWS_AT_ONCE, rows))
            values = np.sin(seconds[:, None] / np.array([7, 23, 61, 150])) @ mixing
            values = (values + random.normal(0, 0.3, values.shape)).round(3)
            part = pa.table([np.datetime64("2026-01-01", "s") + seconds, *values.T], ["time", *names])
            pyarrow.csv.write_csv(part, file, pyarrow.csv.WriteOptions(include_header=not first))
