"""An acceleration, set against the rest of its point's history."""

from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats
from edgets_runtime.tasks.risk.history import Record

_GROWTH = 1.25  # of the speed, from the third quarter of the time since the onset to the last


class Context(NamedTuple):
    """Whether each point's acceleration is new, and goes on.

    Attributes:
        novelty: Its speed over the highest that the point has had before, and lost again.
        levelled: The speed has clearly stopped growing. Where noise hides the answer, it has not.
    """

    novelty: Floats
    levelled: Flags


def context_of(record: Record, onset: Floats, speed: Floats) -> Context:
    """Compare each acceleration with the point's past.

    `onset` is NaN for a point that is not accelerating.
    """
    context = Context(np.full(len(onset), np.nan), np.zeros(len(onset), bool))
    if len(rows := np.flatnonzero(~np.isnan(onset))):
        record, onset = record.take(rows), onset[rows, None]
        context.novelty[rows] = speed[rows] / _precedent(record, onset)
        context.levelled[rows] = _has_levelled(record, onset)
    return context


def _precedent(record: Record, onset: Floats) -> Floats:
    """The highest speed that the point has kept up before, for as long as since `onset`, and then lost.

    It is taken over whole days, in which a daily cycle cancels. 0 if there was no such spell.
    """
    times = record.times
    span = np.ceil(times[:, -1:] - onset)
    ends = (times <= onset) & (times >= times[:, :1] + span)
    positions, noises = record.at(times - span)
    moved, error = np.abs(record.positions - positions), np.hypot(record.noises, noises)
    least_since = np.minimum.accumulate(np.where(ends, moved + error, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.where(ends & (least_since < moved / 2), moved - error, 0).max(axis=1) / span[:, 0])


def _has_levelled(record: Record, onset: Floats) -> Flags:
    now = record.times[:, -1:]
    span = np.maximum((now - onset) / 4, now - record.times[:, -4:-3])
    span = np.where(span > 0.5, np.rint(span), span)  # a daily cycle cancels
    positions, noises = record.at(now - span * np.array([2, 1, 0]))
    early, late = np.abs(np.diff(positions)).T
    return np.asarray(late + 2 * 6**0.5 * noises.max(axis=1) < _GROWTH * early)
