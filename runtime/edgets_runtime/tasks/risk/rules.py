"""A site's trigger action response plan. Each part may be a table, as in a site file, or text."""

import math
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Annotated, Any, TypeVar

import msgspec

from edgets_runtime.alarms.rules import Rules
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.samples.sample import stream_of
from edgets_runtime.tasks.risk.units import Unit

T = TypeVar("T")

_DAYS_IN = {"s": 1 / 86_400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0}
_DURATION = re.compile(r"(\d+(?:\.\d*)?) *(s|min|h|d)(?:econds?|utes?|ours?|ays?)?")
_LONGEST_PERIOD = 366  # days


@lru_cache(256)
def _days_in(duration: str) -> float:
    match = _DURATION.fullmatch(duration.strip())
    return float(match[1]) * _DAYS_IN[match[2]] if match else math.nan


class Limits(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Where each level starts. One with no limit is not reached by this measure.

    Attributes:
        over: The period that the measure is taken over, such as `30min`, `6h` or `7d`.
    """

    yellow: float | None = None
    orange: float | None = None
    red: float | None = None
    over: str | None = None

    @property
    def days(self) -> float | None:
        """The period `over`, in days. NaN if it is no duration."""
        return None if self.over is None else _days_in(self.over)

    def at_least(self, value: float) -> int:
        """The highest level whose limit `value` has reached."""
        for level, limit in ((3, self.red), (2, self.orange), (1, self.yellow)):
            if limit is not None and value >= limit:
                return level
        return 0

    def at_most(self, value: float) -> int:
        """The same for a measure that falls."""
        return max((level for level, limit in self.given() if value <= limit), default=0)

    def given(self) -> list[tuple[int, float]]:
        limits = enumerate((self.yellow, self.orange, self.red), start=1)
        return [(level, limit) for level, limit in limits if limit is not None]


class Actions(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What people are to do at each level."""

    yellow: Annotated[str, msgspec.Meta(max_length=1000)] | None = None
    orange: Annotated[str, msgspec.Meta(max_length=1000)] | None = None
    red: Annotated[str, msgspec.Meta(max_length=1000)] | None = None


GivenLimits = Limits | tuple[float | Limits | str | None, ...] | str | None
Names = tuple[str, ...] | str


class LocalRules(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a zone or a point has in place of the site's rules of the same names."""

    velocity_limits: GivenLimits = None
    displacement_limits: GivenLimits = None
    time_to_failure_limits: GivenLimits = None
    probability_limits: GivenLimits = None
    rain_limits: GivenLimits = None
    pore_pressure_limits: GivenLimits = None
    actions: Actions | str | None = None
    unit: Unit | None = None


class Zone(LocalRules, frozen=True, kw_only=True):
    """A zone's rules.

    `points` are names or shell patterns. The zone is at the level that `agree` of them have reached.
    """

    points: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    agree: Annotated[int, msgspec.Meta(ge=1)] = 1
    references: Names | None = None


class PointRules(LocalRules, frozen=True, kw_only=True):
    """One point's rules. `location` is the easting and northing of a point whose samples carry none."""

    location: tuple[float, float] | None = None


class RiskRules(Rules, frozen=True, kw_only=True):
    """The rules of a whole site's slopes.

    Limits are yellow, orange and red: a table, a list, or text such as `5,20,50` or `,,50 over 6h`.

    Attributes:
        velocity_limits: In the data's units a day, either way.
        displacement_limits: In the data's units, over a period or since the baseline.
        time_to_failure_limits: In seconds.
        probability_limits: Of the network's probability.
        rain_limits: Of the rain over a period, which is a day unless it is stated.
        unit: Of displacements and positions, if their channel's name does not give it.
        zones, points: By name, or for points by shell pattern. As text they are JSON, and so is `actions`.
        references: Stable points, or a stable zone, whose common movement is taken off the other points.
        target, position, rain_channel, pore_pressure_channel: For channels that their names do not give away.
        rain_is_total: The rain is a running total, and not the depth since the last reading.
    """

    velocity_limits: GivenLimits = None
    displacement_limits: GivenLimits = None
    time_to_failure_limits: GivenLimits = None
    probability_limits: GivenLimits = None
    rain_limits: GivenLimits = None
    pore_pressure_limits: GivenLimits = None
    actions: Actions | str | None = None
    unit: Unit | None = None
    zones: dict[str, Zone] | str = msgspec.field(default_factory=dict)
    points: dict[str, PointRules] | str = msgspec.field(default_factory=dict)
    references: Names = ()
    target: str | None = None
    position: Names = ()
    rain_channel: str | None = None
    rain_is_total: bool | None = None
    pore_pressure_channel: str | None = None


def matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def parse_names(given: Names) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, given.split(",")))) if isinstance(given, str) else given


