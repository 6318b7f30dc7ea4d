"""How a machine's channels vary together, and so which of them have shifted when the pattern breaks."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices, product, some

NEAR = 0.9  # of a limit. A shift this large makes its sensors suspects.
MOST_ROUNDS = 12  # so this many faults can stand at once, and still be told apart
_KEPT_NUMBERS = 2**22  # in the matrices that are kept, for the sets of channels that were left out lately


class Shifts(NamedTuple):
    """How far each channel is from what the others say. All are [rows, channels].

    Attributes:
        sizes: In the channels' units.
        levels: The sizes over their limits, with no sign.
        suspects: The channels that have shifted. None if none has.
    """

    sizes: Floats
    levels: Floats
    suspects: Flags | None


# The `sizes` and `levels` of `Shifts`, and the candidate that each row leaves out next, or -1. None for none.
_Look = tuple[Floats, Floats, Indices | None]


class _Estimator(NamedTuple):
    """What holds while one set of channels is left out. A *candidate* is a channel, or a part.

    Attributes:
        weights: [channels, candidates], from the channels' values to each candidate's shift.
        per_limit, per_error: [candidates], one over its limit, and over the standard error of its shift.
        near: [candidates], the share of its limit at which each becomes a suspect. Infinite if it cannot.
    """

    weights: Floats
    per_limit: Floats
    per_error: Floats
    near: Floats

    def unexplained(self, values: Floats) -> Floats:
        count = len(self.weights)
        return product(values.reshape(-1, count), self.weights[:, :count]).reshape(values.shape)

    def look(self, values: Floats) -> _Look:
        count, shifts = len(self.weights), product(values, self.weights)
        sizes = np.abs(shifts)
        shares, best = sizes * self.per_limit, None
        if some(near := shares > self.near):
            best = np.where(near.any(axis=1), (sizes * self.per_error).argmax(axis=1), -1)
        return shifts[:, :count], shares[:, :count], best


class Relations:
    """Estimates each channel from the others, by least squares, leaving out any that is dead or faulty.

    Args:
        covariance: [channels, channels], of the values over their `scale`.
        limits: [channels], the shift that raises an alarm. Infinite for a channel that is never a suspect.
        parts: The channels of each part. Its shift is the same number of standard deviations in each of them.
        doubt: A limit widens by so many standard deviations of what the channels left out no longer explain.

    >>> together = np.full((3, 3), 0.9) + 0.1 * np.eye(3)
    >>> found = Relations(together, np.ones(3), np.ones(3), [[0, 1]]).isolate(np.array([[5.0, 5, 0]]), None)
    >>> found.suspects.tolist(), found.sizes.round(1).tolist()
    ([[True, True, False]], [[5.0, 5.0, 0.0]])
    """

    def __init__(
        self,
        covariance: Floats,
        scale: Floats,
        limits: Floats | None = None,
        parts: Sequence[Sequence[int]] = (),
        doubt: float = 0,
    ) -> None:
        count, self._doubt = len(scale), doubt
        self._scale, self._precision = scale, np.linalg.inv(covariance)
        self._members = np.vstack(
            [np.eye(count, dtype=bool), *(np.isin(range(count), each) for each in parts)]
        )
        self._units = np.append(scale, np.ones(len(parts)))
        shares = self._members / self._members.sum(axis=1, keepdims=True)
        own = np.full(count, np.inf) if limits is None else limits / scale
        self._limits = np.append(own, [own[list(each)].mean() for each in parts])
        self._errors = shares @ self._precision.diagonal() ** -0.5
        self._estimator = lru_cache(max(_KEPT_NUMBERS // self._members.size, 4))(self._work_out)
        self._whole = self._work_out(bytes(count))

    def unexplained(self, values: Floats, out: Flags | None) -> Floats:
        """Each value, less its estimate from the other channels that are not `out`.

        `values` are [rows, channels], or [rows, steps, channels]. `out` is [rows, channels].
        """
        if out is None:
            return self._whole.unexplained(values)
        found = np.empty(values.shape)
        for rows, key in same_rows(out):
            found[rows] = self._estimator(key).unexplained(values[rows])
        return found

    def regressions(self, out: Flags) -> Iterator[tuple[Indices, Flags, Floats]]:
        """For each group of rows that lack the same channels: its rows, those channels, and their weights.

        The weights, [channels, those channels], give their estimates from the others.
        """
        for rows, key in same_rows(out):
            if some(lacking := np.frombuffer(key, bool)):
                weights = self._estimator(key).weights[:, : len(lacking)][:, lacking]
                yield rows, lacking, -weights * ~lacking[:, None]

    def isolate(self, values: Floats, out: Flags | None) -> Shifts:
        """While any shift is near its limit, leave out the candidate that explains most, and look again."""
        sizes, levels, best = self._look(values, out)
        suspects = None
        if best is not None:
            suspects, rows, rounds = np.zeros(values.shape, bool), np.arange(len(values)), 0
            while best is not None:
                rows = rows[best >= 0]
                suspects[rows] |= self._members[best[best >= 0]]
                if (rounds := rounds + 1) > MOST_ROUNDS:
                    break
                left_out = suspects[rows] if out is None else suspects[rows] | out[rows]
                sizes[rows], levels[rows], best = self._look(values[rows], left_out)
        if out is not None:
            sizes[out] = levels[out] = 0
        return Shifts(sizes, levels, suspects if out is None or suspects is None else suspects & ~out)

    def _look(self, values: Floats, out: Flags | None) -> _Look:
        if out is None:
            return self._whole.look(values)
        sizes, levels, best = np.empty(values.shape), np.empty(values.shape), np.full(len(values), -1)
        for rows, key in same_rows(out):
            sizes[rows], levels[rows], own = self._estimator(key).look(values[rows])
            if own is not None:
                best[rows] = own
        return sizes, levels, best if some(best >= 0) else None

    def _widened(self, variances: Floats) -> Floats:
        """Each candidate's limit, in standard deviations, when its shift has this variance."""
        unexplained = np.maximum(variances - self._errors**2, 0)
        return np.asarray(np.sqrt(self._limits**2 + self._doubt**2 * unexplained))

    def _work_out(self, key: bytes) -> _Estimator:
        out, precision = np.frombuffer(key, bool), self._precision
        spread = np.linalg.inv(precision[np.ix_(out, out)])
        from_others = spread @ precision[out]
        directions = (self._members & ~out).T
        weights = (precision - precision[:, out] @ from_others) @ directions
        free = directions.any(axis=0) & np.isfinite(self._limits)
        variances = 1 / np.where(directions.any(axis=0), (directions * weights).sum(axis=0), np.inf)
        weights *= variances
        own = out.nonzero()[0]
        weights[:, own], variances[own] = from_others.T, spread.diagonal()
        limits = self._widened(variances)
        errors = np.sqrt(np.where(free, variances, np.inf))
        units, near = self._units, np.where(free, NEAR, np.inf)
        return _Estimator(
            weights * units / self._scale[:, None], 1 / (limits * units), 1 / (errors * units), near
        )


def same_rows(marked: Flags) -> Iterator[tuple[Indices, bytes]]:
    """The numbers of the rows that are alike, with that row as bytes.

    >>> [(rows.tolist(), key) for rows, key in same_rows(np.array([[True], [False], [True]]))]
    [([1], b'\\x00'), ([0, 2], b'\\x01')]
    """
    keys = np.ascontiguousarray(marked).view(f"S{marked.shape[1]}").ravel()
    order = keys.argsort(kind="stable")
    bounds = [0, *(np.flatnonzero(keys[order[1:]] != keys[order[:-1]]) + 1).tolist(), len(order)]
    for first, end in zip(bounds, bounds[1:] if len(order) else (), strict=False):
        yield order[first:end], marked[order[first]].tobytes()
