"""Tell whether a machine's sisters have moved as it has, as they do with a season or a change of feed."""

from typing import Any

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.core.arrays import Floats, Integers
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.streams.rows import Rows

_LOOKS = 12  # in each span, at which a stream's shifts are noted
_ALIKE = 0.5  # of an alarm's size, or of its tolerance if that is less


class Company(StreamArrays):
    """Notes each stream's lasting shifts now and then, for the alarms of the others to be compared with.

    A note is made as events are, in the order of the samples, so the size of a batch changes nothing.

    Args:
        span: That of the long average, in microseconds. An older note says nothing of now.
    """

    stored = {"shifts": "_shifts", "noted": "_noted", "look": "_look"}

    def __init__(self, channels: int, span: float) -> None:
        self._span, self._every = span, max(round(span / _LOOKS), 1)
        self._shifts = np.full((1, channels), np.nan)
        self._noted, self._look = np.full((2, 1), -(2**62))

    def update(self, rows: Rows, steps: Integers, shifts: Floats, changes: Changes) -> None:
        """Note each machine's shifts, now and then.

        `shifts` are [rows, channels], and NaN where a row cannot say.
        """
        looks = rows.times // self._every
        due = (looks != rows.by.previous(looks, self._look)) & (steps > 0)
        for row, order, slot, time in rows.at(due, rows.times):
            changes.add(order, self._note, slot, time, shifts[row])

    def compared(self, slot: int, time: int, channel: int, size: float) -> dict[str, Any] | None:
        """How many sisters have shifted by half of `size`, and of how many. None unless most have."""
        shifts, ages = self._shifts[:, channel], time - self._noted
        others = (ages >= 0) & (ages <= self._span) & ~np.isnan(shifts) & (np.arange(len(ages)) != slot)
        alike, count = int((shifts[others] * size > _ALIKE * size**2).sum()), int(others.sum())
        return {"alike": alike, "of": count} if 2 * alike > count else None

    def _note(self, slot: int, time: int, shifts: Floats) -> None:
        self._shifts[slot], self._noted[slot] = shifts, time
