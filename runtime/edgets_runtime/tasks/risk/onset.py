"""The onset of acceleration in noisy readings: a broken line, fitted to the displacement over long spans.

Inverse velocity needs single velocities that stand clear of the noise. This test pools many readings, so it
also finds a run-away whose every step is lost in the noise.
"""

from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices
from edgets_runtime.tasks.risk.history import BLOCKS, RECENT, Past, Record, pick
from edgets_runtime.tasks.risk.inverse_velocity import falls_short

# Where the bend is tried: the rows of the record that come after it.
_KNEES = np.array([2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 44, 56, RECENT - 1])
_LEAST_BEFORE = 6  # rows up to the knee
_LOOK_BACK = 8  # times the span after the knee, and at least `_LEAST_LOOK_BACK` rows
_LEAST_LOOK_BACK = 32
_SIGNIFICANT = 6.0  # standard errors
_BETTER_FIT = 8.0  # in chi-squared
_STILL_A_RAMP = 3.5  # standard errors
_SHOWS_A_CYCLE = 4  # rows in a day
_FEW = 32  # widens the errors while there are few readings, which may show far too little noise


class Onset(NamedTuple):
    """Where each point's line bends. NaN for one whose line does not.

    Attributes:
        time: Of the knee.
        velocity: Since the knee, signed.
        speed_up: That speed over the one before the knee, or over what the noise could hide.
        excess: The movement since the knee beyond the line before it, in noises of one reading.
    """

    time: Floats
    velocity: Floats
    speed_up: Floats
    excess: Floats


class _Lines(NamedTuple):
    """The best broken line of each point at each knee: [points, knees].

    Attributes:
        before, gain, error: The velocity up to the knee, the gain in it, and the gain's standard error.
        misfit: How many times the noise's variance the rows up to the knee scatter by.
        oldest: The last row that was fitted.
    """

    before: Floats
    gain: Floats
    error: Floats
    misfit: Floats
    oldest: Indices


def find_onset(past: Past, record: Record) -> Onset:
    """Find when each point began to accelerate.

    A point has one if it has clearly gained speed, which no single step explains, and has not slowed.
    """
    # From here on the newest row comes first. Positions are in noises, whatever the unit.
    noise = record.noises[:, -1:]
    times = record.times[:, ::-1] - record.times[:, -1:]
    positions = (record.positions[:, ::-1] - record.positions[:, -1:]) / noise
    weights = (noise / record.noises[:, ::-1]) ** 2
    lines = _broken_lines(times, positions, weights, record.length[:, None])
    usable = record.length[:, None] - _KNEES >= _LEAST_BEFORE
    usable &= times[:, _KNEES] - times[:, -1:] >= 1  # a daily cycle is unknown before a day has passed
    usable &= (np.abs(lines.before + lines.gain) > np.abs(lines.before)) & (lines.error > 0)
    significance = np.where(usable, np.abs(lines.gain) / lines.error, 0)

    found = np.full((len(Onset._fields), len(times)), np.nan)
    rows = np.flatnonzero(significance.max(axis=1) >= _SIGNIFICANT)
    if len(rows):
        best = significance[rows].argmax(axis=1)
        before, gain, error, misfit, oldest = (each[rows, best] for each in lines)
        knees, times = _KNEES[best], times[rows]
        knee, fitted = pick(times, knees), weights[rows] * (np.arange(times.shape[1]) <= oldest[:, None])
        ramp = np.sign(gain)[:, None] * np.maximum(times - knee[:, None], 0)
        gradual = _is_gradual(times, positions[rows], ramp, fitted / misfit[:, None])
        onset = Onset(
            time=record.times[rows, -1 - knees],
            velocity=(before + gain) * noise[rows, 0],
            speed_up=np.abs(before + gain) / np.maximum(np.abs(before), error),
            excess=np.abs(gain * knee),
        )
        real = gradual & ~_has_slowed(past, rows, onset) & ~_is_daily(record.take(rows), onset)
        found[:, rows] = np.where(real, onset, np.nan)
    return Onset(*found)


def _broken_lines(times: Floats, positions: Floats, weights: Floats, count: Indices) -> _Lines:
    """Weighted least squares of a line, and of a ramp that starts at the knee, from running sums."""
    rows, knee = np.arange(len(times))[:, None], times[:, _KNEES]
    start = np.minimum(knee * (1 + _LOOK_BACK), times[rows, np.minimum(_KNEES + _LEAST_LOOK_BACK, count - 1)])
    oldest = np.minimum((times[:, None] >= start[..., None]).sum(axis=2), count) - 1
    by_time, by_position = weights * times, weights * positions
    terms = (weights, by_time, by_position, by_time * times, by_time * positions, by_position * positions)
    sums = [term.cumsum(axis=1) for term in terms]
    whole, after = (
        np.array([each[rows, oldest] for each in sums]),
        np.array([each[:, _KNEES - 1] for each in sums]),
    )

    # Each name is a weighted sum of products of the time (t), the position (x) and the ramp (r).
    w, t, x, tt, tx, _ = after
    r, rt, rx, rr = t - knee * w, tt - knee * t, tx - knee * x, tt - 2 * knee * t + knee**2 * w
    w, t, x, tt, tx, _ = whole
    tt, tx, rt = tt - t * t / w, tx - t * x / w, rt - r * t / w
    spread = rr - r * r / w - rt * rt / tt
    gain = (rx - r * x / w - rt * tx / tt) / spread
    before = (tx - gain * rt) / tt
    level = (x - before * t - gain * r) / w

    # Scatter about the line before the knee is wander that the noise of single blocks does not show.
    w, t, x, tt, tx, xx = whole - after
    squares = xx - 2 * (level * x + before * tx) + level**2 * w + 2 * level * before * t + before**2 * tt
    misfit = np.maximum(np.abs(squares) / (oldest - _KNEES - 1), 1)
    spread = np.where(spread > 1e-9 * rr, spread, np.nan)  # less is rounding error
    error = np.sqrt(misfit / spread) * (1 + _FEW / (count - 2) ** 2)
    return _Lines(before, gain, error, misfit, oldest)


