"""All that is kept of one point, or of one gauge of rain or pore pressure."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.tasks.risk.clock import Clock
from edgets_runtime.tasks.risk.failure import Estimates
from edgets_runtime.tasks.risk.levels import PRIORITY_OF_LEVEL, RED, YELLOW, HeldLevels
from edgets_runtime.tasks.risk.point import Point
from edgets_runtime.tasks.risk.site import Placement
from edgets_runtime.tasks.risk.units import Unit
from edgets_runtime.tasks.risk.weather import Weather
from edgets_runtime.tasks.risk.zones import LevelState, ZoneState

_RECOVERY = 3  # readings, so that a flickering point gives one event


class PointState(LevelState):
    """A point's or a gauge's readings, levels and events. Times are microseconds.

    Attributes:
        by_movement, by_weather: The levels that these call for. That of a jump needs no memory.
        channels: Those of its displacement or position. Empty for a gauge.
        unit: That of those channels, if the data or the engine gives it.
        location: Easting and northing, as its samples last gave them.
        pieces: The time and values of a position whose other axes are yet to come.
        waiting: The time, value and clock's verdict of a reading that waits for its references.
        correction: The common movement that was taken off its last reading.
        estimate: What was last known of it, while it moves.
        blasts: The times of the last ones that people marked.
        records: The ids of the events of the last actions on its zones that covered it.
    """

    stored = {
        **LevelState.stored,
        "point": "point",
        "clock": "clock",
        "recovered": "_recovered",
        "weather": "weather",
        "by_movement": "by_movement",
        "by_weather": "by_weather",
        "channels": "channels",
        "estimates": "estimates",
        "unit": "unit",
        "location": "location",
        "pieces": "pieces",
        "waiting": "waiting",
        "correction": "correction",
        "estimate": "estimate",
        "blasts": "blasts",
        "records": "records",
    }

    def __init__(
        self,
        events: OpenEvents,
        point: Point,
        clock: Clock,
        placement: Placement,
        zone: Callable[[str], ZoneState],
    ) -> None:
        """`zone` gives a zone's state by its name."""
        super().__init__(events, placement.actions)
        self.point, self.clock, self.placement, self._zone = point, clock, placement, zone
        self._recovered: list[int] = []  # the times of whole readings since the last that lacked a channel
        self.weather, self.estimates = Weather(), Estimates()
        self.by_movement, self.by_weather = HeldLevels(), HeldLevels()
        self.channels: tuple[str, ...] = ()
        self.unit: Unit | None = None
        self.location: list[float] | None = None
        self.pieces: tuple[int, dict[str, float]] | None = None
        self.waiting: tuple[int, list[float], list[Any]] | None = None
        self.correction: list[float] = []
        self.estimate: dict[str, Any] | None = None
        self.blasts: list[int] = []
        self.records: list[str] = []

    @property
    def name(self) -> str:
        return self.events.stream

    @cached_property
    def zones(self) -> list[ZoneState]:
        return [*map(self._zone, self.placement.zones)]

    @property
    def slots(self) -> list[int]:
        """All that it has in the arrays."""
        return self.point.screen.slots + (self.clock.before.screen.slots if self.clock.before else [])

    @property
    def unscaled(self) -> bool:
        """Whether nothing says how fast is too fast for this point."""
        return bool(self.channels) and not self.unit and all(plan.needs_unit for plan in self.placement.plans)

    @property
    def interval(self) -> int | None:
        return self.point.interval if self.channels else self.weather.interval

    def forget_zones(self) -> None:
        """Drop the cached zones. One was retired, and is made anew at the next report."""
        vars(self).pop("zones", None)

    def adopt_events(self) -> None:
        before = self.trigger.live
        super().adopt_events()
        if (live := self.trigger.live) != before:  # it then falls as a held level does
            self.by_movement.cap(live)
            self.by_movement.set("earlier", live)
            self.by_weather.cap(live)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state | {"channels": tuple(state["channels"])})

    def report_missing(self, channels: tuple[str, ...], time: int) -> None:
        if channels:
            self._recovered = []
            self.events.raise_("missing", time, channels=channels)
        elif "missing" in self.events.open:
            self._recovered.append(time)
            if len(self._recovered) > _RECOVERY:
                self.events.clear("missing", self._recovered[0])

    def report_to_zones(self, time: int, working: bool | None) -> None:
        for zone in self.zones:
            zone.report(self.name, self.trigger.live, self.by_weather.level, time, working)

    def lose(self, time: int) -> None:
        """Raise `lost` on a point that was moving, and is now silent, stuck or without readings."""
        if self.estimate:
            priority = PRIORITY_OF_LEVEL[min(max(self.estimate["level"], YELLOW) + 1, RED)]
            self.events.raise_("lost", time, channels=self.channels, details=self.estimate, priority=priority)
            if self.result:
                self.result = self.result | {"last_estimate": self.estimate}
