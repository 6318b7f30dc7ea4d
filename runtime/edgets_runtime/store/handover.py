"""Carry streams and events over: to a new process, or to a new engine."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from edgets_runtime.clock import to_datetime, wall_time
from edgets_runtime.events import Event, EventLog
from edgets_runtime.tasks.base import Lane

_LANE = ""  # in place of a stream's name, which is never empty


def _layout(lane: Lane[Any]) -> list[object]:
    """A stream's state fits any engine for which this is the same, such as a retrained one."""
    manifest = lane.manifest
    return [manifest.task, list(manifest.names), manifest.window, manifest.step_seconds]


def save_lane(lane: Lane[Any]) -> Iterator[tuple[str, str, object]]:
    yield lane.engine.name, _LANE, {"layout": _layout(lane), "state": lane}
    lane.refresh(lane.watches)  # quicker than one at a time
    for stream, watch in lane.watches.items():
        lane.settle(stream)
        yield lane.engine.name, stream, watch


def restore_lane(lane: Lane[Any], parts: Iterable[tuple[str, str, Any]]) -> None:
    """If the stored state does not fit the lane's engine, its streams start again."""
    states = {stream: state for engine, stream, state in parts if engine == lane.engine.name}
    own = states.pop(_LANE, None)
    if own and own["layout"] == _layout(lane):
        lane.restore(own["state"])
        for stream, state in states.items():
            lane.watch(stream).restore(state)


def end_orphans(log: EventLog, lanes: Sequence[Lane[Any]], others: Iterable[Event], reason: str) -> None:
    """End the open events that nothing watches any more, and say that this is why."""
    watched = {event.id for event in others}
    for lane in lanes:
        watched.update(
            event.id for watch in lane.watches.values() for event in watch.annunciator.open.values()
        )
    for _, event in log.entries():
        if event.end is None and event.id not in watched:
            end = max(event.start, to_datetime(wall_time()))
            log.announce(replace(event, end=end, details=event.details | {"ended_by": reason}))


def merge_replayed(log: EventLog, stored: Iterable[tuple[int, Event]], cursor: int) -> None:
    """Replace a log that was rebuilt by replaying the journal with the stored one.

    They agree, unless the engine or the rules changed in between. Then the difference is announced.
    """
    replayed = [event for _, event in log.entries()]
    log.load(stored, cursor)
    for event in replayed:
        known = log.get(event.id)
        if known is None or known.end != event.end:
            log.announce(event)
        elif event.end is None:
            log.revise(event)
