"""What an alarm is about, a sensor or a part, and what the site has said of each."""

from collections.abc import Collection, Mapping
from typing import Any

from edgets_runtime.alarms.events import Priority
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.tasks.detect.details import Part
from edgets_runtime.tasks.detect.rules import DetectRules, T, by_number

_TOGETHER = 0.5  # of one sensor's shift, by which another must have moved to be a part of the same fault
RISING = 0.7  # a level, from which a second sensor makes a fault its named part's


def quorum(part: Part) -> tuple[float, int]:
    """By what share of one sensor's shift, and in how many sensors, a part must move to be the subject."""
    return (_TOGETHER / 2, 2) if part.named else (_TOGETHER, len(part.channels))


class Subjects:
    """Finds the subject of an alarm: a sensor, or one of `parts`, which are tried in their order."""

    def __init__(self, names: tuple[str, ...], parts: tuple[Part, ...], rules: DetectRules) -> None:
        self._names = names
        self.parts = sorted(parts, key=lambda part: (not part.named, -len(part.channels)))
        subjects = ChannelIndex([*names, *(part.name for part in self.parts)])

        def by_name(rule: str, values: Mapping[str, T]) -> dict[str, T]:
            found = by_number(rule, values, subjects, what="sensor or part")
            return {subjects.names[number]: value for number, value in found.items()}

        self._priorities, self._advice = by_name("priority", rules.priority), by_name("advice", rules.advice)

    def of(
        self, chief: int, shifts: Mapping[int, float], rising: Collection[int], taken: Collection[int]
    ) -> tuple[str, list[int]]:
        """The subject of a fault that `chief` has just shown, and its channels, the most affected first.

        That is the largest part that has moved with it, or else the sensor alone. Two sensors stand for a
        part that a person named, and they need not move alike: a blockage raises a pressure and cuts a flow.

        Args:
            shifts: Of the channels that have shifted, in standard deviations.
            rising: The channels whose level is over `RISING`.
            taken: The channels that another alarm is about.
        """
        own = shifts.get(chief, 0.0)
        for part in self.parts:
            share, count = quorum(part)
            free = [each for each in part.channels if each not in taken]
            moved = [each for each in free if shifts.get(each, 0) * own > share * own**2]
            involved = [each for each in free if each in moved or (part.named and each in rising)]
            if chief in moved and len(involved) >= count:
                return part.name, sorted(moved, key=lambda each: -abs(shifts[each]))
        return self._names[chief], [chief]

    def twin(self, channel: int) -> int | None:
        """The other sensor of its part of two. When such a pair disagree, either may be the one at fault."""
        pairs = (part.channels for part in self.parts if len(part.channels) == 2 and channel in part.channels)
        return next((sum(pair) - channel for pair in pairs), None)

    def mates(self, channel: int) -> set[int]:
        """The sensors that a person has named as one part with it."""
        return {
            each for part in self.parts if part.named and channel in part.channels for each in part.channels
        }

    def priority(self, subject: str | None, channel: str) -> Priority | None:
        """The site's own, for the subject, for its first sensor, or for a part that this is in."""
        return next(
            (self._priorities[each] for each in self._about(subject, channel) if each in self._priorities),
            None,
        )

    def advice(self, subject: str | None, channel: str) -> dict[str, Any]:
        """Likewise, as an entry for an event's details."""
        found = next(filter(None, map(self._advice.get, self._about(subject, channel))), None)
        return {"advice": found} if found else {}

    def _about(self, subject: str | None, channel: str) -> list[str]:
        number = self._names.index(channel)
        return [subject or channel, channel, *(part.name for part in self.parts if number in part.channels)]
