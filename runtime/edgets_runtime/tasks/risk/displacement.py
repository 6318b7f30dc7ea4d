"""How far points have moved, with the steps that their histories lack."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Floats, Indices
from edgets_runtime.tasks.risk.axes import Axes
from edgets_runtime.tasks.risk.history import BLOCKS, Past, past_of
from edgets_runtime.tasks.risk.movement import Movement, fitted_end, movement_of
from edgets_runtime.tasks.risk.screen import Jump

_BESIDE_HISTORY = ("noise", "origin", "origin_error")

Snapshot = dict[str, Any]


class Course(NamedTuple):
    """One axis of each of some points, as it was at a reading. The fields are those of `Axes`."""

    past: Past
    noise: Floats
    origin: Floats
    origin_error: Floats


def snapshot_of(axes: Axes, slots: Indices) -> Snapshot:
    """A copy of all that `course_of` needs, so that later readings can go in meanwhile."""
    return axes.history.state(slots) | {
        f"axis {name}": getattr(axes, name)[slots] for name in _BESIDE_HISTORY
    }


def course_of(snapshot: Snapshot) -> Course:
    return Course(past_of(snapshot), *(snapshot[f"axis {name}"] for name in _BESIDE_HISTORY))


def position_of(axes: Sequence[Course], steps: Sequence[Sequence[Jump]]) -> tuple[Floats, Floats]:
    """[axes, points]: the newest position and its standard error.

    A displacement is given as it was read. A position is smoothed, since its noise hides its direction.
    """
    if len(axes) == 1:
        ends = axes[0].past.readings.positions[None, :, -1]
        errors = np.zeros_like(ends)
    else:
        fitted = [fitted_end(past.readings.times, past.readings.positions, noise) for past, noise, *_ in axes]
        ends, errors = np.array(fitted).swapaxes(0, 1)
    return ends + _stepped(steps, len(axes), None), errors


def displacement_of(
    axes: Sequence[Course], steps: Sequence[Sequence[Jump]], since: Floats | None = None
) -> tuple[Floats, Movement | None]:
    """Since these times, or else since the baseline. A position's is its total, and comes with its parts."""
    position, error = position_of(axes, steps)
    if since is None:
        earlier, doubt = np.array([axis.origin for axis in axes]), [axis.origin_error for axis in axes]
    else:
        earlier = np.array([axis.past.position_at(since) for axis in axes]) + _stepped(
            steps, len(axes), since
        )
        earlier, doubt = np.where(since > axes[0].past.start, earlier, 0), [axis.noise for axis in axes]
    if len(axes) == 1:
        return position[0] - earlier[0], None
    movement = movement_of(position - earlier, np.hypot(error, doubt))
    return movement.total, movement


@np.errstate(all="ignore")
def smooth_origins(axes: Axes, slots: Indices) -> None:
    """Count these axes of new positions from where a line through their first readings starts."""
    history = axes.history
    order = (2 * BLOCKS - 1 - history.count[slots, :1] - np.arange(BLOCKS)) % BLOCKS  # the first comes last
    times, positions = (each[slots[:, None], 0, order] for each in (history.times, history.positions))
    axes.origin[slots], axes.origin_error[slots] = fitted_end(times, positions, axes.noise[slots])


def _stepped(steps: Sequence[Sequence[Jump]], axes: int, until: Floats | None) -> Floats:
    """The sum of each point's steps.

    [axes, points]. A step is spread over the time between its two readings, as all other movement is.
    """
    total = np.zeros((len(steps), axes))
    if found := [(row, step.time, step.elapsed, *step.size) for row, own in enumerate(steps) for step in own]:
        table = np.array(found)
        rows, sizes = table[:, 0].astype(np.intp), table[:, 3:]
        if until is not None:
            sizes *= np.clip(1 - (table[:, 1:2] - until[rows, None]) / table[:, 2:3], 0, 1)
        np.add.at(total, rows, sizes)
    return total.T
