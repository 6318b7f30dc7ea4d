"""A detector against labelled faults, beside high and low limits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edgets_runtime.alarms.events import Event
from edgets_runtime.engines.summary import describe_neighbours
from edgets_runtime.offline.evaluation import metrics
from edgets_runtime.offline.evaluation.commissioning import TIME, Commissionings
from edgets_runtime.offline.evaluation.comparison import comparison_tables, comparisons
from edgets_runtime.offline.evaluation.expected import against_expected
from edgets_runtime.offline.evaluation.findings import (
    END,
    LABEL,
    START,
    STREAM,
    Field,
    Findings,
    ReportTable,
    Span,
    View,
    figures,
)
from edgets_runtime.offline.evaluation.metrics import median, ratio
from edgets_runtime.offline.evaluation.parts import failed_sensors
from edgets_runtime.offline.evaluation.sweep import run_at_thresholds
from edgets_runtime.offline.evaluation.track import COLUMNS, Alarms, Outcome, Track
from edgets_runtime.offline.evaluation.trial import Fault, Gathered, Trial
from edgets_runtime.offline.evaluation.verdict import detector_verdict
from edgets_runtime.offline.evaluation.views import CHANNELS, alarm_spans, gap_of, label_spans, signals
from edgets_runtime.pages.charts import Floats, score_chart
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.tables import names
from edgets_runtime.tasks.detect.sisters import UNLIKE

FACTORS = (0.5, 0.7, 0.85, 1, 1.2, 1.5, 2, 3, 5, 10)  # of the threshold in use

ALARMS = Field("alarms", "Alarms", "count")
DELAY = Field("median_delay", "Median delay", "duration")
FALSE_ALARMS = Field("false_alarms", "False alarms", "count")
DAILY = Field("false_alarms_per_day", "False alarms a day")
THRESHOLD = Field("threshold", "Threshold", "setting")
_RANKING = (Field("average_precision", "Average precision"), Field("vus_pr", "VUS-PR"))
_EVENTS = Field("events", "Labelled faults", "count")
_WATCHED = (
    Field("time_watched", "Time watched", "duration"),
    Field("unwatched", "Running time with no score", "share"),
    TIME,
)
_ALARMING = (
    _EVENTS,
    Field("events_warned", "Faults warned of", "count"),
    Field("warnings_by_chance", "Warnings by chance"),
    Field("median_warning", "Median warning", "duration"),
    Field("events_caught", "Faults caught", "count"),
    DELAY,
    ALARMS,
    Field("alarms_per_30_days", "Alarms in 30 days"),
    Field("time_in_alarm", "Time in alarm", "share"),
    FALSE_ALARMS,
    DAILY,
    Field("false_alarm_rate", "False-alarm rate", "share"),
    Field("rows_in_alarm", "Rows in alarm", "share"),
    Field("f1", "F1"),
)
_MONTH = 30 * 86_400


def evaluate(trial: Trial) -> Findings:
    ranges = _training_ranges(trial)
    excursion, sensors = _range_score(trial, ranges), failed_sensors(trial, [*ranges])

    def figures_of(batch: ResultBatch[Any]) -> list[ArrayLike]:
        found = batch.found
        judged = found.alarm | ~batch.doubted("unfamiliar")
        steps, readings = batch.steps[batch.scored], batch.readings[batch.scored]
        return [steps, found.score, found.threshold, found.alarm, excursion(readings), judged]

    def with_expected(batch: ResultBatch[Any]) -> list[ArrayLike]:
        return [*figures_of(batch), *(() if batch.expected is None else batch.expected.T)]

    factors = () if trial.brief else FACTORS
    in_use = trial.runner.threshold  # the others are rounded, so that what is shown is what was tried
    thresholds = [in_use if factor == 1 else float(f"{factor * in_use:.3g}") for factor in factors]
    served = in_use if trial.runner.rules.threshold_mode == "fixed" else None
    others = [each for each in thresholds if each != served]
    tracks, *runs = (
        _tracks(each, sensors) for each in run_at_thresholds(trial, with_expected, others, figures_of)
    )
    tried = [dict(zip(others, runs, strict=True)).get(each, tracks) for each in thresholds]
    limited = [each.baseline_alarms(ranges) for each in tracks]

    def view(stream: str, most: int) -> View:
        index = list(trial.series).index(stream)
        track = tracks[index]
        gap, blamed = gap_of(trial, track.series), _blamed(track)
        return View(
            charts=[
                score_chart("Score", track.times, track.scores, track.thresholds, gap=gap, most=most),
                *(
                    against_expected(trial, track, most, blamed)
                    if len(track.expected)
                    else signals(trial, track.series, most, blamed)
                ),
            ],
            spans=label_spans(track.series) + _spans(track, most // 4),
            trials=[_spans(each[index], most // 8) for each in tried],
        )

    engine = _rank(trial, tracks, lambda track: track.scores) | _judge(trial, tracks)
    baseline = _rank(trial, tracks, lambda track: track.excursions) | _judge(trial, tracks, limited)
    sweep = ReportTable(
        "thresholds",
        "What another threshold would change",
        [THRESHOLD, *(each for each in _ALARMING if each.key in engine and each is not _EVENTS)],
        [
            {"threshold": value, "in_use": value == served} | _judge(trial, own)
            for value, own in zip(thresholds, tried, strict=True)
        ],
        "Each is a whole run at a fixed threshold, as --rule threshold=VALUE sets it. "
        "One that is chosen here will look better on this data than on the next.",
    )
    if engine.get("events_warned"):
        trial.notes.add("F1 and the false-alarm rate go by labelled rows, so a warning counts against them.")
    faults, alarms = _faults_table(tracks, limited, sensors), _alarms_table(trial, tracks)
    new = Commissionings(trial, tracks)
    compared = comparisons(trial, tracks, {name: row["end"] for name, row in new.rows.items()})
    return Findings(
        verdict=[
            *detector_verdict(trial, tracks, engine, baseline, faults.rows, alarms.rows),
            *new.sentences(engine["time_watched"]),
        ],
        baseline="range limits",
        method="an alarm when any channel leaves the range that it had in training, with the same delays.",
        figures=figures((*_ALARMING, *_RANKING, *_WATCHED), engine | new.figures(), baseline),
        tables=[
            faults,
            sweep,
            alarms,
            *new.tables(),
            *comparison_tables(compared),
            *_neighbours_table(trial),
        ],
        comparisons=compared,
        streams=[
            each.series.name
            for each in sorted(tracks, key=lambda each: -len(each.series.faults) - len(each.events))
        ],
        view=view,
    )


def _tracks(run: Gathered, sensors: Mapping[Fault, frozenset[str]]) -> list[Track]:
    trial, results, nothing = run.trial, run.by_stream(), np.empty((COLUMNS, 0))
    events: dict[str, list[Event]] = {name: [] for name in trial.series}
    for event in filter(alarm_priority, trial.events()):
        if event.engine and event.kind != UNLIKE:  # which would never end, as nobody acknowledges it
            events[event.stream].append(event)
    return [
        Track(trial, series, results.get(series, nothing), events[name], sensors)
        for name, series in trial.series.items()
    ]


def _spans(track: Track, most: int) -> list[Span]:
    """The stretches in which any alarm was on."""
    firsts, lasts = metrics.runs(track.alarms.on)
    return alarm_spans(track.times[firsts], track.times[lasts], most)


def _blamed(track: Track) -> list[str]:
    """The channels behind the alarms: first those that warned of a fault, then by their time in alarm."""
    lengths: dict[str, float] = {}
    for channels, length in zip(track.alarms.channels, track.alarms.ends - track.alarms.starts, strict=True):
        for rank, name in enumerate(channels, 1):
            lengths[name] = lengths.get(name, 0) + (length + 1) / rank
    warnings = [track.events[each.alarm] for each in track.outcomes(track.alarms) if each.alarm is not None]
    first = [name for event in warnings for name in event.channels[:1]]
    return list(dict.fromkeys([*first, *sorted(lengths, key=lambda name: -lengths[name])]))


def _training_ranges(trial: Trial) -> dict[str, tuple[float, float]]:
    """Of the channels that may alarm, which the conditions may not."""
    details = trial.runner.details if trial.runner.expects else None
    unwatched = {*details.conditions, *details.unwatched} if details else set()
    channels = enumerate(trial.manifest.channels)
    return {each.name: (each.low, each.high) for number, each in channels if number not in unwatched}


def _range_score(trial: Trial, ranges: Mapping[str, tuple[float, float]]) -> Callable[[Floats], Floats]:
    """0 in the middle of each of these ranges, and 1 at its ends."""
    columns, (low, high) = [*map(trial.manifest.names.index, ranges)], np.array([*ranges.values()]).T
    middle = (low + high) / 2
    half = np.where(high > low, (high - low) / 2 * (1 + 1e-9), 1e-6 * np.maximum(np.abs(middle), 1e-6))
    return lambda values: np.fmax.reduce(np.abs(values[:, columns] - middle) / half, axis=1, initial=0)


def _rank(trial: Trial, tracks: Sequence[Track], scores_of: Callable[[Track], Floats]) -> dict[str, Any]:
    """Means over the streams that have both faulty and normal rows. If none has, all count as one."""
    if not trial.labelled:
        return {}
    pairs = [
        (track.series.faulty[~track.stopped], track.by_row(scores_of(track), -np.inf)[~track.stopped])
        for track in tracks
        if not track.stopped.all()
    ]
    pooled = np.concatenate([faulty for faulty, _ in pairs]), np.concatenate([scores for _, scores in pairs])
    mixed = [pair for pair in pairs if 0 < pair[0].mean() < 1] or [pooled] * int(0 < pooled[0].mean() < 1)
    if mixed:
        chance = np.mean([faulty.mean() for faulty, _ in mixed])
        trial.notes.add(f"A score by chance would have an average precision of {chance:.3g}.")
    buffer = round(trial.tolerance / trial.interval)
    return {
        "average_precision": ratio(sum(metrics.average_precision(*pair) for pair in mixed), len(mixed)),
        "vus_pr": ratio(sum(metrics.vus_pr(*pair, buffer) for pair in mixed), len(mixed)),
    }


def _judge(trial: Trial, tracks: Sequence[Track], alarms: Sequence[Alarms] | None = None) -> dict[str, Any]:
    """The figures of these `alarms`, or of the tracks' own.

    Rates are over the rows that were scored, so that no stop or outage makes them look better.
    """
    pairs = list(zip(tracks, alarms or [each.alarms for each in tracks], strict=True))
    by_track = [track.outcomes(each) for track, each in pairs]
    claimed = np.concatenate([track.by_row(each.on, 0) > 0 for track, each in pairs])
    scored = np.concatenate([track.scored for track in tracks])
    running = ~np.concatenate([track.stopped for track in tracks])
    false = np.concatenate(
        [track.are_false(each, own) for (track, each), own in zip(pairs, by_track, strict=True)]
    )
    watched = scored.sum() * trial.interval
    found = {
        "alarms": len(false),
        "rows_in_alarm": claimed.mean(),
        "time_in_alarm": ratio(claimed.sum(), scored.sum()),
        "time_watched": watched,
        "unwatched": 1 - scored.sum() / running.sum(),
    }
    if trial.timed:
        found["alarms_per_30_days"] = ratio(len(false) * _MONTH, watched)
    if not trial.labelled:
        return found
    faulty = np.concatenate([track.series.faulty for track in tracks]) & running
    outcomes = [outcome for own in by_track for outcome in own]
    caught = [each.delay for each in outcomes if each.delay is not None]
    warnings = [each.warning for each in outcomes if each.warning is not None]
    normal = ~faulty & scored
    return found | {
        "f1": metrics.f1(faulty, claimed) if faulty.any() else None,
        "false_alarm_rate": ratio((claimed & normal).sum(), normal.sum()),
        "events": len(outcomes),
        "events_caught": len(caught),
        "median_delay": median(caught),
        "events_warned": len(warnings),
        "warnings_by_chance": sum(each.chance for each in outcomes),
        "median_warning": median(warnings),
        **trial.false_alarms(false.sum(), normal.sum() * trial.interval),
    }


def _faults_table(
    tracks: Sequence[Track], limited: Sequence[Alarms], sensors: Mapping[Fault, frozenset[str]]
) -> ReportTable:
    rows = [
        {
            "stream": track.series.name,
            **fault._asdict(),
            **own._asdict(),
            "caught": own.delay is not None,
            "channels": None if own.alarm is None else track.events[own.alarm].channels,
            "remark": _remark(own, track, fault in sensors),
            "baseline_delay": other.delay,
            "baseline_warning": other.warning,
        }
        for track, alarms in zip(tracks, limited, strict=True)
        for fault, own, other in zip(
            track.series.faults, track.outcomes(track.alarms), track.outcomes(alarms), strict=True
        )
    ]
    fields = (
        Field("warning", "Warning", "duration"),
        CHANNELS._replace(title="Warned by"),
        Field("watched", "Watched", "text"),
        Field("caught", "Caught", "text"),
        Field("delay", "Delay", "duration"),
        Field("baseline_warning", "Baseline's warning", "duration"),
        Field("baseline_delay", "Baseline's delay", "duration"),
        Field("remark", "Remark", "text"),
    )
    return ReportTable("faults", "Labelled faults", (STREAM, LABEL, START, END, *fields), rows)


def _remark(outcome: Outcome, track: Track, part_is_known: bool) -> str | None:
    """Why the alarms may deserve less credit than they get, or seem to deserve more."""
    if outcome.after_its_end:
        return "The alarm began only after the label's end, and may be the repair's doing."
    if outcome.after_a_repair:
        return "The alarm began soon after the fault before, and may be that repair's doing."
    if outcome.alarm is not None:
        return None if part_is_known else "Its part is not known, so that alarm may be about something else."
    if outcome.unrelated is None or outcome.delay is not None:
        return None
    other = track.events[outcome.unrelated]
    return (
        f"An alarm on {other.subject or names.listed(other.channels)} does not count, being on another part."
    )


def _neighbours_table(trial: Trial) -> list[ReportTable]:
    neighbours = trial.runner.details.neighbours if trial.runner.expects else {}
    rows = [{"channel": name, "neighbours": describe_neighbours(each)} for name, each in neighbours.items()]
    fields = (Field("channel", "Sensor", "text"), Field("neighbours", "Rises and falls with", "text"))
    caption = "The strongest edges of the network's sensor graph in training, with their correlations."
    return [ReportTable("neighbours", "Sensor graph", fields, rows, caption)] if rows else []


def _alarms_table(trial: Trial, tracks: Sequence[Track]) -> ReportTable:
    rows = [
        {
            "stream": event.stream,
            "start": start,
            "end": end,
            "subject": event.subject,
            "priority": alarm_priority(event),
            "peak": event.peak,
            "channels": event.channels,
            "summary": event.details.get("summary"),
            "false": false,
        }
        for track in tracks
        for event, start, end, false in zip(
            track.events,
            track.alarms.starts,
            track.alarms.ends,
            track.are_false(track.alarms, track.outcomes(track.alarms)).tolist(),
            strict=True,
        )
    ]
    about = Field("subject", "Subject", "text"), Field("priority", "Priority", "text")
    verdict = [Field("false", "False", "text")] * trial.labelled
    summary = [Field("summary", "Read, and expected", "text")] * trial.runner.expects
    return ReportTable(
        "alarms",
        "Alarms",
        (STREAM, START, END, *about, Field("peak", "Peak score"), CHANNELS, *summary, *verdict),
        rows,
    )
