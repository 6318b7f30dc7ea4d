"""Trigger levels: how one rises, comes down again, and is announced."""

from collections.abc import Sequence
from typing import Any

from edgets_runtime.alarms.events import Priority
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.codec import Stored

COLOURS = ("green", "yellow", "orange", "red")
GREEN, YELLOW, ORANGE, RED = range(4)
DAY_SECONDS = 86_400

_HOLD = 6  # readings at a lower level before a level falls

Levels = dict[str, int]  # by measure; one that is absent is green

PRIORITY_OF_LEVEL: tuple[Priority | None, ...] = (None, "medium", "high", "urgent")


class HeldLevels(Stored):
    """A level for each measure, which rises at once, and falls after six lower readings."""

    __slots__ = ("_held", "level")
    stored = {"held": "_held"}

    def __init__(self) -> None:
        self._held: dict[str, list[int]] = {}  # by measure above green: its level, then the lower ones since
        self.level = GREEN  # the highest

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._find_level()

    def of(self, measure: str) -> int:
        return self._held.get(measure, (GREEN,))[0]

    def update(self, levels: Levels) -> None:
        """Take the levels that a new reading calls for."""
        if not (levels or self._held):
            return
        for measure in [*self._held]:
            held = self._held[measure]
            held.append(levels.get(measure, GREEN))
            if held[-1] >= held[0]:
                del held[1:]
            elif len(held) > _HOLD:
                self.set(measure, max(held[1:]))
        self.raise_to(levels)

    def raise_to(self, levels: Levels) -> None:
        for measure, level in levels.items():
            if level > self.of(measure):
                self.set(measure, level)

    def set(self, measure: str, level: int) -> None:
        if level:
            self._held[measure] = [level]
        else:
            self._held.pop(measure, None)
        self._find_level()

    def cap(self, level: int) -> None:
        for measure in [measure for measure in self._held if self.of(measure) > level]:
            self.set(measure, level)

    def _find_level(self) -> None:
        self.level = max([GREEN, *(held[0] for held in self._held.values())])


class Trigger(Stored):
    """The level of a point or a zone, with one event for each stay at a level above green.

    Attributes:
        live: The level that the readings call for.
        latches: Red stays until it is acknowledged.
    """

    stored = {"live": "live"}

    def __init__(self, events: OpenEvents, actions: Sequence[str | None]) -> None:
        """`actions` has, for each level, what the site's plan tells people to do."""
        self._events, self._actions = events, actions
        self.live, self.latches = GREEN, True

    @property
    def level(self) -> int:
        """The level to show: `live`, unless a red is latched."""
        events = self._events.open
        return RED if "red" in events and self.latches and not events["red"].acknowledged else self.live

    def adopt_events(self) -> None:
        """Go on from the level of the open event. A red one may be only latched, so it raises nothing."""
        announced = max(
            (level for level, colour in enumerate(COLOURS) if colour in self._events.open), default=GREEN
        )
        if announced < RED or self._events.open[COLOURS[RED]].acknowledged:
            self.live = announced

    def mark(self, result: dict[str, Any]) -> dict[str, Any]:
        """Give `result` the level, and its action if it has one."""
        level = result["level"] = self.level
        if self._actions[level] is None:
            result.pop("action", None)
        else:
            result["action"] = self._actions[level]
        return result

    def update(self, live: int, time: int, details: dict[str, Any], channels: tuple[str, ...] = ()) -> None:
        """Set the level, and announce any change.

        `details` and `channels` describe the event, if its level is that in `details`.
        """
        self.live = live
        if live or self._events.open:
            self.announce(time, details if details["level"] == self.level else None, channels)

    def announce(
        self, time: int, details: dict[str, Any] | None = None, channels: tuple[str, ...] = ()
    ) -> None:
        level, events = self.level, self._events
        for colour in COLOURS[YELLOW:]:
            if colour in events.open and colour != COLOURS[level]:
                events.clear(colour, time)
        if level and (details or COLOURS[level] not in events.open):
            details, priority = self.mark(details or {}), PRIORITY_OF_LEVEL[level]
            events.raise_(COLOURS[level], time, details=details, priority=priority, channels=channels)
