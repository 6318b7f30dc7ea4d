"""Carry streams and events over: to a new process, or to new engines and rules."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from msgspec.structs import replace

from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.core.clock import to_datetime, wall_time
from edgets_runtime.core.codec import STATE_VERSION, migrated, pack, unpack
from edgets_runtime.engines.engine import Engine
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.dispatch import Dispatch

OWN = ""  # the part that has a runner's own state


class Identity(NamedTuple):
    """What tells whether an engine can take over another's streams. Versions 1 and 2 stored no hash."""

    name: str
    layout: list[object]
    sha256: str | None

    @classmethod
    def of(cls, engine: Engine) -> "Identity":
        manifest = engine.manifest
        layout = [manifest.task, list(manifest.names), manifest.window, manifest.step_seconds]
        return cls(engine.name, [*layout], engine.sha256)


def save_runner(runner: TaskRunner) -> Iterator[tuple[str, str, object]]:
    """Give a runner's state in parts. Each is made only when it is asked for, which keeps memory low."""
    own = {"layout": Identity.of(runner.engine).layout, "state": runner, "version": STATE_VERSION}
    for name, part in chain([(OWN, own)], runner.save()):
        yield runner.engine.name, name, part


def restore_runner(runner: TaskRunner, parts: Mapping[str, Any]) -> None:
    own, states = parts[OWN], {name: state for name, state in parts.items() if name != OWN}
    runner.restore(own["state"])
    runner.load(migrated(states, own.get("version", 2), runner.migrations()))  # 1 and 2 stored no number


def copy_state(old: TaskRunner, new: TaskRunner) -> None:
    restore_runner(new, {name: unpack(pack(part)) for _, name, part in save_runner(old)})


def successors(old: Sequence[Identity], new: Sequence[Identity]) -> dict[str, str]:
    """By the name of each old engine, that of the new one that takes over its streams.

    A stream's state fits any engine with the same layout, such as a retrained one. The engine of the same
    name comes first, then the same file under a new name, and then the only one that fits.
    """
    found: dict[str, str] = {}
    for key in ("name", "sha256", "layout"):
        for each in old:
            free = (
                other for other in new if other.layout == each.layout and other.name not in found.values()
            )
            alike = [other for other in free if getattr(other, key) == getattr(each, key)]
            rivals = sum(other.name not in found and other.layout == each.layout for other in old)
            if each.name not in found and alike and (key != "layout" or len(alike) == rivals == 1):
                found[each.name] = alike[0].name
    return found


def hand_over(old: Sequence[TaskRunner], dispatch: Dispatch, reason: str) -> list[str]:
    """Give the old runners' streams to the new ones. Return the streams that no runner has any more."""
    new = {runner.engine.name: runner for runner in dispatch.runners}
    before = dict.fromkeys(stream for runner in old for stream in runner.streams)
    heirs = successors(*([Identity.of(runner.engine) for runner in each] for each in (old, dispatch.runners)))
    for runner in old:
        if (heir := new.get(heirs.get(runner.engine.name, ""))) and heir is not runner:
            copy_state(runner, heir)
    for runner in dispatch.runners:
        for stream in [stream for stream in runner.streams if runner not in dispatch.runners_for(stream)]:
            runner.retire(stream, reason)
    kept = {stream for runner in dispatch.runners for stream in runner.streams}
    return [stream for stream in before if stream not in kept]


def end_orphans(log: EventLog, runners: Sequence[TaskRunner], others: Iterable[Event], reason: str) -> None:
    """End the open events that nothing watches any more, and say that this is why."""
    watched = {event.id for event in others}
    for runner in runners:
        watched.update(event.id for events in runner.streams.values() for event in events.open.values())
    for _, event in log.entries():
        if event.end is None and event.id not in watched:
            end = max(event.start, to_datetime(wall_time()))
            log.announce(replace(event, end=end, details=event.details | {"ended_by": reason}))
