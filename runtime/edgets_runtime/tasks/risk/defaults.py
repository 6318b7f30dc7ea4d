"""The default levels, which set each point against its own past. docs/slope-methods.md has their table."""

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Integers
from edgets_runtime.tasks.risk.context import Context
from edgets_runtime.tasks.risk.inverse_velocity import Acceleration
from edgets_runtime.tasks.risk.levels import GREEN, ORANGE, RED, YELLOW
from edgets_runtime.tasks.risk.onset import Onset


def by_single_velocities(rise: Acceleration, context: Context, first_day: Flags) -> Integers:
    marked = (rise.speed_up >= 10) & (rise.excess >= 30) & (rise.runaway | ~context.levelled)
    red = marked & rise.runaway & (rise.excess >= 100) & ~first_day
    return _level((rise.speed_up >= 2) & _stands_out(rise, first_day), marked, red, context)


def by_broken_line(onset: Onset, context: Context) -> Integers:
    new = (onset.speed_up >= 2) & (context.novelty >= 1)
    marked = (onset.speed_up >= 3) & (onset.excess >= np.where(onset.speed_up >= 6, 4, 10))
    return _level(new, new & marked & ~context.levelled, np.zeros_like(new), context)


def by_time_to_failure(
    rise: Acceleration, context: Context, left: Floats, interval: Floats, first_day: Flags
) -> Integers:
    """The level that the time to failure calls for.

    `left` is the time to failure, and `interval` the usual time between readings.
    """
    notice = np.maximum(1, 5 * interval)  # a point that is read daily needs more notice than a day
    beyond_a_cycle = ~first_day | (rise.fitted_speed_up >= 6)
    return _level(
        (left >= 0) & _stands_out(rise, first_day),
        (left <= 3 * notice) & (rise.speed_up >= 2) & (rise.excess >= 20),
        (left <= notice) & (rise.speed_up >= 4) & (rise.excess >= 50) & beyond_a_cycle,
        context,
    )


def _stands_out(rise: Acceleration, first_day: Flags) -> Flags:
    """In the first day, nothing else tells a morning's warming from an acceleration."""
    return np.asarray(rise.excess >= np.where(first_day, 20, 10))


def _level(yellow: Flags, orange: Flags, red: Flags, context: Context) -> Integers:
    """A point that has been about as fast before, without failing, gets a lower level, but not green."""
    most = YELLOW + (context.novelty >= 1.5) + (context.novelty >= 3)
    return np.minimum(np.where(red, RED, np.where(orange, ORANGE, np.where(yellow, YELLOW, GREEN))), most)
