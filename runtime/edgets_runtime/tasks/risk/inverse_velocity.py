"""The onset of acceleration, and the time of failure by Fukuzono's inverse velocity.

Before a slope fails, 1/v falls along a line, and reaches zero at about the time of failure. Velocities are
smoothed over short and long spans, after Carlà et al. 2017.
"""

from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, some
from edgets_runtime.tasks.risk.history import BLOCKS, Past, Scale, pick

_SIGNIFICANT = 6.0  # standard errors by which the velocity must have grown
_LONG_AVERAGE = 4  # blocks
_LENGTHS = np.array([4, 5, 6, 8, 12, 16])  # velocities to a fit
_STUDENT = np.array([4.3, 3.2, 2.8, 2.4, 2.2, 2.2])  # two-sided 95%, for each of those
_LEAST_FIT = 0.85  # R²
_LEAST_SPEED_UP = 1.25
_JOLT = 3.0  # a speed this many times the one before is a blast or a slip, which no line describes
_HANDFUL = 16  # readings
_FEW = 32  # widens the errors of a handful, which may show far too little noise
_LONGEST_BLOCK = 30.0  # days; longer ones see only the seasons
_VELOCITIES = BLOCKS - 1


class Fit(NamedTuple):
    """Lines 1/v = `slope` * (`failure` - t). NaN where 1/v does not fall along one.

    Attributes:
        margin: Half of the 95% range of `failure`, by the scatter about the line alone.
        speed_up: The last speed over the first.
        scatter: The most noise in one position that the residuals leave room for.
    """

    failure: Floats
    margin: Floats
    slope: Floats
    speed_up: Floats
    scatter: Floats


class Rises(NamedTuple):
    """Accelerations, each as one scale of one history sees it.

    Attributes:
        velocity: The latest, signed.
        usual: The speed before the onset, or what the noise could hide if that is more.
        excess: The movement since the onset beyond the usual, in noises.
        runaway: The last three speeds are all far above the usual, and gain more and more.
    """

    rows: Indices
    depths: Indices
    onset: Floats
    velocity: Floats
    usual: Floats
    excess: Floats
    runaway: Flags
    fit: Fit


class Acceleration(NamedTuple):
    """What all the scales of each history say together. NaN for a point that is not accelerating.

    Attributes:
        speed_up: The latest `speed` over the usual one.
        failure, earliest, latest: The time of failure, and the range of the lines. NaN if no line fits.
        fitted_speed_up: The greatest along any of the lines.
    """

    onset: Floats
    speed: Floats
    speed_up: Floats
    excess: Floats
    runaway: Flags
    failure: Floats
    earliest: Floats
    latest: Floats
    fitted_speed_up: Floats


def find_acceleration(past: Past) -> Acceleration:
    """Find each point's acceleration, and its time of failure.

    A point has none if it is still, steady or slowing, or only does what it does every day.
    """
    rises = _find_rises(past)
    if rises is None:
        absent = Acceleration._make(np.full((len(Acceleration._fields), len(past.start)), np.nan))
        return absent._replace(runaway=np.zeros(len(past.start), bool))
    rows, depths, fit = rises.rows, rises.depths, rises.fit
    finer = past.depths < depths[:, None]
    kept = ~falls_short(past, rows, finer, rises.velocity)
    new = kept & (past.now[rows] - rises.onset < 1)
    kept[new] = ~past.is_daily(rows[new], depths[new])
    expected = 1 / (fit.slope[:, None] * (fit.failure[:, None] - past.scales.middle(-1)[rows]))
    outrun = finer & (_at_most(past, rows, rises.velocity) / expected < 0.75)
    refuted = (fit.failure <= past.scales.times[rows, depths, -1]) | outrun.any(axis=1)

    def by_depth(values: Array, chosen: Flags) -> Floats:
        table = np.full(past.scales.count.shape, np.nan)
        table[rows[chosen], depths[chosen]] = values[chosen]
        return table

    velocities = by_depth(rises.velocity, kept)
    finest = np.isnan(velocities).argmin(axis=1)
    kept &= rises.velocity * pick(velocities, finest)[rows] > 0
    speed = np.fmax.reduce(by_depth(np.abs(rises.velocity), kept), axis=1)

    # The surest fit gives the time. The range covers the time of each, and the margins of the surest two.
    failures, margins, speed_ups = (
        by_depth(each, kept & ~refuted) for each in (fit.failure, fit.margin, fit.speed_up)
    )
    surest = past.rows[:, None], margins.argsort(axis=1, kind="stable")[:, :2]
    ends = np.hstack([failures, failures[surest] - margins[surest], failures[surest] + margins[surest]])
    return Acceleration(
        onset=np.fmin.reduce(by_depth(rises.onset, kept), axis=1),
        speed=speed,
        speed_up=speed / np.fmin.reduce(by_depth(rises.usual, kept), axis=1),
        excess=np.fmax.reduce(by_depth(rises.excess, kept), axis=1),
        runaway=pick(by_depth(rises.runaway & ~refuted, kept), finest) == 1,
        failure=failures[surest][:, 0],
        earliest=np.fmin.reduce(ends, axis=1),
        latest=np.fmax.reduce(ends, axis=1),
        fitted_speed_up=np.fmax.reduce(speed_ups, axis=1),
    )


