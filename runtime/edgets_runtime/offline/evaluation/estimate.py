"""A continuous process's soft sensor against the laboratory, beside the last lab value that had come."""

from collections import defaultdict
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
from edgets_runtime.offline.evaluation.regress import ERRORS, errors_of
from edgets_runtime.offline.evaluation.trial import Gathered, Series, Trial
from edgets_runtime.offline.evaluation.views import alarm_spans, gap_of, signals
from edgets_runtime.pages.charts import Floats, Line, chart
from edgets_runtime.pages.estimates import estimate_chart
from edgets_runtime.tables.step import describe_duration
from edgets_runtime.tasks.estimate.laboratory import WILD
from edgets_runtime.tasks.estimate.runner import Estimate

_RESULTS = ("prediction", "lower", "upper", "last_lab")
_FIELDS = (*ERRORS, Field("width", "Width of the interval"), Field("labs", "Lab values judged", "count"))
_LAB = (
    STREAM,
    START._replace(title="Drawn"),
    Field("lab", "Lab value"),
    Field("prediction", "Estimate"),
    Field("lower", "Lower"),
    Field("upper", "Upper"),
    Field("last_lab", "Baseline"),
)


def evaluate(trial: Trial) -> Findings:
    runner: Estimate = trial.runner
    target, coverage = runner.target, runner.details.coverage
    if target.name not in trial.table.channels or not trial.timed:
        raise DataError(
            f"The data has no lab values in {target.name!r} with their times. Add the lab file to --data."
        )
    results, labs = _run(trial)
    rows = _judged(
        trial, [row for each in results for row in _matched(runner, each, results[each], labs[each])]
    )
    trial.notes.count("Lab values that are not judged", sum(map(len, labs.values())) - len(rows))
    if wild := sum(event.kind == WILD for event in trial.events()):
        trial.notes.add(
            f"Lab values that were set aside as wild: {wild:,}. They are judged all the same. "
            "Leave out those that are mistakes with --valid-range."
        )
    lab, predicted, lower, upper, last = (np.array([row[key] for row in rows]) for key in ("lab", *_RESULTS))
    own, baseline = (errors_of(lab, each) | {"labs": len(lab)} for each in (predicted, last))
    own |= {
        "coverage": ((lower <= lab) & (lab <= upper)).mean(),
        "nominal_coverage": coverage,
        "width": (upper - lower).mean(),
    }

    def view(stream: str, most: int) -> View:
        series = trial.series[stream]
        (times, *lines), drawn = results[series], labs[series]
        points = np.array([*drawn]), np.array([*drawn.values()])
        first = estimate_chart(target, coverage, times, np.array(lines), *points, gap_of(trial, series), most)
        alarms = [each for each in trial.events() if (each.stream, each.kind) == (stream, "limit")]
        starts = np.array([trial.time(each.start) for each in alarms])
        ends = np.array([trial.time(each.end) if each.end else times[-1] for each in alarms])
        return View(
            charts=[first, *signals(trial, series, most, runner.details.responses)],
            spans=alarm_spans(starts, ends, most),
        )

    order, delay = np.argsort(lab), describe_duration(runner.timing.delay)
    scatter = Line("estimate", predicted[order], "points"), Line("no error", lab[order], "limit")
    return Findings(
        baseline="last lab value",
        method=f"the newest lab value that had come, {delay} after its sample was drawn, and was not wild.",
        figures=figures(_FIELDS, own, baseline),
        tables=[ReportTable("labs", "Lab values", _LAB, rows)],
        streams=[series.name for series in results],
        view=view,
        charts=[
            chart(f"Estimate of {target.name}", lab[order], *scatter, x_title="Lab value", most=len(lab))
        ],
        verdict=[_verdict(own["mae"], baseline["mae"])],
    )


def _run(trial: Trial) -> tuple[dict[Series, Floats], dict[Series, dict[float, float]]]:
    """By stream: [times and `_RESULTS`, results], and the lab values that the runner took, by their times."""
    gathered = Gathered(trial, lambda results: results.numbers(_RESULTS))
    labs: defaultdict[Series, dict[float, float]] = defaultdict(dict)
    for replies in trial.run():
        gathered.add(replies)
        for each in (each for each in replies.results if not each.engine):
            for stream, time, value in zip(each.streams, each.times / 1e6, each.readings[:, 0], strict=True):
                labs[trial.series[stream]][float(time)] = float(value)
    return gathered.by_stream(), labs


def _matched(
    runner: Estimate, series: Series, results: Floats, labs: dict[float, float]
) -> list[dict[str, Any]]:
    """Each lab value with the result that is nearest to its drawing, once the baseline has a value too."""
    times, rows = results[0], []
    for drawn, value in labs.items():
        after = min(int(times.searchsorted(drawn)), len(times) - 1)
        nearest = min(max(after - 1, 0), after, key=lambda row: abs(times[row] - drawn))
        result = dict(zip(_RESULTS, results[1:, nearest].tolist(), strict=True))
        if abs(times[nearest] - drawn) < runner.timing.reach / 1e6 and not np.isnan(result["last_lab"]):
            rows.append({"stream": series.name, "start": drawn, "end": drawn, "lab": value, **result})
    return rows


def _judged(trial: Trial, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A model that learned from a lab value has used it before it came, so only later ones count."""
    if not rows:
        raise DataError(
            "No lab value has both an estimate and an earlier lab value to compare it with. Check that the "
            "lab values and the readings share their times (--timezone) and streams."
        )
    later = [row for row in rows if row["start"] > trial.runner.details.learned_until]
    if not later:
        trial.notes.add(
            "All lab values are from before the end of training. If the model learned from them, these "
            "figures flatter it. Evaluate on later data."
        )
    elif len(later) < len(rows):
        trial.notes.add("Only the lab values from after the end of training are judged.")
    return later or rows


def _verdict(own: float, baseline: float) -> str:
    if own >= baseline:
        return "The estimate is no nearer to the laboratory than the last lab value is."
    return f"The estimate's mean error is {1 - own / baseline:.0%} less than that of the last lab value."
