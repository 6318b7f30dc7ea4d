"""The `forecast` task: the next rows of every channel, in the data's own units, with intervals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import EventLog
from edgets_runtime.alarms.rules import Rules
from edgets_runtime.core.arrays import Array, Indices
from edgets_runtime.core.cycles import phases
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays, Tensor
from edgets_runtime.samples.results import Result, ResultBatch
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.windowed import Scored, WindowRunner, in_row_order


class Intervals(msgspec.Struct, frozen=True):
    """A share `coverage` of held-out errors lay within `half_widths`, [horizon, channels]."""

    coverage: float
    half_widths: Tensor


class Details(msgspec.Struct, frozen=True, kw_only=True):
    """What a forecaster stores in its manifest.

    `calendar`: whether the engine has that input, which takes the phases of the last row's time.
    """

    intervals: Intervals | None = None
    calendar: bool = False


class Forecasts(NamedTuple):
    """A forecaster's results. `forecast` is [results, horizon, channels]."""

    forecast: Array


class Forecast(WindowRunner[Forecasts]):
    def __init__(self, engine: Engine, rules: Rules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        details = msgspec.convert(self.manifest.details, Details)
        intervals, self._takes_calendar = details.intervals, details.calendar
        self._bounds = {}
        self.coverage = intervals.coverage if intervals else None
        if intervals is not None:
            self._bounds = {"lower": -intervals.half_widths.array(), "upper": intervals.half_widths.array()}

    @property
    def columns(self) -> Sequence[str]:
        names = self.manifest.names
        bounds = (f"{name}_{bound}" for bound in self._bounds for name in names)
        return ("step", "forecast_time", *names, *bounds)

    def outputs_for(self, windows: Iterator[tuple[Indices, Array]], rows: Rows) -> Arrays:
        if not self._takes_calendar:
            return super().outputs_for(windows, rows)
        calendar, run = phases(rows.times / 1e6).astype(np.float32), self.engine.run_narrowed
        return in_row_order([(part, run(batch, calendar=calendar[part])) for part, batch in windows])

    def judge(self, scored: Scored, changes: Changes) -> Forecasts:
        return Forecasts(scored.outputs["forecast"])

    def parts(self, fields: Forecasts) -> dict[str, Array]:
        """The forecast, and its bounds if there are any."""
        bounds = {bound: fields.forecast + shift for bound, shift in self._bounds.items()}
        return {"forecast": fields.forecast} | bounds

    def as_dicts(self, fields: Forecasts) -> list[Result]:
        results: list[Result] = [{"coverage": self.coverage} if self._bounds else {} for _ in fields.forecast]
        for key, part in self.parts(fields).items():
            for result, by_channel in zip(results, part.transpose(0, 2, 1).tolist(), strict=True):
                result[key] = dict(zip(self.channels.names, by_channel, strict=True))
        return results

    def table(self, results: ResultBatch[Forecasts], timed: bool) -> Iterator[Array]:
        shape = results.found.forecast.shape[:2]
        steps = np.arange(1, shape[1] + 1)
        yield np.broadcast_to(steps, shape)
        times = (results.times[results.scored, None] + steps * self.manifest.step).astype("datetime64[us]")
        yield np.full_like(times, "NaT") if timed and self.manifest.step_seconds is None else times
        for part in self.parts(results.found).values():
            yield from part.transpose(2, 0, 1)


RUNNER = Forecast
