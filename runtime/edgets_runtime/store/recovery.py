"""Rebuild the monitor that wrote a state directory, without changing anything that it announced."""

import copy
import logging
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from edgets_runtime.alarms.events import Event, EventLog, key_of
from edgets_runtime.core.errors import EdgetsError
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.store.checkpoint import OWN, Identity, successors
from edgets_runtime.store.database import Database
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.dispatch import Assignment

log = logging.getLogger(__name__)

Parts = Mapping[str, Mapping[str, Any]]  # by engine, and then by name


def stored_setup(assignments: Sequence[Assignment]) -> dict[str, Any]:
    return {
        each.engine.name: {"hash": each.engine.sha256, "rules": each.rules, "streams": each.streams}
        for each in assignments
    }


def as_it_was(
    setup: Mapping[str, Any], parts: Parts, today: Sequence[Assignment], database: Database
) -> list[Assignment]:
    """The engines and rules that judged the journal's samples, so that repeating it gives what it gave then.

    Versions 1 and 2 stored neither. Today's stand in for them, under the old names.
    """
    by_name, by_hash = (
        {each.engine.name: each for each in today},
        {each.engine.sha256: each.engine for each in today},
    )
    stored = [
        Identity(name, own[OWN]["layout"], setup.get(name, {}).get("hash"))
        for name, own in parts.items()
        if OWN in own
    ]
    heirs, assignments = successors(stored, [Identity.of(each.engine) for each in today]), []
    for name, _, sha256 in stored:
        heir = by_name.get(heirs.get(name, ""))
        engine = heir.engine if heir and sha256 in (None, heir.engine.sha256) else by_hash.get(sha256 or "")
        engine = engine or kept_engine(database, sha256 or "") or (heir.engine if heir else None)
        if engine and name in setup:
            assignments.append(Assignment(_named(engine, name), setup[name]["rules"], setup[name]["streams"]))
        elif engine and heir:
            assignments.append(Assignment(_named(engine, name), heir.rules, heir.streams))
    return assignments


def keep_to_the_record(runners: Sequence[TaskRunner], events: EventLog, setup: Mapping[str, Any]) -> None:
    """Make each stream's open events those of the stored log, whatever repeating the journal made of them.

    They can differ if another release, processor or engine did the repeating. The stored ones are the facts.
    """
    recorded = {event.id: event for _, event in events.entries() if event.end is None and event.engine}
    changed: defaultdict[TaskRunner, set[str]] = defaultdict(set)
    for runner in runners:
        exact = setup.get(runner.engine.name, {}).get("hash") == runner.engine.sha256
        for stream, own in runner.streams.items():
            for key, repeated in list(own.open.items()):
                if fact := recorded.pop(repeated.id, None):
                    own.open[key] = _revised(
                        fact, repeated, exact or fact.engine_hash == runner.engine.sha256
                    )
                    events.revise(own.open[key])
                else:
                    del own.open[key]
                if fact is None or fact.acknowledged != repeated.acknowledged:
                    changed[runner].add(stream)
    for fact in recorded.values():
        if owner := _owner(fact, runners):
            owner.streams[fact.stream].open[key_of(fact.kind, fact.subject)] = fact
            changed[owner].add(fact.stream)
    for runner, streams in changed.items():
        for stream in sorted(streams):
            runner.adopt_events(stream)


def _revised(fact: Event, repeated: Event, same_engine: bool) -> Event:
    """A peak and the like grow with no announcement, so only the journal has their last values."""
    if not same_engine:
        return fact
    return replace(
        fact,
        peak=repeated.peak,
        channels=repeated.channels,
        details=fact.details | repeated.details,
        confidence=repeated.confidence if repeated.label == fact.label else fact.confidence,
    )


def _owner(event: Event, runners: Iterable[TaskRunner]) -> TaskRunner | None:
    key = key_of(event.kind, event.subject)
    free = [
        each
        for each in runners
        if event.stream in each.streams and key not in each.streams[event.stream].open
    ]
    named = (each for each in free if each.engine.name == event.engine)
    return next(named, None) or next((each for each in free if each.engine.sha256 == event.engine_hash), None)


def _named(engine: Engine, name: str) -> Engine:
    if engine.name != name:
        engine = copy.copy(engine)
        engine.name = name
    return engine


def kept_engine(database: Database, sha256: str) -> Engine | None:
    """The store's copy of an engine that was in service at its last checkpoint."""
    content = database.engine(sha256)
    if content is None:
        return None
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "engine.onnx")
            path.write_bytes(content)
            return load_engine(path, device="cpu")
    except (OSError, EdgetsError) as error:
        log.warning("The copy of an engine in the state directory cannot be used: %s", error)
        return None
