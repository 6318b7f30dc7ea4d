"""The reply to `GET /v1/history`."""

from datetime import datetime

import msgspec

from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.errors import NotFoundError
from edgets_runtime.store.history.reader import HistoryReader

DEFAULT_POINTS, MAX_POINTS = 1000, 10_000


class Series(msgspec.Struct):
    """One channel or result, with an entry for each point. That is null where no row had a number."""

    min: list[float | None]
    mean: list[float | None]
    max: list[float | None]


class StreamHistory(msgspec.Struct):
    """A stream's past. Each point sums up `rows` rows, from its entry in `times` to that in `ends`.

    Attributes:
        readings: By channel.
        expected: By engine and channel.
        residuals: By engine and channel, the reading less its expected value, over the rows that have both.
        results: By engine and key. `stopped` is 1 for a row in which the machine stood.
    """

    stream: str
    times: list[datetime]
    ends: list[datetime]
    rows: list[int]
    readings: dict[str, Series] = {}
    expected: dict[str, dict[str, Series]] = {}
    residuals: dict[str, dict[str, Series]] = {}
    results: dict[str, dict[str, Series]] = {}


def stream_history(history: HistoryReader, stream: str, start: int, end: int, points: int) -> StreamHistory:
    trend = history.trend(stream, start, end, points)
    if not len(trend.times) and stream not in history.streams():
        raise NotFoundError(f"There is no history of a stream {stream!r:.60}.")
    times, ends = ([*map(to_datetime, each.tolist())] for each in (trend.times, trend.ends))
    found = StreamHistory(stream, times, ends, trend.rows.tolist())
    for (kind, name, engine), statistics in trend.columns.items():
        series = Series(*(each.tolist() for each in statistics))  # JSON has null for NaN
        if kind == "reading":
            found.readings[name] = series
        elif engine and (kind, name) != ("status", "status"):
            by_engine = {"expected": found.expected, "residual": found.residuals}.get(kind, found.results)
            by_engine.setdefault(engine, {})[name] = series
    return found
