"""Search all the events that the store keeps, for the console's events page and for CSV."""

import csv
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from heapq import nlargest

import msgspec

from edgets_runtime.alarms.actions import Action, last_label
from edgets_runtime.alarms.events import Event
from edgets_runtime.console.summary import Entry, is_alarm, matcher, waits
from edgets_runtime.core.clock import parse_time, to_text
from edgets_runtime.core.errors import DataError
from edgets_runtime.pages.priorities import alarm_priority, priority_of
from edgets_runtime.pages.sentences import sentence_of, title_of
from edgets_runtime.tables.writer import safe_cell

_TYPES: dict[str, Callable[[Event], bool]] = {
    "alarm": is_alarm,
    "data": lambda event: bool(event.engine) and priority_of(event) == "data",
    "record": lambda event: priority_of(event) is None,
    "notice": lambda event: not event.engine and priority_of(event) is not None,
}
_STATES: dict[str, Callable[[Event], bool]] = {
    "active": lambda event: event.end is None,
    "ended": lambda event: event.end is not None,
    "new": waits,
    "acknowledged": lambda event: event.acknowledged,
    "shelved": lambda event: event.shelved,
    "labelled": lambda event: last_label(event.actions) is not None,
}
_HEADER = (
    "start,end,stream,kind,priority,description,channels,peak,label,acknowledged,shelved,actions,engine,id,"
    "subject,urgency\n"
)


@dataclass(frozen=True)
class EventFilter:
    """Chooses events. Each word of `search` is looked for in all that the page shows as text."""

    search: str
    type: str
    state: str
    start: int
    end: int

    def __post_init__(self) -> None:
        for name, value, known in (("type", self.type, _TYPES), ("state", self.state, _STATES)):
            if value and value not in known:
                raise DataError(f"`{name}` is one of {', '.join(known)}.")

    def matches(self, event: Event) -> bool:
        return (
            (not self.type or _TYPES[self.type](event))
            and (not self.state or _STATES[self.state](event))
            and overlaps(event, self.start, self.end)
            and (not self.search or matcher(self.search)(_words(event)))
        )


class EventLogPage(msgspec.Struct):
    """One page of the events that match, newest first. `matches` counts them all."""

    matches: int
    events: list[Entry]


class NewestEvents:
    """Takes the matches a part at a time, and holds no more of them than one page needs."""

    def __init__(self, offset: int, limit: int) -> None:
        self._offset, self._limit = offset, limit
        self._ids: set[str] = set()
        self._newest: list[Event] = []

    def add(self, events: list[Event]) -> None:
        self._ids.update(event.id for event in events)
        latest = {event.id: event for event in (*self._newest, *events)}
        self._newest = nlargest(
            self._offset + self._limit, latest.values(), lambda each: (each.start, each.id)
        )

    def page(self) -> EventLogPage:
        return EventLogPage(len(self._ids), [*map(Entry.of, self._newest[self._offset :])])


class EventTable:
    """Takes the matches a part at a time, and holds each as its line of CSV."""

    def __init__(self) -> None:
        self._lines: dict[str, tuple[int, str]] = {}

    def add(self, events: list[Event]) -> None:
        self._lines |= {event.id: (parse_time(event.start), _line(_cells(event))) for event in events}

    def content(self) -> bytes:
        """Oldest first. Excel needs the byte-order mark to read UTF-8."""
        return "".join([_HEADER, *(line for _, line in sorted(self._lines.values()))]).encode("utf-8-sig")


def overlaps(event: Event, start: int, end: int) -> bool:
    return parse_time(event.start) <= end and (event.end is None or parse_time(event.end) >= start)


def _words(event: Event) -> str:
    people = (text or "" for action in event.actions for text in (action.by, action.comment))
    names = event.stream, event.subject or "", event.engine, event.id, alarm_priority(event) or ""
    return "\n".join([*names, title_of(event), sentence_of(event), *people])


def _cells(event: Event) -> Iterable[object]:
    yield from (to_text(event.start), event.end and to_text(event.end), event.stream, event.kind)
    yield from (priority_of(event), sentence_of(event), ";".join(event.channels), event.peak, event.label)
    yield from (int(event.acknowledged), int(event.shelved), "\n".join(map(_in_words, event.actions)))
    yield from (event.engine, event.id, event.subject, alarm_priority(event))


def _in_words(action: Action) -> str:
    parts = [to_text(action.time.replace(microsecond=0)), action.action]
    parts += [f"{key}={value}" for key, value in action.details.items()]
    parts += [f"by {action.by}"] if action.by else []
    return ": ".join(filter(None, [" ".join(parts), action.comment]))


def _line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(safe_cell(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue().removesuffix("\r\n") + "\n"
