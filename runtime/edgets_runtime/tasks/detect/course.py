"""The course of a fault: how large it is, and how soon it will take its channel to a limit."""

from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Integers
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.codec import StreamArrays

_LEAST_STEPS = 12  # of a course, before it shows a trend
_INDEPENDENT = 12  # the most that its rows count for, since a plant's residuals wander
_SURE = 3.0  # standard errors of the slope
_ROOM = 1.5  # the least factor between an estimate and either end of its range, as faults seldom grow evenly


class Trend(NamedTuple):
    """Recent averages of one channel, in which `age` is the steps since it came near an alarm."""

    residual: float
    residual_squared: float
    age: float
    age_squared: float
    age_by_residual: float
    expected: float
    expected_squared: float

    def steps_to(self, limit: float, age: int) -> tuple[float, float, float] | None:
        """The steps from `age` until the readings' peaks reach `limit`, then the least and the most.

        It is a straight line through the residuals. None if that does not clearly head for the limit.
        """
        spread = self.age_squared - self.age**2
        if age < _LEAST_STEPS or spread <= 0:
            return None
        slope = (self.age_by_residual - self.age * self.residual) / spread
        scatter = max(self.residual_squared - self.residual**2 - slope**2 * spread, 0)
        error = (scatter / spread / min(age / 3, _INDEPENDENT)) ** 0.5
        gap = limit - (self.expected + self.residual + slope * (age - self.age))
        if abs(slope) <= _SURE * error or gap * slope <= 0:
            return None
        swing = (max(self.expected_squared - self.expected**2, 0) + scatter) ** 0.5
        gap, slope = abs(gap), abs(slope)
        return (
            max(gap - swing, 0) / slope,
            max(gap - 2 * swing, 0) / (slope + 2 * error) / _ROOM,
            gap / (slope - 2 * error) * _ROOM,
        )


class Course(StreamArrays):
    """Follows where each fault is heading.

    A `Trend` of each channel that is near an alarm, or in one. It weighs the newest third of the course most.

    The averages that raise the alarm cannot serve: one is noisy, and the other lags by a day.
    """

    stored = {"ages": "ages", "trends": "trends"}

    def __init__(self, channels: int, span: float) -> None:
        self._span = span
        self.ages, self.trends = (
            np.zeros((1, channels), np.int64),
            np.zeros((1, channels, len(Trend._fields))),
        )

    def update(
        self, by: ByStream, steps: Integers, near: Flags, clears: Flags, residuals: Floats, readings: Floats
    ) -> tuple[Integers, Floats]:
        """For some `Cells`, their ages and their trends.

        A course begins at a cell that is `near` an alarm, and ends at one that `clears` and is not near.
        """
        begins, ends = near & (steps > 0), clears & ~near
        under_way = np.where(begins | ends, begins, self.ages.ravel().take(by.slots) > 0)
        normal = ~by.carried_down(begins | ends, under_way)
        steps, expected = steps * ~normal, readings - residuals
        ages = by.count(steps, self.ages.ravel(), normal)
        weights = np.minimum(steps * np.maximum(3 / (ages + 2), 1 / self._span), 1)
        terms = np.stack(
            [residuals, residuals**2, ages, ages**2.0, ages * residuals, expected, expected**2], axis=1
        )
        return ages, by.average(terms, weights[:, None], self.trends.reshape(-1, terms.shape[1]))

    def restart(self, slot: int, channels: Flags | list[int]) -> None:
        """End these channels' courses, as what is normal for them has changed."""
        self.ages[slot, channels] = 0

    def residuals(self, slot: int) -> Floats:
        """[channels], the mean residual of each course. 0 for a channel that has none."""
        return np.asarray(self.trends[slot, :, 0] * (self.ages[slot] > 0))
