"""All that a connector may do to the monitor. No other module of this package touches the monitor."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

from edgets_runtime.alarms.events import Event
from edgets_runtime.connectors.feed.tags import Route
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.roles import Roles
from edgets_runtime.core.signals import Sensor
from edgets_runtime.reports.machines import Report
from edgets_runtime.samples.limits import MAX_STREAMS
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.samples.sample import Reply, Sample
from edgets_runtime.site.filters import Filter
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.windowed import WindowRunner


class Tap(Protocol):
    """Hears of each step that a source's messages take."""

    rebirth: bool  # whether Sparkplug nodes may be asked for their births

    def received(self, label: str, content: object, routed: Sequence[tuple[int, Sequence[Route]]]) -> None:
        """A message came, and gave these readings, by time."""

    def answered(self, sample: Sample, reply: Reply) -> None: ...

    def refused(self, problem: str) -> None: ...


class StreamStatus(NamedTuple):
    """A stream's state, as a PLC or SCADA is told it.

    `healthy`: its results are current. A stream that has gone silent in alarm is not.
    """

    state: str
    healthy: bool


class Port:
    """What every connector may do: report its health, and look at the streams' states.

    Attributes:
        key: The connector's name in logs, events and the store, such as `source plant`.
        tap: Set under `edgets tap`. The connector must then only listen, and leave no trace in the plant.
    """

    def __init__(self, monitor: DurableMonitor, key: str, tap: Tap | None = None) -> None:
        self._monitor = monitor
        self.key = key
        self.tap = tap

    @property
    def site(self) -> str | None:
        """The site's name, if it has one."""
        return self._monitor.site

    def notice(self, kind: str, problem: str | None) -> None:
        """Open an event about this connector, or with None end it."""
        self._monitor.notice(self.key, kind, problem)

    def degraded(self) -> bool:
        """Whether any notice is open."""
        return bool(self._monitor.status()["notices"])

    def states(self, streams: Sequence[str] | None = None) -> dict[str, StreamStatus]:
        """The state of every stream, or of those of `streams` that exist."""
        return {
            each["stream"]: StreamStatus(each["state"], each["watched"] and each["state"] in ("ok", "alarm"))
            for each in self._monitor.streams(streams)
        }


class _Inputs:
    """What some engines read between them.

    Attributes:
        step: The finest of theirs, in seconds.
        pace: The same, but shorter for an engine that averages the samples of each step.
    """

    def __init__(self, runners: Sequence[TaskRunner]) -> None:
        self._runners, self._soft_sensors = runners, [each for each in runners if each.lab_names.names]
        self.channels = ChannelIndex([*{name: 0 for each in runners for name in each.inputs(each.engine)}])
        self.step = min((each.manifest.step_seconds or 1.0 for each in runners), default=1.0)
        self.pace = min([self.step, *(each.pace for each in runners if isinstance(each, WindowRunner))])

    def is_lab(self, name: str) -> bool:
        return any(each.lab_names.find(name) is not None for each in self._soft_sensors)

    def find(self, name: str) -> str | None:
        if (number := self.channels.find(name)) is not None:
            return self.channels.names[number]
        return name if any(each.reads(name) for each in self._runners) else None


