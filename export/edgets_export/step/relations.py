"""`Relations` for a graph, which can neither invert a matrix nor keep one for each set of channels.

It leaves channels out one at a time, by Goodnight's sweep operator on the precision matrix. Once a set is
swept, their block is the negative of their covariance given the others, their rows estimate them from the
others, and the remaining block is the precision of the others alone.
"""

from typing import Any

import numpy as np

from edgets_export.step.traced import repeat
from edgets_runtime.tasks.detect.relations import MOST_ROUNDS, NEAR, Relations, Shifts


class SweptRelations(Relations):
    """The same estimates as `relations` gives, for traced arrays."""

    def __init__(self, relations: Relations) -> None:
        vars(self).update(vars(relations))

    def unexplained(self, values: Any, out: Any) -> Any:
        def leave_out(matrix: Any, waiting: Any) -> tuple[Any, ...]:
            matrix, pivot = _sweep(matrix, waiting)
            return (waiting & ~pivot).any(), matrix, waiting & ~pivot

        matrix, _ = repeat(leave_out, out.any(), self._precision, out[0], most=len(self._scale))
        return _shifts(values / self._scale, matrix, out[0])[0] * self._scale

    def isolate(self, values: Any, out: Any) -> Shifts:
        count, scaled = len(self._scale), values[0] / self._scale
        none = np.zeros(count, bool)
        dead = none if out is None else out[0]

        def look(matrix: Any, swept: Any, suspects: Any, rounds: Any, *_: Any) -> tuple[Any, ...]:
            """Leave out one more channel. If that was the last, see whether any shift is still near."""
            allowed = rounds <= MOST_ROUNDS
            matrix, pivot = _sweep(matrix, (suspects | dead) & ~swept & allowed)
            swept = swept | pivot
            shifts, variances, free = self._candidates(scaled, matrix, swept)
            shares = np.abs(shifts) / self._widened(variances)
            waits = ((suspects | dead) & ~swept).any()
            found = (free & (shares > NEAR)).any() & allowed & ~waits
            best = np.where(free, np.abs(shifts) / np.sqrt(variances), 0).argmax()
            suspects = suspects | (((best == np.arange(len(free))) & found) @ self._members)
            return (
                (found | waits) & allowed,
                matrix,
                swept,
                suspects,
                rounds + found,
                shifts[:count],
                shares[:count],
            )

        start = self._precision, none, none, 0.0, np.zeros(count), np.zeros(count)
        _, _, suspects, _, shifts, levels = repeat(look, values.beside(True), *start, most=count + 1)
        sizes, levels = np.where(dead, 0, shifts * self._scale), np.where(dead, 0, levels)
        return Shifts(sizes[None], levels[None], (suspects & ~dead)[None])

    def _candidates(self, scaled: Any, matrix: Any, out: Any) -> tuple[Any, ...]:
        """For each channel and then each part: its shift, that shift's variance, and if it is still free."""
        shifts, pulls = _shifts(scaled, matrix, out)
        diagonal = np.diagonal(matrix)
        variances, remains = np.where(out, -diagonal, 1 / diagonal), ~out
        if len(self._members) > len(out):
            directions = self._members[len(out) :] & ~out
            remaining = directions.any(axis=1)
            own = 1 / np.where(remaining, ((directions @ matrix) * directions).sum(axis=1), np.inf)
            shifts = np.concatenate([shifts, np.where(directions, pulls, 0).sum(axis=1) * own])
            variances, remains = np.concatenate([variances, own]), np.concatenate([remains, remaining])
        return shifts, variances, remains & np.isfinite(self._limits)


def _sweep(matrix: Any, waiting: Any) -> tuple[Any, Any]:
    """Leave out the first of the `waiting` channels, if there is one. Return the matrix, and its mark."""
    pivot = (waiting.argmax() == np.arange(len(waiting))) & waiting
    row = pivot @ matrix
    size, row = np.where(waiting.any(), (row * pivot).sum(), 1), np.where(pivot, -1, row)
    return matrix * ~pivot * ~pivot[:, None] - row[:, None] * (row / size), pivot


def _shifts(scaled: Any, matrix: Any, out: Any) -> tuple[Any, Any]:
    """Each value less its estimate, and the product from which that comes."""
    pulls = np.where(out, 0, scaled) @ matrix
    return np.where(out, scaled + pulls, pulls / np.diagonal(matrix)), pulls
