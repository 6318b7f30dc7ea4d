"""Rain and pore pressure, as a point or a gauge of its own reports them."""

import math
from bisect import bisect_right

from edgets_runtime.core.codec import Stored
from edgets_runtime.tasks.risk.point import DAY, usual_interval

_BINS = 48  # to the shortest period
_REMEMBERED = 10  # times
_LIKE_A_TOTAL = 6  # readings
_OVERDUE = 10  # intervals


class Rain(Stored):
    """The rain of the recent past. Times are days.

    Attributes:
        time: Of the newest reading.
    """

    stored = {
        "time": "time",
        "last": "_last",
        "rising": "_rising",
        "total": "_total",
        "times": "_times",
        "depths": "_depths",
    }

    def __init__(self) -> None:
        self.time = -math.inf
        # The last depth, and how many in a row were no less than the one before.
        self._last, self._rising = (0.0, 0)
        self._total: float | None = None
        self._times: list[float] = []
        self._depths: list[float] = []

    @property
    def looks_total(self) -> bool:
        """Whether the rain may be a running total: no rule says, and lately it has not fallen or been 0."""
        return self._rising >= _LIKE_A_TOTAL

    def add(self, time: float, value: float, is_total: bool | None, periods: list[float]) -> None:
        """Take a reading.

        `value` is the depth since the last reading, or a running total that may start again from zero.
        """
        depth, self.time = value, time
        rises = is_total is None and value > 0 and value >= self._last
        self._last, self._rising = value, self._rising + 1 if rises else 0
        if is_total:
            before, self._total = self._total, value
            if before is None or before / 2 < value < before:  # a total that dips has not started again
                depth, self._total = 0.0, max(value, before or 0)
            elif value >= before:
                depth = value - before
        old = bisect_right(self._times, time - max(periods))
        del self._times[:old], self._depths[:old]
        if depth <= 0:
            return
        width = min(periods) / _BINS
        if self._times and time // width == self._times[-1] // width:
            self._times[-1], self._depths[-1] = time, self._depths[-1] + depth
        else:
            self._times.append(time)
            self._depths.append(depth)

    def over(self, days: float) -> float:
        """The depth in the `days` up to the newest reading."""
        return sum(self._depths[bisect_right(self._times, self.time - days + 1e-9) :])


class Weather(Stored):
    """One stream's rain and pore pressure.

    Attributes:
        times: By measure, of its last readings, in microseconds.
        channels: By measure, the name that it came under.
    """

    stored = {"rain": "rain", "pore_pressure": "pore_pressure", "times": "times", "channels": "channels"}

    def __init__(self) -> None:
        self.rain = Rain()
        self.pore_pressure: float | None = None
        self.times: dict[str, list[int]] = {}
        self.channels: dict[str, str] = {}

    @property
    def interval(self) -> int | None:
        return min(filter(None, map(usual_interval, self.times.values())), default=None)

    def add_rain(
        self, time: int, channel: str, value: float, is_total: bool | None, periods: list[float]
    ) -> bool:
        """Return whether the reading is new."""
        if new := self._note("rain", time, channel):
            self.rain.add(time / DAY, value, is_total, periods)
        return new

    def add_pore_pressure(self, time: int, channel: str, value: float) -> bool:
        if new := self._note("pore_pressure", time, channel):
            self.pore_pressure = value
        return new

    def overdue(self, time: int, interval: int | None) -> tuple[str, ...]:
        """The channels that have stopped. `interval` is that of the stream's other readings."""
        return tuple(
            self.channels[measure]
            for measure, times in self.times.items()
            if time - times[-1] > _OVERDUE * (usual_interval(times) or max(interval or 0, DAY))
        )

    def _note(self, measure: str, time: int, channel: str) -> bool:
        times = self.times.get(measure, [])
        # One wild time far ahead must not make all later readings late.
        if len(times) > 2 and times[-2] < time < times[-1] - _OVERDUE * (time - times[-2]):
            times = times[:-1]
        if times and time <= times[-1]:
            return False
        self.times[measure], self.channels[measure] = [*times[1 - _REMEMBERED :], time], channel
        return True