class Intake(Port):
    """A source's way in."""

    def __init__(self, monitor: DurableMonitor, key: str, tap: Tap | None = None) -> None:
        super().__init__(monitor, key, tap)
        self._runners: tuple[TaskRunner, ...] = ()
        self._inputs_of = lru_cache(None)(_Inputs)  # the streams of a fleet share one
        self._inputs = lru_cache(MAX_STREAMS)(lambda name: self._inputs_of(tuple(monitor.runners_for(name))))
        self.refresh()

    def refresh(self) -> bool:
        """Catch up with the engines in service. Return whether they have changed."""
        before, self._runners = self._runners, tuple(self._monitor.runners)
        if changed := before != self._runners:
            self._inputs.cache_clear()
            self._inputs_of.cache_clear()
        return changed

    @property
    def step(self) -> float:
        """The finest step of any engine, in seconds: how often a source that sets the pace should report."""
        return self._inputs_of(self._runners).step

    @property
    def pace(self) -> float:
        """How many seconds apart a source that polls or samples should take its readings."""
        return self._inputs_of(self._runners).pace

    @property
    def sensors(self) -> Sequence[Sensor]:
        """What the engines know of their inputs, for the table reader."""
        return [sensor for runner in self._runners for sensor in runner.manifest.inputs]

    @property
    def silence(self) -> float:
        """The most seconds for which any engine lets a stream be quiet."""
        return max(runner.silence for runner in self._monitor.runners)

    @property
    def channels(self) -> Sequence[str]:
        """The names that any engine reads."""
        return self._inputs_of(self._runners).channels.names

    @property
    def roles(self) -> Roles:
        """How the first engine's training files were read."""
        return self._monitor.engines[0].manifest.roles

    def channel(self, stream: str, name: str) -> str | None:
        """The engines' own spelling of `name`, or None if none reads it on this stream."""
        if (channel := self._inputs(stream).find(name)) is None:
            self._monitor.kinds[name]  # so it knows that the name is sent, should a new engine want it
        return channel

    def is_lab(self, stream: str, channel: str) -> bool:
        """Whether it is a soft sensor's lab value, which comes long after the time that it bears."""
        return self._inputs(stream).is_lab(channel)

    def channels_of(self, stream: str) -> Sequence[str]:
        return self._inputs(stream).channels.names

    def step_of(self, stream: str) -> float:
        return self._inputs(stream).step

    def mark(self, name: str = "") -> Any:
        """What was last submitted under this name, by this process or an earlier one."""
        return self._monitor.mark(self._mark_name(name))

    def submit(self, samples: Sequence[Sample], marks: Mapping[str, object]) -> list[Reply]:
        """Score and store samples. `marks` say how far the source has read, and are stored with them."""
        return self._monitor.push(samples, {self._mark_name(name): value for name, value in marks.items()})

    def _mark_name(self, name: str) -> str:
        return f"{self.key}\n{name}" if name else self.key  # no source's name has a line break


class Console(NamedTuple):
    """What a message can point people to.

    Attributes:
        url: The console's address.
        report: From a number of hours, and a test of streams' names, to the report on those streams.
    """

    url: str
    report: Callable[[float, Callable[[str], bool]], Report]


class Outbox(Port):
    """A sink's view of the announcements. Each has a cursor, which counts up by one."""

    def __init__(self, monitor: DurableMonitor, key: str, wanted: Filter, console: Console) -> None:
        super().__init__(monitor, key)
        self.filter = wanted
        self.console = console

    def states(self, streams: Sequence[str] | None = None) -> dict[str, StreamStatus]:
        return {name: each for name, each in super().states(streams).items() if self.filter.has_stream(name)}

    def now(self) -> float:
        """Seconds by a clock that never goes back, from one run to the next too."""
        return self._monitor.now()

    def events(self, identifiers: Iterable[str]) -> dict[str, Event]:
        """By id, those of these events that the monitor still holds, as they are now."""
        return self._monitor.find_events(identifiers)

    def open_events(self) -> list[Event]:
        """Those that its filter lets through."""
        return [event for event in self._monitor.open_events() if self.filter.passes(event)]

    def blind_events(self) -> list[Event]:
        """The open events that say that a stream, or the whole box, is not being watched."""
        return self._monitor.blind_events()

    def recall(self) -> Any:
        """What the sink last gave to `remember`, in this process or an earlier one."""
        return self._monitor.mark(f"{self.key}\nmemory")

    def remember(self, memory: object) -> None:
        """Store the sink's own state.

        It is stored no later than any `delivered` that follows, and must not be changed afterwards.
        """
        self._monitor.set_mark(f"{self.key}\nmemory", memory)

    @property
    def cursor(self) -> int:
        """That of the last announcement delivered."""
        return int(self._monitor.mark(self.key))

    @property
    def backlog(self) -> int:
        return self._monitor.backlog(self.key)

    def read(self, timeout: float) -> list[tuple[int, Event]]:
        """The next announcements, waiting up to `timeout` seconds for one."""
        return self._monitor.undelivered(self.key, timeout)

    def delivered(self, cursor: int) -> None:
        self._monitor.delivered(self.key, cursor)

    def subscribe(self, listener: Callable[[ResultBatch[Any]], object]) -> None:
        """Listen to results.

        It is called with each batch of results, under the monitor's lock, so it must be quick.
        """
        self._monitor.on_results.append(listener)

    def unsubscribe(self, listener: Callable[[ResultBatch[Any]], object]) -> None:
        # A new list, since the monitor may be going through the old one.
        self._monitor.on_results = [each for each in self._monitor.on_results if each != listener]
