"""A soft sensor against the laboratory, beside the last lab value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgets_runtime.core.errors import DataError
from edgets_runtime.offline.evaluation.findings import (
    START,
    STREAM,
    Field,
    Findings,
    ReportTable,
    View,
    figures,
)
from edgets_runtime.offline.evaluation.metrics import ratio, root_mean_square
from edgets_runtime.offline.evaluation.trial import Series, Trial
from edgets_runtime.offline.evaluation.views import signals
from edgets_runtime.pages.charts import Chart, Floats, Line, attention_chart, chart
from edgets_runtime.tables import names
from edgets_runtime.tasks.regress.runner import KIND

_PARTS = 50  # of a batch, over which attention is averaged

ERRORS = (
    Field("rmse", "RMSE"),
    Field("mae", "MAE"),
    Field("r2", "R²"),
    Field("coverage", "Within the interval", "share"),
    Field("nominal_coverage", "Meant to be within it", "share"),
)
_FIELDS = (*ERRORS, Field("batches", "Batches judged", "count"))
_BATCH = (
    STREAM._replace(title="Batch"),
    START,
    Field("lab", "Lab value"),
    Field("prediction", "Prediction"),
    Field("lower", "Lower"),
    Field("upper", "Upper"),
    Field("baseline", "Baseline"),
    Field("quality", "Doubts", "text"),
)


def evaluate(trial: Trial) -> Findings:
    wanted = trial.table.roles.target or ""
    target = next((name for name in trial.table.channels if names.key(name) == names.key(wanted)), None)
    if target is None:
        raise DataError(
            f"The data has no lab values in {wanted!r}. Add the lab file to --data, "
            "or name the column with --target."
        )
    for _ in trial.run():
        pass
    rows = _batches(trial, target)
    judged = [row for row in rows if row["lab"] is not None]
    trial.notes.count("Batches with no prediction", len(trial.series) - len({row["stream"] for row in rows}))
    trial.notes.count("Batches with no lab value", len(rows) - len(judged))
    if not judged:
        raise DataError(f"No batch has both a prediction and a value of {target!r}. Check --stream-column.")
    lab, predicted, lower, upper, last = (
        np.array([row[key] for row in judged], np.float64)
        for key in ("lab", "prediction", "lower", "upper", "baseline")
    )
    coverage = {
        "coverage": ((lower <= lab) & (lab <= upper)).mean(),
        "nominal_coverage": judged[0]["coverage"],
    }
    by_name = {row["stream"]: row for row in rows}

    def view(stream: str, most: int) -> View:
        row = by_name[stream]
        stride = row["step_seconds"] / (1 if trial.timed else trial.manifest.step / 1e6)
        attention = attention_chart(row | {"step_seconds": stride}, row["start"])
        return View(charts=[attention, *signals(trial, trial.series[stream], most)])

    order, title = np.argsort(lab), f"{judged[0]['coverage']:.0%} interval"
    ideal, points = Line("no error", lab[order], "limit"), Line("prediction", predicted[order], "points")
    lines = (
        Line("lab value", lab, "points"),
        Line("prediction", predicted, "model"),
        Line(title, lower, "lower"),
        Line(title, upper, "upper"),
    )
    return Findings(
        baseline="last lab value",
        method="the lab value of the last batch with the same categories, or else of the last batch. "
        "The first has none.",
        figures=figures(_FIELDS, _judge(lab, predicted) | coverage, _judge(lab[1:], last[1:])),
        tables=[ReportTable("batches", "Batches", _BATCH, rows)],
        streams=[judged[index]["stream"] for index in np.argsort(-np.abs(predicted - lab))],
        view=view,
        charts=[
            chart(f"Prediction of {target}", lab[order], points, ideal, x_title="Lab value", most=len(lab)),
            chart(target, np.arange(1.0, len(lab) + 1), *lines, x_title="Batches, in order"),
            _mean_attention([row["attention"] for row in rows]),
        ],
    )


def _mean_attention(batches: Sequence[Sequence[float]]) -> Chart:
    """The FusFormer paper's figure 13. Batches differ in length, so each is first cut into equal parts."""
    edges = np.linspace(0, 1, _PARTS + 1)
    weights = _PARTS * np.diff(
        [np.interp(edges, np.linspace(0, 1, len(each) + 1), np.cumsum([0, *each])) for each in batches]
    )  # [batches, parts], 1 where attention is even
    lower, upper = np.quantile(weights, [0.1, 0.9], axis=0)
    return chart(
        f"Mean attention of {len(batches):,} batches",
        50 * (edges[:-1] + edges[1:]),
        Line("mean", weights.mean(axis=0)),
        Line("even", np.ones(_PARTS), "limit"),
        Line("80% of batches", lower, "lower"),
        Line("80% of batches", upper, "upper"),
        x_title="How far through the batch, %",
    )


def _batches(trial: Trial, target: str) -> list[dict[str, Any]]:
    """Oldest first. The baseline of each is known before its own lab value is."""
    last: dict[tuple[str, ...], float] = {}
    rows, newest = [], None
    for event in (event for event in trial.events() if event.kind == KIND):
        series = trial.series[event.stream]
        lab, kind = _lab_value(series, trial.readings(series, target)), _categories(trial, series)
        baseline = last.get(kind, newest)
        if lab is not None:
            last[kind] = newest = lab
        times = {"start": trial.time(event.start), "end": trial.time(event.end or event.start)}
        doubts = tuple(event.details.get("quality", ()))
        rows.append(
            event.details
            | times
            | {"stream": event.stream, "lab": lab, "baseline": baseline, "quality": doubts}
        )
    return rows


def _lab_value(series: Series, readings: Floats) -> float | None:
    values = np.unique(readings[~np.isnan(readings)])
    if len(values) > 1:
        raise DataError(
            f"The batch {series.name!r} has {len(values)} lab values, not one. Check --stream-column."
        )
    return float(values[0]) if len(values) else None


def _categories(trial: Trial, series: Series) -> tuple[str, ...]:
    table = trial.table
    columns = (table.text[name][series.rows] for name in table.roles.categorical if name in table.text)
    return tuple("".join(cells[cells != ""][-1:]).casefold() for cells in columns)


def _judge(lab: Floats, predicted: Floats) -> dict[str, Any]:
    return errors_of(lab, predicted) | {"batches": len(lab)}


def errors_of(lab: Floats, predicted: Floats) -> dict[str, Any]:
    errors = predicted - lab
    unexplained = ratio(np.square(errors).mean(), lab.var()) if len(lab) else None
    return {
        "rmse": root_mean_square(errors),
        "mae": ratio(np.abs(errors).sum(), len(errors)),
        "r2": None if unexplained is None else 1 - unexplained,
    }
