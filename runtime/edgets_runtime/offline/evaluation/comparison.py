"""Each sensor's difference from expected, on all the machines of a table together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from edgets_runtime.offline.evaluation.findings import STREAM, Field, ReportTable
from edgets_runtime.offline.evaluation.track import Track
from edgets_runtime.offline.evaluation.trial import Trial
from edgets_runtime.pages.comparison import MOST_MACHINES, Comparison, Differences, Sensor, compare

_PRINTED = 12  # sensors
_REPORTED = 2400  # lines, of about 1.5 kB each

_SENSOR, _UNIT = Field("channel", "Sensor", "text"), Field("unit", "Unit", "text")


def comparisons(
    trial: Trial, tracks: Sequence[Track], commissioned: Mapping[str, float | None]
) -> list[Comparison]:
    """One for each sensor that has expected values on two machines. Where they differ most comes first.

    `commissioned` has the time at which each new machine's commissioning ended, or None if it never did.
    """
    found = []
    tracks = [each for each in tracks if len(each.expected)]
    for number, channel in enumerate(trial.manifest.channels if len(tracks) > 1 else ()):
        if number in trial.runner.details.conditions or channel.name not in trial.table.channels:
            continue
        machines = [_differences(trial, each, number, commissioned) for each in tracks]
        sensor = Sensor(channel.name, channel.unit, trial.runner.details.band[number])
        found.append(compare(sensor, machines, trial.step, len(trial.series)))
    return sorted((each for each in found if len(_means(each)) > 1), key=_spread, reverse=True)


def for_a_report(found: Sequence[Comparison], streams: Sequence[str]) -> list[Comparison]:
    """The first sensors, on the first of `streams`, so that the file stays small."""
    shown = set(streams[:MOST_MACHINES])
    return [
        replace(each, machines=[machine for machine in each.machines if machine.stream in shown])
        for each in found[: _REPORTED // max(len(shown), 1)]
    ]


def comparison_tables(found: Sequence[Comparison]) -> list[ReportTable]:
    """The extremes of each sensor, for the terminal, and every machine's mean."""
    if not found:
        return []
    extremes = (
        _SENSOR,
        _UNIT,
        Field("lowest", "Lowest"),
        Field("lowest_stream", "On", "text"),
        Field("median", "Median"),
        Field("highest", "Highest"),
        Field("highest_stream", "On", "text"),
    )
    rows = [
        {"channel": each.channel, "unit": each.unit, "stream": stream, "difference": mean}
        for each in found
        for stream, mean in _means(each).items()
    ]
    return [
        ReportTable(
            "extremes",
            "Mean difference from expected, on the machines that differ most",
            extremes,
            [_extremes(each) for each in found[:_PRINTED]],
            printed=True,
        ),
        ReportTable(
            "differences",
            "Mean difference from expected",
            (_SENSOR, _UNIT, STREAM, Field("difference", "Difference")),
            rows,
        ),
    ]


def _differences(
    trial: Trial, track: Track, number: int, commissioned: Mapping[str, float | None]
) -> Differences:
    """A finished commissioning is left out, or a machine's harmless offset would rank it first."""
    name, times = track.series.name, track.series.times
    readings = trial.readings(track.series, trial.manifest.names[number])
    values, end = readings - track.by_row(track.expected[number], np.nan), commissioned.get(name, -np.inf)
    if end is None:
        return Differences(name, times, values, commissioning=True)
    return Differences(name, times[times > end], values[times > end])


def _means(comparison: Comparison) -> dict[str, float]:
    """Of each machine's periods, as the chart's list gives them, the highest first."""
    known = [each for each in comparison.machines if not np.isnan(each.values).all()]
    means = {each.stream: float(np.nanmean(each.values)) for each in known}
    return dict(sorted(means.items(), key=lambda each: -each[1]))


def _spread(comparison: Comparison) -> float:
    """From the lowest machine to the highest, in normal bands."""
    return float(np.ptp([*_means(comparison).values()])) / (comparison.band or 1)


def _extremes(comparison: Comparison) -> dict[str, Any]:
    streams, means = zip(*_means(comparison).items(), strict=True)
    return {
        "channel": comparison.channel,
        "unit": comparison.unit,
        "lowest": means[-1],
        "lowest_stream": streams[-1],
        "median": float(np.median(means)),
        "highest": means[0],
        "highest_stream": streams[0],
    }
