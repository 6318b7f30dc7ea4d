"""A forecaster against what came next, beside the last value."""

from typing import Any

import numpy as np

from edgets_runtime.core.errors import DataError
from edgets_runtime.offline.evaluation.findings import Field, Findings, ReportTable, View, figures
from edgets_runtime.offline.evaluation.trial import Series, Trial
from edgets_runtime.offline.evaluation.views import label_spans, signals
from edgets_runtime.pages.charts import Floats, Line, chart

_SHOWN = 12  # horizons, before the report is zoomed out

_COVERAGE = Field("coverage", "Within the interval", "share")
_FIELDS = (
    Field("scaled_mae", "MAE, in standard deviations"),
    Field("scaled_rmse", "RMSE, in standard deviations"),
    _COVERAGE,
    Field("nominal_coverage", "Meant to be within it", "share"),
)
_BY_CHANNEL = (
    Field("channel", "Channel", "text"),
    Field("mae", "MAE"),
    Field("baseline_mae", "Baseline's"),
    Field("rmse", "RMSE"),
    Field("baseline_rmse", "Baseline's"),
)


class _Sums:
    """Sums errors as they come, since all forecasts of a long file would not fit in memory.

    Attributes:
        count, inside: [horizon, channels]
        absolute, squared: [the engine and the baseline, horizon, channels]
        drawn: By stream, [forecast, lower and upper, rows, channels]: forecasts laid end to end.
    """

    def __init__(self, trial: Trial) -> None:
        manifest, self._trial = trial.manifest, trial
        self.horizon = manifest.horizon or 1
        self._ahead = np.arange(1, self.horizon + 1) * trial.step
        self._columns = [trial.table.channels.index(name) for name in manifest.names]
        self.count, self.inside = np.zeros((2, self.horizon, len(self._columns)))
        self.absolute, self.squared = np.zeros((2, 2, *self.count.shape))
        self.coverage: float | None = trial.runner.coverage
        self.drawn: dict[Series, Floats] = {}
        self._drawn_until: dict[Series, int] = {}

    def add(self, series: Series, time: float, last: Floats, parts: Floats) -> None:
        """Compare one forecast with what came.

        `last` is the window's newest row. `parts` is [forecast, lower and upper; horizon, channels].
        """
        due, slack = time + self._ahead, min(self._trial.step, self._trial.interval) / 2
        rows = np.searchsorted(series.times, due - slack).clip(max=len(series.times) - 1)
        came = np.abs(series.times[rows] - due) <= slack
        truth = np.where(came[:, None], self._trial.table.values[series.rows[rows]][:, self._columns], np.nan)

        known = ~np.isnan(truth)
        errors = np.where(known, [parts[0] - truth, last - truth], 0)
        self.count += known
        self.absolute += np.abs(errors)
        self.squared += np.square(errors)
        if self.coverage:
            self.inside += (parts[1] <= truth) & (truth <= parts[2])
        if came.any() and rows[came][0] > self._drawn_until.get(series, -1):
            if series not in self.drawn:
                self.drawn[series] = np.full((len(parts), len(series.times), len(self._columns)), np.nan)
            self.drawn[series][:, rows[came]] = parts[:, came]
            self._drawn_until[series] = rows[came][-1] + (self.horizon > 2)  # a row between two parts them


def evaluate(trial: Trial) -> Findings:
    sums, names = _Sums(trial), trial.manifest.names
    for results, series, times in trial.results():
        parts = np.stack([*trial.runner.parts(results.found).values()], axis=1)
        for forecast in zip(series, times, results.readings[results.scored], parts, strict=True):
            sums.add(*forecast)
    if not sums.count.any():
        raise DataError(
            f"No forecast has a reading to compare with. Give more than {trial.manifest.window} rows "
            "in a row, on the engine's own step."
        )
    count = np.where(sums.count.any(axis=0), sums.count.sum(axis=0), np.nan)
    absolute, squared = sums.absolute.sum(axis=1) / count, sums.squared.sum(axis=1) / count
    scale = np.array([_spread(trial.table.values[:, trial.table.channels.index(name)]) for name in names])
    varies = (scale > 0) & (count > 0)
    for name in np.array(names)[~varies].tolist():
        trial.notes.count("Channels that never change, left out of the scaled errors", 1, name)

    engine: dict[str, Any] = {}
    baseline: dict[str, Any] = {}
    for found, each, square in zip((engine, baseline), absolute, squared, strict=True):
        found["scaled_mae"] = (each[varies] / scale[varies]).mean() if varies.any() else None
        found["scaled_rmse"] = np.sqrt((square[varies] / scale[varies] ** 2).mean()) if varies.any() else None
    if sums.coverage:
        engine |= {"coverage": sums.inside.sum() / sums.count.sum(), "nominal_coverage": sums.coverage}
    columns = zip(names, *absolute, *np.sqrt(squared), sums.inside.sum(axis=0) / count, strict=True)
    fields = (*_BY_CHANNEL, _COVERAGE)
    rows = [
        {each.key: value for each, value in zip(fields, row, strict=True) if value == value}
        for row in columns
    ]

    def view(stream: str, most: int) -> View:
        series, title = trial.series[stream], f"{sums.coverage or 0:.0%} interval"
        blank = (Line("forecast", scale, "model"), Line(title, scale, "lower"), Line(title, scale, "upper"))
        beside = {
            name: [
                line._replace(values=part[:, index])
                for line, part in zip(blank, sums.drawn[series], strict=False)
            ]
            for index, name in enumerate(names)
        }
        start, end = series.times[-1] - max(_SHOWN * sums.horizon, 200) * trial.step, series.times[-1]
        zoom = (float(start), float(end)) if start > series.times[0] else None
        return View(charts=signals(trial, series, most, beside=beside), spans=label_spans(series), zoom=zoom)

    compared = sums.count[:, varies].sum(axis=1)
    own, last = (sums.absolute[:, :, varies] / scale[varies]).sum(axis=2) / np.where(
        compared, compared, np.nan
    )
    lines = Line(trial.engine.name, own, "model"), Line("last value", last, "baseline")
    steps = np.arange(1.0, sums.horizon + 1)
    return Findings(
        baseline="last value",
        method="each channel stays at its last reading.",
        figures=figures(_FIELDS, engine, baseline),
        tables=[
            ReportTable(
                "channels",
                "By channel, in its own units",
                fields if sums.coverage else _BY_CHANNEL,
                rows,
                printed=True,
            )
        ],
        streams=[series.name for series in sums.drawn],
        view=view,
        charts=[chart("MAE", steps, *lines, unit="in standard deviations", x_title="Steps ahead")]
        * (sums.horizon > 1),
    )


def _spread(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.std()) if len(known) and np.ptp(known) else 0.0