def parse_limits(measure: str, given: GivenLimits) -> tuple[Limits, ...]:
    """The sets of limits on a measure: one for each period, or none if the site gave none."""
    if given is None:
        return ()
    sets: Sequence[Any] = [given]
    if isinstance(given, str):
        sets = given.split(";")
    elif isinstance(given, tuple) and any(isinstance(each, Limits | str) for each in given):
        sets = given
    found = tuple(_checked(measure, each) for each in sets)
    if len({each.days for each in found}) < len(found):
        raise ConfigError(f"Bad rule: {measure}_limits has two sets of limits for one period.")
    return found


def _checked(measure: str, given: Limits | Sequence[float | None] | str) -> Limits:
    name, falling = f"{measure}_limits", measure == "time_to_failure"
    least = -math.inf if measure == "pore_pressure" else 0  # suction is negative
    most = 1 if measure == "probability" else math.inf
    limits = _as_limits(given)
    numbers = [limit for _, limit in limits.given()] if limits else [math.nan]
    kind = f"{'' if least else 'positive '}numbers{' up to 1' if most == 1 else ''}"
    if limits is None or not all(least < number <= most and math.isfinite(number) for number in numbers):
        raise ConfigError(
            f"Bad rule: {name} is three {kind}, "
            f"for yellow, orange and red, not {given!r:.80}. Leave a place empty to skip that level."
        )
    if numbers != sorted(numbers, reverse=falling):
        raise ConfigError(f"Bad rule: {name} must {'fall' if falling else 'rise'} from yellow to red.")
    if limits.days is not None and measure not in ("velocity", "displacement", "rain"):
        raise ConfigError(f"Bad rule: {name} holds at each reading, so it takes no period.")
    if limits.days is not None and not 0 < limits.days <= _LONGEST_PERIOD:
        raise ConfigError(
            f"Bad rule: the period of {name} is written as 30min, 6h or 7d, and is at most "
            f"{_LONGEST_PERIOD}d, not {limits.over!r:.40}."
        )
    return limits


def _as_limits(given: Limits | Sequence[float | None] | str) -> Limits | None:
    if isinstance(given, Limits):
        return given
    try:
        if isinstance(given, str):
            text, stated, period = given.partition("over")
            yellow, orange, red = (
                float(part) if part.strip() else None for part in text.strip("[] ").split(",")
            )
            return Limits(yellow, orange, red, period.strip() if stated else None)
        yellow, orange, red = given
    except (TypeError, ValueError):
        return None
    return Limits(yellow, orange, red)


def parse_actions(given: Actions | str | None) -> Actions:
    return _from_json("actions", given or Actions(), Actions, '{"red": "Evacuate the pit"}')


def parse_points(given: dict[str, PointRules] | str) -> dict[str, PointRules]:
    return _from_json("points", given, dict[str, PointRules], '{"P17": {"velocity_limits": "2,5,10"}}')


def parse_zones(given: dict[str, Zone] | str) -> dict[str, Zone]:
    zones = _from_json("zones", given, dict[str, Zone], '{"north": {"points": ["N-*"], "agree": 2}}')
    for name, zone in zones.items():
        if stream_of({"stream": name}) is None or name in zone.points:
            raise ConfigError(f"Bad rule: the zone {name!r:.60} needs a printable name that no point has.")
        if zone.agree > len(set(zone.points)) and not set("".join(zone.points)) & set("*?["):
            raise ConfigError(f"Bad rule: {zone.agree} points must agree in {name}, which has fewer.")
    return zones


def _from_json(name: str, given: T | str, kind: type[T], example: str) -> T:
    try:
        return msgspec.json.decode(given, type=kind) if isinstance(given, str) else given
    except msgspec.DecodeError as error:
        raise ConfigError(f"Bad rule: {name} is JSON such as {example}: {error}.") from error
