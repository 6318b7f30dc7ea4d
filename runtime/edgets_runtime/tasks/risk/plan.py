"""The level that each measure calls for: by the site's limits where it has any, and else by the defaults."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from edgets_runtime.core.errors import ConfigError
from edgets_runtime.tasks.risk.jumps import is_repeated, length
from edgets_runtime.tasks.risk.levels import COLOURS, DAY_SECONDS, GREEN, ORANGE, RED, YELLOW, Levels
from edgets_runtime.tasks.risk.motion import Motion
from edgets_runtime.tasks.risk.rules import Limits, LocalRules, RiskRules, parse_actions, parse_limits
from edgets_runtime.tasks.risk.screen import Jump
from edgets_runtime.tasks.risk.units import MILLIMETRES, SPEED_CLASSES, Unit
from edgets_runtime.tasks.risk.weather import Weather

MEASURES = ("velocity", "displacement", "time_to_failure", "probability", "rain", "pore_pressure")

_PROBABILITY = Limits(yellow=0.5, orange=0.9)
_BEYOND_CYCLES = 50.0  # mm in a day, which neither the air nor a thermal cycle gives

# The cause that a result names, for each measure that is not called the same.
CAUSES = {
    "acceleration": "velocity",
    "speed": "velocity",
    "velocity over a period": "velocity",
    "displacement over a period": "displacement",
}


class Measured(NamedTuple):
    """The levels that some measures call for, and the values of those that are taken over a period."""

    levels: Levels
    values: dict[str, float]


class Plan:
    """The limits and actions for some points. Each limit replaces the default for its own measure."""

    def __init__(self, *layers: RiskRules | LocalRules) -> None:
        """A later layer, such as a zone's rules, overrides an earlier one, measure by measure."""
        self.limits: dict[str, tuple[Limits, ...]] = {}
        self.actions: list[str | None] = [None] * len(COLOURS)
        self.unit: Unit | None = None
        for layer in layers:
            self.unit = layer.unit or self.unit
            for measure in MEASURES:
                if limits := parse_limits(measure, getattr(layer, f"{measure}_limits")):
                    self.limits[measure] = limits
            actions = parse_actions(layer.actions)
            for level in (YELLOW, ORANGE, RED):
                self.actions[level] = getattr(actions, COLOURS[level]) or self.actions[level]

    @property
    def periods(self) -> set[float]:
        """In days, of the limits on movement."""
        sets = (*self.limits.get("velocity", ()), *self.limits.get("displacement", ()))
        return {limits.days for limits in sets if limits.days}

    @property
    def rain_periods(self) -> list[float]:
        return [limits.days or 1.0 for limits in self.limits.get("rain", ())]

    @property
    def needs_unit(self) -> bool:
        """Whether steady movement is green at any speed, unless the data gives its unit."""
        return not (self.unit or "velocity" in self.limits or self.has_limits("displacement"))

    def has_limits(self, measure: str) -> bool:
        return any(limits.given() for limits in self.limits.get(measure, ()))

    def by_movement(self, motion: Motion, now: float, unit: Unit | None) -> Measured:
        """The levels that a point's movement calls for.

        `now` is the time of the reading, and `unit` the one that the data gives.
        """
        found, limits = Measured({}, {}), self.limits
        if "time_to_failure" not in limits:
            _note(found, "time_to_failure", motion.by_time)
        elif motion.failure:
            left = max(motion.failure[0] - now, 0) * DAY_SECONDS
            _note(found, "time_to_failure", limits["time_to_failure"][0].at_most(left))
        if "velocity" not in limits:
            _note(found, "acceleration", motion.by_acceleration)
            if unit := self.unit or unit:
                _note(found, "speed", _by_speed(motion, MILLIMETRES[unit]))
        for each in limits.get("velocity", ()):
            # A history that is shorter than the period counts as it is, but never as less than a day.
            days = each.days
            velocity = motion.moved[days] / min(days, max(motion.age, 1)) if days else motion.velocity
            _measure(found, "velocity", each, velocity)
        for each in limits.get("displacement", ()):
            _measure(
                found, "displacement", each, motion.moved[each.days] if each.days else motion.displacement
            )
        return found

    def with_probability(self, levels: Levels, probability: float) -> Levels:
        (limits,) = self.limits.get("probability", (_PROBABILITY,))
        level = limits.at_least(probability)
        # By default the network never gives red on its own word, only by backing inverse velocity.
        backed = level == levels.get("time_to_failure") == ORANGE
        if backed and not self.limits.keys() & {"probability", "time_to_failure"}:
            return levels | {"probability": RED, "time_to_failure": RED}
        return levels | {"probability": level} if level else levels

    def by_jumps(
        self, standing: Sequence[Jump], fresh: Sequence[Jump], now: float, motion: Motion | None
    ) -> int:
        """At least yellow, as these jumps are undecided. The limits apply in full to those that stand."""
        level = YELLOW
        for limits in self.limits.get("displacement", ()):
            level = max([level, *(limits.at_least(length(jump.size)) for jump in standing)])
        if "velocity" not in self.limits:
            marked = is_repeated(standing, now) or _adds_to(standing, fresh, motion)
            return max(level, ORANGE) if marked else level
        for limits in self.limits["velocity"]:
            for jump in standing:
                level = max(level, limits.at_least(length(jump.size) / max(jump.elapsed, limits.days or 0)))
        return level

    def by_weather(self, weather: Weather) -> Measured:
        found = Measured({}, {})
        for limits in self.limits.get("rain", ()) if "rain" in weather.times else ():
            depth = found.values[f"rain over {limits.over or '24h'}"] = weather.rain.over(limits.days or 1.0)
            _note(found, "rain", limits.at_least(depth))
        if weather.pore_pressure is not None:
            for limits in self.limits.get("pore_pressure", ()):
                found.values["pore_pressure"] = weather.pore_pressure
                _note(found, "pore_pressure", limits.at_least(weather.pore_pressure))
        return found


def highest(levels: Sequence[Levels]) -> Levels:
    """For each measure, the highest of several plans' levels."""
    if len(levels) < 2:
        return levels[0] if levels else {}
    return {measure: max(each.get(measure, GREEN) for each in levels) for own in levels for measure in own}


def checked_plan(where: str, layers: Sequence[RiskRules | LocalRules]) -> Plan:
    try:
        return Plan(*layers)
    except ConfigError as error:
        raise ConfigError(f"{error} It is in the rules of {where}.") from None


def _by_speed(motion: Motion, millimetres: float) -> int:
    moved, if_far, if_near = motion.speed
    return bisect_right(
        SPEED_CLASSES, millimetres * (if_far if millimetres * moved >= _BEYOND_CYCLES else if_near)
    )


def _adds_to(standing: Sequence[Jump], fresh: Sequence[Jump], motion: Motion | None) -> bool:
    """Whether the point was accelerating already, and then stepped the same way."""
    if motion is None or motion.by_acceleration == GREEN:
        return False
    jumps = (*standing, *fresh)
    steps = (jump.size for jump in jumps if jump.kind == "step" and jump.time > (motion.onset or 0))
    return any(len(size) > 1 or size[0] * motion.velocity > 0 for size in steps)


def _measure(found: Measured, measure: str, limits: Limits, value: float) -> None:
    """Hold a movement, either way, against its limits."""
    _note(found, f"{measure} over a period" if limits.over else measure, limits.at_least(abs(value)))
    if limits.over:
        found.values[f"{measure} over {limits.over}"] = value


def _note(found: Measured, measure: str, level: int) -> None:
    if level and level > found.levels.get(measure, GREEN):
        found.levels[measure] = level
