"""The `risk` task: a trigger level for each point of a slope, and for each zone of points."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Array, Indices
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.clock import wall_time
from edgets_runtime.core.codec import Migration
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import ColumnKind
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result
from edgets_runtime.samples.sample import Reply, Sample, Status
from edgets_runtime.tables.names import key, listed
from edgets_runtime.tasks.per_stream import PerStreamRunner
from edgets_runtime.tasks.risk import migration
from edgets_runtime.tasks.risk.actions import SlopeAction, carry_out
from edgets_runtime.tasks.risk.axes import Axes
from edgets_runtime.tasks.risk.clock import Clock
from edgets_runtime.tasks.risk.inputs import DisplacementIndex, InputReader, Inputs, wanted_by
from edgets_runtime.tasks.risk.intake import Intake
from edgets_runtime.tasks.risk.levels import GREEN
from edgets_runtime.tasks.risk.network import Network
from edgets_runtime.tasks.risk.plan import highest
from edgets_runtime.tasks.risk.point import DAY, Point
from edgets_runtime.tasks.risk.rules import RiskRules
from edgets_runtime.tasks.risk.site import Site
from edgets_runtime.tasks.risk.state import PointState
from edgets_runtime.tasks.risk.turns import Turn, judge, report_quality
from edgets_runtime.tasks.risk.units import NO_SCALE, Unit, unit_called, unit_of_heading
from edgets_runtime.tasks.risk.waves import Waves
from edgets_runtime.tasks.risk.zones import LevelState, ZoneState

log = logging.getLogger(__name__)

_LEAST_SILENCE = 30.0  # seconds, for an engine that has no step
_SILENT_AFTER = 3.0  # of a point's own intervals
_JUMP_OVERDUE = 1.5  # likewise
_REFERENCE_WAIT = 60.0  # seconds
_SAVED_AT_ONCE = 256  # streams
_MOST_WARNINGS = 10
_index_of = lru_cache(64)(ChannelIndex)
_WEATHER = ("rain", "pore_pressure")
_SIZES = ("displacement", "velocity", "jump", "step", "horizontal", "vertical", "azimuth", "plunge")


class Risk(PerStreamRunner[LevelState]):
    """Inverse velocity runs on each point's own times. A network joins in once its window is full.

    Attributes:
        axes: The numbers of all its points.
        units: By channel, as the engine or a file gives them.
        latches: False judges new streams as if each red were acknowledged at once.
    """

    rules_type = RiskRules
    columns = (
        *("probability", "level", "time_to_failure", "earliest_failure", "latest_failure", "causes"),
        *_SIZES,
    )
    formats = {"probability": ".4f", **dict.fromkeys(_SIZES, ".6g")}

    def __init__(self, engine: Engine, rules: RiskRules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        self.site, self.wanted = Site(rules), wanted_by(engine, rules)
        self._network = None
        if engine.builtin:
            self.silence = rules.silence or _LEAST_SILENCE
            self.channels = DisplacementIndex(self.wanted)
        else:
            measured = [self.wanted.target] if self.wanted.target else self.wanted.position
            self._network = Network(engine, [self.manifest.names.index(name) for name in measured])
        weather = self.channels if self._network else None
        self._reader = InputReader(self.wanted, weather, *map(self.site.has_limits, _WEATHER))
        self.axes = Axes()
        self._waves = Waves(self.axes, self._network, self.site.periods)
        self._intake = Intake(
            self.site, self._reader, self.channels, self._waves, self.silence_of, self._name_channels
        )
        self._met, self.latches = False, True
        self._warned: set[str] = set()
        self.units = {each.name: each.unit for each in self.manifest.channels}  # a file may add to them

    @property
    def knows_unit(self) -> bool:
        """Whether the engine, a rule's channel or a point's readings have given a unit of length."""
        named = filter(None, (self.wanted.target, *self.wanted.position))
        return any(map(self._unit_of, named)) or any(state.unit for state in self.points())

    def state(self) -> dict[str, Any]:
        return {"references": self.site.references}

    def restore(self, state: dict[str, Any]) -> None:
        """Restore the references.

        Older state has no references. Those that the rules no longer name are dropped.
        """
        for patterns, each in state.get("references", {}).items():
            if patterns in self.site.references:
                self.site.references[patterns].restore(each)

    def save(self) -> Iterator[tuple[str, object]]:
        states = list(self.states.items())
        for first in range(0, len(states), _SAVED_AT_ONCE):
            some = dict(states[first : first + _SAVED_AT_ONCE])
            yield str(first), {"streams": some, "axes": self.axes.state(_slots_of(some.values()))}

    def load(self, parts: Mapping[str, Any]) -> None:
        for part in parts.values():
            states = []
            for name, stored in part["streams"].items():
                # The rules may have changed: a zone may have gone, or taken a point's name.
                if ("point" in stored) != (name in self.site.zones):
                    states.append(self.state_of(name))
                elif "point" in stored:
                    states.append(self._new_point(OpenEvents(EventLog(), "", "", name)))
                else:
                    continue
                states[-1].restore(stored)
            if len(slots := _slots_of(states)):
                self.axes.restore(slots, part["axes"])
        for state in self.points():
            self._intake.unheard -= state.weather.times.keys()
            self._intake.rounds.resume(state)
            if state.channels and not state.unit:
                self._name_channels(state, state.channels)

    def upgraded(self, stream: str, state: dict[str, Any]) -> dict[str, Any]:
        target = self.manifest.details["target"]
        return migration.to_version_3(state, self.manifest.names.index(target), target)

    def migrations(self) -> list[Migration]:
        return [*super().migrations(), Migration(4, migration.to_version_4)]

    def new_state(self, events: OpenEvents) -> LevelState:
        site, name = self.site, events.stream
        if name in site.zones:
            state: LevelState = ZoneState(events, site.zones[name], site.zone_plans[name].actions)
        else:
            state = self._new_point(events)
        state.trigger.latches = self.latches
        return state

    def retire(self, stream: str, reason: str) -> None:
        state = self.states[stream]
        if isinstance(state, PointState):
            self._intake.rounds.forget(state)
            self.axes.release(state.slots)
            for zone in map(self._zone, filter(self.states.__contains__, state.placement.zones)):
                zone.report(stream, GREEN, GREEN, zone.time, working=False)
        else:
            for point in self.points(stream):
                point.forget_zones()
        super().retire(stream, reason)

    def points(self, zone: str | None = None) -> list[PointState]:
        """All points and gauges, or those of a zone."""
        return [
            state
            for state in self.states.values()
            if isinstance(state, PointState) and (zone is None or zone in state.placement.zones)
        ]

    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        return [
            self.states[name].describe() | {"silence": self.silence_of(self.states[name])} for name in streams
        ]

    def silence_of(self, state: LevelState) -> float:
        """The seconds after which its readings are overdue. For a zone, the longest of its points'."""
        if not isinstance(state, PointState):
            return max(map(self.silence_of, self.points(state.events.stream)), default=self.silence)
        # With no engine's step to go by, a point that was read once may be a daily one.
        only_nulls = not state.point.times and "missing" in state.events.open
        interval = state.interval or (0 if self._network or only_nulls else DAY)
        return self.rules.silence or max(self.silence, _SILENT_AFTER * interval / 1e6)

    def reads(self, name: str) -> ColumnKind:
        return "number" if self._reader.reads(name) else None

    def read(self, values: Mapping[str, Any]) -> Inputs | None:
        return self._reader.read(values)

    def process(self, batch: SampleBatch, now: float, replies: Replies, changes: Changes) -> None:
        if self.site.references:  # they correct one round at a time, and a source may send point after point
            batch = batch.take(np.argsort(batch.times, kind="stable"))
        super().process(batch, now, replies, changes)

    def readings(self, batch: SampleBatch) -> tuple[tuple[str, ...], Array]:
        """The channels to keep in the history, and their values.

        A point's channels are found by their meaning, so the engine's own list may have none of them.
        """
        names = sorted(
            name for name in batch.channels if self.reads(name) and self.channels.find(name) is None
        )
        own = self.channels.names if batch.columns_of(self.channels) else ()
        index = _index_of((*own, *names))
        return index.names, batch.readings(index)[0]

    def accept(self, sample: Sample, reading: Inputs, reply: Reply, now: float) -> Status:
        if sample.stream in self.site.zones:
            reply.error = f"{sample.stream} is the name of a zone; a point needs a name of its own"
            return "rejected"
        state, time = self.state_of(sample.stream), sample.time
        assert isinstance(state, PointState)
        if not state.time:
            state.time, state.heard_at = time, now
        if not self._met:  # silence counts from here, for a zone whose points never report too
            self._met = True
            for zone in map(self._zone, self.site.zones):
                if not zone.time:
                    zone.time, zone.heard_at = time, now
        if self._waves.full:
            self.drain()
        return self._intake.admit(state, time, reading, reply, now)

    def drain(self) -> None:
        turns = self._waves.finish()
        if self._network:
            self._network.run()
        for turn in turns:
            report_quality(turn)
            judge(turn)
            if turn.assessment and "doubt" in turn.assessment.fields:
                self._warn(turn.assessment.fields["doubt"])
            if turn.reply and turn.assessment and turn.state.result:
                turn.reply.results[self.engine.name] = turn.state.result

    def cells(self, result: Result, time: datetime | int) -> Iterator[Sequence[object]]:
        earliest, latest = result["time_to_failure_range"] or (None, None)
        causes = ";".join(result["causes"])
        cells = (
            result
            | result.get("movement", {})
            | {"earliest_failure": earliest, "latest_failure": latest, "causes": causes}
        )
        yield [cells.get(column) for column in self.columns]

    def find_silent(self, now: float) -> None:
        """Raise `silent` on points and zones.

        A point gets three of its own intervals, as a prism may be read far less often than radar.
        """
        least = min(self.silence, _REFERENCE_WAIT)
        zones = []
        for state in list(self.states.values()):
            if state.time and not state.silent:
                if isinstance(state, ZoneState):
                    zones.append(state)
                elif isinstance(state, PointState) and (
                    now - state.heard_at > least or state.point.screen.held
                ):
                    self._await(state, now - state.heard_at)
        self.drain()
        for zone in zones:
            if now - zone.heard_at > self.silence and not zone.working:
                points = self.points(zone.events.stream)
                # A daily prism takes days to warm up, and without a step of the engine only it can say so.
                if self._network or all(each.silent for each in points if each.channels):
                    self.went_silent([zone])

    def act(self, request: Mapping[str, Any]) -> Event:
        try:
            action = msgspec.convert(request, SlopeAction)
        except msgspec.ValidationError as error:
            raise ConfigError(f"Bad action: {error}.") from None
        subject = self.states[action.stream]
        points = [subject] if isinstance(subject, PointState) else self.points(action.stream)
        return carry_out(action, subject, points, wall_time(), self._changing)

    @contextmanager
    def _changing(self, states: Sequence[PointState]) -> Iterator[None]:
        """Judge points again after a person's action. Only a measure that the action lowered may fall."""
        earlier = self._look_at(states)
        yield
        for old, turn in zip(earlier, self._look_at(states), strict=True):
            before, after = (
                highest(each.assessment.by_movement if each.assessment else []) for each in (old, turn)
            )
            turn.released = tuple(each for each, level in before.items() if after.get(each, GREEN) < level)
            turn.changed = True
            judge(turn)

    def _look_at(self, states: Sequence[PointState]) -> list[Turn]:
        """Assess points between their readings."""
        self.drain()
        for state in states:
            self._waves.add(Turn(state, None, state.time))
        return self._waves.finish()

    def _new_point(self, events: OpenEvents) -> PointState:
        point = Point(self.axes, self._network.new_input if self._network else None)
        clock = Clock(point, self.manifest.max_gap)
        return PointState(events, point, clock, self.site.place(events.stream), self._zone)

    def _unit_of(self, channel: str) -> Unit | None:
        known = {key(name): unit for name, unit in self.units.items()}
        return unit_called(known.get(key(channel))) or unit_of_heading(channel)

    def _name_channels(self, state: PointState, names: tuple[str, ...]) -> None:
        state.channels = names
        state.unit = self._unit_of(names[0])
        if state.unscaled:
            self._warn(f"The unit of {listed(names)} is not known. {NO_SCALE}")

    def _warn(self, message: str) -> None:
        if message not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(message)
            log.warning("%s", message)

    def _zone(self, name: str) -> ZoneState:
        zone = self.state_of(name)
        assert isinstance(zone, ZoneState)
        return zone

    def _await(self, state: PointState, quiet: float) -> None:
        """Act on a point from which nothing usable has come for `quiet` seconds."""
        if state.waiting and quiet > min(self.silence, _REFERENCE_WAIT):
            self._intake.rounds.stop_waiting(state)
        self._waves.catch_up(state)
        silent, interval = quiet > self.silence_of(state), (state.interval or 0) / 1e6
        jumps = state.point.jumps
        if state.point.screen.held and not jumps.overdue and (silent or quiet > _JUMP_OVERDUE * interval):
            jumps.overdue = True
            judge(*self._look_at([state]))
            if state.estimate:
                state.estimate["level"] = max(state.estimate["level"], state.trigger.live)
        if silent:
            self.drain()
            self.went_silent([state])
            state.lose(state.time)
            working = False if state.channels else None  # a gauge is not one of the points that must agree
            for zone in state.zones:
                zone.report(state.name, state.trigger.live, state.by_weather.level, zone.time, working)


def _slots_of(states: Iterable[LevelState]) -> Indices:
    return np.array([slot for each in states if isinstance(each, PointState) for slot in each.slots], np.intp)


RUNNER = Risk
