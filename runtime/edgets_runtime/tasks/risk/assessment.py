"""From a point's state to its level, its result and its event."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from edgets_runtime.core.clock import to_datetime, to_text
from edgets_runtime.samples.results import Result
from edgets_runtime.tasks.risk.jumps import length, total
from edgets_runtime.tasks.risk.levels import COLOURS, DAY_SECONDS, GREEN, ORANGE, YELLOW, Levels
from edgets_runtime.tasks.risk.motion import Motion
from edgets_runtime.tasks.risk.plan import CAUSES, Measured, highest
from edgets_runtime.tasks.risk.point import DAY
from edgets_runtime.tasks.risk.screen import Jump, Vector
from edgets_runtime.tasks.risk.state import PointState

NO_OUTPUT: Result = {"probability": None, "probability_ahead": None, "sigma": None, "forecast": None}

_AFTER_BLAST = DAY
_CAUSES = ("velocity", "time_to_failure", "displacement", "probability", "jump", "rain", "pore_pressure")
_LAST_SECOND = 253_402_300_799  # of the year 9999; a poor fit's range may end later
_IN_EVENTS = ("causes", "velocity", "probability", "time_to_failure", "onset")
_IN_EVENTS_IF_ANY = ("jump", "measures", "blast", "doubt")
_LOOKS_TOTAL = (
    "{} looks like a running total, but is added up as if each reading were new rain. "
    "Set the rule rain_is_total to true or false."
)
_NO_MOTION = dict.fromkeys(
    ("velocity", "inverse_velocity", "onset", "time_to_failure", "time_to_failure_range", "displacement")
)


class Sight(NamedTuple):
    """What an assessment needs of a point's state, taken before its next reading changes that.

    Attributes:
        time, interval: Of its newest reading, and the usual time between them, in microseconds.
        standing, fresh: Its undecided jumps, as `Jumps.open` gives them.
        steps: The movement that its history lacks.
        doubt: What is suspect about its rain.
        blast: The time of one that was marked for the last day.
    """

    time: int
    interval: int
    standing: Sequence[Jump]
    fresh: Sequence[Jump]
    steps: Sequence[Jump]
    held: bool
    correction: Sequence[float]
    weather: Sequence[Measured]
    doubt: str | None
    blast: int | None


class Assessment(NamedTuple):
    """What a point's state calls for, before the network has run.

    Attributes:
        by_movement: For each of its plans. Empty while it has too few readings.
        failure: Its estimated time, in days.
        blast: The time of a marked blast, unless the speed keeps growing, which no blast explains.
        fields: Of its result.
    """

    by_movement: list[Levels]
    by_jumps: int
    by_weather: Levels
    accelerating: bool
    failure: float | None
    blast: int | None
    fields: Result


def look_at(state: PointState) -> Sight:
    point, jumps, held = state.point, state.point.jumps, state.point.screen.waiting()
    standing, fresh = jumps.open(held) if held or jumps.undecided else ((), ())
    blasts = state.blasts and [each for each in state.blasts if 0 <= state.time - each <= _AFTER_BLAST]
    return Sight(
        point.times[-1] if point.times else 0,
        point.interval or 0,
        standing,
        fresh,
        jumps.steps(held) if held or standing or jumps.accepted else (),
        bool(held),
        state.correction,
        [plan.by_weather(state.weather) for plan in state.placement.plans] if state.weather.times else (),
        _LOOKS_TOTAL.format(state.weather.channels["rain"]) if state.weather.rain.looks_total else None,
        blasts[-1] if blasts else None,
    )


def assess(state: PointState, sight: Sight, motion: Motion | None) -> Assessment:
    now, by_movement, by_jumps = sight.time / DAY, [], GREEN
    fields: Result = _describe(motion, now) if motion else dict(_NO_MOTION)
    jumps = [*sight.standing, *sight.fresh]
    fields["jump"], fields["held"] = size_of(total(jumps)) if jumps else None, sight.held
    measures: dict[str, float] = {}
    for plan in state.placement.plans:
        if motion:
            levels, values = plan.by_movement(motion, now, state.unit)
            by_movement.append(levels)
            measures |= values
        if jumps:
            by_jumps = max(by_jumps, plan.by_jumps(sight.standing, sight.fresh, now, motion))
    for _, values in sight.weather:
        measures |= values
    by_weather = highest([levels for levels, _ in sight.weather]) if sight.weather else {}
    if measures:
        fields["measures"] = measures
    if sight.doubt and "rain" in by_weather:
        fields["doubt"] = sight.doubt
    if sight.correction:
        fields["correction"] = size_of(tuple(sight.correction))
    if sight.blast is not None:
        fields["blast"] = _text(sight.blast / DAY)
    if motion is None:
        return Assessment(by_movement, by_jumps, by_weather, False, None, None, fields)
    failure, blast = motion.failure[0] if motion.failure else None, None if motion.grows else sight.blast
    return Assessment(
        by_movement, by_jumps, by_weather, motion.by_acceleration > GREEN, failure, blast, fields
    )


def movement_levels(state: PointState, assessment: Assessment, output: Result) -> Levels:
    by_plan = assessment.by_movement
    if (probability := output["probability"]) is not None:
        pairs = zip(state.placement.plans, by_plan, strict=False)
        by_plan = [plan.with_probability(levels, probability) for plan, levels in pairs]
    levels = highest(by_plan)
    if assessment.failure is not None and not state.estimates.agree:
        # One fit alone gives no red. Nor does a run of growing speeds whose failure keeps being put off.
        unsure = ("time_to_failure", *["acceleration"] * state.estimates.slipping)
        levels = levels | {measure: min(levels[measure], ORANGE) for measure in unsure if measure in levels}
    if assessment.blast is not None and "acceleration" in levels and not _was_raised(state, assessment.blast):
        # A blast keeps the level from rising, and never lowers it.
        reached = max(state.by_movement.of("acceleration"), state.by_movement.of("earlier"), YELLOW)
        return levels | {"acceleration": min(levels["acceleration"], reached)}
    return levels


def conclude(
    state: PointState, assessment: Assessment, by_movement: Levels, output: Result, time: int
) -> Result:
    """Set the point's level, once its held levels are up to date, and return its result."""
    result: Result = {"level": GREEN, "causes": [], **assessment.fields, **output}
    details: Result = {"level": GREEN}
    if by_movement or assessment.by_jumps or assessment.by_weather:
        levels = by_movement | {"jump": assessment.by_jumps} | assessment.by_weather
        details["level"], causes = _highest_with_causes(tuple(levels.items()))
        result["causes"] = list(causes)
        for key in _IN_EVENTS:
            details[key] = result[key]
        for key in _IN_EVENTS_IF_ANY:
            if result.get(key) is not None:
                details[key] = result[key]
    live = max(state.by_movement.level, state.by_weather.level, assessment.by_jumps)
    state.trigger.update(live, time, details, state.channels or tuple(state.weather.channels.values()))
    return state.trigger.mark(result)


