"""The facts of a report, from a monitor's events and its history."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from datetime import datetime, timedelta

import msgspec

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import BLIND, PRIORITIES, Event
from edgets_runtime.core.clock import parse_time, to_datetime, wall_time
from edgets_runtime.pages.priorities import ALARMS, alarm_priority, priority_of
from edgets_runtime.reports.readings import POINTS, Span, coverage, drifts
from edgets_runtime.reports.words import name_of
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.reader import LATEST, HistoryReader
from edgets_runtime.tasks.windowed import WindowRunner

MOST_HOURS = 100_000
MOST_MEASURED = 500  # machines whose history is read, since each takes some milliseconds
_EVENTS_AT_ONCE = 2000  # after which waiting samples get their turn


class Machine(msgspec.Struct):
    """One stream over the period.

    Attributes:
        watched, stopped: Shares of the period, from 0 to 1. None for a machine past `MOST_MEASURED`.
        alarms, troubles: How many alarms started, and how many doubts about its data.
        commissioning: The share of the period in which it was watched only for limits and gross faults.
    """

    stream: str
    watched: float | None
    stopped: float | None
    alarms: int
    troubles: int
    commissioning: float = 0.0


class Deed(msgspec.Struct):
    """Something that a person did. `about` names the event that it was done to."""

    time: datetime
    by: str | None
    action: str
    comment: str | None
    stream: str
    about: str


class Drift(msgspec.Struct):
    """A sensor that is moving away from normal.

    Attributes:
        first, last: How far it lay from its expected value at each end of the period. Both are None for a
            sensor that is listed because it stayed outside the range of training.
    """

    stream: str
    channel: str
    first: float | None = None
    last: float | None = None
    unit: str | None = None


class Recurrence(msgspec.Struct):
    """An alarm that started `count` times in the period, and stood for `seconds` of it in all."""

    stream: str
    name: str
    count: int
    seconds: float


class Report(msgspec.Struct, kw_only=True):
    """What happened from `start` to `end`.

    Attributes:
        newest: The time of the newest reading of any stream.
        open, new, ended: The alarms that stood at `end`, that started in the period, and that ended in it.
        troubles: The doubts about data and the notices about the box that stood at `end`.
    """

    site: str | None
    start: datetime
    end: datetime
    written: datetime
    newest: datetime | None
    open: list[Event]
    new: list[Event]
    ended: list[Event]
    troubles: list[Event]
    machines: list[Machine]
    deeds: list[Deed]
    drifts: list[Drift]
    recurrences: list[Recurrence]


def build_report(
    monitor: DurableMonitor,
    history: HistoryReader,
    hours: float,
    wanted: Callable[[str], bool] = lambda stream: True,
    end: datetime | None = None,
) -> Report:
    """On the streams that are `wanted`, for the `hours` before `end`, which is now by default."""
    now, states = to_datetime(wall_time()), [each for each in monitor.streams() if wanted(each["stream"])]
    newest = max((state["time"] for state in states), default=None)
    last = end or max(now, newest or now)
    first = last - timedelta(hours=hours)
    events = [each for each in _all_events(monitor) if not each.engine or wanted(each.stream)]
    during = [each for each in events if each.start <= last and (each.end is None or each.end >= first)]
    standing = [each for each in during if each.end is None or each.end > last]
    alarms = sorted(filter(alarm_priority, during), key=lambda each: each.start)
    new = [each for each in alarms if each.start >= first]
    machines, drifting = _machines(monitor, history, wanted, during, first, last)
    # The clock of a person's actions is the box's. So with old readings, those on its events count too.
    acted_on = {each.id for each in during} if end else set()
    return Report(
        site=monitor.site,
        start=first,
        end=last,
        written=now,
        newest=newest,
        open=sorted(filter(alarm_priority, standing), key=_urgency),
        new=new,
        ended=[each for each in alarms if each.end is not None and each.end <= last],
        troubles=[each for each in standing if priority_of(each) == "data"],
        machines=machines,
        deeds=[
            deed
            for deed, event in _deeds(events, {state["stream"]: state["actions"] for state in states})
            if first <= deed.time and (deed.time <= last or event in acted_on)
        ],
        drifts=drifting,
        recurrences=_recurrences(new, last),
    )


def _all_events(monitor: DurableMonitor) -> list[Event]:
    events: dict[str, Event] = {}
    page, cursor = monitor.events(0, _EVENTS_AT_ONCE)
    while page:
        events |= {event.id: event for event in page}
        page, cursor = monitor.events(cursor, _EVENTS_AT_ONCE)
    return list(events.values())


def _urgency(event: Event) -> tuple[int, datetime]:
    return -PRIORITIES.index(alarm_priority(event) or "low"), event.start


def _machines(
    monitor: DurableMonitor,
    history: HistoryReader,
    wanted: Callable[[str], bool],
    during: Sequence[Event],
    first: datetime,
    last: datetime,
) -> tuple[list[Machine], list[Drift]]:
    """Each machine's line of the report, and the drifting sensors.

    A machine is a stream with evenly spaced rows, or one that is expected and has sent nothing.
    """
    by_stream: defaultdict[str, list[Event]] = defaultdict(list)
    for event in during:
        by_stream[event.stream].append(event)
    with monitor.lock:
        runners = sorted(monitor.runners, key=lambda runner: -runner.manifest.step)  # the finest wins
        manifests = {
            name: each.manifest for each in runners if isinstance(each, WindowRunner) for name in each.streams
        }
    absent = {each.stream for each in during if each.kind == "absent"}
    names = sorted(filter(wanted, manifests.keys() | absent), key=lambda name: (name not in by_stream, name))
    start, end = parse_time(first), parse_time(last)

    machines: list[Machine] = []
    drifting: list[Drift] = []
    for number, name in enumerate(names):
        own, manifest = by_stream.get(name, []), manifests.get(name)
        started = Counter[object](priority_of(each) for each in own if each.start >= first)
        machine = Machine(name, None, None, sum(started[each] for each in ALARMS), started["data"])
        found = {each: Drift(name, each) for event in own if event.kind == "drift" for each in event.channels}
        if manifest is None:
            machine.watched = machine.stopped = 0.0
        elif number < MOST_MEASURED:
            trend = history.trend(name, start + 1, end, POINTS)
            times = coverage(trend, manifest.step, _spans(own, BLIND))
            in_full = coverage(trend, manifest.step, _spans(own, BLIND | {"commissioning"}))
            machine.commissioning = min(1.0, (times.watched - in_full.watched) / (end - start))
            machine.watched, machine.stopped = (min(1.0, each / (end - start)) for each in times)
            units = {channel.name: channel.unit for channel in manifest.channels}
            found |= {each.channel: Drift(name, *each, units.get(each.channel)) for each in drifts(trend)}
        machines.append(machine)
        drifting += found.values()
    machines.sort(key=lambda each: (round(2 if each.watched is None else each.watched, 2), each.stream))
    return machines, drifting


def _spans(events: Sequence[Event], kinds: Container[str]) -> list[Span]:
    return [
        (parse_time(each.start), parse_time(each.end) if each.end else LATEST)
        for each in events
        if each.kind in kinds
    ]


def _deeds(events: Sequence[Event], shelvings: dict[str, list[Action]]) -> Iterator[tuple[Deed, str | None]]:
    """Oldest first, each with its event's id. A shelving is noted on its stream and on each open event."""
    found: dict[object, tuple[Deed, str | None]] = {}
    trails = [(event.stream, event, event.actions) for event in events]
    for stream, event, actions in [*trails, *((name, None, each) for name, each in shelvings.items())]:
        for each in actions:
            about = name_of(event) if event and "shelve" not in each.action else ""
            deed = Deed(each.time, each.by, each.action, each.comment, stream, about)
            found.setdefault((each.time, each.action, stream, about), (deed, event.id if event else None))
        if event and not actions and (by := event.details.get("by")):  # the record of an action on a slope
            time = to_datetime(parse_time(event.details.get("at", event.start)))
            deed = Deed(time, by, event.kind, event.details.get("comment") or None, stream, "")
            found[event.id] = deed, event.id
    yield from sorted(found.values(), key=lambda each: each[0].time)


def _recurrences(alarms: Sequence[Event], last: datetime) -> list[Recurrence]:
    """Those that came more than once, the most frequent first."""
    found: dict[tuple[str, str], Recurrence] = {}
    for event in alarms:
        key = event.stream, name_of(event)
        entry = found.setdefault(key, Recurrence(*key, 0, 0.0))
        entry.count += 1
        entry.seconds += (min(event.end or last, last) - event.start).total_seconds()
    return sorted((each for each in found.values() if each.count > 1), key=lambda each: -each.count)
