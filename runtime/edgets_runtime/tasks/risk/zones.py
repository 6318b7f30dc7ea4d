"""A zone: points that are judged together."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.tasks.per_stream import StreamState
from edgets_runtime.tasks.risk.levels import GREEN, Trigger
from edgets_runtime.tasks.risk.rules import Zone, matches

_NAMED = 20  # points, in a result or an event


class LevelState(StreamState):
    """A point or a zone."""

    stored = {**StreamState.stored, "trigger": "trigger"}

    def __init__(self, events: OpenEvents, actions: Sequence[str | None]) -> None:
        super().__init__(events)
        self.trigger = Trigger(events, actions)

    def acknowledged(self) -> None:
        self.trigger.announce(self.time)
        if self.result is not None:
            self.result = self.trigger.mark(dict(self.result))

    def adopt_events(self) -> None:
        self.trigger.adopt_events()
        if self.result is not None:
            self.result = self.trigger.mark(dict(self.result))


class ZoneState(LevelState):
    """At the highest level that `agree` of its points have reached. A point that is lost keeps its level.

    Rain or pore pressure raises the zone from one gauge alone, since a zone seldom has a second.
    """

    stored = {**LevelState.stored, "raised": "_raised", "weather": "_weather", "working": "working"}

    def __init__(self, events: OpenEvents, zone: Zone, actions: Sequence[str | None]) -> None:
        super().__init__(events, actions)
        self._zone = zone
        self._raised: list[dict[str, None]] = [{}, {}, {}]  # the points at or above yellow, orange and red
        self._weather: list[dict[str, None]] = [{}, {}, {}]  # those that the weather alone has put there
        self.working: dict[str, None] = {}
        self._reported: dict[str, tuple[int, int]] = {}  # only saves work

    def restore(self, state: dict[str, Any]) -> None:
        """Restore the zone, less any points that the rules have since taken out of it."""
        super().restore(state)
        for points in (self.working, *self._raised, *self._weather):
            for point in [point for point in points if not self.holds(point)]:
                del points[point]

    def adopt_events(self) -> None:
        super().adopt_events()
        self._reported.clear()

    def holds(self, point: str) -> bool:
        return matches(point, self._zone.points)

    def report(self, point: str, level: int, weather: int, time: int, working: bool | None) -> None:
        """Take a point's new `level`. `working` is None if there is no news of its displacement."""
        if (
            working
            and (level, weather) == self._reported.get(point)
            and point in self.working
            and self._steady()
        ):
            self.time = time  # as for nearly every pixel of a radar's scan, nothing else changes
            return
        self._reported[point] = level, weather
        # Until a point reports for the second time, the others may simply not have had their turn.
        all_heard = working is False or (working is True and point in self.working)
        if working is not None:
            _set(self.working, point, working)
        for least, (raised, wet) in enumerate(zip(self._raised, self._weather, strict=True), start=1):
            _set(raised, point, level >= least)
            _set(wet, point, weather >= least)

        self.time, agree = time, self._zone.agree
        moved, wetted = sum(len(points) >= agree for points in self._raised), sum(map(bool, self._weather))
        level = max(moved, wetted)
        causes = self._raised if moved == level else self._weather
        behind = [] if level == GREEN else list(islice(causes[level - 1], _NAMED))
        self.trigger.update(level, time, {"level": level, "points": behind})
        if len(self.working) >= agree:
            self.events.clear("missing", time)
        elif all_heard:
            self.events.raise_("missing", time, details={"working": len(self.working), "agree": agree})
        if self.working or level or all_heard or self.result:
            self.publish(self.trigger.mark({"level": level, "points": behind, "working": len(self.working)}))

    def _steady(self) -> bool:
        """Whether its result and events stand as they are, so long as no point changes."""
        doubted = self.result is None or "quality" in self.result or "shelved" in self.result
        return not (doubted or self.events.shelved) and len(self.working) >= self._zone.agree


def _set(points: dict[str, None], point: str, member: bool) -> None:
    if member:
        points[point] = None
    else:
        points.pop(point, None)
