"""Compare one sensor on all the machines that a detector watches, from their histories."""

import numpy as np

from edgets_runtime.console.summary import natural_order
from edgets_runtime.core.errors import NotFoundError
from edgets_runtime.monitor import Monitor
from edgets_runtime.pages.comparison import MOST_MACHINES, PERIODS, Comparison, Differences, Sensor, compare
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.tasks.detect.runner import Detect


def comparable(monitor: Monitor, stream: str) -> dict[str, Detect]:
    """The stream's sensors that can be compared, each with the detector that watches it and others."""
    return {
        name: runner
        for runner in monitor.runners_for(stream)
        if isinstance(runner, Detect) and runner.expects and stream in runner.streams
        for number, name in enumerate(runner.manifest.names)
        if len(runner.streams) > 1 and number not in runner.details.conditions
    }


class ComparisonReader:
    """Reads a comparison one machine at a time, so that the caller can let samples be scored in between.

    Attributes:
        streams: Those to `read`. Of too many for a chart, they are the nearest by name to the one in view.
    """

    def __init__(
        self, monitor: Monitor, history: HistoryReader, stream: str, channel: str, start: int, end: int
    ) -> None:
        with monitor.lock:
            runner = comparable(monitor, stream).get(channel)
            if runner is None:
                raise NotFoundError(
                    f"No detector has expected values of {channel!r:.60} for {stream!r:.60} "
                    "and for another stream."
                )
            names = sorted(runner.streams, key=natural_order)
            self._commissioning = {
                name for name, events in runner.streams.items() if "commissioning" in events.open
            }
        first = max(0, min(names.index(stream) - MOST_MACHINES // 2, len(names) - MOST_MACHINES))
        self.streams, self._total = names[first : first + MOST_MACHINES], len(names)
        manifest, number = runner.manifest, runner.manifest.names.index(channel)
        self._sensor = Sensor(channel, manifest.channels[number].unit, runner.details.band[number])
        self._step = manifest.step / 1e6
        self._history, self._range = history, (start, end)
        self._column = Column("residual", channel, runner.engine.name)

    def read(self, stream: str) -> Differences:
        trend = self._history.trend(stream, *self._range, 4 * PERIODS)
        times, residual = trend.times / 1e6, trend.columns.get(self._column)
        values = residual.mean if residual else np.full(len(times), np.nan)
        return Differences(stream, times, values, stream in self._commissioning)

    def comparison(self, machines: list[Differences]) -> Comparison:
        return compare(self._sensor, machines, self._step, self._total)
