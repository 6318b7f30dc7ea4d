"""How fast points move now, and which way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices
from edgets_runtime.tasks.risk.history import BLOCKS, Past, Scale, pick

_CLEAR = 8.0  # standard errors, within a day
_SPANS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])  # days
_CLEAR_OVER = np.where(_SPANS < 6, 5.0, 4.0)  # standard errors
_FEW = 48
_FEW_IN_A_DAY = 10  # readings
_SURE_DIRECTION = 4.0  # standard errors of the whole vector, which fix its direction within 15 degrees


class Velocity(NamedTuple):
    """The velocities of many points.

    Each `value` is signed, in units a day, and is the mean over `span` days of one `depth` of the history.

    Attributes:
        clear: It stands out from the noise.
    """

    value: Floats
    clear: Flags
    depth: Indices
    span: Floats


class Speed(NamedTuple):
    """The speed that neither noise nor a daily cycle explains. Which of the two holds depends on the unit.

    Attributes:
        moved: The distance in the last day.
        if_far, if_near: The speed if that is further than any daily cycle goes, and if it is not.
    """

    moved: Floats
    if_far: Floats
    if_near: Floats


def velocity_of(past: Past, doubt: Floats) -> Velocity:
    """Over the shortest time that shows it clearly, or else the longest. In whole days, cycles cancel.

    `doubt` says how many times the history's own noise the velocity must stand out from.
    """
    scales, doubt = past.scales, doubt * _doubt(past)
    before, latest = scales.velocity(-2), scales.latest
    quick = np.logical_and.accumulate((scales.count > 2) & (scales.spacing <= 0.5), axis=1)
    quick &= (before * latest > 0) & (np.abs(before) > _CLEAR / 2 * scales.error(-2))
    quick &= np.abs(latest) > _CLEAR * doubt[:, None] * scales.latest_error
    quick[quick] = ~past.is_daily(*np.nonzero(quick))
    finest = quick.argmax(axis=1)
    within_a_day = Velocity(pick(latest, finest), pick(quick, finest), finest, pick(scales.span(-1), finest))
    pairs = zip(within_a_day, _over_days(past, doubt), strict=True)
    return Velocity(*(np.where(within_a_day.clear, one, other) for one, other in pairs))


def speed_of(past: Past, velocity: Velocity, first_day: Flags) -> Speed:
    since, speed = np.maximum(past.now - 1, past.start), np.abs(velocity.value)
    moved = past.readings.positions[:, -1] - past.position_at(since)
    mean, paces = np.abs(moved) / (past.now - since), np.sign(moved)[:, None] * past.readings.velocities
    throughout = 2 * (paces > mean[:, None] / 4).sum(axis=1) > BLOCKS - 1 - past.readings.first
    # Now and then noise makes one velocity clear, but not the one before it too.
    scale = past.scales[past.rows, velocity.depth]
    earlier = scale.positions[:, -2] - scale.position_at(scale.times[:, -2] - velocity.span)
    kept_up = np.clip(earlier / velocity.span * np.sign(velocity.value), 0, speed)
    return Speed(
        moved=np.abs(moved),
        if_far=np.where(velocity.clear, speed, mean * throughout),  # and not in one wild reading
        if_near=np.where(velocity.span >= 1, kept_up, np.minimum(kept_up, np.abs(moved)))
        * (velocity.clear & ~first_day),
    )


def direction_of(axes: Sequence[Past]) -> Floats:
    """[axes, points]: a unit vector along the newest clear movement, or else along the most significant."""
    past, scales = axes[0], axes[0].scales
    depths, spans, usable = _whole_days(past)
    usable = np.hstack([(scales.count > 1) & (scales.spacing <= 0.5), usable])
    rows = past.rows[:, None]
    vectors = np.array(
        [np.hstack([axis.scales.latest, _mean(axis.scales[rows, depths], spans)]) for axis in axes]
    )
    speeds = np.hypot.reduce(vectors)
    moved = np.where(usable, speeds * np.hstack([scales.span(-1), spans]), 0)
    sure = moved > _SURE_DIRECTION * 2**0.5 * np.hypot.reduce([axis.readings.noise for axis in axes])[:, None]
    best = np.where(sure.any(axis=1), sure.argmax(axis=1), moved.argmax(axis=1))
    east = np.eye(len(axes))[:, :1]
    return np.where(pick(moved, best) > 0, vectors[:, past.rows, best] / pick(speeds, best), east)


def vector_of(axes: Sequence[Past], velocity: Velocity) -> tuple[Floats, Floats]:
    """[axes, points]: each axis's velocity over the same span as `velocity`, and its standard error."""
    values = np.array([_mean(axis.scales[axis.rows, velocity.depth], velocity.span) for axis in axes])
    errors = np.array([2**0.5 * axis.readings.noise / velocity.span for axis in axes])
    share = np.where(velocity.clear, 1, np.minimum(velocity.span, 1))
    return values * share, errors * share


def _over_days(past: Past, doubt: Floats) -> Velocity:
    depths, spans, usable = _whole_days(past)
    values = _mean(past.scales[past.rows[:, None], depths], spans)
    bounds = _CLEAR_OVER[: spans.shape[1]] * (2**0.5 * past.readings.noise * doubt)[:, None] / spans
    clear = np.abs(values) > bounds
    # A longer span that is faster than the shorter one allows takes in movement that has since stopped.
    goes_on = ~clear
    goes_on[:, :-1] &= usable[:, 1:] & ~(np.abs(values[:, 1:]) > bounds[:, :-1])
    goes_on[:, -1] = False
    value, clear, depth, span = (
        pick(each, goes_on.argmin(axis=1)) for each in (values, clear, depths, spans)
    )
    # Noise over minutes is a great speed, so in the first day it counts as the whole day's movement.
    return Velocity(np.where(clear, value, value * np.minimum(span, 1)), clear, depth, span)


def _doubt(past: Past) -> Floats:
    """How many times too low the noise may be, while a point has few readings."""
    count = past.readings.count
    unknown = (count < _FEW_IN_A_DAY) & (past.now - past.start < 1)
    return np.where(unknown, np.inf, 1 + _FEW / np.maximum(count - 2, 1) ** 2)


def _whole_days(past: Past) -> tuple[Indices, Floats, Flags]:
    """[points, spans], ever longer: the depth, the days, and whether the history is long enough."""
    rows, unit = past.rows[:, None], np.maximum(np.rint(past.readings.span(-1)), 1)
    needed = np.searchsorted(_SPANS, (past.now - past.start).max()) + 1
    days = unit[:, None] * _SPANS[:needed]
    depths = past.reaching(rows, past.now[:, None] - days * 1.25)
    whole = (past.scales.times[..., -1] - past.scales.oldest)[rows, depths]
    usable = np.ones(days.shape, bool)
    usable[:, 1:] = np.logical_and.accumulate(days < whole, axis=1)[:, :-1]
    return depths, np.minimum(days, whole), usable


def _mean(scale: Scale, span: Floats) -> Floats:
    return (scale.positions[..., -1] - scale.position_at(scale.times[..., -1] - span)) / span
