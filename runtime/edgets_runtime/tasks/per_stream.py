"""The runner of a task whose samples are not evenly spaced, and that keeps an object for each stream."""

import gc
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, Generic, TypeVar

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import DATA_QUALITY, EventLog
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Array, objects
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.codec import Migration, Stored
from edgets_runtime.core.errors import DataError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch, Whole, columns_of
from edgets_runtime.samples.sample import PENDING, STATUSES, Reply, Sample, Status
from edgets_runtime.tasks.base import TaskRunner, describe_stream


class StreamState(Stored):
    """One stream under one engine.

    Attributes:
        time: The event time that the stream has reached.
        heard_at: When it last delivered something usable, by the monitor's clock.
        result: Its newest result, or None if its newest row gave none.
    """

    stored = {"annunciator": "events", "time": "time", "heard_at": "heard_at", "result": "result"}

    def __init__(self, events: OpenEvents) -> None:
        self.events = events
        self.time = 0
        self.heard_at = 0.0
        self.result: Result | None = None

    @property
    def silent(self) -> bool:
        return "silent" in self.events.open

    def heard(self, time: int, now: float) -> None:
        self.heard_at = now
        if self.events.open:
            self.events.clear("silent", time)

    def publish(self, result: Result) -> Result:
        """Make `result` the newest, with the doubts that hang over it."""
        if self.events.open and (doubts := sorted(self.events.open.keys() & DATA_QUALITY)):
            result["quality"] = doubts
        if self.events.shelved:
            result["shelved"] = True
        self.result = result
        return result

    def acknowledged(self) -> None:
        """Called when one of the open events was acknowledged, to release a latch."""

    def adopt_events(self) -> None:
        """See `TaskRunner.adopt_events`."""

    def describe(self) -> dict[str, Any]:
        return describe_stream(self.events, self.time, self.result)


S = TypeVar("S", bound=StreamState)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Put off Python's search for reference cycles.

    A scan of many streams makes enough objects to start a search of all their states, which finds nothing.
    """
    if running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


class PerStreamRunner(TaskRunner, Generic[S]):
    """The base of runners that keep an object for each stream.

    It hands a batch to `read` and `accept` a sample at a time, and then calls `drain`.
    """

    def __init__(self, engine: Engine, rules: Any, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        self.states: dict[str, S] = {}

    @abstractmethod
    def new_state(self, events: OpenEvents) -> S: ...

    @abstractmethod
    def accept(self, sample: Sample, reading: Any, reply: Reply, now: float) -> Status:
        """Take a sample, and what `read` made of it. Its result goes into `reply` by the end of `drain`."""

    @abstractmethod
    def drain(self) -> None:
        """Run the engine on all that waits."""

    @abstractmethod
    def cells(self, result: Result, time: datetime | int) -> Iterator[Sequence[object]]:
        """The row of `edgets score` for one result. `time` is a row number if the file has no times."""

    def read(self, values: Mapping[str, Any]) -> Any:
        """What the runner needs of a sample, or None if it is not for this one. It may raise `DataError`."""
        return self.channels.read(values)

    def readings(self, batch: SampleBatch) -> tuple[tuple[str, ...], Array]:
        """The channels and readings of a `ResultBatch`, which the history keeps."""
        return self.channels.names, batch.readings(self.channels)[0]

    def upgraded(self, stream: str, state: dict[str, Any]) -> dict[str, Any]:
        """A stream's state from a state directory of version 1 or 2, in today's form."""
        return state

    def find_silent(self, now: float) -> None:
        quiet = (state for state in self.states.values() if now - state.heard_at > self.silence)
        if states := [state for state in quiet if not state.silent]:
            self.went_silent(states)

    def went_silent(self, states: Sequence[S]) -> None:
        for state in states:
            state.events.raise_("silent", state.time)

    def state_of(self, stream: str) -> S:
        if stream not in self.states:
            self.states[stream] = self.new_state(self.open_stream(stream))
        return self.states[stream]

    def forget(self, stream: str) -> None:
        del self.states[stream], self.streams[stream]

    def check(self, name: str, cell: object) -> None:
        self.read({name: cell})

    @_collector_paused()
    def process(self, batch: SampleBatch, now: float, replies: Replies, changes: Changes) -> None:
        rows, answers = [], []
        for row, sample in enumerate(batch):
            reply = Reply(sample.stream, None, "rejected", {})
            try:
                if (reading := self.read(sample.values)) is None:
                    continue
                if sample.stream not in self.streams and (problem := self.is_full()):
                    raise DataError(problem)
                reply.status = self.accept(sample, reading, reply, now)
            except DataError as error:
                reply.error = str(error)
            rows.append(row)
            answers.append(reply)
        self.drain()
        if rows:
            self._report(batch.take(np.array(rows)), answers, replies)

    def tick(self, now: float, replies: Replies, changes: Changes) -> None:
        self.find_silent(now)

    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        return [self.states[stream].describe() for stream in streams]

    def acknowledged(self, stream: str) -> None:
        self.states[stream].acknowledged()
        self.drain()

    def adopt_events(self, stream: str) -> None:
        self.states[stream].adopt_events()

    def retire(self, stream: str, reason: str) -> None:
        self.streams[stream].end_all(self.states[stream].time, reason)
        self.forget(stream)

    def unheard(self, since: float) -> list[str]:
        return [stream for stream, state in self.states.items() if state.heard_at < since]

    def resume(self, now: float) -> None:
        for state in self.states.values():
            state.heard_at = state.heard_at if state.silent else now

    def save(self) -> Iterator[tuple[str, object]]:
        return iter(self.states.items())

    def load(self, parts: Mapping[str, Any]) -> None:
        for stream, state in parts.items():
            self.state_of(stream).restore(state)

    def migrations(self) -> list[Migration]:
        return [Migration(3, self.upgraded)]

    def as_dicts(self, fields: Whole) -> list[Result]:
        results: list[Result] = fields.results.tolist()
        return results

    def as_columns(self, fields: Whole) -> dict[str, Array]:
        return columns_of(self.as_dicts(fields))

    def table(self, results: ResultBatch[Whole], timed: bool) -> Iterable[Array]:
        times = results.times[results.scored].tolist()
        shown = map(to_datetime, times) if timed else (time // self.manifest.step for time in times)
        lines = [next(self.cells(*pair)) for pair in zip(results.as_dicts(), shown, strict=True)]
        return map(objects, zip(*lines, strict=True))

    def _report(self, batch: SampleBatch, answers: list[Reply], replies: Replies) -> None:
        status = np.array([STATUSES.index(reply.status) for reply in answers], np.int8)
        replies.report(batch.places, status)
        replies.report_missing(batch.places, [reply.missing for reply in answers])
        for place, reply in zip(batch.places.tolist(), answers, strict=True):
            if reply.error:
                replies.errors[place] = reply.error

        used = np.flatnonzero(status <= PENDING)
        batch, results = (
            batch.take(used),
            objects([answers[row].results.get(self.engine.name) for row in used]),
        )
        scored = np.flatnonzero([result is not None for result in results])
        channels, readings = self.readings(batch)
        replies.results.append(
            ResultBatch(
                engine=self.engine.name,
                channels=channels,
                presenter=self,
                streams=objects(batch.streams),
                times=batch.times,
                steps=np.ones(len(batch), np.int64),
                status=status[used],
                places=batch.places,
                readings=readings,
                missing=None,
                scored=scored,
                fields=Whole(results[scored]) if len(scored) else None,
            )
        )
