"""A change-point engine against labelled changes, beside CUSUM and the last value."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from edgets_runtime.offline.evaluation.detect import ALARMS, DAILY, DELAY, FALSE_ALARMS, THRESHOLD
from edgets_runtime.offline.evaluation.findings import (
    START,
    STREAM,
    Field,
    Findings,
    ReportTable,
    View,
    figures,
)
from edgets_runtime.offline.evaluation.metrics import median, ratio, root_mean_square
from edgets_runtime.offline.evaluation.trial import Series, Trial
from edgets_runtime.offline.evaluation.views import CHANNELS, alarm_spans, gap_of, label_spans, signals
from edgets_runtime.pages.charts import Floats, Line, chart
from edgets_runtime.tasks.changepoint.alarm import KIND, estimate_events

THRESHOLDS = (0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
_SLACK, _LIMIT = 1.0, 8.0  # of CUSUM, in standard deviations
_LEAST_MEMORY = 30  # readings

_CHANGES = Field("changes", "Labelled changes", "count")
_FIELDS = (
    Field("f1", "F1"),
    Field("precision", "Precision"),
    Field("recall", "Recall"),
    _CHANGES,
    Field("changes_caught", "Changes caught", "count"),
    DELAY,
    ALARMS,
    FALSE_ALARMS,
    DAILY,
)
_RMSE = Field("rmse", "RMSE of the prediction")


def evaluate(trial: Trial) -> Findings:
    targets: tuple[str, ...] = trial.runner.targets

    results = trial.gather(lambda batch: (batch.found.probability, *batch.found.predictions.T))
    events = [event for event in trial.events() if event.kind == KIND]
    own: dict[Series, list[float]] = {series: [] for series in trial.series.values()}
    for event in events:
        own[trial.series[event.stream]].append(trial.time(event.details["detected"]))
    watched = sum(len(each[0]) for each in results.values()) * max(trial.step, trial.interval)
    engine = _judge(trial, own, watched)
    baseline = _judge(trial, {series: _cusum_alarms(trial, series) for series in own}, watched)

    predictions = {series: _by_row(series, each[0], each[2:]) for series, each in results.items()}
    errors = [_errors(trial, predictions, index, name) for index, name in enumerate(targets)]
    if len(targets) == 1:
        engine["rmse"], baseline["rmse"] = errors[0]["rmse"], errors[0]["baseline_rmse"]

    tried = {
        value: {series: each[0][estimate_events(each[1], value)].tolist() for series, each in results.items()}
        for value in THRESHOLDS
    }
    tried = dict(sorted((tried | {trial.runner.threshold: own}).items()))

    def view(stream: str, most: int) -> View:
        series = trial.series[stream]
        times, probability = results[series][:2]
        limit = Line("threshold", np.full(len(times), trial.runner.threshold), "limit")
        beside = {
            name: [Line("prediction", row, "model")]
            for name, row in zip(targets, predictions[series], strict=True)
        }
        marks = [np.array(each.get(series, [])) for each in (own, *tried.values())]
        spans = [alarm_spans(each, each + trial.step, most // 8) for each in marks]
        options: dict[str, Any] = {"gap": gap_of(trial, series), "most": most, "range": (0, 1)}
        return View(
            charts=[
                chart("Probability of a change", times, Line("probability", probability), limit, **options),
                *signals(trial, series, most, targets, beside),
            ],
            spans=label_spans(series) + spans[0],
            trials=spans[1:],
        )

    sweep = ReportTable(
        "thresholds",
        "What another threshold would change",
        [THRESHOLD, *(each for each in _FIELDS if each.key in engine and each is not _CHANGES)],
        [
            {"threshold": value, "in_use": each is own} | _judge(trial, each, watched)
            for value, each in tried.items()
        ],
        "All but the threshold in use are estimates, from the probability alone. "
        "Run with --rule change_threshold=VALUE for the exact figures.",
    )
    rows = [
        {
            "stream": each.stream,
            "start": trial.time(each.start),
            "detected": trial.time(each.details["detected"]),
            "peak": each.peak,
            "channels": each.channels,
        }
        for each in events
    ]
    fields = (STREAM, START, Field("detected", "Detected", "time"), Field("peak", "Probability"), CHANNELS)
    by_channel = (
        Field("channel", "Channel", "text"),
        Field("rmse", "RMSE"),
        Field("baseline_rmse", "Last value's RMSE"),
    )
    counts = Counter(event.stream for event in events)
    return Findings(
        baseline="CUSUM, last value",
        method="a two-sided CUSUM against the mean of the readings before; for RMSE, the last reading.",
        figures=figures((*_FIELDS, _RMSE), engine, baseline),
        tables=[
            sweep,
            ReportTable("channels", "Predictions", by_channel, errors, printed=len(targets) > 1),
            ReportTable("alarms", "Changes found", fields, rows),
        ],
        streams=[
            each.name for each in sorted(results, key=lambda each: -len(each.faults) - counts[each.name])
        ],
        view=view,
    )


def labelled_changes(series: Series, tolerance: float) -> list[float]:
    """Each fault's start, and the return from one that outlasts the tolerance, unless the data ends there."""
    changes = [fault.start for fault in series.faults if fault.start > series.times[0]]
    for fault in series.faults:
        if fault.end - fault.start > tolerance and fault.end < series.times[-1]:
            changes.append(series.times[np.searchsorted(series.times, fault.end, side="right")])
    return sorted(set(changes))


