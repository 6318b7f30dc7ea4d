"""The probability over which a change is announced."""

import dataclasses
import logging

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgets.tasks.changepoint.data import ObservedSeries
from edgets.training.budget import Budget, lowest_within
from edgets_runtime.core.arrays import Flags, Floats
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tasks.changepoint.alarm import estimate_events
from edgets_runtime.tasks.changepoint.observing import CONFIRMING_ROWS

log = logging.getLogger(__name__)

_LEAST, _MOST = 0.7, 0.99
_MARGIN = 2.0  # on the odds, since the classifier learned that most of the history holds no change


def without_known_causes(
    chances: Floats, series: ObservedSeries, manifest: Manifest, targets: list[int], reach: int
) -> Floats:
    """Blank `chances`, [rows, targets], after a labelled change, and after an outage as in service."""
    out = ~_lately(series.observed, manifest.max_gap + 1) & ~np.array(
        [each.sparse for each in manifest.channels]
    )
    passed_over = _lately(series.labelled, 2 * reach) | (_lately(out, reach) & ~out).any(axis=1)
    return np.where(passed_over[:, None] | _lately(out[:, targets], manifest.window), np.nan, chances)


def choose_threshold(chances: Floats, held_out: Flags, budget: Budget, reach: int) -> float:
    """Set the threshold from the alarm budget, or from the false-alarm rate.

    `chances` are the history's probabilities, [rows, targets], with NaN where a target is not judged.
    """
    highest = np.fmax.reduce(chances, axis=1)

    def events(threshold: float) -> int:
        return len(estimate_events(highest, threshold))

    if budget.rate is not None:
        threshold = _by_rate(chances, held_out, budget.rate, reach)
        # A short history is not held to a count of events too: a few unlabelled changes would blind it.
        budget = dataclasses.replace(budget, allowed=None)
    else:
        assert budget.allowed is not None
        least, most = (each / (1 - each) / _MARGIN for each in (_LEAST, _MOST))
        odds = _MARGIN * lowest_within(budget.allowed, lambda odds: events(odds / (1 + odds)), least, most)
        threshold = round(odds / (1 + odds), 4)
        if threshold == _MOST:
            log.warning(
                "The alarm budget asks for the highest threshold, which finds only large changes. If the "
                "history holds real changes, mark them in a --label-column, or raise alarms_per_month."
            )
    budget.report(threshold, events(threshold))
    return threshold


def _by_rate(chances: Floats, held_out: Flags, rate: float, reach: int) -> float:
    """Set on the least of each few held-out probabilities in a row, since that is what raises an alarm.

    The rate is for a target, not for all together, or each further channel would dull the others. One
    change's rows are allowed besides, or a single unlabelled one would set a short record's threshold.
    """
    confirmed = sliding_window_view(chances, CONFIRMING_ROWS, axis=0).min(axis=2)[
        held_out[CONFIRMING_ROWS - 1 :]
    ]
    confirmed = confirmed[~np.isnan(confirmed)]
    if not len(confirmed):
        return _LEAST
    rate = min(0.5, rate + reach / len(confirmed))
    threshold = float(np.quantile(confirmed, 1 - rate).clip(_LEAST, _MOST))
    if np.mean(confirmed > threshold) > 2 * rate:
        log.warning(
            "The held-out rows seem to hold changes. If you know when, mark them in a --label-column."
        )
    return threshold


def _lately(marks: Flags, rows: int) -> Flags:
    """Whether any of the last `rows` rows is marked.

    >>> _lately(np.array([0, 1, 0, 0]) > 0, 2).tolist()
    [False, True, True, False]
    """
    counts = marks.cumsum(axis=0)
    counts[rows:] = counts[rows:] - counts[:-rows]
    return counts > 0
