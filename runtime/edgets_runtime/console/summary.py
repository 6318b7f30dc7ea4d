"""All streams, worst first, and the events that an operator should see."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from heapq import nsmallest
from itertools import islice
from typing import Any, NamedTuple

import msgspec

from edgets_runtime.alarms.events import PRIORITIES, Event
from edgets_runtime.core.clock import parse_time, wall_time
from edgets_runtime.pages.priorities import ALARMS, Priority, alarm_priority, priority_of
from edgets_runtime.pages.sentences import sentence_of, title_of
from edgets_runtime.store.durable import DurableMonitor

_ENDED = 1000  # alarms, and as many other events, so that a flood of gaps pushes out no alarm
_IN_TURN = 250  # streams, for changes that are no event, such as the end of warming up

# Worst first. `returned` is an alarm that has ended, and that nobody has acknowledged.
CONDITIONS = (
    *ALARMS,
    "silent",
    "bad_data",
    "returned",
    "shelved",
    "warming_up",
    "commissioning",
    "stopped",
    "ok",
)


class Entry(msgspec.Struct):
    """An event in words. `priority` is the numeral of its mark, and `urgency` the priority as a word."""

    event: Event
    priority: Priority | None
    title: str
    sentence: str
    urgency: str | None

    @classmethod
    def of(cls, event: Event) -> "Entry":
        return cls(event, priority_of(event), title_of(event), sentence_of(event), alarm_priority(event))


class Summary(msgspec.Struct):
    """One stream, in brief.

    Attributes:
        condition: The priority of its worst alarm, `1` to `3`, or else `silent`, `bad_data`, `returned`,
            `shelved`, `warming_up`, `commissioning`, `stopped` or `ok`.
        kinds, titles, subjects: Of its open events, the most pressing first.
        results: By engine, the newest result without its forecasts.
        age: The seconds from its newest reading to now, by the box's clock.
        stale: That is longer than the stream may be silent, so `condition` is of the past.
        time_left: The least that an open alarm gives, in seconds, until a limit or a failure.
        commissioning: While it is commissioned, the seconds of running that are `done`, and `of` how many.
    """

    stream: str
    time: datetime
    condition: str
    kinds: list[str]
    unacknowledged: bool
    watched: bool
    titles: list[str]
    results: dict[str, dict[str, Any]]
    subjects: list[str | None]
    age: float
    stale: bool
    time_left: float | None
    commissioning: dict[str, float] | None


class Overview(msgspec.Struct):
    """The state of the whole site, and a page of its streams.

    Attributes:
        counts: Of all streams, by condition.
        stale: Of those with stale data, by condition.
        unacknowledged: How many alarms wait to be acknowledged.
        unwatched: How many streams are not being watched, whatever their condition.
        matches: How many have every searched word in their name. `streams` is one page of those.
        events: Of those streams and of the monitor itself: the most urgent, then the newest.
    """

    counts: dict[str, int]
    stale: dict[str, int]
    unacknowledged: int
    unwatched: int
    matches: int
    streams: list[Summary]
    events: list[Entry]


class _Standing(NamedTuple):
    order: tuple[Any, ...]
    summary: Summary
    events: list[Event]


class AlarmSummary:
    """Keeps the streams in order of urgency, for the console's list.

    Describing 20,000 streams would hold up the monitor for half a second. So an overview looks only at those
    that are new, that had an event or that are on its page, and at some others in turn.

    It is used from one thread.
    """

    def __init__(self, monitor: DurableMonitor) -> None:
        self._monitor = monitor
        self._cursor = max(0, monitor.status()["announcements"] - 10 * _ENDED)
        self._ended: dict[bool, dict[str, Event]] = {True: {}, False: {}}  # by whether they were alarms
        self._standings: dict[str, _Standing] = {}  # the one looked at longest ago comes first
        self._changed: set[str] = set()

    def catch_up(self) -> None:
        """Read the events that changed since the last call."""
        events, self._cursor = self._monitor.events(self._cursor)
        for event in events:
            if event.stream in self._standings:
                self._changed.add(event.stream)
            ended = self._ended[is_alarm(event)]
            ended.pop(event.id, None)
            if event.end is not None:
                ended[event.id] = event
                if len(ended) > _ENDED:
                    del ended[next(iter(ended))]

    def overview(self, search: str, offset: int, limit: int) -> Overview:
        # The copies are for other threads, which may add a stream meanwhile.
        names = {name for runner in self._monitor.runners for name in runner.streams.copy()}
        self._look((names - self._standings.keys()) | self._changed | {*islice(self._standings, _IN_TURN)})
        self._changed.clear()
        wanted = matcher(search)
        matches = [each for name, each in self._standings.items() if wanted(name)]
        first = nsmallest(offset + limit, matches, key=lambda each: each.order)
        page = self._look([each.summary.stream for each in first[offset:]])

        summaries = [each.summary for each in self._standings.values()]
        open_events = (event for each in self._standings.values() for event in each.events)
        events = self._with_ended([*open_events, *self._monitor.status()["notices"]])
        return Overview(
            counts=dict(Counter(each.condition for each in summaries)),
            stale=dict(Counter(each.condition for each in summaries if each.stale)),
            unacknowledged=sum(map(waits, events)),
            unwatched=sum(not each.watched for each in summaries),
            matches=len(matches),
            streams=page,
            events=_entries((event for event in events if wanted(event.stream)), limit),
        )

    def stream(
        self, name: str, state: dict[str, Any] | None, limit: int
    ) -> tuple[Summary | None, list[Entry]]:
        """One stream's summary and events.

        `state` is from `Monitor.streams`. A batch that has ended has none, but still has events.
        """
        if state:
            self._changed.add(name)  # it may just have been shelved, which is no event
        events = [event for event in self._with_ended(_open_events(state)) if event.stream == name]
        return self._summary(state, self._returned()) if state else None, _entries(events, limit)

    def _look(self, names: Collection[str]) -> list[Summary]:
        for name in names:
            self._standings.pop(name, None)
        states, returned = self._monitor.streams(names), self._returned()
        summaries = [self._summary(state, returned) for state in states]
        for state, summary in zip(states, summaries, strict=True):
            events = _open_events(state)
            self._standings[summary.stream] = _Standing(_order(summary, events), summary, events)
        return summaries

    def _summary(self, state: dict[str, Any], returned: set[str]) -> Summary:
        """A stream's line in the list.

        `returned` are the streams with an alarm that has ended and still waits.
        """
        events, has_returned = _open_events(state), state["stream"] in returned
        alarms = [*filter(is_alarm, events)]
        if state["shelved"]:
            condition = "shelved"
        elif alarms:
            condition = str(priority_of(alarms[0]))
        else:
            troubled = any(each.kind != "commissioning" for each in events)
            condition = "returned" if has_returned and not troubled else state["state"]
        results = {
            name: {key: value for key, value in engine["result"].items() if not isinstance(value, dict)}
            for name, engine in state["engines"].items()
            if engine["result"]
        }
        times_left = [each.details.get("time_to_limit") for each in alarms]
        times_left += [result.get("time_to_failure") for result in results.values() if alarms]
        age = (wall_time() - parse_time(state["time"])) / 1e6
        usual = {runner.engine.name: runner.silence for runner in self._monitor.runners}
        silence = max(each.get("silence", usual.get(name, 0)) for name, each in state["engines"].items())
        return Summary(
            stream=state["stream"],
            time=state["time"],
            condition=condition,
            kinds=[each.kind for each in events],
            unacknowledged=not state["shelved"] and (has_returned or any(map(waits, events))),
            watched=state["watched"],
            titles=[*map(title_of, events)],
            results=results,
            subjects=[each.subject for each in events],
            age=age,
            stale=age > silence,
            time_left=min((each for each in times_left if each is not None), default=None),
            commissioning=next(
                filter(None, (each.get("commissioning") for each in state["engines"].values())), None
            ),
        )

    def _returned(self) -> set[str]:
        return {event.stream for event in self._ended[True].values() if waits(event)}

    def _with_ended(self, events: Iterable[Event]) -> Iterable[Event]:
        return ({event.id: event for event in events} | self._ended[True] | self._ended[False]).values()


def matcher(search: str) -> Callable[[str], bool]:
    """A test of whether a text has every word of `search`, in any order and any case."""
    words = search.casefold().split()
    return lambda text: all(word in text.casefold() for word in words)


def is_alarm(event: Event) -> bool:
    return priority_of(event) in ALARMS


def waits(event: Event) -> bool:
    return is_alarm(event) and not (event.acknowledged or event.shelved)


def _open_events(state: dict[str, Any] | None) -> list[Event]:
    engines = state["engines"].values() if state else ()
    return sorted((event for engine in engines for event in engine["events"]), key=_pressing)


def _order(summary: Summary, events: list[Event]) -> tuple[Any, ...]:
    """Scores play no part, or the rows would change places under the operator's finger."""
    place: float = CONDITIONS.index(summary.condition)
    if summary.stale:
        place = min(place, CONDITIONS.index("warming_up") - 0.5)
    alarming = summary.condition in ALARMS
    left = summary.time_left if alarming and summary.time_left is not None else math.inf
    return (
        place,
        alarming and _pressing(events[0])[0],
        not summary.unacknowledged,
        left,
        natural_order(summary.stream),
    )


def _pressing(event: Event) -> tuple[int, float]:
    """For sorting open events: by priority, and then by the time left."""
    priority, left = alarm_priority(event), event.details.get("time_to_limit")
    return -PRIORITIES.index(priority) if priority else 1, math.inf if left is None else left


def natural_order(name: str) -> str:
    """A sorting key by which P-9 comes before P-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name.casefold())


def _entries(events: Iterable[Event], limit: int) -> list[Entry]:
    def order(event: Event) -> tuple[Any, ...]:
        live = event.end is None and not event.shelved
        urgency = (*_pressing(event), event.acknowledged) if live else ()
        return not live, urgency, not waits(event), -event.start.timestamp()

    return [Entry.of(event) for event in nsmallest(limit, events, key=order)]
