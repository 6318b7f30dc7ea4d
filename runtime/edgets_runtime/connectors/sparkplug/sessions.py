"""What a host must remember about each edge node, to make sense of its data."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from edgets_runtime.connectors.readings import Readings, measured
from edgets_runtime.connectors.sparkplug.payload import (
    BIRTH_NUMBER,
    flaw_of,
    members,
    name_of,
    unit_of,
    value_of,
)
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.limits import MAX_STREAMS

_NO_READINGS = ("Node Control/", "Device Control/", "Properties/")
_MOST_FLAWED = 1_000_000  # members of bad template instances, in one message


class Message(NamedTuple):
    """A payload, and who sent it. `node` is `group/node`. `stream` is the same, or `group/node/device`."""

    topic: str
    kind: str
    node: str
    stream: str
    payload: Any


class Listener(Protocol):
    """Hears what the messages mean, in the order in which each node sent them."""

    def heard(self, message: Message, readings: list[Readings]) -> None: ...

    def lost(self, stream: str, tags: list[str], *, reborn: bool) -> None:
        """Told when these tags' last values no longer hold."""

    def confused(self, node: str, problem: str) -> None:
        """Told when only a new birth can mend what is known of this node."""


@dataclass
class _Birth:
    """What a birth said of its metrics. Data messages may leave out a name, a type and a unit."""

    names: dict[int, str] = field(default_factory=dict)
    datatypes: dict[str, int] = field(default_factory=dict)
    units: dict[str, object] = field(default_factory=dict)
    instances: dict[str, list[str]] = field(default_factory=dict)  # of templates, each with all tags below it


@dataclass
class _Node:
    """An edge node that is online."""

    birth_number: object
    sequence: int
    births: dict[str, _Birth] = field(default_factory=dict)  # by stream: the node's own, and its devices'
    early: dict[int, Message] = field(default_factory=dict)  # by sequence number: those ahead of their turn
    gap_since: float = 0.0


