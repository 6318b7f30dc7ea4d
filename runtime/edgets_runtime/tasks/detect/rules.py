"""A detector's rules, and what they mean for each channel."""

from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np

from edgets_runtime.alarms.events import Priority
from edgets_runtime.alarms.rules import AlarmRules, Positive, Seconds
from edgets_runtime.core.arrays import Floats
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.tasks.detect.details import Details

Limit = Annotated[float, msgspec.Meta(ge=-1e30, le=1e30)]
Days = Annotated[float, msgspec.Meta(gt=0, le=366)]
Advice = Annotated[str, msgspec.Meta(max_length=500)]
T = TypeVar("T")

_COUNTS = 1.25  # of a sensor's resolution: a change by one count is no evidence


class DetectRules(AlarmRules, frozen=True, kw_only=True):
    """The rules of a detector.

    Attributes:
        tolerance: By channel, the lasting change that raises an alarm, in its own units.
        direction: By channel, the only side on which it raises one.
        high, low: By channel, the readings beyond which it raises a `limit` alarm.
        priority, advice: By sensor or part, how urgent its alarms are, and what to do about them.
        settle: How long after a start nothing is scored. The engine's own.
        commissioning_days: Of running, for a machine that a sister engine has not seen. The engine's own.
    """

    tolerance: dict[str, Positive] = {}
    direction: dict[str, Literal["high", "low", "both"]] = {}
    high: dict[str, Limit] = {}
    low: dict[str, Limit] = {}
    priority: dict[str, Priority] = {}
    advice: dict[str, Advice] = {}
    settle: Seconds | None = None
    commissioning_days: Days | None = None


class Tolerances(NamedTuple):
    """The changes that raise no alarm, in each channel's units.

    Attributes:
        given: [channels], the rule `tolerance`, or NaN.
        least: [2, channels], the least fall and the least rise that may raise an alarm.
    """

    given: Floats
    least: Floats

    @classmethod
    def of(cls, rules: DetectRules, names: ChannelIndex, details: Details) -> "Tolerances":
        resolution = np.array(details.resolution)
        watched = [
            each for each in range(len(resolution)) if each not in (*details.conditions, *details.unwatched)
        ]
        given, least = np.full(len(resolution), np.nan), np.full((2, len(resolution)), np.inf)
        least[:, watched] = _COUNTS * resolution[watched]
        for channel, tolerance in by_number("tolerance", rules.tolerance, names, watched).items():
            given[channel] = least[:, channel] = tolerance
        for channel, side in by_number("direction", rules.direction, names, watched).items():
            least[{"high": [0], "low": [1], "both": []}[side], channel] = np.inf
        return cls(given, least)


def by_number(
    rule: str,
    values: Mapping[str, T],
    names: ChannelIndex,
    allowed: list[int] | None = None,
    what: str = "watched channel",
) -> dict[int, T]:
    """A rule's values, by the number of the name that each is for.

    Only those that are `allowed` may have one.
    """
    allowed, found = list(range(len(names.names))) if allowed is None else allowed, {}
    for name, value in values.items():
        if (number := names.find_typed(name)) is None or number not in allowed:
            known = ", ".join(names.names[each] for each in allowed)
            raise ConfigError(
                f"Bad rule: the {rule} of {name!r:.60} names no {what}. "
                + (f"They are {known:.400}." if known else "This engine has none: train it again.")
            )
        found[number] = value
    return found
