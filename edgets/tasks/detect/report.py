"""What `train` tells of a new detector: what it can see, where it is unfit, and which channels it relates."""

import logging
import re
import shlex
from collections.abc import Sequence

import numpy as np

from edgets.training.job import WILD
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Floats
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.clock import parse_time
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.step import describe_duration
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.rules import DetectRules, Tolerances

log = logging.getLogger(__name__)

_NEIGHBOURS, _LEAST_CORRELATION = 3, 0.2
# What makes a history fit to learn from.
_LEAST_SECONDS, _ROWS_A_CHANNEL, _MOST_IN_ALARM = (7 * 86_400, 30, 0.05)
# The most conditions to propose, and the share of the others' variance that each must explain.
_PROPOSED, _EXPLAINS = (4, 0.1)
_CONDITION = re.compile(
    r"load|speed|rpm|power|pwr|wind(?!ing)|amb|\bair\b|outdoor|set.?point|feed|flow", re.IGNORECASE
)


def strongest_neighbours(graph: Floats, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """Each sensor's strongest neighbours, from the correlations between channels, [channels, channels]."""
    found = {}
    for name, row in zip(names, graph * (1 - np.eye(len(names))), strict=True):
        strongest = [other for other in np.argsort(-row)[:_NEIGHBOURS] if row[other] >= _LEAST_CORRELATION]
        found[name] = {names[other]: round(row.item(other), 2) for other in strongest}
    return found


def report_fitness(
    manifest: Manifest, details: Details, alarms: Sequence[Event], rows: int, readings: Floats
) -> None:
    """Tell what the detector can see, and warn where it is unfit. `alarms` are those of its own history."""
    _report_tolerances(manifest, details)
    for part in details.parts:
        if part.named or not any({*part.channels} < {*other.channels} for other in details.parts):
            log.info(
                "A part: %s",
                ", ".join(manifest.names[each] for each in part.channels) + f" ({part.name})" * part.named,
            )
    seconds, count = (
        rows * (manifest.step_seconds or np.inf),
        len(manifest.channels) - len(details.conditions),
    )
    if seconds < _LEAST_SECONDS:
        log.warning(
            "This model is fit only for large faults. Its history of %s has not shown how far the machine "
            "moves in a week, so it trusts little of what it has learned.",
            describe_duration(rows * manifest.step, decimals=1),
        )
    if rows < _ROWS_A_CHANNEL * count and not details.unwatched:
        log.warning(
            "This model may be unfit: %d rows are few for the relations of %d channels. Train on a longer "
            "history, or name the channels that matter with --watch.",
            *(rows, count),
        )
    for event in alarms:
        start, end = (parse_time(each) / manifest.step if each else rows for each in (event.start, event.end))
        if end - start > _MOST_IN_ALARM * rows:
            log.warning(
                "This model may be unfit: %s would have been in alarm for %.0f%% of its own history. If "
                "that was a fault, leave it out with --labels. If the machine changed, train on the rows "
                "since.",
                *(event.subject, 100 * (end - start) / rows),
            )
    if not details.conditions and (likely := likely_conditions(readings, manifest.names)):
        log.info(
            "No condition is named. If any of these is a load, a speed, the weather or a set point, name "
            "it, so that it explains the others and is never blamed: %s",
            " ".join(f"--condition {shlex.quote(name)}" for name in likely),
        )


def likely_conditions(readings: Floats, names: Sequence[str]) -> list[str]:
    """The channels that in turn explain most of the others' variance.

    A condition's usual name counts double.
    """
    moments, found = np.atleast_2d(np.cov(readings.clip(-WILD, WILD), rowvar=False)), list[str]()
    favour = np.array([1 + bool(_CONDITION.search(name)) for name in names])
    for _ in range(min(_PROPOSED, len(names) - 1)):
        variances = moments.diagonal()
        gains = (
            (np.square(moments).sum(axis=0) - variances**2) / (variances + 0.05) / (len(names) - 1) * favour
        )
        if gains[best := gains.argmax()] < _EXPLAINS:
            break
        found.append(names[best])
        moments = moments - np.outer(moments[best], moments[best]) / variances[best]
    return found


def _report_tolerances(manifest: Manifest, details: Details) -> None:
    span = details.spans[-1]
    lasting = (
        describe_duration(span * manifest.step, decimals=1) if manifest.step_seconds else f"{span:.0f} rows"
    )
    log.info("The smallest lasting change that raises an alarm, once it has lasted for %s or so:", lasting)
    least = Tolerances.of(DetectRules(), ChannelIndex(manifest.names), details).least[0]
    width = max(map(len, manifest.names))
    for channel, tolerance in zip(
        manifest.channels, np.maximum(least, np.minimum(details.limits[-1], details.sensitivity)), strict=True
    ):
        if np.isfinite(tolerance):
            unit, extent = f" {channel.unit}" if channel.unit else "", channel.high - channel.low
            log.info("  %s  %.3g%s", channel.name.ljust(width), tolerance, unit)
            if 0 < extent < tolerance:
                log.warning(
                    "%s must change by %.3g%s to raise an alarm, more than its whole range of %.3g%s. "
                    "Train on a longer history, name what drives it with --condition, or set its tolerance.",
                    *(channel.name, tolerance, unit, extent, unit),
                )
