"""What one sample did to its point. It becomes events and a result once the network has run."""

from collections.abc import Sequence
from dataclasses import dataclass

from edgets_runtime.samples.results import Result
from edgets_runtime.samples.sample import Reply
from edgets_runtime.tasks.risk.assessment import (
    NO_OUTPUT,
    Assessment,
    conclude,
    movement_levels,
    note_estimate,
    size_of,
)
from edgets_runtime.tasks.risk.clock import Verdict
from edgets_runtime.tasks.risk.levels import GREEN
from edgets_runtime.tasks.risk.network import Slot
from edgets_runtime.tasks.risk.point import DAY
from edgets_runtime.tasks.risk.screen import Jump, Vector
from edgets_runtime.tasks.risk.state import PointState


@dataclass(slots=True)
class Turn:
    """One sample of a point, or one look at it between samples.

    Attributes:
        value: The reading, less the common movement. Empty if there is none.
        verdict: The clock's, on that reading.
        assessment: None if the sample's displacement was no reading.
        weather: It may have had a new reading of rain or pore pressure.
        changed: The reading differs from the one before, or a person has changed what counts.
        released: After a person's action, the measures that it lowered. Their levels fall at once.
        moved: For a reference, how far it has moved against the others.
    """

    state: PointState
    reply: Reply | None
    time: int
    value: Vector = ()
    verdict: Verdict | None = None
    weather: bool = False
    assessment: Assessment | None = None
    missing: tuple[str, ...] = ()
    jumps: Sequence[Jump] = ()
    changed: bool = False
    released: tuple[str, ...] | None = None
    stuck: bool = False
    unreferenced: bool = False
    moved: float | None = None
    slot: Slot | None = None


def report_quality(turn: Turn) -> None:
    state, time = turn.state, turn.time
    events = state.events
    if turn.verdict is None and turn.weather:
        if state.channels:
            return  # the weather says nothing of the point's own health
        events.clear("silent", time)
    state.report_missing(turn.missing, time)
    if turn.verdict is None:
        return
    for each in (state, *state.zones):
        if "silent" in each.events.open:
            each.events.clear("silent", time)
    if turn.stuck or turn.unreferenced or events.open:
        for kind, holds in (("stuck", turn.stuck), ("unreferenced", turn.unreferenced)):
            if holds:
                events.raise_(kind, time, channels=state.channels)
            elif kind in events.open:
                events.clear(kind, time)
    if turn.moved is not None:
        events.raise_("reference_moved", time, channels=state.channels, details={"distance": turn.moved})
    elif "reference_moved" in events.open and not turn.unreferenced:
        events.clear("reference_moved", time)
    if turn.verdict.event:
        events.raise_(turn.verdict.event, turn.verdict.since)
        events.clear(turn.verdict.event, time)
    for jump in turn.jumps:
        details = {"size": size_of(jump.size), **({"reset": True} if jump.kind == "reset" else {})}
        events.raise_("step", round(jump.time * DAY / 1000) * 1000, channels=state.channels, details=details)
        events.clear("step", time)


def network_output(turn: Turn) -> Result:
    """The network's part of a result.

    If the network gives no number, that is an event, and the other measures go on.
    """
    state = turn.state
    if turn.verdict is None:  # between readings, the last one's holds
        return {key: (state.result or {}).get(key) for key in NO_OUTPUT}
    if turn.slot is None:
        return NO_OUTPUT
    if turn.slot.output is None:
        state.events.raise_("unscored", turn.time)
        return NO_OUTPUT
    state.events.clear("unscored", turn.time)
    return turn.slot.output


def judge(turn: Turn) -> None:
    """Bring the point's level, its result and its zones up to date."""
    state, time, assessment = turn.state, turn.time, turn.assessment
    if assessment is None:
        state.result = state.result if state.estimate else None
        state.lose(time)
        state.report_to_zones(time, working=False)
        return
    read, output = turn.verdict is not None, network_output(turn)
    if read and assessment.failure is not None:
        state.estimates.add(time / DAY, assessment.failure)
    by_movement = movement_levels(state, assessment, output)
    if read:
        state.by_movement.update(by_movement)
    elif turn.released is not None:
        for measure in turn.released:
            state.by_movement.set(measure, by_movement.get(measure, GREEN))
        state.by_movement.raise_to(by_movement)
    if turn.weather and state.weather.times:
        state.by_weather.update(assessment.by_weather)
    if turn.changed:
        note_estimate(state, assessment, by_movement, time)
    if "lost" in state.events.open and ((read and not turn.stuck) or not state.estimate):
        state.events.clear("lost", time)

    result = conclude(state, assessment, by_movement, output, time)
    result["step"] = sum(size_of(jump.size) for jump in turn.jumps) if turn.jumps else None
    warm = bool(assessment.by_movement) or not state.channels
    if warm or result["level"]:
        state.publish(result)
    else:
        state.result = None
    if turn.stuck or "lost" in state.events.open:
        state.lose(time)
    state.report_to_zones(time, working=not turn.stuck if read and warm else None)