def note_estimate(state: PointState, assessment: Assessment, by_movement: Levels, time: int) -> None:
    """Keep what is known of a moving point, for the case that it is lost."""
    if by_movement or assessment.by_jumps or assessment.accelerating:
        fields = assessment.fields
        left, ends = fields["time_to_failure"], fields["time_to_failure_range"]
        state.estimate = {
            "level": max(assessment.by_jumps, state.by_movement.level, *by_movement.values()),
            "read_at": _text(time / DAY),
            "velocity": fields["velocity"],
            "jump": fields["jump"],
            "failure": None if left is None else _text(time / DAY + left / DAY_SECONDS),
            "failure_range": ends and [_text(time / DAY + each / DAY_SECONDS) for each in ends],
        }
    elif state.estimate and not state.by_movement.level:
        state.estimate = None


def size_of(vector: Vector) -> float:
    """The size of a movement. A displacement keeps its sign, and a position's change has only a length."""
    return vector[0] if len(vector) == 1 else length(vector)


@lru_cache(1024)
def _highest_with_causes(levels: tuple[tuple[str, int], ...]) -> tuple[int, tuple[str, ...]]:
    level = max(each for _, each in levels)
    behind = {CAUSES.get(measure, measure) for measure, each in levels if each == level}
    return level, tuple(cause for cause in _CAUSES if cause in behind)


def _was_raised(state: PointState, blast: int) -> bool:
    """Whether the point was yellow before the blast. Blasts may come daily, and must not excuse that."""
    yellow = state.events.open.get(COLOURS[YELLOW])
    return yellow is not None and yellow.start < to_datetime(blast)


def _describe(motion: Motion, now: float) -> Result:
    inverse = 1 / abs(motion.velocity) if motion.clear else math.inf
    left = motion.failure and [max(round((day - now) * DAY_SECONDS), 0) for day in motion.failure]
    fields = {
        "velocity": motion.velocity,
        "inverse_velocity": inverse if inverse < math.inf else None,
        "onset": None if motion.onset is None else _text(motion.onset),
        "time_to_failure": left[0] if left else None,
        "time_to_failure_range": left[1:] if left else None,
        "displacement": motion.displacement,
    }
    return fields | {"movement": motion.movement, "movement_rate": motion.rate} if motion.movement else fields


@lru_cache(256)  # the points of a scan share their times
def _text(day: float) -> str:
    return to_text(to_datetime(min(round(day * DAY_SECONDS), _LAST_SECOND) * 10**6))
