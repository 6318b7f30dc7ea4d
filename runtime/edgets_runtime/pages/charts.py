"""Charts as data, for charts.js to draw. Times are seconds since 1970, and NaN becomes null."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.clock import parse_time

Floats = NDArray[np.float64]
Style = Literal[
    "signal",
    "steps",
    "points",
    "band",
    "model",
    "expected",
    "baseline",
    "limit",
    "lower",
    "upper",
    "least",
    "most",
]

_DIGITS = 5  # of a line's spread, so that a northing keeps its millimetres


class Line(NamedTuple):
    """One series of a chart.

    `lower` and `upper` are the edges of one shaded interval, and `least` and `most` those of a spread.
    """

    name: str
    values: NDArray[Any]
    style: Style = "signal"


class Chart(msgspec.Struct, kw_only=True, omit_defaults=True):
    """One chart, as charts.js takes it.

    Attributes:
        x_title: What `x` is, if it is not the time. Such a chart shares neither its zoom nor its events.
        range: Of the y axis. None fits the data.
        ticks: Names for the values 0, 1, 2 and so on.
    """

    title: str
    x: list[float]
    lines: list[dict[str, Any]]
    unit: str | None = None
    x_title: str | None = None
    range: tuple[float, float] | None = None
    logarithmic: bool = False
    ticks: tuple[str, ...] = ()


def chart(
    title: str, x: Floats, *lines: Line, gap: float = np.inf, most: int = 4000, **options: Any
) -> Chart:
    """Lines break where `x` jumps by more than `gap`. Of more than `most` points, the extremes are kept."""
    values = np.array([line.values for line in lines], np.float64).reshape(len(lines), len(x))
    values[~np.isfinite(values)] = np.nan
    breaks = x[:-1][np.diff(x) > gap] + gap / 2
    if len(x) > most:
        x, values = _thinned(x, values, most // 2)
    places, first = np.unique(np.searchsorted(x, breaks), return_index=True)
    x, values = np.insert(x, places, breaks[first]), np.insert(values, places, np.nan, axis=1)
    drawn = [
        {"name": line.name, "style": line.style, "values": _rounded(row)}
        for line, row in zip(lines, values, strict=True)
    ]
    return Chart(title=title, x=x.tolist(), lines=drawn, **options)


def score_chart(title: str, x: Floats, score: Floats, threshold: Floats, **options: Any) -> Chart:
    """Chart a score against its threshold, on a logarithmic axis if need be.

    A fault may score a thousand times the threshold, which a linear axis would press onto zero.
    """
    limit = np.fmax.reduce(threshold, initial=0)
    logarithmic = bool(np.fmax.reduce(score, initial=0) > 8 * limit > 0)
    lines = Line("score", np.maximum(score, limit / 100) if logarithmic else score)
    return chart(title, x, lines, Line("threshold", threshold, "limit"), logarithmic=logarithmic, **options)


def inverse_velocity_chart(
    x: Floats, inverse: Floats, unit: str | None, result: Mapping[str, Any], time: float, **options: Any
) -> Chart:
    """With the line from `result`, which is that of `time`, down to its time of failure."""
    lines = [Line("1 / velocity", inverse, "points")]
    # The axis fits the later half of the time since any onset. At rest, 1/v has no upper bound.
    onset = parse_time(result["onset"]) / 1e6 if result.get("onset") else -np.inf
    known = inverse[np.isfinite(inverse) & (x >= onset)]
    known = known[len(known) // 2 :] if result.get("onset") else known
    top = float(np.quantile(known, 0.75)) * 1.25 if len(known) else 1.0
    if result.get("time_to_failure") is not None and result["inverse_velocity"]:
        start, failure = result["inverse_velocity"], time + max(result["time_to_failure"], 1)
        x = np.append(x, failure)
        order = np.argsort(x, kind="stable")
        trend = np.where((x >= time) & (x <= failure), start * (failure - x) / (failure - time), np.nan)
        lines = [
            lines[0]._replace(values=np.append(inverse, np.nan)[order]),
            Line("to failure", trend[order], "model"),
        ]
        x, top = x[order], max(top, 1.2 * start)
    options |= {"gap": np.inf}  # which would cut the line to the failure
    return chart("Inverse velocity", x, *lines, unit=f"days / {unit or 'unit'}", range=(0, top), **options)


def attention_chart(result: Mapping[str, Any], start: float) -> Chart:
    """The weight that a `regress` engine gave to each part of the batch that began at `start`."""
    weights = 100 * np.array([*result["attention"], result["attention"][-1]])
    x = start + np.arange(len(weights)) * result["step_seconds"]
    line = Line("weight", weights, "steps")
    return chart("Attention", x, line, unit="%", range=(0, 1.1 * float(weights.max())))


def _thinned(x: Floats, values: Floats, buckets: int) -> tuple[Floats, Floats]:
    """The least and the greatest of each bucket, so that no spike is lost. `values` is [lines, points]."""
    firsts = np.linspace(0, len(x), buckets, endpoint=False).astype(int)
    lasts = np.append(firsts[1:], len(x)) - 1
    low, high = np.fmin.reduceat(values, firsts, axis=1), np.fmax.reduceat(values, firsts, axis=1)
    falling = values[:, firsts] > values[:, lasts]
    pairs = np.stack([np.where(falling, high, low), np.where(falling, low, high)], axis=2)
    return np.column_stack([x[firsts], x[lasts]]).ravel(), pairs.reshape(len(values), -1)


def _rounded(values: Floats) -> list[float]:
    """Fewer digits make a report a third of the size."""
    known = values[~np.isnan(values)]
    spread = float(np.subtract(*np.quantile(known, [0.75, 0.25]))) if len(known) else 0
    if 1e-9 < spread < 1e9 and np.abs(known).max() < 1e15:
        values = values.round(_DIGITS - int(np.ceil(np.log10(spread))))
    return list(values.tolist())
