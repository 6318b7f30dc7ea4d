"""Tell operating conditions that are unlike any in training. No expected value can be trusted under them."""

from collections.abc import Sequence

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, product
from edgets_runtime.engines.manifest import Channel
from edgets_runtime.tasks.detect.details import Details

_MARGIN = 0.1  # of the training range, on each side


class Conditions:
    """Knows the operating conditions of training.

    Each condition has a range, and together they have a pattern: full load in a frost may be new.
    """

    def __init__(self, details: Details, channels: Sequence[Channel]) -> None:
        own = self.channels = list(details.conditions)
        modes = {factor.name for factor in details.factors}
        ranges = [(each.low, each.high, each.offset, each.name not in modes) for each in channels]
        low, high, offsets, numeric = np.array(ranges)[own].T
        self._middle, self._reach = (low + high) / 2, (high - low) * (0.5 + _MARGIN * numeric)
        self._centre, self._familiar = np.array(details.centre)[own] + offsets, details.familiar
        covariance = np.linalg.inv(details.precision.array().astype(np.float64))[np.ix_(own, own)]
        self._whitening = np.linalg.cholesky(np.linalg.inv(covariance)) / np.array(details.scale)[own, None]

    def distances(self, values: Floats) -> Floats:
        """Mahalanobis', of the conditions in each row of `values`: [rows, channels]."""
        whitened = product(values[:, self.channels] - self._centre, self._whitening)
        return np.asarray(np.linalg.norm(whitened, axis=1))

    def unfamiliar(self, values: Floats, out: Flags | None) -> Flags | None:
        """[rows, channels]: those outside their range, or all the conditions if only their pattern is new."""
        outside = np.abs(values[:, self.channels] - self._middle) > self._reach
        strange = self.distances(values) > self._familiar
        if out is not None:
            known = ~out[:, self.channels]
            outside, strange = outside & known, strange & known.all(axis=1)
        if not (np.count_nonzero(outside) or np.count_nonzero(strange)):
            return None
        marked = np.zeros_like(values, bool)
        marked[:, self.channels] = outside | (strange & ~outside.any(axis=1))[:, None]
        return marked