def falls_short(past: Past, rows: Indices, scales: Flags, velocity: Floats) -> Flags:
    """Whether any of these `scales`, [rows, depths], is now clearly slower than `velocity`."""
    return np.asarray(
        (scales & (_at_most(past, rows, velocity) < 0.9 * np.abs(velocity)[:, None])).any(axis=1)
    )


def _at_most(past: Past, rows: Indices, velocity: Floats) -> Floats:
    """[rows, depths]: the highest speed in the direction of `velocity` that the newest blocks allow."""
    return np.asarray(
        past.scales.latest[rows] * np.sign(velocity)[:, None] + 3 * past.scales.latest_error[rows]
    )


def _find_rises(past: Past) -> Rises | None:
    """Find rises in velocity, at every scale.

    None where it is soon plain that there is none, as it mostly is for a single reading.
    """
    scales = past.scales
    sign, speed, error = np.sign(scales.latest), np.abs(scales.latest), scales.latest_error
    # With a handful of readings, much of what passes for noise is the curve itself.
    handful = (past.depths == 0) & (scales.count <= _HANDFUL)
    possible = np.logical_and.accumulate((past.depths <= 2) | (scales.spacing <= _LONGEST_BLOCK), axis=1)
    possible &= (scales.count > 4) & (handful | (speed >= _SIGNIFICANT / 2 * error))
    possible &= (speed > sign * scales.velocity(-3)) & (speed >= sign * scales.velocity(-2) - error)
    if not some(possible):
        return None
    rows, depths = np.nonzero(possible)
    speeds = sign[possible][:, None] * scales[rows, depths].velocities
    onset, before = _onset_in(speeds)
    gain = np.minimum(speeds[:, -1] - before, 10 * (speeds[:, -2] - before))  # one alone may be a small step
    handful, error = handful[possible], error[possible]
    if not some(kept := handful | (gain >= _SIGNIFICANT * error)):
        return None
    rows, depths, speeds, onset, before, gain, handful, error = (
        each[kept] for each in (rows, depths, speeds, onset, before, gain, handful, error)
    )

    scale, sign = scales[rows, depths], sign[rows, depths]
    fit, noise = _best_fit(scale, speeds, onset), np.maximum(scale.reading_noise, scale.noise)
    curved = handful & (fit.scatter < noise) & (scale.count > _LENGTHS[0] + 1)
    noise = np.where(curved, np.maximum(fit.scatter, 1e-6 * noise), noise)
    error = np.where(curved, error * noise / scale.noise, error)
    usual, since = np.maximum(before, error), pick(scale.times, onset)
    moved = sign * (scale.positions[:, -1] - pick(scale.positions, onset))
    excess = (moved - before * (scale.times[:, -1] - since)) / noise
    first, second, third = speeds[:, -3:].T
    runaway = (
        (first > 3 * usual) & (first < second) & (second - first <= third - second) & (third > 1.3 * first)
    )
    found = (rows, depths, (since + pick(scale.times, onset + 1)) / 2, sign * third, usual, excess, runaway)
    kept = gain >= _SIGNIFICANT * error * np.where(handful & ~curved, 1 + _FEW / (scale.count - 2) ** 2, 1)
    return Rises._make([*(each[kept] for each in found), Fit(*(each[kept] for each in fit))])


