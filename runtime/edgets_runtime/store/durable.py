"""A monitor that loses nothing: what `serve` runs."""

import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import Event, describe_event
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.clock import wall_time
from edgets_runtime.core.errors import ConfigError, DeviceError, EdgetsError, NotFoundError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.monitor import Monitor
from edgets_runtime.samples.gathering import Samples
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.samples.sample import Reply
from edgets_runtime.store import checkpoint, journal, recovery
from edgets_runtime.store.database import Database, Entry
from edgets_runtime.store.engine_changes import ENGINE_CHANGED, changes_between
from edgets_runtime.store.state_store import CLOCK, CURSOR, Retention, Snapshot, StateStore
from edgets_runtime.tasks.dispatch import Assignment, Dispatch, with_rules

log = logging.getLogger(__name__)

_LISTED = 20  # streams, in the status
# The notices that mean that samples are not reaching the engines.
_BLIND_NOTICES = ("absent", "disconnected", "no_data", "refusing", "stream_limit")
_ENGINES = "engines"  # the mark that has, by name, the hash of each engine that was last announced
_SINK = "sink "  # what the name of each sink's mark starts with


class DurableMonitor(Monitor):
    """A `Monitor` whose state outlives the process.

    Each call is stored, with the events that it caused, before it returns or anyone hears of them.

    A restart loads the last checkpoint, and repeats the calls since through the engines and rules of that
    time, announcing nothing. Only then do today's engines and rules take over, as in `reconfigure`.

    Attributes:
        statuses: How many samples got each status since the start.
        on_results: Each is called with every `ResultBatch` before it is stored, under the monitor's lock.
        failure: Why it takes no more samples: a GPU error that must stop the process, or `close`.
        losses: What the last start or `reconfigure` ended or dropped, in words.
    """

    def __init__(
        self,
        engines: Sequence[Assignment],
        *,
        rules: Mapping[str, object] | None = None,
        on_event: Callable[[Event], object] | None = None,
        state_dir: Path | None = None,
        retention: Retention | None = None,
        sinks: Sequence[str] = (),
        expected: Sequence[str] = (),
        site: str | None = None,
    ) -> None:
        store = StateStore(
            Database(state_dir), retention or Retention(), self._snapshot, lambda: self._log.entries()
        )
        super().__init__(engines, rules=rules, on_event=on_event, clock=store.clock.now)
        self.statuses: Counter[str] = Counter()
        self.busy_seconds = 0.0
        self.on_results: list[Callable[[ResultBatch[Any]], object]] = []
        self.failure: EdgetsError | None = None
        self.losses: list[str] = []
        self._store = store
        self._news = threading.Condition(self._lock)
        self._replaying = False
        with self._lock:
            today = self._dispatch.assignments
            doubt = self._recover(today)
            self._name_site(site)
            self._take_over(today, sinks, expected, "a restart")
            for runner in self.runners:
                runner.resume(self._clock())
            self._unshelve(self._clock())
            self._notices.report("box", "wrong_clock", doubt)
            self._done("start", self._clock())

    @property
    def site(self) -> str | None:
        return self._log.site

    @property
    def assignments(self) -> Sequence[Assignment]:
        """The engines in service, each with all its rules."""
        return self._dispatch.assignments

    def push(
        self, samples: Samples, marks: Mapping[str, object] | None = None, *, explain: bool = False
    ) -> list[Reply]:
        """Score and store samples.

        `marks` say how far a source has read. They are stored with these samples or not at all.
        """
        return self.score(samples, marks).as_objects(explain)

    def score(self, samples: Samples, marks: Mapping[str, object] | None = None) -> Replies:
        with self._lock:
            if self.failure:
                raise self.failure
            for name, value in (marks or {}).items():
                self._store.mark(name, value)
            started = time.perf_counter()
            try:
                replies = super().score(samples)
            except DeviceError as error:
                self.failure = error
                raise
            self.busy_seconds += time.perf_counter() - started
            replies.count(self.statuses)
            return replies

    def tick(self) -> None:
        with self._lock:
            if not self.failure:
                self._store.database.mind_copying()
                self._store.tend()
                if doubt := self._store.clock.check():
                    self._notices.report("box", "wrong_clock", doubt)
                super().tick()

    def events(self, after: int = 0, limit: int | None = None) -> tuple[list[Event], int]:
        with self._lock:
            if after < self._log.forgotten:
                page = self._store.stored(
                    lambda: self._store.database.events(after, -1 if limit is None else limit)
                )
                if page:
                    return [self._log.get(event.id) or event for _, event in page], page[-1][0]
            return super().events(after, limit)

    def find_events(self, identifiers: Iterable[str]) -> dict[str, Event]:
        """By id, those of these events that are open or have ended lately."""
        with self._lock:
            return {each: event for each in identifiers if (event := self._log.get(each))}

    def open_events(self) -> list[Event]:
        with self._lock:
            return [event for _, event in self._log.entries() if event.end is None]

    def blind_events(self) -> list[Event]:
        """The open events that say that a stream, or the whole box, is not being watched."""
        with self._lock:
            notices = [
                each
                for each in self._notices.open
                if each.kind in _BLIND_NOTICES and not each.stream.startswith(_SINK)
            ]
            return [*self._log.blind.values(), *notices]

    def now(self) -> float:
        return self._clock()

    def notice(self, subject: str, kind: str, problem: str | None) -> None:
        """Open, or with None end, an event about the monitor itself."""
        with self._lock:
            self._notices.report(subject, kind, problem)
            if self._announced and not self.failure:
                self._done("notice", self._clock())

    def reconfigure(
        self,
        engines: Sequence[Assignment],
        rules: Mapping[str, object],
        sinks: Sequence[str],
        expected: Sequence[str] = (),
        reason: str = "new settings",
    ) -> None:
        """Change engines, rules and sinks between two samples. If it raises, nothing has changed.

        Engines that go out of service are closed. `reason` is the `ended_by` of events that cannot go on.
        """
        with self._lock:
            if self.failure:
                raise self.failure
            before = self.engines
            self._take_over(with_rules(engines, rules), sinks, expected, reason)
            self._done("reconfigure", self._clock())
        for engine in set(before) - set(self.engines):
            engine.close()

    def check_channels(self, engine: Engine) -> None:
        """Refuse a new engine that the streams of the one of its name would have nothing to feed."""
        with self._lock:
            [old] = [runner for runner in self.runners if runner.engine.name == engine.name]
            sent = {name.strip().casefold() for name in (*old.manifest.input_names, *self.kinds)}
            absent = [name for name in engine.manifest.input_names if name.strip().casefold() not in sent]
            if absent and old.streams:
                raise ConfigError(
                    f"The new {engine.name} needs channels that no stream has sent: {', '.join(absent[:8])}. "
                    "If the streams are to change too, restart edgets."
                )

    def replace_engine(self, engine: Engine) -> None:
        """Put `engine` in place of the one of its name. If that is refused, `engine` is closed."""
        with self._lock:
            engines = [
                replace(each, engine=engine) if each.engine.name == engine.name else each
                for each in self.assignments
            ]
            try:
                self.check_channels(engine)
                self.reconfigure(engines, {}, self._store.sinks, self._roster.expected, "a new engine")
            except EdgetsError:
                engine.close()
                raise

    def announce_engines(self, how: str, action: Action, **details: object) -> None:
        """Record each engine that has come, gone or changed since the last call, in any run.

        Args:
            how: It ends the event's sentence, as "at a restart" does.
            action: Who did it, and why.
        """
        with self._lock:
            now = {engine.name: engine.sha256 for engine in self.engines}
            before = self._store.marks.get(_ENGINES, now)
            # A built-in engine's hash may change with edgets itself.
            before = before | {
                each.name: each.sha256 for each in self.engines if each.builtin and each.name in before
            }
            for change in changes_between(before, now):
                events, time = OpenEvents(self._log, "", "", change.name), wall_time()
                events.raise_(ENGINE_CHANGED, time, details=change.details(how) | details, actions=(action,))
                events.clear(ENGINE_CHANGED, time)
            self._store.mark(_ENGINES, now)
            self._done("notice", self._clock())

    def mark(self, name: str) -> Any:
        with self._lock:
            return self._store.marks.get(name)

    def set_mark(self, name: str, value: object) -> None:
        """Note how far a source or a sink has come. It is stored with the next call."""
        with self._lock:
            self._store.mark(name, value)

    def undelivered(self, sink: str, timeout: float) -> list[Entry]:
        """The next announcements for `sink`, waiting up to `timeout` seconds for one."""
        with self._news:
            if not self._news.wait_for(lambda: self.backlog(sink) > 0 and not self.failure, timeout):
                return []
            entries = self._store.outbox(self._store.marks[sink], 100)
            if not entries and not self._store.problem:  # they went with a damaged store, or were never kept
                self._store.mark(sink, self._log.cursor)
            elif not entries:
                self._news.wait(timeout)
            return entries

    def delivered(self, sink: str, cursor: int) -> None:
        with self._lock:
            if sink in self._store.sinks:
                self._store.mark(sink, cursor)

    def backlog(self, sink: str) -> int:
        delivered = self._store.marks.get(sink)
        return 0 if delivered is None else int(self._log.cursor - delivered)

    def status(self) -> dict[str, Any]:
        with self._lock:
            store = {"durable": self._store.database.path is not None, "problem": self._store.problem}
            blind = sorted({event.stream for event in self._log.blind.values() if not event.shelved})
            return {
                "site": self.site,
                "store": store,
                "notices": self._notices.open,
                "unwatched": {"count": len(blind), "streams": blind[:_LISTED]},
                "announcements": self._log.cursor,
            }

    def close(self) -> None:
        """Raises `ConfigError` if the last checkpoint cannot be written, and logs the lost events."""
        store = self._store
        with self._lock:
            saving = not self.failure  # after a failure, memory is ahead of what was acknowledged
            if saving:
                self._done("stop", self._clock())
            self.failure = self.failure or DeviceError("The server is stopping.")
            store.database.close()
        for engine in self.engines:
            engine.close()
        if saving and store.problem:
            for _, event in store.unsaved:
                log.error("Not stored: %s", describe_event(event), extra={"event": event})
            raise ConfigError(
                f"{store.database.path} cannot be written ({store.problem}). The samples since it failed, "
                f"and the {len(store.unsaved)} announcements that are logged above, are lost. Check the disk."
            )

    def _done(self, method: str, now: float, *arguments: Any) -> None:
        if self._replaying:
            return
        store, replies = self._store, arguments[0] if method in ("push", "tick") else None
        # Before the journal: a sample that it has is a `duplicate` when sent again, and gives no row.
        for results in replies.results if replies is not None else ():
            for listener in self.on_results:
                listener(results)
        call, batches = journal.call_of(method, now, arguments), len(replies.samples) if replies else 0
        changed = self._announced or batches or method == "shelve"
        record = journal.encode(call) if call and changed and store.database.path else None
        whole = call is None and method != "notice"
        store.write(record, batches, list(self._announced), checkpoint=whole, seconds=self._clock() - now)

        stored = len(self._announced)
        self._notices.report("store", "degraded", store.problem)
        if store.damage:
            self._notices.report("store", "damaged", " ".join(store.damage))
            store.damage.clear()
        if len(self._announced) > stored:
            store.write(None, 0, list(self._announced)[stored:])
        if self._announced:
            self._news.notify_all()
        super()._done(method, now)

    def _snapshot(self) -> Snapshot:
        yield "", "site", self.site
        yield "", "shelves", self._shelved_until
        yield "", "shelvings", self._shelvings
        yield "", "setup", recovery.stored_setup(self._dispatch.assignments)
        yield "", "former streams", self._roster.former
        for runner in self.runners:
            yield from checkpoint.save_runner(runner)

    def _recover(self, today: Sequence[Assignment]) -> str | None:
        """Become the monitor that last used the store. Return any doubt about the box's clock."""
        store, database = self._store, self._store.database
        store.open()
        parts: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for engine, name, state in database.snapshot():
            parts[engine][name] = state
        own = parts.pop("", {})
        setup = own.get("setup", {})
        if setup and _ENGINES not in store.marks:  # version 3
            store.mark(_ENGINES, {name: each["hash"] for name, each in setup.items()})
        self._log.site = own.get("site")  # it is part of the ids that the journal's events got
        self._shelved_until, self._roster.former = own.get("shelves", {}), own.get("former streams", [])
        self._shelvings = msgspec.convert(own.get("shelvings", {}), dict[str, tuple[Action, ...]])
        self._use(Dispatch(recovery.as_it_was(setup, parts, today, database), self._log, self.runners))
        for runner in self.runners:
            checkpoint.restore_runner(runner, parts[runner.engine.name])

        last_call = self._replay()
        self._announced.clear()
        events = database.salvage(outbox=False)
        self._log.load(events, max([store.marks.get(CURSOR, 0), *(cursor for cursor, _ in events[-1:])]))
        self._log.recall, store.old_labels = self._recall, [*self._log.labelled]
        self._notices.forget()
        recovery.keep_to_the_record(self.runners, self._log, setup)
        # Versions 1 and 2 went by the wall clock alone.
        last = max(last_call, database.last_ended())
        clock = store.marks.get(CLOCK) or (
            dict.fromkeys(("now", "in_service", "wall"), last) if last else None
        )
        store.set_aside_flaws()
        doubt = store.clock.resume(clock, last_call) if clock else None
        return doubt if CLOCK in store.marks else None

    def _recall(self, identifier: str) -> Event | None:
        found = self._store.stored(lambda: self._store.database.event(identifier))
        return found[0][1] if found else None

    def _replay(self) -> float:
        """Return the time of the last call."""
        clock, self._replaying, now = self._clock, True, 0.0
        for call in map(journal.decode, self._store.database.journal()):
            self._clock, now = partial(float, call.now), call.now
            with suppress(NotFoundError):  # an event that had ended, or a stream of an engine that has gone
                call.repeat(self)
        self._clock, self._replaying = clock, False
        return now

    def _name_site(self, site: str | None) -> None:
        """Events that are open from before the site had a name get it too. They keep their ids."""
        self._log.site = site
        for runner in self.runners if site else ():
            for events in runner.streams.values():
                for key in [key for key, event in events.open.items() if event.site is None]:
                    events.revise(key, site=site)

    def _take_over(
        self, assignments: Sequence[Assignment], sinks: Sequence[str], expected: Sequence[str], reason: str
    ) -> None:
        old, cursor = list(self.runners), self._log.cursor
        dispatch = Dispatch(assignments, self._log, old)
        forgotten = checkpoint.hand_over(old, dispatch, reason)
        self._use(dispatch)
        checkpoint.end_orphans(self._log, self.runners, self._notices.open, reason)
        self._store.engines, self._roster.expected = self.engines, expected
        self._roster.former += [stream for stream in forgotten if dispatch.runners_for(stream)]
        self._roster.update_awaited(dispatch, self._clock())

        ended = (event for _, event in self._log.entries(cursor) if event.engine and event.end)
        self.losses = [f"It ends {describe_event(event)}" for event in ended]
        if forgotten:
            self.losses.append(f"It drops the windows of {len(forgotten)} streams, such as {forgotten[0]!r}.")
        self._use_sinks(sinks, cursor)

    def _use_sinks(self, sinks: Sequence[str], cursor: int) -> None:
        """A sink that comes as another goes is taken for its new name. Any other new one gets no history."""
        store = self._store
        marks = {
            name: mark
            for name, mark in store.marks.items()
            if name.startswith(_SINK) and "\n" not in name and mark is not None
        }
        gone, new = {name: marks[name] for name in marks.keys() - sinks}, set(sinks) - marks.keys()
        for name in new:
            store.mark(name, min(gone.values(), default=cursor))
        for name, delivered in sorted(gone.items()):
            store.mark(name, None)
            for own in [each for each in store.marks if each.startswith(f"{name}\n")]:
                store.mark(own, None)
            if not new and delivered < cursor:
                self.losses.append(
                    f"It drops the {cursor - delivered} announcements that {name} has not taken."
                )
                self._notices.report(
                    name, "backlog_dropped", f"It was removed with {cursor - delivered} announcements unsent."
                )
        store.sinks = sinks
