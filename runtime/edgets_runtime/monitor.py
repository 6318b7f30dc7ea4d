"""The one path from samples to results and events."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from msgspec.structs import replace

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.alarms.labels import LabelledAlarm, maintenance_log
from edgets_runtime.alarms.open_events import Notices
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import ConfigError, NotFoundError
from edgets_runtime.core.files import StrPath
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import Samples, gather
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.sample import Reply
from edgets_runtime.tasks.base import STATES, TaskRunner
from edgets_runtime.tasks.classify.labelling import give_label
from edgets_runtime.tasks.classify.similar import SimilarAlarm, similar_alarms
from edgets_runtime.tasks.detect.acceptance import Acceptance, Proposal
from edgets_runtime.tasks.detect.anomalies import KIND
from edgets_runtime.tasks.detect.runner import Detect
from edgets_runtime.tasks.dispatch import Assignment as Assignment
from edgets_runtime.tasks.dispatch import Dispatch, with_rules
from edgets_runtime.tasks.roster import Roster

MAX_SHELF_SECONDS = 30 * 86_400


class Monitor:
    """Push samples, get results and events. It is what `serve` and `score` run, and it is thread-safe.

        monitor = Monitor("gin.onnx", rules={"on_delay": 5}, on_event=print)
        [reply] = monitor.push({"stream": "pump-7", "time": "2026-01-01T00:00:00Z", "values": {...}})

    Args:
        engines: Engine files or loaded engines. A sample goes to each that knows one of its channels.
        rules: Delays, thresholds and limits, as in docs/runtime.md.
        on_event: Called whenever an event starts, ends, or is acknowledged or shelved, before the call
            that caused it returns.
        explain: A detector's results also give what each channel was `expected` to read.
        clock: Arrival time in seconds, by which silence and shelving are judged.
    """

    def __init__(
        self,
        engines: Engine | StrPath | Sequence[Engine | StrPath | Assignment],
        *,
        rules: Mapping[str, object] | None = None,
        on_event: Callable[[Event], object] | None = None,
        clock: Callable[[], float] = time.monotonic,
        explain: bool = False,
    ) -> None:
        if isinstance(engines, Engine | str | os.PathLike):
            engines = [engines]
        assignments = with_rules([*map(_assignment, engines)], rules or {})
        self._on_event = on_event
        self._clock = clock
        self._explain = explain
        self._lock = threading.RLock()
        self._announced: deque[tuple[int, Event]] = deque()
        self._log = EventLog(self._announced.append)
        self._notices = Notices(self._log)
        self._fallbacks: deque[tuple[str, str]] = deque()  # any thread that runs an engine may add one
        self._shelved_until: dict[str, float] = {}
        self._shelvings: dict[str, tuple[Action, ...]] = {}  # by stream, which may have had no event
        self._roster = Roster(self._notices)
        self.runners: list[TaskRunner] = []
        self._use(Dispatch(assignments, self._log))

    @property
    def engines(self) -> tuple[Engine, ...]:
        return tuple(runner.engine for runner in self.runners)

    def runners_for(self, stream: str) -> list[TaskRunner]:
        """Internal: the runners whose patterns let them have this stream."""
        return self._dispatch.runners_for(stream)

    @property
    def lock(self) -> AbstractContextManager[bool]:
        """Internal: hold it to read the runners' state."""
        return self._lock

    def push(self, samples: Samples, *, explain: bool = False) -> list[Reply]:
        """Take one sample or many, and reply to each in order. A bad sample is `rejected`, not raised."""
        return self.score(samples).as_objects(explain or self._explain)

    def tick(self) -> None:
        """Notice silent streams and ended shelving. Call it every second or so; `serve` does."""
        with self._lock:
            now, replies = self._clock(), Replies(0)
            self._unshelve(now)
            self._roster.tick(self._dispatch, now)
            self._dispatch.tick(now, replies)
            self._report_fallbacks()
            self._done("tick", now, replies)

    def events(self, after: int = 0, limit: int | None = None) -> tuple[list[Event], int]:
        """Return the events that changed after the cursor `after`, and the cursor to pass next time."""
        with self._lock:
            return self._log.read(after, limit)

    def streams(self, names: Iterable[str] | None = None) -> list[dict[str, Any]]:
        """The state of each stream, or of those of `names` that exist, as `GET /v1/streams` shows it."""
        with self._lock:
            if names is None:
                names = sorted({stream for runner in self.runners for stream in runner.streams})
            found: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in names}
            shelved = set()
            for runner in self.runners:
                watched = list(found.keys() & runner.streams.keys())
                for stream, state in zip(watched, runner.describe(watched), strict=True):
                    found[stream][runner.engine.name] = state
                shelved |= {stream for stream in watched if runner.streams[stream].shelved}
            return [
                _describe(stream, engines, stream in shelved, self._shelvings.get(stream, ()))
                for stream, engines in found.items()
                if engines
            ]

    def acknowledge(self, event_id: str, *, by: str | None = None, comment: str | None = None) -> Event:
        """Mark an event as seen. That releases a latched alarm whose cause has gone.

        Here as in `label` and `shelve`, `by` and `comment` are kept with the time, in the event's `actions`.
        """
        with self._lock:
            event = self._event(event_id, Action.now("acknowledge", by, comment))
            runner = next((runner for runner in self.runners if runner.holds(event)), None)
            if event.end is not None:
                self._log.announce(replace(event, acknowledged=True))
            elif runner:
                own = runner.streams[event.stream]
                own.amend(own.find(event_id) or event.kind, acknowledged=True, actions=event.actions)
                runner.acknowledged(event.stream)
            else:
                self._notices.acknowledge(event)
            event = self._log.get(event_id) or event
            self._done("acknowledge", self._clock(), event_id)
            return event

    def label(
        self, event_id: str, label: str, *, by: str | None = None, comment: str | None = None
    ) -> dict[str, Any]:
        """Say what an alarm was, open or ended: a fault by name, a `sensor fault` or a `false alarm`.

        A classifier that is served beside the detector learns from it. The reply says whether one did.
        """
        with self._lock:
            event = self._event(event_id, Action.now("label", by, comment))
            reply = give_label(event, label, self._log, self.runners)
            self._done("label", self._clock())
            return reply

    def labels(self, stream: str | None = None) -> list[LabelledAlarm]:
        """The maintenance log: the labelled alarms of one stream or of all, oldest first."""
        with self._lock:
            return [
                each for each in maintenance_log(self._log.labelled.values()) if stream in (None, each.stream)
            ]

    def similar(self, event_id: str) -> list[SimilarAlarm]:
        """The earlier alarms that are most like this one, on its stream and the others of its detector."""
        with self._lock:
            return similar_alarms(self._find(event_id), self._log, self.runners)

    def accept(self, event_id: str, *, by: str | None = None, comment: str | None = None) -> Event:
        """End a detector's alarm, and make the present behaviour of its subject normal. Return the event."""
        with self._lock:
            event = self._event(event_id, Action.now("accept", by, comment))
            self._detector_of(event).accept(event)
            event = self._log.get(event_id) or event
            self._done("accept", self._clock())
            return event

    def preview_acceptance(self, event_id: str) -> Proposal:
        """The shifts that `accept` would take as normal. It changes nothing."""
        with self._lock:
            event = self._event(event_id, Action.now("accept", None, None))
            return self._detector_of(event).proposal(event)

    def acceptances(self, stream: str | None = None) -> list[Acceptance]:
        """What has been accepted as normal, on one stream or on all, oldest first."""
        with self._lock:
            return sorted((each for _, each in self._acceptances(stream)), key=lambda each: each.time)

    def undo_acceptance(
        self, event_id: str, *, by: str | None = None, comment: str | None = None
    ) -> Acceptance:
        """Take back what accepting this event did. If the stream has not changed back, it alarms again."""
        action = Action.now("undo_accept", by, comment)
        with self._lock:
            for runner, acceptance in self._acceptances(None):
                if acceptance.id == event_id:
                    undone = runner.undo(acceptance, action)
                    if event := self._log.get(event_id):
                        self._log.announce(replace(event, actions=action.after(event.actions)))
                    self._done("undo_acceptance", self._clock())
                    return undone
            raise NotFoundError(f"There is no acceptance {event_id!r:.60}.")

    def commission(self, stream: str, *, by: str | None = None, comment: str | None = None) -> Event:
        """Have a sister engine learn a machine's own levels again, as after an overhaul. Return the event."""
        action = Action.now("commission", by, comment)
        with self._lock:
            found = [each for each in self.runners if isinstance(each, Detect) and stream in each.streams]
            if not found:
                raise NotFoundError(f"No detector has a stream {stream!r:.60}.")
            events = [
                each.commission(stream, action) for each in [each for each in found if each.sisters] or found
            ]
            self._done("commission", self._clock())
            return events[0]

    def act(
        self,
        stream: str,
        action: str,
        *,
        by: str,
        comment: str = "",
        time: datetime | str | float | None = None,
    ) -> Event:
        """Act on a slope's point or zone, and return the event that records it.

        Args:
            action: `accept_jump`, `reject_jump`, `blast`, `withdraw_blast` or `baseline`.
            time: Of a blast: now by default, or the last one if it is withdrawn. For the others,
                the newest reading that the person has seen.
        """
        request = {"stream": stream, "action": action, "by": by, "comment": comment, "time": time}
        with self._lock:
            try:
                records = [runner.act(request) for runner in self.runners if stream in runner.streams]
            finally:  # one engine may refuse what another has done
                self._done("act", self._clock())
        if not any(records):
            raise NotFoundError(f"There is no point or zone {stream!r:.60} of a slope.")
        return next(filter(None, records))

    def shelve(
        self, stream: str, seconds: float, *, by: str | None = None, comment: str | None = None
    ) -> None:
        """Mark a stream's events and results as `shelved` for a while. 0 ends the shelving."""
        if not 0 <= seconds <= MAX_SHELF_SECONDS:
            raise ConfigError(f"Shelving lasts from 0 to {MAX_SHELF_SECONDS} seconds (30 days).")
        details = {"seconds": float(seconds)} if seconds else {}
        self.apply_shelving(
            stream, seconds, Action.now("shelve" if seconds else "unshelve", by, comment, **details)
        )

    def apply_shelving(self, stream: str, seconds: float, action: Action | None) -> None:
        """Internal: `shelve`, as the journal repeats it. Journals of versions 1 and 2 have no `action`."""
        with self._lock:
            if not any(stream in runner.streams for runner in self.runners):
                raise NotFoundError(f"There is no stream {stream!r:.60}.")
            now = self._clock()
            self._shelved_until[stream] = now + seconds
            if action:
                self._shelvings[stream] = action.after(self._shelvings.get(stream, ()))
            for runner in self.runners:
                runner.shelve(stream, seconds > 0, action)
            self._done("shelve", now, stream, seconds, action)

    def retire(
        self,
        stream: str | None = None,
        *,
        pattern: str | None = None,
        by: str | None = None,
        comment: str | None = None,
    ) -> list[str]:
        """Forget a stream, or all that match a shell pattern, and end their events. Return their names.

        A retired stream that sends again is a new one. `by` and `comment` are added to the events that this
        ends, and are kept in an event of the kind `retired`.
        """
        action = Action.now("retire", by, comment)
        if (stream is None) == (pattern is None):
            raise ConfigError("Name either one `stream` or a `pattern`.")
        with self._lock:
            known = {*self._roster.former, *(name for runner in self.runners for name in runner.streams)}
            names = sorted(
                known & {stream}
                if pattern is None
                else (name for name in known if fnmatchcase(name, pattern))
            )
            if not names:
                raise NotFoundError(f"There is no stream {stream or pattern!r:.60}.")
            for name in names:
                self._shelved_until.pop(name, None)
                self._shelvings.pop(name, None)
                if action.by or action.comment:
                    self._record_retirement(name, action)
            self._roster.retire(names, self._dispatch, self._clock())
            self._done("retire", self._clock())
            return names

    def score(self, samples: Samples) -> Replies:
        """Internal: `push`, with the replies still in columns."""
        if not isinstance(samples, SampleBatch | list):
            samples = [samples] if isinstance(samples, Mapping) else list(samples)
        with self._lock:
            now, replies = self._clock(), Replies(len(samples))
            self._unshelve(now)
            for batch in self._batches(samples, replies):
                self._dispatch.process(batch, now, replies)
            replies.reject_failures()
            self._report_fallbacks()
            self._done("push", now, replies)
        return replies

    def _detector_of(self, event: Event) -> Detect:
        if event.end is not None:
            raise ConfigError("This event has ended, so there is nothing to accept.")
        runner = next((runner for runner in self.runners if runner.holds(event)), None)
        if runner is None:
            raise ConfigError("This is a notice about the monitor itself, and cannot be accepted as normal.")
        if not isinstance(runner, Detect) or event.kind != KIND:
            raise ConfigError(
                f"Only a detector's anomaly can be accepted, and this is {event.engine}'s {event.kind} event."
            )
        return runner

    def _acceptances(self, stream: str | None) -> list[tuple[Detect, Acceptance]]:
        return [
            (runner, acceptance)
            for runner in self.runners
            if isinstance(runner, Detect)
            for name in (runner.streams if stream is None else [stream])
            for acceptance in runner.acceptances_of(name)
        ]

    def _record_retirement(self, stream: str, action: Action) -> None:
        owners = [runner.streams[stream] for runner in self.runners if stream in runner.streams]
        for events in owners:
            for key, event in list(events.open.items()):
                events.revise(key, actions=action.after(event.actions))
        for events in owners[:1]:
            now = parse_time(action.time)
            events.raise_("retired", now, actions=(action,))
            events.clear("retired", now)

    def _batches(self, samples: SampleBatch | list[Any], replies: Replies) -> Iterable[SampleBatch]:
        if isinstance(samples, SampleBatch):
            return samples.parts()
        return gather(samples, self.kinds, replies.refused)

    def _use(self, dispatch: Dispatch) -> None:
        for engine in {runner.engine for runner in dispatch.runners} - set(self.engines):
            engine.on_fallback.append(partial(self._note_fallback, engine.name))
        self._dispatch, self.kinds, self.runners[:] = dispatch, dispatch.kinds, dispatch.runners

    def _done(self, method: str, now: float, *arguments: object) -> None:
        """Ends each call that may change state. Callbacks come last, so that they may raise or call back."""
        while self._announced:
            _, event = self._announced.popleft()
            if self._on_event:
                self._on_event(event)

    def _report_fallbacks(self) -> None:
        while self._fallbacks:
            name, reason = self._fallbacks.popleft()
            self._notices.report(name, "fallback", reason)

    def _note_fallback(self, name: str, reason: str) -> None:
        self._fallbacks.append((name, reason))

    def _event(self, identifier: str, action: Action) -> Event:
        """The event with `action` added to its trail, for the caller to announce."""
        event = self._find(identifier)
        return replace(event, actions=action.after(event.actions))

    def _find(self, identifier: str) -> Event:
        event = self._log.find(identifier)
        if event is None:
            raise NotFoundError(f"There is no event {identifier!r:.60}.")
        return event

    def _unshelve(self, now: float) -> None:
        for stream in [stream for stream, until in self._shelved_until.items() if until <= now]:
            del self._shelved_until[stream]
            for runner in self.runners:
                runner.shelve(stream, False)


def _assignment(engine: Engine | StrPath | Assignment) -> Assignment:
    if isinstance(engine, Assignment):
        return engine
    return Assignment(engine if isinstance(engine, Engine) else load_engine(engine))


def _describe(
    stream: str, engines: dict[str, dict[str, Any]], shelved: bool, actions: Sequence[Action]
) -> dict[str, Any]:
    return {
        "stream": stream,
        "time": max(engine["time"] for engine in engines.values()),
        "state": min((engine["state"] for engine in engines.values()), key=STATES.index),
        "watched": all(engine["watched"] for engine in engines.values()),
        "shelved": shelved,
        "actions": list(actions),
        "engines": engines,
    }
