"""The charts of one stream, over a range of its history."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, Literal

import msgspec
import numpy as np

from edgets_runtime.alarms.events import Event
from edgets_runtime.console.estimates import lab_chart
from edgets_runtime.core.arrays import Flags
from edgets_runtime.engines.manifest import Channel, Manifest
from edgets_runtime.pages.charts import (
    Chart,
    Floats,
    Line,
    attention_chart,
    chart,
    inverse_velocity_chart,
    score_chart,
)
from edgets_runtime.samples.results import Result
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import Statistics, Trend

USUAL_CHANNELS, MAX_CHANNELS = 12, 48  # that are charted unasked, and at most

# By engine: its manifest, and the stream's state under it, if it still watches the stream.
Engines = Mapping[str, tuple[Manifest, dict[str, Any] | None]]


class Mark(msgspec.Struct):
    """A stretch of time to shade on the charts, in seconds since 1970. An `outage` has no rows."""

    kind: Literal["stopped", "outage"]
    start: float
    end: float


class Trends:
    """Turns a stream's history into charts. Only `live` ones, which end at its newest row, show forecasts."""

    def __init__(self, trend: Trend, engines: Engines, *, live: bool) -> None:
        self._trend, self._engines, self._live = trend, engines, live
        self._times = trend.times / 1e6
        self._summarised = bool((trend.rows > 1).any())
        self._channels = {
            channel.name: (channel, engine)
            for engine, (manifest, _) in sorted(engines.items(), key=lambda each: each[1][0].task == "detect")
            for channel in manifest.channels
            if channel.name not in manifest.roles.categorical
        }
        self._shown: set[str] = set()

    @property
    def channels(self) -> list[str]:
        return list(self._channels)

    def charts(
        self, events: Sequence[Event], wanted: Sequence[str], parts: Mapping[str, Sequence[str]]
    ) -> list[Chart]:
        """Results, the `wanted` channels, and then others with those of one part side by side.

        The others are those behind the open `events` and the first one, and then the furthest from expected.
        """
        charts = [each for name in self._engines for each in self._of_results(name)]
        if batch := next((event for event in events if "attention" in event.details), None):
            charts.append(attention_chart(batch.details, batch.start.timestamp()))
        blamed = [event.channels for event in events if event.end is None or event is events[0]]
        worst = sorted(self._channels, key=self._deviation, reverse=True)
        first = self._chartable(wanted)[:MAX_CHANNELS]
        ranked = self._chartable([*first, *chain.from_iterable(zip_longest(*blamed)), *worst])
        others = ranked[len(first) : USUAL_CHANNELS]
        part_of = {name: own for own in parts.values() for name in own}
        together = [each for name in others for each in others if each in part_of.get(name, [name])]
        return charts + [self._of_readings(*self._channels[name]) for name in dict.fromkeys(first + together)]

    def marks(self) -> list[Mark]:
        starts, ends, marks = self._times, self._trend.ends / 1e6, []
        gap = max((self._gap(engine) for engine in self._engines), default=np.inf)
        for before in np.flatnonzero(np.diff(starts) > gap):
            marks.append(Mark("outage", float(ends[before]), float(starts[before + 1])))
        for engine in self._engines:
            if share := self._column("status", "stopped", engine):
                own = self._rows_of(engine)
                edges = np.flatnonzero(np.diff(share.mean[own] > 0.5, prepend=False, append=False))
                until = np.append(starts[own], ends[-1])
                marks += [Mark("stopped", *span) for span in until[edges].reshape(-1, 2).tolist()]
        return marks

    def _chartable(self, names: Iterable[str]) -> list[str]:
        known = (name for name in dict.fromkeys(names) if name in self._channels and name not in self._shown)
        return [name for name in known if self._column("reading", name)]

    def _of_results(self, engine: str) -> Iterator[Chart]:
        manifest, _ = self._engines[engine]
        own, gap = self._rows_of(engine), self._gap(engine)
        times = self._times[own]
        kept = {
            column.name: Statistics(*(each[own] for each in statistics))
            for column, statistics in self._trend.columns.items()
            if (column.kind, column.engine) == ("result", engine)
        }
        if not kept or not len(times):
            return
        # Of many rows, the highest score and probability count: a mean would hide a short alarm.
        if manifest.task == "detect":
            yield score_chart(f"Score of {engine}", times, kept["score"].max, kept["threshold"].mean, gap=gap)
        elif manifest.task == "changepoint":
            lines = (
                Line("probability", kept["probability"].max),
                Line("threshold", kept["threshold"].mean, "limit"),
            )
            yield chart(f"Probability of a change, by {engine}", times, *lines, gap=gap, range=(0, 1))
        elif manifest.task == "estimate":
            yield lab_chart(self._trend, engine, manifest, own, gap=gap)
        elif manifest.task == "risk":
            channel, _ = self._channels[manifest.details["target"]]
            self._shown.add(channel.name)
            line = Line("displacement", kept["displacement"].mean)
            yield chart(channel.name, times, line, unit=channel.unit, gap=gap)
            line = Line("velocity", kept["velocity"].mean)
            yield chart("Velocity", times, line, unit=f"{channel.unit or 'units'} a day", gap=gap)
            result, time = self._newest(engine)
            yield inverse_velocity_chart(times, kept["inverse_velocity"].mean, channel.unit, result, time)
            if np.isfinite(kept["probability"].max).any():
                line = Line("probability", kept["probability"].max)
                yield chart("Probability of failure", times, line, gap=gap, range=(0, 1))

    def _of_readings(self, channel: Channel, engine: str) -> Chart:
        own, reading = self._rows_of(engine), self._trend.columns[Column("reading", channel.name)]
        times = self._times[own]
        lines = [Line("actual", reading.mean)]
        if self._summarised:
            lines += [Line("min to max", reading.min, "least"), Line("min to max", reading.max, "most")]
        if normal := self._normal(channel.name):
            expected, residual, band = normal
            # A period's readings include its stops, and its expected values do not. So the two lines are of
            # the rows that have both. Where an older summary does not say which, only the reading is drawn.
            actual = np.clip(expected + residual, reading.min, reading.max)
            lines[0] = Line("actual", np.where(np.isnan(actual), reading.mean, actual))
            expected = np.where(np.isnan(reading.mean), expected, actual - residual)
            edges = (
                Line("normal band", expected - band, "lower"),
                Line("normal band", expected + band, "upper"),
            )
            lines = [Line("expected", expected, "expected"), *edges, *lines]  # the readings are drawn on top
        placed = [(times, line._replace(values=line.values[own])) for line in lines]
        for name, (manifest, _) in self._engines.items():
            result, time = self._newest(name)
            if channel.name in (result.get("forecast") or ()):
                # A chart has room for one interval, and the normal band has it.
                forecast = _forecast(channel.name, manifest, result, time)
                placed += forecast[: 1 if normal else None]
                break
            predicted = self._column("result", "prediction", name)
            if predicted and list(manifest.details.get("targets", ())) == [channel.name]:
                placed.append((times, Line("prediction", predicted.mean[own], "model")))
        x = np.unique(np.concatenate([at for at, _ in placed]))
        spread = [line._replace(values=_placed(line.values, at, x)) for at, line in placed]
        return chart(channel.name, x, *spread, unit=channel.unit, gap=self._gap(engine, channel.hold))

    def _normal(self, name: str) -> tuple[Floats, Floats, float] | None:
        """A sensor's expected values, its residuals, and half its normal band. A condition has none."""
        engine = self._channels[name][1]
        expected, residual = (self._column(kind, name, engine) for kind in ("expected", "residual"))
        manifest = self._engines[engine][0]
        number, details = manifest.names.index(name), manifest.details
        if not (expected and residual) or "band" not in details or number in details["conditions"]:
            return None
        return expected.mean, residual.mean, details["band"][number]

    def _deviation(self, name: str) -> float:
        """The mean square distance from expected, in half bands. Rounding keeps quiet charts in place."""
        if not (normal := self._normal(name)):
            return -1
        _, residual, band = normal
        known = residual[np.isfinite(residual)] / (band or 1)
        return float(np.floor(4 * np.mean(known**2))) if len(known) else 0

    def _newest(self, engine: str) -> tuple[Result, float]:
        """The result that a live chart carries on into the future, and its time."""
        state = self._engines[engine][1]
        return (state["result"] or {}, state["time"].timestamp()) if state and self._live else ({}, 0)

    def _column(self, kind: Any, name: str, engine: str = "") -> Statistics | None:
        return self._trend.columns.get(Column(kind, name, engine))

    def _rows_of(self, engine: str) -> Flags:
        """The points with a row of this engine, or of one that has gone. A lab value is neither."""
        known = {name: self._column("status", "status", name) for name in (*self._engines, "")}
        taken = {name: ~np.isnan(status.mean) for name, status in known.items() if status}
        others = np.logical_or.reduce([np.zeros(len(self._times), bool), *taken.values()])
        return np.asarray(taken.get(engine, False) | ~others)

    def _gap(self, engine: str, hold: int = 0) -> float:
        """The seconds between points that break a line. A prism may be read far less often than the step."""
        manifest, times = self._engines[engine][0], self._times[self._rows_of(engine)]
        usual = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
        steps = max(manifest.max_gap, hold)
        return max(steps * manifest.step / 1e6, usual * (3 if self._summarised else steps))


def _forecast(name: str, manifest: Manifest, result: Result, origin: float) -> list[tuple[Floats, Line]]:
    lines = [Line("forecast", np.array(result["forecast"][name]), "model")]
    if "coverage" in result:
        title = f"{result['coverage']:.0%} interval"
        lines += [
            Line(title, np.array(result["lower"][name]), "lower"),
            Line(title, np.array(result["upper"][name]), "upper"),
        ]
    times = origin + np.arange(1, len(lines[0].values) + 1) * manifest.step / 1e6
    return [(times, line) for line in lines]


def _placed(values: Floats, times: Floats, x: Floats) -> Floats:
    placed = np.full(len(x), np.nan)
    placed[np.searchsorted(x, times)] = values
    return placed
