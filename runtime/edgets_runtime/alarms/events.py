"""Events, and the bounded log that holds them."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterable
from datetime import datetime
from itertools import takewhile
from typing import Any, Literal, get_args

import msgspec

from edgets_runtime.alarms.actions import Action, last_label
from edgets_runtime.core.clock import to_text

MAX_ENDED = MAX_ANOMALIES = 10_000

# The kinds that cast doubt on the data. Any other open event is an alarm.
DATA_QUALITY = frozenset(
    {"missing", "stuck", "gap", "clock", "silent", "unscored", "drift", "slow", "stalled", "unreferenced"}
    | {"commissioning", "unfamiliar", "unwatched", "lab_overdue", "lab_wild"}
)
# Those of them that mean that the stream is not being watched at all.
BLIND = frozenset({"clock", "gap", "silent", "stalled", "unfamiliar", "unscored", "unwatched"})

Priority = Literal["low", "medium", "high", "urgent"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)


class Event(msgspec.Struct, frozen=True, kw_only=True):
    """Something that lasted a while on one stream. `end` is None while it lasts.

    Attributes:
        id: Derived from site, engine, stream, kind, subject and start, so a replay gives the same id.
        site: The name of the site, if it has one.
        kind: `anomaly`, or a doubt about the data: `missing`, `stuck`, `gap`, `clock`, `silent`, `unscored`.
        subject: The sensor or the part that it is about. None if it is about the whole stream.
        priority: How soon an alarm needs a person. None for an event that is no alarm.
        peak: The highest score so far.
        channels: The channels behind it, most important first.
        label, confidence: What a classifier took it for. A person's label has no confidence.
        details: Whatever else its task has to say.
        actions: What people did about it, oldest first.
    """

    id: str
    site: str | None = None
    stream: str
    kind: str
    subject: str | None = None
    priority: Priority | None = None
    start: datetime
    end: datetime | None = None
    peak: float | None = None
    channels: tuple[str, ...] = ()
    label: str | None = None
    confidence: float | None = None
    details: dict[str, Any] = {}
    engine: str
    engine_hash: str
    acknowledged: bool = False
    shelved: bool = False
    actions: tuple[Action, ...] = ()


_IN_SUMMARY = ("summary", "actual", "limit", "direction", "suspect")  # keys of an event's details
_SECONDS = ("time_to_limit", "time_to_failure")


def describe_event(event: Event) -> str:
    """One line for people."""
    end = "ongoing" if event.end is None else f"to {to_text(event.end)}"
    parts = [f"{event.kind} on {event.stream}", f"{to_text(event.start)} {end}"]
    if event.peak is not None:
        parts.append(f"peak {event.peak:.3g}")
    if cause := event.details.get("summary") or ", ".join(event.channels):
        parts.append(cause if event.subject in (None, *event.channels) else f"{event.subject}: {cause}")
    if event.label:
        parts.append(f"{'labelled' if last_label(event.actions) else 'looks like'} {event.label}")
    said = _IN_SUMMARY if "summary" in event.details else ()
    parts += [
        f"{key} {format(value, 'g' if isinstance(value, float) else '')}{' s' * (key in _SECONDS)}"
        for key, value in event.details.items()
        if key not in said and isinstance(value, str | int | float)
    ]
    return "  ".join([*parts, f"[{event.engine}]"])


def event_id(engine: str, stream: str, key: str, start: int, site: str | None = None) -> str:
    known_by = [engine, stream, key, start, *([site] if site else [])]
    return hashlib.sha256(msgspec.json.encode(known_by)).hexdigest()[:24]


def key_of(kind: str, subject: str | None) -> str:
    """What tells an event from the others that are open on its stream.

    >>> key_of("gap", None), key_of("anomaly", "gearbox")
    ('gap', 'anomaly:gearbox')
    """
    return kind if subject is None else f"{kind}:{subject}"


class EventLog:
    """The newest state of each event, in the order of last announcement.

    A reader that passes back its cursor sees each start, end, acknowledgement and shelving. The oldest
    ended events make room for new ones; an open event is never dropped.

    Attributes:
        blind: By id, the open events that say that a stream is not being watched.
        labelled: By id, every alarm that a person has labelled, however old.
        anomalies: By id, the detectors' newest alarms. Other events do not crowd them out.
        recall: Finds an event by its id in a store, once it has been dropped here.
        site: The name that new events get.
    """

    def __init__(self, listener: Callable[[tuple[int, Event]], object] | None = None) -> None:
        self._entries: OrderedDict[str, tuple[int, Event]] = OrderedDict()
        self._ended: OrderedDict[str, None] = OrderedDict()
        self._listener = listener
        self.blind: dict[str, Event] = {}
        self.labelled: dict[str, Event] = {}
        self.anomalies: OrderedDict[str, Event] = OrderedDict()
        self.recall: Callable[[str], Event | None] = lambda _: None
        self.site: str | None = None
        self.cursor = 0
        self.forgotten = 0  # the cursor up to which events may have been dropped

    def get(self, identifier: str) -> Event | None:
        entry = self._entries.get(identifier)
        return entry[1] if entry else None

    def find(self, identifier: str) -> Event | None:
        """`get`, but also for an event that ended long ago."""
        kept = self.get(identifier) or self.labelled.get(identifier) or self.anomalies.get(identifier)
        return kept or self.recall(identifier)

    def announce(self, event: Event) -> None:
        self._put(self.cursor + 1, event)
        if self._listener:
            self._listener((self.cursor, event))

    def revise(self, event: Event) -> None:
        """Update an open event, such as its peak, without announcing it again."""
        self._entries[event.id] = (self._entries.get(event.id, (self.cursor,))[0], event)

    def entries(self, after: int = 0) -> list[tuple[int, Event]]:
        """Each event with the cursor of its last announcement, oldest first."""
        return list(takewhile(lambda entry: entry[0] > after, reversed(self._entries.values())))[::-1]

    def read(self, after: int = 0, limit: int | None = None) -> tuple[list[Event], int]:
        if after > self.cursor:  # from a log that was lost, so all of this one is new to the reader
            after = 0
        page = self.entries(after)[:limit]
        return [event for _, event in page], page[-1][0] if page else after

    def load(self, entries: Iterable[tuple[int, Event]], cursor: int) -> None:
        """Replace the content with that of a stored log."""
        for kept in (self._entries, self._ended, self.blind, self.labelled, self.anomalies):
            kept.clear()
        self.forgotten = 0
        for entry in entries:
            self._put(*entry)
        self.cursor = cursor

    def _put(self, cursor: int, event: Event) -> None:
        self.cursor = cursor
        self._entries.pop(event.id, None)
        self._entries[event.id] = (cursor, event)
        self._ended.pop(event.id, None)
        if event.actions and last_label(event.actions):
            self.labelled[event.id] = event
        if event.kind == "anomaly":
            self.anomalies[event.id] = event
            if len(self.anomalies) > MAX_ANOMALIES:
                self.anomalies.popitem(last=False)
        if event.end is None and event.kind in BLIND:
            self.blind[event.id] = event
        if event.end is not None:
            self.blind.pop(event.id, None)
            self._ended[event.id] = None
            if len(self._ended) > MAX_ENDED:
                self.forgotten, _ = self._entries.pop(self._ended.popitem(last=False)[0])
