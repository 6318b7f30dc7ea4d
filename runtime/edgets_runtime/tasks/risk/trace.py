"""A point's screened readings on the network's grid."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.codec import Stored
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tasks.risk.screen import Reading


class Trace(Stored):
    """The last `window` steps. Skipped steps are interpolated, as held values would look like stick-slip."""

    stored = {"rows": "_rows", "count": "_count", "step_time": "_step_time"}

    def __init__(self, manifest: Manifest) -> None:
        self._step = manifest.step / 86_400e6
        self._max_gap = manifest.max_gap
        self._rows = np.zeros((manifest.window, len(manifest.channels)))
        self._count = 0
        self._step_time = 0.0

    @property
    def window(self) -> NDArray[np.float64] | None:
        """The last rows, [window, channels], oldest first. None until there are enough."""
        return self._rows if self._count >= len(self._rows) else None

    def add(self, time: float, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the new rows. There are none if the reading falls on the last step, which it replaces."""
        rows = self._rows
        steps = round((time - self._step_time) / self._step)
        if not self._count or steps > self._max_gap + 1:
            self._count, self._step_time, steps = 0, time - self._step, 1
        new = values[None] if steps == 1 else np.linspace(rows[-1], values, steps + 1)[1:]
        if kept := min(steps, len(rows)):
            rows[:-kept] = rows[kept:]
            rows[-kept:] = new[-kept:]
        rows[-1] = values
        self._count += steps
        self._step_time += steps * self._step
        return new

    @property
    def age(self) -> int:
        """How many rows there have been since the last long gap."""
        return self._count

    def lower(self, channels: list[int], sizes: Sequence[float]) -> None:
        self._rows[:, channels] -= sizes

    def backfill(self, channels: NDArray[np.bool_], values: NDArray[np.float64]) -> None:
        """Give all rows the first readings of these channels, which would otherwise come as a step."""
        self._rows[:, channels] = values[channels]


class NetworkInput(Stored):
    """A point's trace, with the weather that came with its readings. Times are microseconds.

    Attributes:
        values: [channels], the latest reading of each kind of weather. NaN before the first.
        read_at: [channels], when that was.
    """

    stored = {"trace": "trace", "values": "values", "read_at": "read_at"}

    def __init__(self, manifest: Manifest, measured: list[int]) -> None:
        """`measured` are the channels of the displacement, or of the position's axes."""
        self._manifest, self._measured = manifest, measured
        self.trace = Trace(manifest)
        self.values = np.full(len(manifest.channels), np.nan)
        self.read_at = np.zeros(len(manifest.channels), np.int64)

    def note_weather(self, time: int, values: NDArray[np.float64]) -> None:
        read = np.isfinite(values)
        read[self._measured] = False
        if (first := read & np.isnan(self.values)).any():
            self.trace.backfill(first, values)
        self.values[read], self.read_at[read] = values[read], time

    def add(self, time: int, accepted: Iterable[Reading]) -> None:
        self.read_at[self.read_at == 0] = time
        self.read_at[self._measured] = time
        typical = [(channel.low + channel.high) / 2 for channel in self._manifest.channels]
        row = np.where(np.isnan(self.values), typical, self.values)
        for day, row[self._measured] in accepted:
            self.trace.add(day, row)

    def lower(self, sizes: Sequence[float]) -> None:
        """Follow a change of the point's offset, which would otherwise come as a step."""
        self.trace.lower(self._measured, sizes)

    def overdue(self, time: int, interval: int) -> tuple[str, ...]:
        """The weather that has not been read for longer than its last reading may stand in."""
        step, channels = max(self._manifest.step, interval), self._manifest.channels
        ages = zip(channels, (time - self.read_at).tolist(), strict=True)
        return tuple(channel.name for channel, age in ages if age > channel.hold * step)
