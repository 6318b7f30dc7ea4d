"""What a sample is to its point: a reading that is in time, a piece of one, a null, or only weather."""

import math
from collections.abc import Callable

from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.samples.sample import Reply, Status
from edgets_runtime.tasks.risk.clock import Verdict
from edgets_runtime.tasks.risk.columns import is_relative, is_running_total
from edgets_runtime.tasks.risk.inputs import InputReader, Inputs
from edgets_runtime.tasks.risk.point import LEAST_READINGS
from edgets_runtime.tasks.risk.rounds import Rounds, correct
from edgets_runtime.tasks.risk.screen import Vector
from edgets_runtime.tasks.risk.site import Site
from edgets_runtime.tasks.risk.state import PointState
from edgets_runtime.tasks.risk.turns import Turn
from edgets_runtime.tasks.risk.waves import Waves


class Intake:
    """Turns samples into `Turn`s for the `waves`.

    Attributes:
        rounds: The readings that wait for their references.
        unheard: The kinds of weather that have limits, and that no stream has fed yet.
    """

    def __init__(
        self,
        site: Site,
        reader: InputReader,
        channels: ChannelIndex,
        waves: Waves,
        silence_of: Callable[[PointState], float],
        name_channels: Callable[[PointState, tuple[str, ...]], None],
    ) -> None:
        """`channels` are the engine's. `name_channels` is told those that a point is read by."""
        self._site, self._reader, self._channels, self._waves = site, reader, channels, waves
        self._silence_of, self._name_channels = silence_of, name_channels
        self.rounds = Rounds(self._take)
        self.unheard = set(filter(site.has_limits, ("rain", "pore_pressure")))

    def admit(self, state: PointState, time: int, inputs: Inputs, reply: Reply, now: float) -> Status:
        """Take one sample for a point.

        A reading is `pending` until its wave has passed, which gives `reply` its final status.
        """
        if state.waiting and time > state.waiting[0]:
            self.rounds.stop_waiting(state)
        self._waves.catch_up(state)
        names, value = self._measure(state, time, inputs)
        if not value or math.isnan(sum(value)):
            return self._without_reading(state, time, inputs, names, value, reply, now)
        if state.waiting:
            return "duplicate" if time == state.waiting[0] else "late"
        verdict = state.clock.judge(time, now, lambda: self._silence_of(state))
        if verdict.status != "ok":
            return verdict.status
        if names != state.channels:
            self._name_channels(state, names)
        state.heard_at = now
        for zone in state.zones:
            zone.heard_at = now
        if inputs.columns.rain or inputs.columns.pore_pressure or state.point.network:
            self._note_weather(state, time, inputs)
        self.rounds.submit(state, time, value, verdict, reply)
        return "pending"

    def _measure(self, state: PointState, time: int, inputs: Inputs) -> tuple[tuple[str, ...], Vector]:
        """The channels and value of the displacement or position. No value unless all of it was sent."""
        pieced = state.pieces is not None and state.pieces[0] == time
        if state.pieces and pieced:
            inputs = self._reader.read(state.pieces[1] | inputs.values) or inputs
        values, columns = inputs
        east, north, _ = columns.position
        if east and north and not is_relative(east) and math.isfinite(values[east] + values[north]):
            state.location = [values[east], values[north]]
        new_position = len(state.channels) > 1 and state.point.screen.count < LEAST_READINGS
        if new_position and len(columns.displacement) == 1 and not columns.guessed:
            state.point.forget()  # its coordinates came first, and only place it
            state.channels, state.waiting, state.correction = (), None, []
        names, whole = self._reader.measured(columns, state.channels, pieced)
        state.pieces = None if whole else (time, {name: values[name] for name in columns.axes})
        return names, tuple(map(values.__getitem__, names)) if whole else ()

    def _note_weather(self, state: PointState, time: int, inputs: Inputs) -> bool:
        """Return whether there was a new reading that a limit applies to."""
        if state.point.network and (reading := self._channels.read(inputs.values)):
            state.point.network.note_weather(time, reading[0])
        new, plans, weather = False, state.placement.plans, state.weather
        for name in inputs.columns.rain:
            periods = [days for plan in plans for days in plan.rain_periods]
            if periods and not math.isnan(value := inputs.values[name]):
                stated = self._site.rain_is_total
                is_total = (is_running_total(name) or None) if stated is None else stated
                new |= weather.add_rain(time, name, value, is_total, periods)
        for name in inputs.columns.pore_pressure:
            limited = any(plan.has_limits("pore_pressure") for plan in plans)
            if limited and not math.isnan(value := inputs.values[name]):
                new |= weather.add_pore_pressure(time, name, value)
        if new:
            self.unheard -= weather.times.keys()
        return new

    def _without_reading(
        self,
        state: PointState,
        time: int,
        inputs: Inputs,
        names: tuple[str, ...],
        value: Vector,
        reply: Reply,
        now: float,
    ) -> Status:
        """Take a sample that has no displacement.

        Weather on its own is judged by its limits, if any. A null displacement is lost monitoring.
        """
        newest = state.waiting[0] if state.waiting else max(state.point.times[-1:], default=None)
        if newest is not None and time < newest:
            return "late"
        gauge = not (state.channels or names)
        if self._note_weather(state, time, inputs):
            overdue = state.weather.overdue(time, None)
            self._waves.add(Turn(state, reply if gauge else None, time, weather=True, missing=overdue))
            if gauge:
                state.time, state.heard_at = time, now
                return "ok"
        if time == newest:
            return "pending"
        null = tuple(name for name, each in zip(names, value, strict=False) if math.isnan(each))
        reply.missing += (
            null or tuple(name for name in state.channels if name not in names) or self._expected(names)
        )
        if null:
            self._waves.add(Turn(state, reply, time, missing=null), assessed=False)
        return "pending"

    def _expected(self, sent: tuple[str, ...]) -> tuple[str, ...]:
        wanted = self._reader.wanted
        names = (
            (wanted.target,) if wanted.target else wanted.position or (() if sent else self._channels.names)
        )
        return tuple(name for name in names if name not in sent)

    def _take(
        self, state: PointState, time: int, value: Vector, verdict: Verdict, reply: Reply | None
    ) -> None:
        if state.placement.corrected_by:  # it may have waited, and had a turn for its weather meanwhile
            self._waves.catch_up(state)
        point, state.time = state.point, time
        turn = Turn(state, reply, time, value, verdict, True)
        if state.placement.corrected_by or state.correction:
            turn.value, turn.unreferenced, turn.moved = correct(state, time, value)
        point.note(time, value)
        turn.changed = not point.unchanged
        if state.weather.times:
            turn.missing = state.weather.overdue(time, point.interval)
        if self.unheard and point.screen.count + 1 >= LEAST_READINGS:
            plans = state.placement.plans
            turn.missing += tuple(
                each for each in sorted(self.unheard) if any(plan.has_limits(each) for plan in plans)
            )
        self._waves.add(turn)
