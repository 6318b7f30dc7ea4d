"""What a stream's history says of a period: how much of it was watched, and which sensors drift."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Floats
from edgets_runtime.samples.sample import STOPPED
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import Trend

POINTS = 96  # of a period's trend
_LEAST_POINTS = 12  # with a residual, for a line through them to mean anything
_SCATTERS = 4.0  # by which that line must move, and lie from zero at its end

Span = tuple[int, int]  # from and to, in microseconds


class Coverage(NamedTuple):
    """In microseconds. A machine that is known to stand still counts as watched."""

    watched: float
    stopped: float


class Slope(NamedTuple):
    """A line through one sensor's readings less their expected values, in the sensor's unit."""

    channel: str
    first: float
    last: float


def coverage(trend: Trend, step: int, blind: Sequence[Span]) -> Coverage:
    """Each row stands for one `step`, unless it only filled the window or lies in a `blind` span."""
    ready, stopped = np.zeros((2, len(trend.times)))
    for column, status in trend.columns.items():
        if column.engine and (column.kind, column.name) == ("status", "status"):
            at_rest = trend.columns[Column("status", "stopped", column.engine)].mean
            warming_up = status.mean - STOPPED * at_rest  # as its code is 1, and that of `ok` is 0
            ready, stopped = np.fmax(ready, 1 - warming_up), np.fmax(stopped, at_rest)
    starts, ends = trend.times, trend.ends + step
    seen = (ends - starts).astype(np.float64)
    for first, last in _joined(blind):
        seen -= np.clip(np.minimum(ends, last) - np.maximum(starts, first), 0, None)
    watched = np.minimum(trend.rows * step * ready, seen)
    return Coverage(float(watched.sum()), float(np.minimum(trend.rows * step * stopped, watched).sum()))


def drifts(trend: Trend) -> Iterator[Slope]:
    """The sensors that moved away from their expected values, by far more than they scatter."""
    for column, residual in trend.columns.items():
        known = np.isfinite(residual.mean)
        if column.kind == "residual" and known.sum() >= _LEAST_POINTS:
            first, last, scatter = _line(trend.times[known].astype(np.float64), residual.mean[known])
            growth = (last - first) * np.sign(last)
            if min(growth, abs(last)) > _SCATTERS * scatter:
                yield Slope(column.name, first, last)


def _line(times: Floats, values: Floats) -> tuple[float, float, float]:
    """By least squares: its value at the first and the last time, and the scatter about it."""
    share = (times - times[0]) / (times[-1] - times[0])
    rise, first = np.polyfit(share, values, 1)
    return float(first), float(first + rise), float(np.std(values - first - rise * share))


def _joined(spans: Sequence[Span]) -> list[Span]:
    """The same time, in spans that do not overlap."""
    joined: list[Span] = []
    for first, last in sorted(spans):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], last)
        else:
            joined.append((first, last))
    return joined
