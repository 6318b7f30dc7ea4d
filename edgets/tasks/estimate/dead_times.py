"""Find how long each channel takes to show in the lab value: a dead time, and then a first-order lag."""

import math
from typing import NamedTuple

import numpy as np

from edgets.tasks.estimate.data import History, Labs
from edgets_runtime.core.arrays import Array, Floats

_MOST_LABS = 1000  # the newest
_EVERY_STEP, _FINENESS = 64, 1.03  # dead times are tried step by step, and beyond that in this ratio
_TAIL = 3  # time constants, after which a lag is cut off
_SWEEPS = 4
_FIRST_DRIFT = 0.5
_RIDGE = 1e-6


class Lag(NamedTuple):
    """A dead time and a time constant, in steps."""

    dead: int
    constant: int

    @property
    def length(self) -> int:
        """The rows that a window needs for it."""
        return self.dead + _TAIL * self.constant + 1

    def taps(self, length: int) -> Floats:
        """The weight of each row of a window, oldest first.

        >>> Lag(dead=1, constant=0).taps(4).tolist()
        [0.0, 0.0, 1.0, 0.0]
        """
        after = np.arange(length)[::-1] - self.dead
        inside = (after >= 0) & (after <= _TAIL * self.constant)
        weights = inside * np.exp(-after.clip(0) / max(self.constant, 1))
        return np.asarray(weights / weights.sum())


def find_lags(history: History, labs: Labs, longest: int) -> dict[int, Lag]:
    """By channel, the lags of those that the lab value clearly follows, the strongest first.

    Each channel in turn takes the lag that best explains what the others leave, if that is more than chance
    would. A slow drift would make any lag look right, so each lab value has a share of the one before taken
    off, and so have the channels (the method of Cochrane and Orcutt).
    """
    labs = labs[np.sort(labs.drawn.argsort()[-_MOST_LABS:])]
    candidates = _candidates(longest)
    bank = np.array([each.taps(longest) for each in candidates], np.float32).T  # [longest, candidates]
    rows, follows = history.look_back(labs, longest), np.append(False, np.diff(labs.streams) == 0)
    # Out of so many tries, chance alone gives a squared t-statistic of about twice their logarithm.
    least = 2 * math.log(len(candidates) * history.values.shape[1]) + 4
    values = labs.values - np.median(labs.values)
    drift, weights = _FIRST_DRIFT, _huber(values)

    def whitened(columns: Array) -> Array:
        """Take the drift out of `columns`, [labs, any], and weight their rows."""
        return np.asarray(
            (columns - drift * follows[:, None] * np.roll(columns, 1, axis=0)) * weights[:, None]
        )

    def best(channel: int, others: list[Floats]) -> tuple[float, int, Floats]:
        """The squared t-statistic of the channel's best lag, that lag's number, and the lagged channel."""
        window = history.values[rows, channel]
        lagged = ((window - window.mean()) / (window.std() or 1)).clip(-6, 6) @ bank
        basis = np.linalg.qr(whitened(np.column_stack([np.ones(len(labs)), *others])))[0]
        tried, left = (each - basis @ (basis.T @ each) for each in map(whitened, (lagged, values[:, None])))
        explained = (left[:, 0] @ tried) ** 2 / (np.square(tried).sum(axis=0) + _RIDGE * len(labs))
        top = int(explained.argmax())
        unexplained = max(np.square(left).sum() - explained[top], 1e-9 * np.square(values).sum(), 1e-300)
        return explained[top] * (len(labs) - basis.shape[1] - 1) / unexplained, top, lagged[:, top]

    order = sorted(range(history.values.shape[1]), key=lambda channel: -best(channel, [])[0])
    chosen: dict[int, tuple[float, int, Floats]] = {}
    for _ in range(_SWEEPS):
        for channel in order:
            chosen.pop(channel, None)
            if (found := best(channel, [each[2] for each in chosen.values()]))[0] > least:
                chosen[channel] = found
        columns = np.column_stack([np.ones(len(labs)), *(each[2] for each in chosen.values())])
        errors = values - columns @ np.linalg.lstsq(whitened(columns), whitened(values[:, None]))[0][:, 0]
        calm = errors * _huber(errors) ** 2
        drift = float(np.clip((calm * np.roll(calm, 1))[follows].sum() / (calm @ calm or 1), 0, 0.95))
        weights = _huber(errors - drift * follows * np.roll(errors, 1))
    return {
        channel: candidates[chosen[channel][1]]
        for channel in sorted(chosen, key=lambda each: -chosen[each][0])
    }


def _candidates(longest: int) -> list[Lag]:
    """The shortest come first, and so win a tie."""
    far = _EVERY_STEP * _FINENESS ** np.arange(max(0, math.log(longest / _EVERY_STEP, _FINENESS)))
    dead_times = sorted({*range(_EVERY_STEP), *far.round().astype(int).tolist()})
    constants = [0, *(2**power for power in range(longest.bit_length()))]
    lags = (Lag(dead, constant) for constant in constants for dead in dead_times)
    return [each for each in lags if each.length <= longest]


def _huber(errors: Floats) -> Floats:
    """The factor on each row that keeps a wild lab value from steering least squares."""
    sizes = np.abs(errors - np.median(errors))
    limit = 2 * (np.median(sizes) or sizes.mean() or 1)
    return np.asarray(limit / np.maximum(sizes, limit)) ** 0.5
