"""What the history keeps of one engine's rows, and in which columns."""

from functools import lru_cache
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Array
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.samples.sample import STATUSES
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.windowed import WindowRunner

# The numbers that are kept of each task's results.
_RESULTS = {
    "detect": ("score", "threshold", "alarm"),
    "changepoint": ("probability", "threshold", "alarm", "prediction"),
    "estimate": ("prediction", "lower", "upper", "last_lab", "alarm"),
    "limits": ("alarm",),
    "regress": ("prediction",),
    "risk": ("level", "probability", "displacement", "velocity", "inverse_velocity"),
}


class Column(NamedTuple):
    """One series of a stream. `name` is a channel, or for a `result` its key. A `reading` has no engine.

    A `residual` is the reading less its expected value. Only summaries hold it, as their readings and
    expected values may be of different rows. Beside a row's `status` there is `stopped`, 1 or 0, whose mean
    is the share of time at rest.
    """

    kind: Literal["reading", "expected", "residual", "result", "status"]
    name: str
    engine: str = ""


class Layout(msgspec.Struct, frozen=True):
    """The columns of an engine's rows. It is stored beside them as JSON, so they need no engine.

    Attributes:
        engine: Empty for lab values, whose rows have one reading and no results.
        step: Of the engine's grid, in microseconds.
        dtype: float32, as the engine sees its readings, unless some channel needs float64.
        levels: For each categorical channel, the names of its codes from 1 on.
        statuses: The names of the numbers in the `status` column.
    """

    engine: str
    step: int
    dtype: str
    channels: tuple[str, ...]
    levels: tuple[tuple[str, tuple[str, ...]], ...]
    expects: bool
    results: tuple[str, ...]
    statuses: tuple[str, ...]

    @classmethod
    def of(cls, results: ResultBatch[Any]) -> "Layout":
        runner = results.presenter
        assert isinstance(runner, TaskRunner)
        manifest = runner.manifest
        narrow = results.engine and isinstance(runner, WindowRunner) and not runner.offsets.any()
        factors = manifest.details.get("factors", ())
        return cls(
            engine=results.engine,
            step=manifest.step,
            dtype="<f4" if narrow else "<f8",
            channels=results.channels,
            levels=tuple((each["name"], tuple(each["levels"])) for each in factors),
            expects=runner.expects,
            results=_RESULTS.get(manifest.task, ()) if results.engine else (),
            statuses=STATUSES,
        )

    @property
    def width(self) -> int:
        return len(self.channels) * (1 + self.expects) + len(self.results) + 2

    @property
    def summary_width(self) -> int:
        return self.width + len(self.channels) * self.expects

    def summary_columns(self) -> list[Column]:
        residuals = (Column("residual", name, self.engine) for name in self.channels if self.expects)
        return [*self.columns(), *residuals]

    def columns(self) -> list[Column]:
        return [
            *(Column("reading", name) for name in self.channels),
            *(Column("expected", name, self.engine) for name in self.channels if self.expects),
            *(Column("result", key, self.engine) for key in self.results),
            Column("status", "stopped", self.engine),
            Column("status", "status", self.engine),
        ]

    def numbers(self, batch: ResultBatch[Any]) -> tuple[Array, Array, Array]:
        """Readings, expected values and results, each [rows, its columns], with NaN where there is none."""
        readings, dtype = batch.readings, self.dtype
        if batch.missing is not None:
            readings = np.where(batch.missing, np.nan, readings)
        with np.errstate(over="ignore"):
            readings = readings.astype(dtype, "C")
            expected = None if batch.expected is None else batch.expected.astype(dtype, "C")
            results = np.array(batch.numbers(self.results), dtype, order="F").T if self.results else None
        return (
            readings,
            _for_all_rows(expected, batch, self.expects * len(self.channels), dtype),
            _for_all_rows(results, batch, len(self.results), dtype),
        )


def _for_all_rows(numbers: Array | None, batch: ResultBatch[Any], width: int, dtype: str) -> Array:
    """From [results, width] to [rows, width]."""
    if numbers is not None and len(numbers) == len(batch.times):
        return numbers
    spread = np.full((len(batch.times), width), np.nan, dtype)
    if numbers is not None:
        spread[batch.scored] = numbers
    return spread


@lru_cache(1024)
def decode_layout(content: bytes) -> Layout:
    return msgspec.json.decode(content, type=Layout)
