"""Let a channel's last reading stand in for a missing one, for a limited time."""

import numpy as np

from edgets_runtime.core.arrays import Flags, Integers, every, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.streams.rows import Rows


class Holding(StreamArrays):
    """Fills each gap in a channel with its last reading, and says which readings are overdue or lost.

    Args:
        hold: [channels], for how many steps a reading may stand in.
        sparse: [channels], those for which a row without a reading is ordinary.

    Attributes:
        held: [channels], the last readings. NaN until the run has had one.
    """

    stored = {"held": "held", "age": "_age"}

    def __init__(self, hold: Integers, sparse: Flags) -> None:
        self._hold, self._sparse = hold, sparse
        self.held = np.full((1, len(hold)), np.nan)
        self._age = np.zeros(self.held.shape, np.int64)  # in steps

    def fill(self, rows: Rows) -> None:
        """Fill in `rows.values`, and set `missing`, `lost` and `age`."""
        by, read = rows.by, np.isfinite(rows.values)
        if every(read):
            by.store(rows.values, self.held)
            self._age[by.entries] = 0
            return
        fresh = read if rows.first is None else read | rows.first[:, None]
        rows.values = by.latest(fresh, np.where(read, rows.values, np.nan), self.held)
        age = rows.age = by.count(rows.steps[:, None] * ~read, self._age, fresh)
        expired = age > self._hold
        missing, lost = expired | ((age > 0) & ~self._sparse), expired | np.isnan(rows.values)
        rows.missing, rows.lost = (missing if some(missing) else None), (lost if some(lost) else None)