def _is_gradual(times: Floats, positions: Floats, ramp: Floats, weights: Floats) -> Flags:
    """Whether a line with `ramp` fits clearly better than one with a step anywhere, or adds to it."""

    def total(terms: Floats) -> Floats:
        return np.asarray((weights * terms).cumsum(axis=1)[:, -1:])  # unlike a sum, the same with any padding

    weight = total(np.ones(1))
    times = times - total(times) / weight
    spread = total(times**2)
    positions, ramp = (
        each - total(each) / weight - times * total(each * times) / spread for each in (positions, ramp)
    )
    # A step lifts all newer rows. A row that is a mean of readings may have had only a part of it.
    parts = np.where(np.arange(times.shape[1]) < BLOCKS, 1, np.array([1, 2 / 3, 1 / 3])[:, None, None])

    def lifted(terms: Floats, part: Floats = parts) -> Floats:
        return np.hstack([*((weights * terms).cumsum(axis=1) - (1 - part) * weights * terms)])

    ones = np.ones(1)
    size = lifted(ones, parts**2) - lifted(ones) ** 2 / weight - lifted(times) ** 2 / spread
    size = np.where(size > 1e-9 * weight, size, np.inf)  # less is rounding error
    with_positions, with_ramp = lifted(positions), lifted(ramp)
    step = (with_positions**2 / size).argmax(axis=1)
    size, with_positions, with_ramp = (pick(each, step) for each in (size, with_positions, with_ramp))
    ramp_size, both = total(ramp**2)[:, 0], total(ramp * positions)[:, 0]
    better = both**2 / ramp_size >= with_positions**2 / size + _BETTER_FIT
    # What the step cannot stand in for. If that is the lesser part, it must be an onset in its own right.
    rest_size = ramp_size - with_ramp**2 / size
    rest = (both - with_ramp * with_positions / size) / rest_size
    least = np.where(rest >= both / ramp_size / 2, _STILL_A_RAMP, _SIGNIFICANT)
    return np.asarray(better | (rest * np.sqrt(rest_size) > least))


def _is_daily(record: Record, onset: Onset) -> Flags:
    """Whether the movement is small beside the point's swing in the day before the knee.

    It must be larger both as a gain over whole days, in which a cycle cancels, and as a distance from that
    day. The largest single move does not count, as a small step on a rising cycle looks like a ramp.
    """
    times, knee, sign = record.times, onset.time[:, None], np.sign(onset.velocity)[:, None]
    now = times[:, -1:]
    days = np.ceil(now - knee)
    days_before = np.minimum(days, np.floor(knee - times[:, :1]))
    positions = record.at(np.hstack([knee - days_before, knee, now - days, now]))[0]
    usual = (positions[:, 1:2] - positions[:, :1]) / days_before
    gained = (sign * (positions[:, 3:] - positions[:, 2:3] - usual * days))[:, 0]
    within = (times >= knee - 1) & (times <= knee) & np.isfinite(record.noises)
    that_day = np.where(within, record.positions, np.nan)
    level = that_day - usual * (times - knee)
    swing = np.fmax.reduce(level, axis=1) - np.fmin.reduce(level, axis=1)
    beyond = np.fmin.reduce(sign * (positions[:, 3:] - that_day), axis=1)
    steady = sign * (record.positions - usual * (times - knee))
    moves = steady[:, 2:] - steady[:, :-2]  # a mean of readings may have had half of a step
    step = np.where((times[:, 2:] > now - days) & np.isfinite(record.noises[:, :-2]), moves, 0).max(axis=1)
    small = (gained - step < 1.5 * swing) | (beyond - step < swing)
    return np.asarray(small & (within.sum(axis=1) >= _SHOWS_A_CYCLE))


def _has_slowed(past: Past, rows: Indices, onset: Onset) -> Flags:
    """Whether each point has slowed since its onset.

    Only the later half of the time since the onset counts. Before it a run-away is below its mean.
    """
    middle = (onset.time + past.now[rows]) / 2
    return falls_short(past, rows, past.scales.times[rows, :, -2] >= middle[:, None], onset.velocity)
