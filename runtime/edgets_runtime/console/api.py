"""What the console's routes answer."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from edgets_runtime.alarms.actions import Action
from edgets_runtime.console.comparison import ComparisonReader, comparable
from edgets_runtime.console.event_log import overlaps
from edgets_runtime.console.summary import AlarmSummary, Entry, Overview, Summary
from edgets_runtime.console.trends import Engines, Mark, Trends
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import NotFoundError
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.pages.charts import Chart
from edgets_runtime.pages.comparison import COMPARISON
from edgets_runtime.pages.page import Page, build_page
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.reader import EARLIEST, HistoryReader
from edgets_runtime.tasks.detect.runner import Detect

_EVENTS = 50  # of one stream
POINTS = 1000  # of a chart
_SLOPE_DAYS = 90  # that a slope point shows at first. It may be read far less often than its engine's step


class Detail(msgspec.Struct):
    """One stream, with its events and its charts.

    Attributes:
        summary: None for a batch that has ended, or a stream that was retired.
        start, end: The range of the charts, in seconds since 1970.
        actions: The shelvings of the stream.
        channels: All that can be charted.
        parts: The channels of each part of the machine.
        units: Of the displacement, by `risk` engine.
        labels: The faults that the stream's classifier was trained on. None if it has no classifier.
        accepting: The engines whose alarms can be accepted as normal.
        comparable: The sensors that can be compared with those of its detector's other streams.
        commissionable: It has a sister engine, which can commission it again.
    """

    stream: str
    summary: Summary | None
    events: list[Entry]
    start: float
    end: float
    actions: list[Action]
    charts: list[Chart] = []
    marks: list[Mark] = []
    channels: list[str] = []
    parts: dict[str, list[str]] = {}
    units: dict[str, str | None] = {}
    labels: list[str] | None = None
    accepting: list[str] = []
    comparable: list[str] = []
    commissionable: bool = False


@cache
def console_page() -> Page:
    scripts = sorted(Path(__file__).with_name("scripts").glob("*.js"))
    return build_page(
        "edgets", Path(__file__).with_name("console"), shared=COMPARISON, parts=scripts, connects=True
    )


class ConsoleApi:
    """Answers the console. Its methods are called from one thread, and `tend` about once a second."""

    def __init__(self, monitor: DurableMonitor, history: HistoryReader) -> None:
        self._monitor, self._history = monitor, history
        self._summary = AlarmSummary(monitor)

    def tend(self) -> None:
        self._summary.catch_up()

    def overview(self, search: str, offset: int, limit: int) -> Overview:
        self.tend()
        return self._summary.overview(search, offset, limit)

    def detail(
        self,
        stream: str,
        channel: str | Sequence[str] | None = None,
        *,
        seconds: int = 0,
        between: tuple[int, int] | None = None,
        points: int = POINTS,
    ) -> Detail:
        """The charts show the range `between`, or else the stream's last `seconds`. 0 `points` omits them.

        `channel` names one or several that are charted first.
        """
        self.tend()
        state = next(iter(self._monitor.streams([stream])), None)
        summary, entries = self._summary.stream(stream, state, _EVENTS)
        if not (state or entries or stream in self._history.streams()):
            raise NotFoundError(f"There is no stream {stream!r:.60}.")
        # A stream that was retired, or a batch that has ended, still has its history.
        runners = [each for each in self._monitor.runners_for(stream) if not state or stream in each.streams]
        states = state["engines"] if state else {}
        engines = {each.engine.name: (each.manifest, states.get(each.engine.name)) for each in runners}
        start, end = between or self._newest_range(stream, state, engines, seconds)
        detail = Detail(stream, summary, entries, start / 1e6, end / 1e6, state["actions"] if state else [])
        detail.comparable = [*comparable(self._monitor, stream)]
        for runner in runners:
            if isinstance(runner, Detect):
                detail.parts |= runner.parts
                detail.commissionable |= runner.sisters is not None
        if points:
            trends = Trends(self._history.trend(stream, start, end, points), engines, live=between is None)
            shown = [entry.event for entry in entries if overlaps(entry.event, start, end)]
            wanted = [channel] if isinstance(channel, str) else channel or []
            detail.charts, detail.marks = trends.charts(shown, wanted, detail.parts), trends.marks()
            detail.channels = trends.channels
        for runner in runners:
            name, manifest = runner.engine.name, runner.manifest
            if runner.expects:
                detail.accepting.append(name)
            if manifest.task == "risk":
                detail.units[name] = manifest.channels[manifest.names.index(manifest.details["target"])].unit
            elif manifest.task == "classify":
                detail.labels = sorted(
                    {each["label"] for each in manifest.details["prototypes"]} - {"normal"}
                )
        return detail

    def comparison(self, stream: str, channel: str, start: int, end: int) -> ComparisonReader:
        return ComparisonReader(self._monitor, self._history, stream, channel, start, end)

    def _newest_range(
        self, stream: str, state: dict[str, Any] | None, engines: Engines, seconds: int
    ) -> tuple[int, int]:
        """The range of a live chart. It ends at the stream's newest time, whatever the box's clock says."""
        end = parse_time(state["time"]) if state else int(self._history.trend(stream, points=1).ends.sum())
        span = seconds * 10**6 or max((_usual_span(manifest) for manifest, _ in engines.values()), default=0)
        return max(end - span, EARLIEST), end


def _usual_span(manifest: Manifest) -> int:
    return _SLOPE_DAYS * 86_400 * 10**6 if manifest.task == "risk" else (POINTS - 1) * manifest.step
