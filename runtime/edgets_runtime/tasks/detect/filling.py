"""Make windows fit for the graph, which needs a number for every channel and step.

That needs no second input for a mask, which TensorRT could not take as an optional one.
"""

from collections.abc import Iterator

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, product, some
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.relations import Relations


class Filling:
    """Estimates a dead channel from the others. `offsets` are the channels' own, which windows lack."""

    def __init__(self, details: Details, offsets: Floats) -> None:
        self._relations = Relations(np.linalg.inv(details.precision.array()), np.array(details.scale))
        self._centre, self._offsets = np.array(details.centre), offsets
        self._conditions = np.isin(range(len(offsets)), details.conditions)

    def rows(self, readings: Floats, out: Flags | None) -> Floats:
        """Fill the holes in rows: conditions that are `out`, and any channel with no number.

        A dead condition needs an estimate because the baselines follow it.
        """
        if out is None or not some(wanted := out & (np.isnan(readings) | self._conditions)):
            return readings
        estimates = self.estimates(np.nan_to_num(readings - self._offsets), out)
        return np.where(wanted, estimates + self._offsets, readings)

    def windows(
        self,
        batches: Iterator[tuple[Indices, Array]],
        lengths: Integers,
        accepted: Floats | None,
        stale: Flags | None,
        replaced: Floats | None,
    ) -> Iterator[tuple[Indices, Array]]:
        """Make windows fit to score.

        That takes off what was `accepted`, pads a short run with its first row, and estimates the `stale`
        channels.

        All have an entry for each row. `replaced` comes with `stale`, and is set to what the estimates took
        off the windows' last rows.
        """
        for numbers, windows in batches:
            length = windows.shape[1]
            if accepted is not None:
                windows -= accepted[numbers, None].astype(np.float32)
            if len(short := (lengths[numbers] < length).nonzero()[0]):
                places = np.maximum(np.arange(length), length - lengths[numbers[short], None])
                windows[short] = windows[short[:, None], places]
            if stale is not None and replaced is not None and some(own := stale[numbers] & ~self._conditions):
                last = windows[:, -1].copy()
                # As `estimates`, but only for the channels that need it: a window has many rows.
                for rows, lacking, weights in self._relations.regressions(own):
                    bias = self._centre[lacking] - self._centre @ weights
                    found = product(windows[rows].reshape(-1, len(lacking)), weights) + bias
                    windows[np.ix_(rows, np.arange(length), lacking)] = found.reshape(len(rows), length, -1)
                replaced[numbers] = last - windows[:, -1]
            yield numbers, windows

    def estimates(self, values: Array, out: Flags) -> Floats:
        """Estimate the channels that are `out` from the others, in rows or in whole windows."""
        known = np.where(out if values.ndim == 2 else out[:, None], 0, values - self._centre)
        return np.asarray(self._centre - self._relations.unexplained(known, out))