def _onset_in(speeds: Floats) -> tuple[Indices, Floats]:
    """The place where the speed last rose through its own longer average, and the speed up to there."""
    known = ~np.isnan(speeds)
    terms = np.zeros((2, len(speeds), _LONG_AVERAGE + _VELOCITIES))
    terms[:, :, _LONG_AVERAGE:] = np.where(known, speeds, 0), known

    def mean(lags: range) -> Floats:
        total = np.add.reduce([terms[..., _LONG_AVERAGE - lag :][..., :_VELOCITIES] for lag in lags])
        return np.asarray(total[0] / total[1])

    onset = _VELOCITIES - 1 - (speeds > mean(range(1, _LONG_AVERAGE + 1)))[:, ::-1].argmin(axis=1)
    return onset, np.maximum(pick(mean(range(3)), onset), 0)


def _best_fit(scale: Scale, speeds: Floats, onset: Indices) -> Fit:
    """Of the lines through the last few inverse velocities since the onset, the one with the least margin."""
    longest = _LENGTHS[-1]
    times, speeds = ((scale.times[:, 1:] + scale.times[:, :-1]) / 2)[:, -longest:], speeds[:, -longest:]
    moving = np.logical_and.accumulate(speeds[:, ::-1] > 0, axis=1)[:, _LENGTHS - 1]
    rows, kinds = np.nonzero(moving & (onset[:, None] - 1 <= _VELOCITIES - _LENGTHS))
    fits = np.full((len(Fit._fields), len(speeds), len(_LENGTHS)), np.nan)
    if len(rows):
        fits[:, rows, kinds] = _fit_lines(times[rows], speeds[rows], kinds)
    best = np.where(np.isnan(fits[1]), np.inf, fits[1]).argmin(axis=1)
    return Fit(*fits[:, np.arange(len(best)), best])


def _fit_lines(times: Floats, speeds: Floats, kinds: Indices) -> Floats:
    """The fields of `Fit`, for the last `_LENGTHS[kinds]` of each row. Weights of v² make errors relative."""
    count, width = _LENGTHS[kinds], speeds.shape[1]
    first, half, last = width - count, count // 2, np.full(len(count), width - 1)
    used = np.arange(width) >= first[:, None]

    def gain(start: Indices, end: Indices) -> Floats:
        return np.asarray((pick(speeds, end) - pick(speeds, start)) / (pick(times, end) - pick(times, start)))

    def total(terms: Floats) -> Floats:
        return np.asarray(np.where(used, terms, 0).sum(axis=1))

    speed_up = speeds[:, -1] / pick(speeds, first)
    jolted = (used[:, :-1] & (speeds[:, 1:] > _JOLT * speeds[:, :-1])).any(axis=1)
    # Towards failure the acceleration itself grows. In a daily cycle, or after rain, it fades.
    grows = gain(last - half, last) > gain(first, first + half) * np.sqrt(np.sqrt(speed_up))

    weights, ago = (speeds / speeds[:, -1:]) ** 2, times - times[:, -1:]
    weight = total(weights)
    centre, mean = total(weights * ago) / weight, total(weights / speeds) / weight
    ago, inverse = ago - centre[:, None], 1 / speeds - mean[:, None]
    spread = total(weights * ago**2)
    slope = -total(weights * ago * inverse) / spread
    unexplained = total(weights * (inverse + slope[:, None] * ago) ** 2)
    straight = (slope > 0) & (unexplained <= (1 - _LEAST_FIT) * (unexplained + slope**2 * spread))

    ahead, doubt = mean / slope, _STUDENT[kinds] * np.sqrt(unexplained / (count - 2))
    margin = doubt / slope * np.sqrt(1 / weight + ahead**2 / spread)
    spacing = (times[:, -1] - pick(times, first)) / (count - 1)
    scatter = doubt * speeds[:, -1] * total(speeds) / count * spacing / 2**0.5
    fit = Fit(times[:, -1] + centre + ahead, margin, slope, speed_up, scatter)
    return np.where((speed_up >= _LEAST_SPEED_UP) & ~jolted & grows & straight, fit, np.nan)
