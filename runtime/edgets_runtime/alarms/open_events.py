"""The events that are open: on a stream, or about the monitor itself."""

from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec.structs import replace

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import Event, EventLog, event_id, key_of
from edgets_runtime.core.clock import to_datetime, wall_time
from edgets_runtime.core.codec import Stored

# Notices of something that happened once. No end of a cause can end them, so an acknowledgement does.
UNTIL_SEEN = frozenset({"backlog_dropped", "damaged", "streams_retired", "wrong_clock"})


class OpenEvents(Stored):
    """The open events of one stream under one engine. `open` has each by its `key_of`."""

    __slots__ = ("_engine", "_engine_hash", "_log", "open", "shelved", "stream")
    stored = {"open": "open", "shelved": "shelved"}

    def __init__(self, log: EventLog, engine: str, engine_hash: str, stream: str) -> None:
        self._log, self._engine, self._engine_hash, self.stream = log, engine, engine_hash, stream
        self.open: dict[str, Event] = {}
        self.shelved = False

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state | {"open": msgspec.convert(state["open"], dict[str, Event])})
        for event in self.open.values():
            self._log.revise(event)

    @property
    def kinds(self) -> set[str]:
        return {event.kind for event in self.open.values()}

    def find(self, identifier: str) -> str | None:
        """The key of the event with this id, if it is open."""
        return next((key for key, event in self.open.items() if event.id == identifier), None)

    def raise_(self, kind: str, start: int, subject: str | None = None, **fields: Any) -> None:
        """Open an event with these fields. If it is open already, update it, with no announcement."""
        key, site = key_of(kind, subject), self._log.site
        if key in self.open:
            self.revise(key, **fields)
            return
        identifier = event_id(self._engine, self.stream, key, start, site)
        while self._log.get(identifier):  # a clock that went back must not reopen what has ended
            identifier = event_id(identifier, self.stream, key, start)
        self.open[key] = Event(
            id=identifier,
            site=site,
            stream=self.stream,
            kind=kind,
            subject=subject,
            start=to_datetime(start),
            engine=self._engine,
            engine_hash=self._engine_hash,
            shelved=self.shelved,
            **fields,
        )
        self._log.announce(self.open[key])

    def clear(self, key: str, end: int, **changes: Any) -> None:
        if event := self.open.pop(key, None):
            self._log.announce(replace(event, end=max(event.start, to_datetime(end)), **changes))

    def clear_all(self, keys: Iterable[str], end: int) -> None:
        for key in keys if self.open else ():
            self.clear(key, end)

    def end(self, key: str, end: int, reason: str, **changes: Any) -> None:
        """End an open event, for a `reason` other than that its cause has gone."""
        self.clear(key, end, details=self.open[key].details | {"ended_by": reason}, **changes)

    def end_all(self, end: int, reason: str) -> None:
        for key in list(self.open):
            self.end(key, end, reason)

    def revise(self, key: str, **changes: Any) -> None:
        """Change an open event, with no announcement."""
        self.open[key] = replace(self.open[key], **changes)
        self._log.revise(self.open[key])

    def amend(self, key: str, **changes: Any) -> Event:
        """Change an open event, and announce it again."""
        self.open[key] = replace(self.open[key], **changes)
        self._log.announce(self.open[key])
        return self.open[key]

    def shelve(self, shelved: bool, action: Action | None = None) -> None:
        """Mark the open events as shelved, or no longer.

        `action` is that of a person, who may also be shelving again for longer.
        """
        if shelved != self.shelved or (shelved and action):
            self.shelved = shelved
            for key, event in self.open.items():
                self.amend(
                    key, shelved=shelved, actions=action.after(event.actions) if action else event.actions
                )


class Notices:
    """Events about the monitor itself. Their `stream` is the part at fault, and their `engine` is empty."""

    def __init__(self, log: EventLog) -> None:
        self._log = log
        self._subjects: dict[str, OpenEvents] = {}

    @property
    def open(self) -> list[Event]:
        return [event for subject in self._subjects.values() for event in subject.open.values()]

    def is_open(self, subject: str, kind: str) -> bool:
        return subject in self._subjects and kind in self._subjects[subject].open

    def report(self, subject: str, kind: str, problem: str | None) -> None:
        """Open an event for `problem`, or end the open one if it is None."""
        if problem is not None:
            events = self._subjects.setdefault(subject, OpenEvents(self._log, "", "", subject))
            events.raise_(kind, wall_time(), details={"problem": problem})
        elif self.is_open(subject, kind):
            self._subjects[subject].clear(kind, wall_time())
            if not self._subjects[subject].open:
                del self._subjects[subject]

    def acknowledge(self, event: Event) -> None:
        self._subjects[event.stream].amend(event.kind, acknowledged=True, actions=event.actions)
        if event.kind in UNTIL_SEEN:
            self.report(event.stream, event.kind, None)

    def forget(self) -> None:
        """Drop the open notices with no announcement, as the log has been replaced."""
        self._subjects.clear()
