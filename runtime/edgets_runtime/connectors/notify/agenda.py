"""Decide what people are told, and when. Nothing here sends, or reads a clock: `now` is in seconds."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, time, timedelta
from typing import Literal, NamedTuple

import msgspec

from edgets_runtime.alarms.events import BLIND, Event
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.site.filters import rank
from edgets_runtime.site.schema import NotifySink

GATHER_SECONDS = 3.0  # for alarms that come together to be told together
MOST_ALONE = 3  # alarms at one time that each get a message of their own
# An address gets so many messages in so many seconds. Past that, only urgent alarms get through, less often.
MOST_MESSAGES, FLOOD_SECONDS, URGENT_SECONDS = 5, 600.0, 60.0

Reason = Literal["started", "worsened", "unacknowledged", "unwatched", "ended"]


class Item(NamedTuple):
    """An event as it is now, and why it is told."""

    event: Event
    reason: Reason


class Told(msgspec.Struct, array_like=True):
    """The `rank` of an open event's priority, and when people were last told of it."""

    rank: int
    time: float


class Queue(msgspec.Struct):
    """What one address has yet to get.

    Attributes:
        waiting: By the event's id.
        since: When the first of those came.
        sent: When its last few messages went.
        report: A scheduled report is due.
    """

    waiting: dict[str, Reason] = {}
    since: float = 0.0
    sent: list[float] = []
    report: bool = False


class Ledger(msgspec.Struct):
    """All that a sink must remember across a restart. It is stored, so fields are only ever added.

    Attributes:
        told: By id, the open events that people were told of.
        unwatched: By stream, since when it has not been watched. None once people have been told.
        queues: By the address's place in the site file, such as `urls[1]`.
        reported: The time of the last scheduled report, in seconds since 1970.
    """

    version: int = 1
    told: dict[str, Told] = {}
    unwatched: dict[str, float | None] = {}
    queues: dict[str, Queue] = {}
    reported: float | None = None


class Agenda:
    """Turns announcements and the passing of time into a queue for each address.

    Args:
        first, second: The places of the addresses in `urls`, and in `escalate_to`.
    """

    def __init__(
        self, config: NotifySink, ledger: Ledger, first: Sequence[str], second: Sequence[str]
    ) -> None:
        self.ledger = ledger
        self._config, self._first, self._second = config, first, second
        ledger.queues = {place: ledger.queues.get(place) or Queue() for place in (*first, *second)}

    def hear(self, event: Event, now: float) -> None:
        """Take an announcement."""
        told, level = self.ledger.told.get(event.id), rank(alarm_priority(event))
        if event.end is not None:
            if self.ledger.told.pop(event.id, None) and self._config.ends:
                self._add(self._first, event, "ended", now)
        elif told and level <= told.rank:
            told.rank = level
        elif not (event.acknowledged or event.shelved) and self._is_news(event):
            self._tell(event, "worsened" if told else "started", now)

    def watch(self, blind: Iterable[Event], now: float) -> None:
        """Take all open events that say that something is not being watched."""
        before, self.ledger.unwatched = self.ledger.unwatched, {}
        for event in blind:
            if event.shelved or not self._config.filter.passes(event, "high"):
                continue
            since = self.ledger.unwatched.setdefault(event.stream, before.get(event.stream, now))
            # After a gap the samples flow again, and nobody can hurry the window along.
            if since is not None and now - since >= self._config.unwatched_after and event.kind != "gap":
                self.ledger.unwatched[event.stream] = None
                if event.id not in self.ledger.told:
                    self._tell(event, "unwatched", now)

    def overdue(self, now: float) -> list[str]:
        """The ids of the urgent alarms that `remind` should be asked about."""
        latest, urgent = now - self._config.repeat_after, rank("urgent")
        return [key for key, told in self.ledger.told.items() if told.rank == urgent and told.time <= latest]

    def remind(self, identifier: str, event: Event | None, now: float) -> None:
        """Queue a reminder, if the alarm still waits for somebody.

        `event` is the overdue alarm as it is now, or None if the monitor has forgotten it.
        """
        self.ledger.told[identifier].time = now
        if event is None:
            del self.ledger.told[identifier]
        elif _waits(event):
            self._add((*self._first, *self._second), event, "unacknowledged", now)

    def schedule(self, wall: datetime) -> None:
        """Queue a report if one has fallen due. After an outage that is one, however many were missed."""
        if self._config.report is None:
            self.ledger.reported = None
            return
        last, due = self.ledger.reported, _last_report_time(self._config, wall).timestamp()
        self.ledger.reported = due
        if last is not None and due > last:
            for place in self._first:
                self.ledger.queues[place].report = True

    def next_message(self, place: str, events: Mapping[str, Event], now: float) -> list[Item]:
        """What the address should be sent now, as one message. `events` has those that wait for it."""
        queue = self.ledger.queues[place]
        queue.waiting = {
            key: reason
            for key, reason in queue.waiting.items()
            if key in events and (reason != "unacknowledged" or _waits(events[key]))
        }
        items = sorted((Item(events[key], reason) for key, reason in queue.waiting.items()), key=_urgency)
        if not items or now - queue.since < GATHER_SECONDS:
            return []
        room = MOST_MESSAGES - sum(now - each < FLOOD_SECONDS for each in queue.sent)
        if room > 0:
            return items[:1] if len(items) <= min(room, MOST_ALONE) else items
        urgent = any(alarm_priority(item.event) == "urgent" for item in items)
        return items if urgent and now - queue.sent[-1] >= URGENT_SECONDS else []

    def sent(self, place: str, items: Iterable[Item], now: float) -> None:
        queue = self.ledger.queues[place]
        queue.sent = [*queue.sent, now][-MOST_MESSAGES:]
        for item in items:
            del queue.waiting[item.event.id]

    def _is_news(self, event: Event) -> bool:
        """Whether people are told of it: an alarm, or a kind that the filter asks for.

        `watch` tells of what is unwatched.
        """
        wanted = self._config.filter
        asked_for = wanted.kinds is not None and (event.kind not in BLIND or event.kind == "gap")
        return wanted.passes(event) and (asked_for or alarm_priority(event) is not None)

    def _tell(self, event: Event, reason: Reason, now: float) -> None:
        self.ledger.told[event.id] = Told(rank(alarm_priority(event)), now)
        self._add(self._first, event, reason, now)

    def _add(self, places: Iterable[str], event: Event, reason: Reason, now: float) -> None:
        for queue in (self.ledger.queues[place] for place in places):
            if not queue.waiting:
                queue.since = now
            # A message shows the event as it is then, so one that still waits covers what has happened since.
            if queue.waiting.get(event.id) in (None, "unacknowledged"):
                queue.waiting[event.id] = reason


def _waits(event: Event) -> bool:
    return event.end is None and not (event.acknowledged or event.shelved)


def _urgency(item: Item) -> tuple[object, ...]:
    return item.event.end is not None, -rank(alarm_priority(item.event)), item.event.start


def _last_report_time(config: NotifySink, wall: datetime) -> datetime:
    """The newest `report_time` that is not after `wall`: of any day, or for a weekly report of a Monday."""
    today = wall.astimezone(config.zone).date()
    days = (today - timedelta(days=back) for back in range(8))
    times = (datetime.combine(day, time.fromisoformat(config.report_time), config.zone) for day in days)
    return next(each for each in times if each <= wall and (config.report == "daily" or each.weekday() == 0))
