"""What the runtime needs to know about a task. Each task has a kind of `TaskRunner`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import BLIND, DATA_QUALITY, Event, EventLog
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.alarms.rules import Rules
from edgets_runtime.core.arrays import Array
from edgets_runtime.core.channels import ChannelIndex, number_of
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.codec import Migration, Stored
from edgets_runtime.core.errors import DataError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import ColumnKind
from edgets_runtime.samples.limits import MAX_STREAMS
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import Result, ResultBatch

STATES = ("alarm", "silent", "bad_data", "warming_up", "commissioning", "stopped", "ok")  # worst first


class TaskRunner(Stored, ABC):
    """One engine and all of its streams.

    Results and events must follow from the samples and their order alone: not from how they were cut into
    batches, and not from a save and restore in between.

    Attributes:
        streams: The open events of each stream that it watches.
        formats: How `edgets score` writes the numbers of these `columns`. Others are written in full.
        expects: Its results have `expected`.
        follows: It reads the other runners' results, so it gets each batch after them.
        lab_names: Those of lab values, which come long after their time. No source may reorder or repeat one.
    """

    rules_type: ClassVar[type[Rules]] = Rules
    formats: Mapping[str, str] = {}
    expects: bool = False
    follows: ClassVar[bool] = False
    lab_names = ChannelIndex(())

    def __init__(self, engine: Engine, rules: Any, log: EventLog) -> None:
        manifest = self.manifest = engine.manifest
        self.engine = engine
        self.rules = rules
        self.log = log
        self.channels = ChannelIndex(manifest.names)
        self.streams: dict[str, OpenEvents] = {}
        step = manifest.step_seconds
        self.silence: float = rules.silence or (max(30, manifest.max_gap * step) if step else 900)
        self._inputs = ChannelIndex(self.inputs(engine))
        self._categories = ChannelIndex(manifest.roles.categorical) if manifest.roles.categorical else None

    @abstractmethod
    def process(self, batch: SampleBatch, now: float, replies: Replies, changes: Changes) -> None:
        """Take those samples that have any of its channels, and add what became of them to `replies`."""

    @abstractmethod
    def tick(self, now: float, replies: Replies, changes: Changes) -> None:
        """Called about once a second. Whatever it changes, it must also announce as an event."""

    @abstractmethod
    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        """Describe each of these streams, as `describe_stream` does one."""

    @abstractmethod
    def acknowledged(self, stream: str) -> None:
        """Called when one of the stream's open events is acknowledged, which may release a latch."""

    @abstractmethod
    def adopt_events(self, stream: str) -> None:
        """Go on from the stream's open events, which were set from outside, whatever it thought before."""

    @abstractmethod
    def retire(self, stream: str, reason: str) -> None:
        """End the stream's open events, and forget it."""

    @abstractmethod
    def unheard(self, since: float) -> list[str]:
        """The streams that have delivered nothing usable since then."""

    def unproven(self, since: float) -> list[str]:
        """Those of them that never sent enough to be scored. The ones already known as silent come first."""
        return []

    @abstractmethod
    def resume(self, now: float) -> None:
        """Count every stream's silence from now: it was the monitor that was away."""

    @abstractmethod
    def save(self) -> Iterator[tuple[str, object]]:
        """The streams' state, in named parts."""

    @abstractmethod
    def load(self, parts: Mapping[str, Any]) -> None:
        """Take what `save` gave. The `migrations` have already brought it to today's version."""

    def migrations(self) -> list[Migration]:
        """The steps that bring a stored part up to date. A subclass adds its own to those of its base."""
        return []

    @property
    @abstractmethod
    def columns(self) -> Sequence[str]:
        """The columns of `edgets score` between `status` and `quality`."""

    @abstractmethod
    def table(self, results: ResultBatch[Any], timed: bool) -> Iterable[Array]:
        """Those columns: [results], or [results, lines] if a result takes several. Times are `datetime64`.

        `timed` says whether the data has times of its own.
        """

    @classmethod
    def inputs(cls, engine: Engine) -> Sequence[str]:
        """The names in a sample's `values` that mean something to this engine."""
        return engine.manifest.names

    def reads(self, name: str) -> ColumnKind:
        """How it reads the value of this name. Values that no runner reads are dropped on arrival."""
        if self._categories and self._categories.find(name) is not None:
            return "text"
        return None if self._inputs.find(name) is None else "number"

    def refusals(self, batch: SampleBatch) -> dict[int, str]:
        """By place, the samples that have no number where it needs one. No runner gets those."""
        problems: dict[int, str] = {}
        for column, cells in batch.text.items():
            name = batch.channels[column]
            for row in np.flatnonzero(np.isnan(batch.values[:, column])) if self.reads(name) else ():
                try:
                    self.check(name, cells[row])
                except DataError as error:
                    problems.setdefault(batch.places.item(row), str(error))
        return problems

    def check(self, name: str, cell: object) -> None:
        """Raise `DataError` if this cell, which is no plain number, is of no use under this name."""
        if self.reads(name) == "number":
            number_of(name, cell)

    def shelve(self, stream: str, shelved: bool, action: Action | None = None) -> None:
        if events := self.streams.get(stream):
            events.shelve(shelved, action)

    def meet(self, runners: Sequence["TaskRunner"]) -> None:
        """Called with all the monitor's runners at the start, and again whenever one of them is replaced."""

    def conclude(self, replies: Replies) -> None:
        """Called after each batch or tick, once every runner has had it and the events have changed."""

    def label(self, event: Event, label: str) -> dict[str, Any] | None:
        """Learn that `event` was a `label`, and say what was learned. None if this runner cannot."""
        return None

    def holds(self, event: Event) -> bool:
        """Whether this open event is one of its own. The event may name an engine that it took over from."""
        return event.stream in self.streams and self.streams[event.stream].find(event.id) is not None

    def act(self, request: Mapping[str, Any]) -> Event | None:
        """Carry out `Monitor.act`, and return the event that records it. None if this runner takes none."""
        return None

    def is_full(self) -> str | None:
        """Why it can take no further stream, if so."""
        if len(self.streams) < MAX_STREAMS:
            return None
        return f"{self.engine.name} already has its limit of {MAX_STREAMS} streams"

    def open_stream(self, stream: str) -> OpenEvents:
        events = self.streams[stream] = OpenEvents(self.log, self.engine.name, self.engine.sha256, stream)
        return events


def describe_stream(events: OpenEvents, time: int, result: Result | None) -> dict[str, Any]:
    """One stream under one engine, as `GET /v1/streams` shows it."""
    if events.kinds - DATA_QUALITY:
        state = "alarm"
    elif events.open.keys() - {"commissioning"}:
        state = "silent" if "silent" in events.open else "bad_data"
    elif events.open:
        state = "commissioning"
    else:
        state = "ok" if result else "warming_up"
    return {
        "state": state,
        "watched": events.open.keys().isdisjoint(BLIND),
        "time": to_datetime(time),
        "result": result,
        "events": [*events.open.values()],
    }
