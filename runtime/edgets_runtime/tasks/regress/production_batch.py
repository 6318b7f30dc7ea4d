"""One production batch: gather its samples, and resample them for a `regress` engine.

Training and serving share this code, so a batch looks the same to both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.categories import UNSEEN, Factor
from edgets_runtime.core.codec import Stored

END_MARKER = "batch_end"

LEAST_ROWS = 2
MAX_ROWS = 4096  # with more, the rows are averaged down to a quarter as many
_STRAY = 50  # times the span of the middle half of a batch's samples
_SLACK = 0.25  # of a range seen in training, on each side


class Span(msgspec.Struct, frozen=True):
    """A number as training saw it. `usual` stands in where a batch lacks it."""

    name: str
    low: float
    high: float
    usual: float

    def holds(self, value: float) -> bool:
        slack = _SLACK * (self.high - self.low) + 1e-6 * abs(self.usual)
        return self.low - slack <= value <= self.high + slack


class Layout(msgspec.Struct, frozen=True, kw_only=True):
    """How a batch becomes the graph's inputs. Times are in seconds, or in rows if training had none.

    Attributes:
        stride: The time that one step of the window covers, in a batch that fits.
        channels: The mean over a batch of each channel.
        sparse: The channels that are read now and then, so that most steps lack them.
    """

    stride: float
    duration: Span
    channels: tuple[Span, ...]
    sparse: tuple[str, ...]
    statics: tuple[Span, ...]
    factors: tuple[Factor, ...]


class Details(msgspec.Struct, frozen=True, kw_only=True):
    """A share `coverage` of held-out lab values lay within `margin` of the prediction."""

    layout: Layout
    margin: float
    coverage: float


@dataclass(frozen=True)
class Record:
    """A whole batch.

    Attributes:
        seconds: [rows], from the first.
        values: [rows, channels], with NaN where there was no reading.
        covariates: The last value of each static and categorical column that had one.
        strays: Samples left out for a time that cannot belong to this batch.
    """

    start: int
    end: int
    seconds: NDArray[np.float64]
    values: NDArray[np.float64]
    covariates: dict[str, Any]
    strays: int

    @property
    def duration(self) -> float:
        return float(self.seconds[-1])


class ProductionBatch(Stored):
    """The samples of an open batch, in bounded memory. They may come in any order, and tag by tag."""

    stored = {"rows": "_rows", "covariates": "_covariates", "strays": "_strays"}

    def __init__(self) -> None:
        self._rows: dict[int, NDArray[np.float64]] = {}
        self._covariates: dict[str, Sequence[Any]] = {}  # time and value
        self._strays = 0

    def __len__(self) -> int:
        return len(self._rows)

    def state(self) -> dict[str, Any]:
        return super().state() | {"rows": [np.array([*self._rows]), np.array([*self._rows.values()])]}

    def restore(self, state: dict[str, Any]) -> None:
        times, values = state["rows"]
        super().restore(state | {"rows": dict(zip(times.tolist(), values, strict=True))})

    def add(self, time: int, values: NDArray[np.float64] | None, covariates: Mapping[str, object]) -> bool:
        """Return whether the sample brought anything new. Of two readings for one time, the first stays."""
        new = False
        for name, value in covariates.items():
            if name not in self._covariates or time > self._covariates[name][0]:
                self._covariates[name], new = (time, value), True
        if values is None:
            return new
        if (row := self._rows.get(time)) is None:
            self._rows[time] = values
            if len(self._rows) > MAX_ROWS:
                self._thin()
            return True
        fresh = np.isfinite(values) & ~np.isfinite(row)
        self._rows[time] = np.where(fresh, values, row)
        return new or bool(fresh.any())

    def record(self) -> Record:
        times = np.array(sorted(self._rows))
        early, middle, late = np.quantile(times, [0.25, 0.5, 0.75], method="nearest")
        if late > early:
            times = times[np.abs(times - middle) <= _STRAY * float(late - early)]
        return Record(
            start=int(times[0]),
            end=int(times[-1]),
            seconds=(times - times[0]) / 1e6,
            values=np.array([self._rows[time] for time in times.tolist()]),
            covariates={name: value for name, (_, value) in self._covariates.items()},
            strays=self._strays + len(self._rows) - len(times),
        )

    def _thin(self) -> None:
        record, count = self.record(), MAX_ROWS // 4
        means = _bin_means(record, record.duration / count, count)
        times = np.linspace(0, record.end - record.start, count).astype(np.int64) + record.start
        self._rows, self._strays = dict(zip(times.tolist(), means, strict=True)), record.strays


@dataclass(frozen=True)
class Encoded:
    """A batch, made ready for the graph.

    `inputs` are the graph's, for one batch. `doubts` gives the columns behind each kind of doubt.
    """

    inputs: dict[str, NDArray[Any]]
    steps: int
    stride: float
    doubts: dict[str, list[str]]


def encode(record: Record, layout: Layout, length: int) -> Encoded:
    """Resample a batch.

    A short batch is padded at the front. A long one gets wider steps, so all of it is used.
    """
    stride = max(layout.stride, record.duration / length)
    steps = min(length, int(record.duration / stride) + 1)
    means = _bin_means(record, stride, steps)
    logged = np.isfinite(means).any(axis=1).sum()  # a pause in all logging is no fault of one channel
    missing, unusual = [], []
    unseen: list[str] = []

    window = np.empty((length, len(layout.channels)))
    for column, mean, span in zip(window.T, means.T, layout.channels, strict=True):
        read = np.flatnonzero(np.isfinite(mean))
        column[:] = np.interp(np.arange(steps - length, steps), read, mean[read]) if len(read) else span.usual
        if len(read) <= (0 if span.name in layout.sparse else logged / 2):
            missing.append(span.name)
        elif not span.holds(mean[read].mean()):
            unusual.append(span.name)

    static = []
    for span in layout.statics:
        static.append(record.covariates.get(span.name, span.usual))
        if span.name not in record.covariates:
            missing.append(span.name)
        elif not span.holds(static[-1]):
            unusual.append(span.name)

    codes = []
    for factor in layout.factors:
        codes.append(factor.codes().get(record.covariates.get(factor.name, ""), UNSEEN))
        if codes[-1] == UNSEEN:
            (unseen if factor.name in record.covariates else missing).append(factor.name)

    inputs: dict[str, NDArray[Any]] = {
        "window": window,
        "length": np.array(steps, np.int32),
        "static": np.array([record.duration, *static]),
    }
    if codes:
        inputs["categories"] = np.array(codes, np.int32)
    doubts = {"missing": missing, "out_of_range": unusual, "unseen_category": unseen}
    doubts = {kind: columns for kind, columns in doubts.items() if columns}
    if not 0.75 * layout.duration.low <= record.duration <= 1.25 * layout.duration.high:
        doubts["duration"] = []
    if record.strays:
        doubts["clock"] = []
    return Encoded(inputs, steps, stride, doubts)


def _bin_means(record: Record, width: float, count: int) -> NDArray[np.float64]:
    """The mean of each bin: [count, channels], with NaN where it has no reading."""
    bins = np.minimum((record.seconds / width).astype(int), count - 1)
    read = np.isfinite(record.values)
    sums, counts = np.zeros((2, count, record.values.shape[1]))
    np.add.at(sums, bins, np.where(read, record.values, 0).clip(-1e30, 1e30))
    np.add.at(counts, bins, read)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
