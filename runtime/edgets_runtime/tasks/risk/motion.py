"""What the readings of many points say of their movement, with no help from the network."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Array, Floats
from edgets_runtime.tasks.risk import defaults
from edgets_runtime.tasks.risk.context import context_of
from edgets_runtime.tasks.risk.displacement import Course, displacement_of
from edgets_runtime.tasks.risk.failure import failure_range
from edgets_runtime.tasks.risk.history import Past, along
from edgets_runtime.tasks.risk.inverse_velocity import find_acceleration
from edgets_runtime.tasks.risk.movement import Movement, movement_of
from edgets_runtime.tasks.risk.onset import find_onset
from edgets_runtime.tasks.risk.screen import Jump
from edgets_runtime.tasks.risk.velocity import Velocity, direction_of, speed_of, vector_of, velocity_of


class Motion(NamedTuple):
    """One point's movement at one reading.

    Attributes:
        velocity: Signed. That of a position is its speed.
        clear: The velocity stands out from the noise.
        speed: The three numbers of a `Speed`.
        onset: Of its acceleration, if it has one.
        failure: The likeliest, earliest and latest time of failure, if there is an estimate.
        by_acceleration, by_time: The default levels.
        grows: Its speed keeps growing.
        age: The days since its first reading.
        displacement: Since the baseline, with its steps. A position's is its total.
        moved: The same over each period that the site has a limit for.
        movement, rate: The parts of a position's displacement and velocity.
    """

    velocity: float
    clear: bool
    speed: Sequence[float]
    onset: float | None
    failure: Sequence[float] | None
    by_acceleration: int
    by_time: int
    grows: bool
    age: float
    displacement: float
    moved: dict[float, float]
    movement: dict[str, float | None] | None
    rate: dict[str, float | None] | None


@np.errstate(all="ignore")
def motions_of(
    axes: Sequence[Course],
    now: Floats,
    interval: Floats,
    steps: Sequence[Sequence[Jump]],
    periods: list[float],
) -> list[Motion]:
    """Measure the movement of many points.

    Each point has these `axes`, and at least four accepted readings.

    Args:
        now: The time of each point's newest reading, which may be a held one.
        interval: Its usual time between readings.
        steps: The movement that its history lacks.
    """
    past, velocity, rate = _velocity([axis.past for axis in axes])
    record, age = past.record(), now - past.start
    rise, onset, first_day = find_acceleration(past), find_onset(past, record), age < 1
    context = context_of(record, rise.onset, rise.speed)
    by_acceleration = np.maximum(
        defaults.by_single_velocities(rise, context, first_day),
        defaults.by_broken_line(onset, context_of(record, onset.time, np.abs(onset.velocity))),
    )
    by_time = defaults.by_time_to_failure(
        rise, context, np.maximum(rise.failure - now, 0), interval, first_day
    )

    displacement, movement = displacement_of(axes, steps)
    moved = [displacement_of(axes, steps, now - days)[0].tolist() for days in periods]
    failures = np.column_stack([rise.failure, *failure_range(rise, now, interval)])
    columns: tuple[Iterable[Any], ...] = (
        velocity.value.tolist(),
        velocity.clear.tolist(),
        zip(*(each.tolist() for each in speed_of(past, velocity, first_day)), strict=True),
        _or_none(np.where(np.isnan(rise.onset), onset.time, rise.onset)),
        [
            None if absent else each.tolist()
            for absent, each in zip(np.isnan(rise.failure).tolist(), failures, strict=True)
        ],
        by_acceleration.tolist(),
        by_time.tolist(),
        (rise.runaway | ~np.isnan(rise.failure)).tolist(),
        age.tolist(),
        displacement.tolist(),
        [dict(zip(periods, each, strict=True)) for each in zip(*moved, strict=True)] or repeat({}),
        *(_as_dicts(each) if each else repeat(None) for each in (movement, rate)),
    )
    return [*map(Motion._make, zip(*columns, strict=False))]


def _velocity(axes: list[Past]) -> tuple[Past, Velocity, Movement | None]:
    """The history along the direction of movement, the velocity, and for a position its parts."""
    if len(axes) == 1:
        return axes[0], velocity_of(axes[0], np.ones(len(axes[0].start))), None
    past = along(axes, direction_of(axes))
    # The noise across a position's direction blurs its speed too.
    velocity = velocity_of(
        past, np.hypot.reduce([axis.readings.noise for axis in axes]) / past.readings.noise
    )
    rate = movement_of(*vector_of(axes, velocity))
    return past, velocity._replace(value=rate.total, clear=velocity.clear & (rate.total > 0)), rate


def _or_none(values: Array) -> list[Any]:
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    return list(cells)


def _as_dicts(movement: Movement) -> list[dict[str, float | None]]:
    return [
        dict(zip(Movement._fields, row, strict=True)) for row in zip(*map(_or_none, movement), strict=True)
    ]
