"""Turn counters into rates, through roll-overs, resets and drop-outs."""

from collections.abc import Sequence

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.signals import Rate
from edgets_runtime.streams.rows import Rows

HOUR = 3600e6  # microseconds
_TOO_FAST = 3  # times a counter's `fastest`
# Where counters start again: at the end of a register, which may count tenths or less, or of their digits.
_SIZES = np.sort(
    [2**bits / 10**decimals for bits in (15, 16, 24, 31, 32) for decimals in range(3)]
    + [10.0**digits for digits in range(3, 16)]
    + [np.inf]
)


def rolled_over(before: Floats, after: Floats) -> Floats:
    """How far a counter rose, if it fell by rolling over. Infinite where the fall is too small for that.

    >>> rolled_over(np.array([65_530.0, 32_760, 500]), np.array([4.0, -32_766, 499])).tolist()
    [10.0, 10.0, inf]
    """
    fall = before - after
    size = np.where(np.fmax(before, fall)[..., None] <= _SIZES, _SIZES, np.inf).min(axis=-1)
    return np.where(fall > size / 2, size - fall, np.inf)


class Rates(StreamArrays):
    """Each counter's rise in an hour, from its last reading in an earlier step.

    A reset leaves the rise unknown for one step. So does the leap back after a drop-out.
    """

    stored = {name: f"_{name}" for name in ("last", "last_time", "base", "base_time", "peak")}

    def __init__(self, rates: Sequence[Rate], step: int) -> None:
        self._step, self._too_fast = step, _TOO_FAST * np.array([rate.fastest for rate in rates])
        # The latest reading, the latest before the newest step, and the one before the last reset.
        self._last, self._last_time, self._base, self._base_time, self._peak = (
            np.full((1, len(rates)), np.nan) for _ in range(5)
        )

    def update(self, rows: Rows, counts: Floats) -> Floats:
        """Each counter's rate in these rows.

        `counts` is [rows, counters], with NaN where a counter was not read.
        """
        times = np.where(np.isnan(counts), np.nan, rows.times[:, None])
        base = self._before_step(rows, counts, self._last, self._base)
        elapsed = times - self._before_step(rows, times, self._last_time, self._base_time)
        # Early in a step, a counter that moves in whole numbers says little.
        hours = np.where(elapsed >= self._step / 2, elapsed / HOUR, np.nan)
        fell = counts < base
        rates = (
            np.where(fell, rolled_over(base, counts), counts - base) if some(fell) else counts - base
        ) / hours
        too_fast = rates > self._too_fast
        peak = rows.by.latest(fell & too_fast, base, self._peak)
        unknown: Flags = too_fast & (fell | ((base < peak) & (counts >= peak)))
        return np.where(unknown, np.nan, rates)

    def _before_step(self, rows: Rows, values: Floats, last: Array, base: Array) -> Floats:
        """The latest of `values` before each row's step, within its run. A revision changes nothing."""
        by, first = rows.by, np.zeros((len(rows), 1), bool) if rows.first is None else rows.first[:, None]
        carried = last.take(by.streams, axis=0)
        before = by.shifted(by.latest(~np.isnan(values) | first, values, last), carried)
        return by.latest((rows.steps > 0)[:, None], np.where(first, np.nan, before), base)
