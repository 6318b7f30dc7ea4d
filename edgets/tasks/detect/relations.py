"""Learn how the channels' residuals vary together, which is what the runtime tells a faulty sensor by."""

import numpy as np
from msgspec.structs import replace

from edgets_runtime.core.arrays import Flags, Floats
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.engines.manifest import Tensor
from edgets_runtime.tasks.detect.details import SHORT_SPAN, SLACK, Details
from edgets_runtime.tasks.detect.relations import Relations

_LONGEST_SPAN = 36 * 3600  # seconds
_SPANS_IN_HISTORY = 40  # the fewest, since the limits are learned from how the averages varied
_ROWS_AT_ONCE = 4096
_CLIP = 4.0  # standard deviations, so that a fault left in the history does not become a relation


def with_relations(
    details: Details, residuals: Floats, readings: Floats, computed: Flags, step: float | None
) -> Details:
    """Add the `spans` and the `covariances`. `residuals` and `readings` are scaled: [rows, channels].

    A `computed` channel is related to no other, since its sources would explain each of its faults away.
    """
    rows, count = residuals.shape
    spans = SHORT_SPAN, max(min(_LONGEST_SPAN / (step or 1), rows / _SPANS_IN_HISTORY), 2 * SHORT_SPAN)
    residuals, own = residuals.clip(-_CLIP, _CLIP), list(details.conditions)
    # A dead condition is filled in, and its error then moves the residuals as the condition moves the
    # baselines.
    errors = np.zeros((len(own), count))
    if own:
        errors = np.linalg.lstsq(readings[:, own], (readings - residuals).clip(-_CLIP, _CLIP), rcond=1e-3)[0]
        errors[:, own] = np.eye(len(own))
    related, watched = np.outer(~computed, ~computed) | np.eye(count, dtype=bool), ~np.isin(range(count), own)

    def covariance(span: float) -> Tensor:
        moments, newest = np.zeros((count, count)), np.zeros((1, count))
        for part in np.array_split(residuals, rows // _ROWS_AT_ONCE + 1):
            by, weights = (
                ByStream(np.zeros(len(part), np.intp)),
                np.full((len(part), 1), -np.expm1(-1 / span)),
            )
            means = by.average(part, weights, newest)
            # A history holds few independent long averages. The single rows' relations keep their own from
            # overfitting.
            moments += (means.T @ means + (span > SHORT_SPAN) * part.T @ part) / rows
        return Tensor.of(moments * related + np.diag(SLACK**2 * watched) + errors.T @ errors)

    return replace(details, spans=spans, covariances=tuple(map(covariance, spans)))


def from_others(details: Details) -> Floats:
    """[channels, channels], from the scaled residuals to each one's estimate from the others."""
    count = len(details.scale)
    unexplained = Relations(details.covariances[0].array(), np.ones(count)).unexplained(np.eye(count), None)
    return np.asarray((np.eye(count) - unexplained) * ~np.isin(range(count), details.conditions))
