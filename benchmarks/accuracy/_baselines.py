"""What the detectors are measured against in service: the shift baseline, and two plain rules."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.signal import lfilter
from scipy.spatial.distance import squareform

from benchmarks.accuracy._service import DAY, Told, stretches
from edgets_runtime.tables.table import Table

Matrix = NDArray[np.float64]


class Shift:
    """The baseline that names a shifted sensor or part.

    It is ridge regression on the conditions, and a greedy search in residuals averaged over 48 hours.

    It has no quick alarm. An alarm ends at half of its limit, and one that returns within 7 days is the same
    one.
    """

    def __init__(self, training: Table, conditions: Sequence[str]) -> None:
        self._conditions = [training.channels.index(name) for name in conditions]
        self._watched = [at for at in range(len(training.channels)) if at not in self._conditions]
        self._centre, self._scale = training.values.mean(axis=0), training.values.std(axis=0) + 1e-9
        self._span, count = 2 * DAY / np.median(np.diff(training.times)), len(self._watched)
        inputs, targets = self._design(training)
        blocks = np.array_split(np.arange(len(inputs)), 6)
        fits = (_ridge(np.delete(inputs, block, 0), np.delete(targets, block, 0)) for block in blocks)
        residuals = targets - np.concatenate(
            [inputs[block] @ fit for block, fit in zip(blocks, fits, strict=True)]
        )
        self._weights, means = _ridge(inputs, targets), _averaged(residuals.clip(-3, 3), self._span)

        distances = squareform(1 - np.nan_to_num(np.corrcoef(residuals.T)), checks=False).clip(0)
        clusters = fcluster(linkage(distances, "average"), 0.5, "distance")
        parts = [clusters == each for each in set(clusters) if 1 < np.count_nonzero(clusters == each) <= 6]
        self._candidates = np.vstack([np.eye(count), *parts])
        self._towards = self._candidates @ np.linalg.inv(means.T @ means / len(means) + 0.01 * np.eye(count))
        self._sharpness = (self._towards * self._candidates).sum(axis=1)
        usual = np.quantile(np.abs(means @ self._towards.T / self._sharpness), 0.99, axis=0)
        self._limits = np.maximum(1.1 * usual, 0.33 * np.sqrt(np.log(1 + count)))

    def __call__(self, table: Table) -> Told:
        inputs, targets = self._design(table)
        rest = _averaged((targets - inputs @ self._weights).clip(-3, 3), self._span)
        shifts, rows = np.zeros((len(rest), len(self._candidates))), np.arange(len(rest))
        for _ in range(4):
            sizes = rest @ self._towards.T / self._sharpness
            best = (sizes**2 * self._sharpness).argmax(axis=1)
            shifts[rows, best] += sizes[rows, best]
            rest = rest - sizes[rows, best, None] * self._candidates[best]
        levels, numbers = np.abs(shifts) / self._limits, rows[:, None] + 1
        on = np.maximum.accumulate(numbers * (levels > 1)) > np.maximum.accumulate(numbers * (levels < 0.5))
        merged = on.copy()
        for column in merged.T:
            for gap in stretches(~column):
                if (
                    gap.start
                    and gap.stop < len(rows)
                    and table.times[gap.stop] - table.times[gap.start] < 7 * DAY
                ):
                    column[gap] = True
        names = [table.channels[self._watched[each.argmax()]] for each in self._candidates]
        return Told.of(table.times, merged, names)._replace(on=on.any(axis=1))

    def _design(self, table: Table) -> tuple[Matrix, Matrix]:
        scaled = (table.values - self._centre) / self._scale
        conditions, angle = (
            scaled[:, self._conditions],
            2 * np.pi * ((table.times - np.datetime64(0, "D")) / DAY),
        )
        lagged = [_averaged(conditions, lag) for lag in (2, 6, 16, 48, 200)] if self._conditions else []
        inputs = np.column_stack(
            [conditions, conditions**2, *lagged, np.sin(angle), np.cos(angle), np.ones(len(table))]
        )
        return inputs, scaled[:, self._watched]


class PlainLimit:
    """A channel's median over 60 rows is 6 standard deviations from its mean in training."""

    def __init__(self, training: Table) -> None:
        self._centre, self._scale = np.nanmean(training.values, axis=0), np.nanstd(training.values, axis=0)

    def __call__(self, table: Table) -> Told:
        medians = pd.DataFrame(table.values).rolling(60, 1).median().to_numpy()
        beyond = np.abs(medians - self._centre) > 6 * self._scale + 1e-9 * np.abs(self._centre)
        return Told.of(table.times, beyond, table.channels)


class RunningMedian:
    """The baseline that alarms on a channel's distance from its median over the last 6 hours.

    For 3 rows, that distance must be greater than in all but 0.05% of training.
    """

    def __init__(self, training: Table) -> None:
        self._limits = np.nanquantile(self._distances(training), 0.9995, axis=0)

    def __call__(self, table: Table) -> Told:
        beyond = pd.DataFrame(self._distances(table) > self._limits).rolling(3).min().to_numpy() > 0
        return Told.of(table.times, beyond.any(axis=1, keepdims=True), ["any"])

    @staticmethod
    def _distances(table: Table) -> Matrix:
        frame = pd.DataFrame(table.values, table.times)
        return np.asarray((frame - frame.rolling("6h").median()).abs().to_numpy())


def _ridge(inputs: Matrix, targets: Matrix) -> Matrix:
    return np.linalg.solve(
        inputs.T @ inputs + 0.003 * len(inputs) * np.eye(inputs.shape[1]), inputs.T @ targets
    )


def _averaged(values: Matrix, span: float) -> Matrix:
    weight = 2 / (span + 1)
    return np.asarray(lfilter([weight], [1, weight - 1], values, axis=0))