def _judge(trial: Trial, alarms: Mapping[Series, list[float]], watched: float) -> dict[str, Any]:
    """An alarm belongs to the oldest change within the tolerance before it that has none yet."""
    count, changes, delays = sum(map(len, alarms.values())), 0, []
    if not trial.labelled:
        return {"alarms": count}
    for series in trial.series.values():
        waiting = iter(sorted(alarms.get(series, [])))
        alarm = next(waiting, np.inf)
        for change in labelled_changes(series, trial.tolerance):
            changes += 1
            while alarm < change:
                alarm = next(waiting, np.inf)
            if alarm <= change + trial.tolerance:
                delays.append(alarm - change)
                alarm = next(waiting, np.inf)
    return {
        "f1": ratio(2 * len(delays), count + changes) if changes else None,
        "precision": ratio(len(delays), count),
        "recall": ratio(len(delays), changes),
        "changes": changes,
        "changes_caught": len(delays),
        "median_delay": median(delays),
        "alarms": count,
        **trial.false_alarms(count - len(delays), watched),
    }


def _cusum_alarms(trial: Trial, series: Series) -> list[float]:
    """The times of the baseline's alarms.

    Alarms on several targets within the tolerance are one, as the engine's are.
    """
    times = []
    for name in trial.runner.targets:
        values = trial.readings(series, name)
        read = ~np.isnan(values)
        times += series.times[read][cusum(values[read], max(trial.manifest.window, _LEAST_MEMORY))].tolist()
    alarms: list[float] = []
    for time in sorted(times):
        if not alarms or time - alarms[-1] > trial.tolerance:
            alarms.append(time)
    return alarms


def cusum(values: Floats, memory: int) -> list[int]:
    """The indices of the alarms. It learns from the `memory` values before a rise, and anew after each."""
    alarms, rise, fall, ready, mean, spread = [], 0.0, 0.0, memory, 0.0, 1.0
    for index in range(memory, len(values)):
        if index < ready:
            continue
        if not (rise or fall):
            past = values[index - memory : index]
            mean, spread = past.mean(), max(past.std(), 1e-12)
        deviation = (values[index] - mean) / spread
        rise, fall = max(0, rise + deviation - _SLACK), max(0, fall - deviation - _SLACK)
        if max(rise, fall) > _LIMIT:
            alarms.append(index)
            rise, fall, ready = 0, 0, index + memory
    return alarms


def _by_row(series: Series, times: Floats, values: Floats) -> Floats:
    placed = np.full((len(values), len(series.times)), np.nan)
    placed[:, np.searchsorted(series.times, times).clip(max=len(series.times) - 1)] = values
    return placed


def _errors(trial: Trial, predictions: Mapping[Series, Floats], index: int, name: str) -> dict[str, Any]:
    pairs = []
    for series, predicted in predictions.items():
        values = trial.readings(series, name)
        read = ~np.isnan(values)
        pairs.append(np.array([(predicted[index] - values)[read][1:], np.diff(values[read])]))
    errors = np.concatenate(pairs, axis=1)
    own, last = errors[:, ~np.isnan(errors[0])]
    return {"channel": name, "rmse": root_mean_square(own), "baseline_rmse": root_mean_square(last)}
