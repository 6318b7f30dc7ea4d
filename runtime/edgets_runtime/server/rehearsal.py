"""Replay a box's recent history through a new engine, and say what it would change for the worse."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Integers
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.clock import parse_time
from edgets_runtime.engines.engine import Engine
from edgets_runtime.monitor import Monitor
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.reports.words import name_of
from edgets_runtime.samples.batch import SampleBatch, Stated
from edgets_runtime.site.filters import rank
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.streams.deriving import without_deriving

# These bound its time and memory, as it runs beside the monitor.
MOST_STREAMS, MOST_ROWS, MOST_ROWS_EACH, MOST_READINGS = 100, 200_000, 20_000, 5_000_000
_MORE_IN_ALARM = 0.2  # of a quiet stream's rows

State = dict[str, Any]  # of one stream under one engine, as `describe_stream` gives it


class Rehearsal(NamedTuple):
    """What a replay found. `streams` of the `serving` were replayed, with `rows` rows in all."""

    serving: int
    streams: int
    rows: int
    objections: list[str]


def rehearse(monitor: DurableMonitor, history: HistoryReader, engine: Engine) -> Rehearsal:
    """Compare where `engine` ends up with where the one of its name stands, under the same rules."""
    [old] = [each for each in monitor.assignments if each.engine.name == engine.name]
    live = _states(monitor, engine.name)
    chosen = _chosen(live)
    most = min(MOST_ROWS, MOST_READINGS // len(engine.manifest.names)) // max(1, len(chosen))
    span = min(most, MOST_ROWS_EACH) * old.engine.manifest.step
    batches = {name: _recent(history, name, parse_time(live[name]["time"]), span) for name in chosen}
    replayed = {name: batch for name, batch in batches.items() if batch is not None}

    rules = {key: value for key, value in old.rules.items() if key != "latching"}  # nobody acknowledges here
    trial = Monitor([replace(old, engine=without_deriving(engine), rules=rules)])
    objections = []
    if replayed:
        readings = _in_order(list(replayed.values()))
        recorded = ChannelIndex(readings.channels)
        if absent := [name for name in engine.manifest.names if recorded.find(name) is None]:
            objection = f"It cannot be tried, as the history has no readings of {', '.join(absent[:8])}."
            return Rehearsal(len(live), 0, 0, [objection])
        units = tuple((each.name, each.unit) for each in old.engine.manifest.channels if each.unit)
        for part in replace(readings, stated=Stated(units, ())).parts():
            trial.score(part.alone())
    if (was := old.engine.manifest.task) != (task := engine.manifest.task):
        objections.append(f"Its task is {task}, and that of the engine in service is {was}.")
    new, alarms, old_alarms = _states(trial, engine.name), _alarms(trial), _alarms(monitor)
    for name, batch in replayed.items():
        more = _share_in(alarms[name], batch.times) - _share_in(old_alarms[name], batch.times)
        found = list(_objections(name, live[name], new.get(name), more))
        if found and len(batch) < engine.manifest.window:
            found = [f"It cannot be tried on {name}, whose history is shorter than its window."]
        objections += found
    if live and not replayed:
        objections.append("The box has no history to try it on.")
    return Rehearsal(len(live), len(replayed), sum(map(len, replayed.values())), objections)


def _objections(stream: str, live: State, new: State | None, more_in_alarm: float) -> Iterator[str]:
    standing, raised = _open_alarms(live), _open_alarms(new) if new else []
    for alarm in standing:
        if not any(_is_same_fault(alarm, each) for each in raised):
            yield f"It would silence {stream}: {name_of(alarm)}."
    if further := [each for each in raised if not any(_is_same_fault(alarm, each) for alarm in standing)]:
        what = f"raise another alarm on {stream}" if standing else f"put {stream} in alarm"
        yield (
            f"It would {what}: {name_of(further[0])}"
            + f", and {len(further) - 1} more" * bool(further[1:])
            + "."
        )
    elif standing:
        return
    elif more_in_alarm > _MORE_IN_ALARM:
        yield f"It would have had {stream} in alarm for {more_in_alarm:.0%} more of its recent rows."
    elif live["watched"] and live["result"] and not (new and new["watched"] and new["result"]):
        yield f"It would not be watching {stream}."


def _is_same_fault(old: Event, new: Event) -> bool:
    """Whether a new engine's alarm stands for an old one's.

    Another engine may group the sensors into other parts, so one sensor in common is enough.
    """
    alike = None in (old.subject, new.subject) or old.subject == new.subject
    as_grave = old.kind == new.kind or rank(alarm_priority(new)) > rank(alarm_priority(old))
    return as_grave and (alike or not set(old.channels).isdisjoint(new.channels))


def _states(monitor: Monitor, engine: str) -> dict[str, State]:
    return {
        each["stream"]: each["engines"][engine] for each in monitor.streams() if engine in each["engines"]
    }


def _open_alarms(state: State) -> list[Event]:
    return list(filter(alarm_priority, state["events"]))


def _chosen(live: dict[str, State]) -> list[str]:
    """The streams to replay.

    Streams in alarm and quiet ones take turns, so that neither kind crowds out the other.
    """
    kinds = ([name for name in live if bool(_open_alarms(live[name])) == wanted] for wanted in (True, False))
    return [name for pair in zip_longest(*kinds) for name in pair if name is not None][:MOST_STREAMS]


def _alarms(monitor: Monitor) -> defaultdict[str, list[Event]]:
    found = defaultdict(list)
    for event in filter(alarm_priority, Monitor.events(monitor)[0]):  # the recent ones, which are in memory
        found[event.stream].append(event)
    return found


def _share_in(alarms: Sequence[Event], times: Integers) -> float:
    inside = np.zeros(len(times), bool)
    for event in alarms:
        inside |= (times >= parse_time(event.start)) & (event.end is None or times < parse_time(event.end))
    return float(inside.mean())


def _recent(history: HistoryReader, stream: str, end: int, span: int) -> SampleBatch | None:
    """The stream's readings in the `span` microseconds up to `end`."""
    batches = []
    for times, columns in history.rows(stream, end - span, end):
        readings = {column.name: cells for column, cells in columns.items() if column.kind == "reading"}
        numbers = [
            np.full(len(times), np.nan) if each.dtype == object else each for each in readings.values()
        ]
        batch = SampleBatch.of([stream] * len(times), times, list(readings), np.column_stack(numbers))
        batch.text = {place: each for place, each in enumerate(readings.values()) if each.dtype == object}
        batches.append(batch)
    return _in_order(batches) if batches else None


def _in_order(batches: Sequence[SampleBatch]) -> SampleBatch:
    """As one batch, in order of time, since a slope's points depend on their references' readings."""
    channels = list(dict.fromkeys(name for batch in batches for name in batch.channels))
    times = np.concatenate([batch.times for batch in batches])
    streams = [stream for batch in batches for stream in batch.streams]
    joined = SampleBatch.of(streams, times, channels, np.full((len(times), len(channels)), np.nan))
    first = 0
    for batch in batches:
        rows, places = slice(first, first + len(batch)), [channels.index(name) for name in batch.channels]
        joined.values[rows, places] = batch.values
        for column, cells in batch.text.items():
            joined.text.setdefault(places[column], np.full(len(times), None, object))[rows] = cells
        first = rows.stop
    return joined.take(np.argsort(times, kind="stable")).alone()