class Sessions:
    """Puts each node's messages in sequence, and tells a listener what they mean."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._nodes: dict[str, _Node] = {}
        self._gaps: dict[str, _Node] = {}

    @property
    def nodes(self) -> list[str]:
        return list(self._nodes)

    def handle(self, message: Message, now: float) -> None:
        name, payload = message.node, message.payload
        node = self._nodes.get(name)
        if message.kind == "NBIRTH":
            if node is None and len(self._nodes) >= MAX_STREAMS:
                raise DataError(f"there are more than {MAX_STREAMS} edge nodes")
            self._end(name, reborn=True)  # a device that is not born again must not live on
            node = self._nodes[name] = _Node(_birth_number(payload), payload.seq)
            self._apply(node, message)
        elif message.kind == "NDEATH":
            # A will can arrive after the node has connected again. Its number tells.
            if node is None or _birth_number(payload) == node.birth_number:
                self._end(name, reborn=False)
                self._listener.heard(message, [])
        elif node is None:
            self._listener.confused(name, "its data came with no birth before it")
        else:
            if payload.seq % 256 in node.early:
                self._give_up(name)
            if not node.early:
                node.gap_since = now
            node.early[payload.seq % 256], self._gaps[name] = message, node
            while (following := node.early.pop((node.sequence + 1) % 256, None)) is not None:
                self._apply(node, following)
            if not node.early:
                del self._gaps[name]

    def expire(self, before: float) -> None:
        """Stop waiting for messages that have been missed since `before`."""
        for name in [name for name, node in self._gaps.items() if node.gap_since <= before]:
            self._give_up(name)

    def _give_up(self, name: str) -> None:
        """Stop waiting for a missing message. It held a change, so any remembered value may be stale."""
        node = self._gaps.pop(name)
        self._listener.confused(name, "one of its messages is missing")
        self._lose(node.births, reborn=False)
        early, node.early, last = node.early, {}, node.sequence
        for number in sorted(early, key=lambda number: (number - last - 1) % 256):
            self._apply(node, early[number])

    def _end(self, name: str, *, reborn: bool) -> None:
        if name in self._gaps:
            self._give_up(name)
        if node := self._nodes.pop(name, None):
            self._lose(node.births, reborn=reborn)

    def _lose(self, births: dict[str, _Birth], *, reborn: bool) -> None:
        for stream, birth in births.items():
            self._listener.lost(stream, list(birth.datatypes), reborn=reborn)

    def _apply(self, node: _Node, message: Message) -> None:
        """Act on a message. That may be long after it came, so its faults are reported and never raised."""
        try:
            self._interpret(node, message)
        except DataError as error:
            if birth := node.births.get(message.stream):  # it may have held a change
                self._lose({message.stream: birth}, reborn=False)
            self._listener.confused(
                message.node, f"a message on {message.topic:.100} could not be read: {error}"
            )

    def _interpret(self, node: _Node, message: Message) -> None:
        node.sequence, stream = message.payload.seq, message.stream
        if message.kind.endswith("BIRTH"):
            if stream in node.births:
                self._lose({stream: node.births.pop(stream)}, reborn=True)
            elif len(node.births) >= MAX_STREAMS:
                raise DataError(f"{message.node} has more than {MAX_STREAMS} devices")
            node.births[stream] = _birth(message.payload)
        elif stream not in node.births:
            self._listener.confused(message.node, f"data came for {stream} with no birth before it")
            return
        if message.kind == "DDEATH":
            self._lose({stream: node.births.pop(stream)}, reborn=False)
            self._listener.heard(message, [])
        else:
            self._listener.heard(message, self._readings(node.births[stream], message))

    def _readings(self, birth: _Birth, message: Message) -> list[Readings]:
        """The message's values, grouped by time. A time of 0 stands for none."""
        payload, born = message.payload, message.kind.endswith("BIRTH")
        groups: dict[tuple[int, bool], dict[str, object]] = {}
        set_at: dict[str, int] = {}  # of a birth's present values
        unknown, flawed_count = False, 0
        for metric in payload.metrics:
            # A birth gives the present state, though a metric in it may bear the time of its last change.
            stamp = (metric.timestamp if metric.is_historical or not born else 0) or payload.timestamp
            values = groups.setdefault((stamp, metric.is_historical), {})
            flawed: dict[str, object] = {}
            for name, member in members(name_of(metric) or birth.names.get(metric.alias, ""), metric):
                flaw = flaw_of(member)
                if born and not metric.is_historical:
                    set_at[name] = 1000 * metric.timestamp if metric.timestamp < payload.timestamp else 0
                if name in birth.datatypes:
                    if unit := unit_of(member):
                        birth.units[name] = unit
                    values[name] = flaw or measured(
                        value_of(member, birth.datatypes[name]), birth.units.get(name)
                    )
                elif name in birth.instances and flaw:  # it holds for every member, sent or not
                    flawed |= dict.fromkeys(birth.instances[name], flaw)
                    if (flawed_count := flawed_count + len(birth.instances[name])) > _MOST_FLAWED:
                        raise DataError(f"it calls more than {_MOST_FLAWED} values bad")
                elif name not in birth.instances and _is_reading(name):
                    unknown = True
            values |= flawed
        if unknown:
            self._listener.confused(message.node, "it sent a metric that its birth does not have")
        if born:  # a metric with only a historical value has no present one
            present = groups.setdefault((payload.timestamp, False), {})
            present |= {name: None for name in birth.datatypes if name not in present}
        return [
            Readings(
                message.stream,
                parse_time(stamp / 1000),
                values,
                age="history" if old else "current",
                set_at=None if old else set_at,
            )
            for (stamp, old), values in groups.items()
            if values
        ]


def _birth(payload: Any) -> _Birth:
    birth = _Birth()
    for metric in payload.metrics:
        if metric.HasField("alias"):
            birth.names[metric.alias] = name_of(metric)
        for name, member in members(name_of(metric), metric):
            if member.HasField("template_value"):
                birth.instances[name] = []
            elif _is_reading(name):
                birth.datatypes[name] = member.datatype
    for tag in birth.datatypes if birth.instances else ():
        folder = tag
        while folder := folder.rpartition("/")[0]:
            if folder in birth.instances:
                birth.instances[folder].append(tag)
    return birth


def _is_reading(name: str) -> bool:
    return name != BIRTH_NUMBER and not name.startswith(_NO_READINGS)


def _birth_number(payload: Any) -> object:
    return next((value_of(metric, 0) for metric in payload.metrics if metric.name == BIRTH_NUMBER), None)
