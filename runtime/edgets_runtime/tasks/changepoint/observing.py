"""What a `changepoint` engine is told of each row besides its values. Training and serving share it."""

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, any_in_row
from edgets_runtime.core.categories import Factor
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.rows import Rows

CONFIRMING_ROWS = 3  # in a row over the threshold, before a change is announced


class Details(msgspec.Struct, frozen=True, kw_only=True):
    """What a change finder stores in its manifest.

    Attributes:
        targets: The channels that are watched.
        factors: The channels that hold the codes of categories.
        fill: For each channel, what stands in until its first reading.
        threshold: The probability over which a change is announced.
    """

    targets: tuple[str, ...]
    factors: tuple[Factor, ...]
    fill: tuple[float, ...]
    threshold: float = 0.5


class Observer(StreamArrays):
    """Turns the grid's rows into entries: the values, then which of them were really read, then the time."""

    stored = {"newest": "_newest", "before": "_before"}

    def __init__(self, manifest: Manifest, details: Details) -> None:
        self.targets = [manifest.names.index(name) for name in details.targets]
        self._fill = np.array(details.fill)
        self._sparse = np.array([channel.sparse for channel in manifest.channels])
        # The values of the newest step, and of the step before, since the newest may be revised.
        self._newest, self._before = np.full((2, 1, len(self._fill)), np.nan)

    def usable(self, rows: Rows) -> Flags | None:
        """The rows that can be scored.

        No row is usable until each target has had a reading. After that, any reading may be missing.
        """
        return None if rows.lost is None else ~any_in_row(np.isnan(rows.values[:, self.targets]))

    def entries(self, rows: Rows) -> Floats:
        by, absent, usable = rows.by, np.isnan(rows.values), self.usable(rows)
        values = np.where(absent, self._fill, rows.values)
        entered = values if usable is None else np.where(usable[:, None], values, np.nan)
        last = by.previous(entered, self._newest)
        if rows.first is not None:
            last[rows.first] = np.nan
        before = by.latest(rows.steps[:, None] > 0, last, self._before)
        observed = ~absent if rows.missing is None else ~(absent | rows.missing)
        # The grid holds a sparse channel without saying so. Only a new value shows a new reading.
        observed &= ~(self._sparse & (rows.values == before))
        return np.concatenate([values, observed, rows.times[:, None] / 1e6], axis=1)


def unobserved(before: Floats, after: Floats, share: Floats) -> Floats:
    """The entries of skipped steps: the last values, none of them read, at evenly spaced times."""
    entries = before.copy()
    entries[:, before.shape[1] // 2 : -1] = 0
    entries[:, -1] += share * (after[:, -1] - before[:, -1])
    return entries
