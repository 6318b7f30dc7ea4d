"""The recent past of each stream, for live charts, in bounded memory."""

import math
import threading
from array import array
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from operator import itemgetter
from typing import Any

import numpy as np

from edgets_runtime.errors import DataError
from edgets_runtime.monitor import Taken
from edgets_runtime.pages.charts import Floats
from edgets_runtime.samples import Reply, Sample
from edgets_runtime.scans import grouped, numbered
from edgets_runtime.streams.channels import ChannelIndex
from edgets_runtime.tasks.base import Lane, Together
from edgets_runtime.tasks.windowed import WindowWatch

DEPTH = 1024  # rows
LEAST_DEPTH = 16
ROWS = 128 * DEPTH  # of results, shared among all streams
FOLLOWED = 32  # streams whose readings are kept
_WAITING = 16_384  # replies, whose results are then sorted into their streams all at once
_READINGS = 16 * DEPTH  # numbers, for each of those
_USED = ("ok", "warming_up", "pending")

UNSENT = math.inf  # in place of a reading that a sample did not hold; a bad one is NaN

# What is kept of each result. A slope point's displacement is kept with it, as it is what people look at.
MEASURES = {
    "detect": ("score", "threshold"),
    "changepoint": ("probability", "threshold", "prediction"),
    "risk": ("inverse_velocity", "probability", "level", "displacement"),
}


class Trace:
    """Rows of a time and some numbers, in one flat array."""

    __slots__ = ("_numbers", "names")

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self._numbers = array("d")

    def add(self, row: list[Any], depth: int) -> None:
        try:
            self._numbers.fromlist(row)
        except TypeError:
            self._numbers.fromlist([math.nan if value is None else value for value in row])
        self._bound(depth)

    def extend(self, rows: Floats, depth: int) -> None:
        self._numbers.frombytes(rows.tobytes())
        self._bound(depth)

    def _bound(self, depth: int) -> None:
        if len(self._numbers) > 1.25 * depth * (len(self.names) + 1):  # slack, so that most rows move nothing
            self.trim(depth)

    def trim(self, depth: int) -> None:
        self._numbers = self._numbers[-depth * (len(self.names) + 1) :]

    def columns(self) -> tuple[Floats, dict[str, Floats]]:
        """The times, in order, and the numbers by name. Rows from before a clock went back are left out."""
        rows = np.array(self._numbers).reshape(-1, len(self.names) + 1)
        rows = rows[rows[:, 0] <= np.minimum.accumulate(rows[::-1, 0])[::-1]]
        return rows[:, 0], dict(zip(self.names, rows[:, 1:].T, strict=True))


class _Readings(Trace):
    __slots__ = ("_depth", "_index", "_pick")

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(names)
        self._index, self._pick = ChannelIndex(names), itemgetter(*names, names[0])  # always a tuple
        self._depth = max(LEAST_DEPTH, min(DEPTH, _READINGS // (len(names) + 1)))

    def take(self, time: float, values: Mapping[str, Any]) -> None:
        try:
            self.add([time, *self._pick(values)[:-1]], self._depth)
        except (KeyError, TypeError, OverflowError):  # some are absent, or are not plain numbers
            with suppress(DataError):
                if reading := self._index.read(values):
                    self.add([time, *np.where(reading[1], reading[0], UNSENT).tolist()], self._depth)


class _Noted:
    """One engine's latest results, of all streams, in the order that they came."""

    def __init__(self, lane: Lane[Any]) -> None:
        self.names = MEASURES[lane.manifest.task]
        self._lane = lane
        self._target = (
            lane.channels.find(lane.manifest.details["target"]) if "displacement" in self.names else None
        )
        self._streams: list[str] = []
        self._cells = array("d")

    def add(self, sample: Sample, result: Mapping[str, Any]) -> None:
        cells = [sample.time / 1e6, *map(result.get, self.names)]
        if self._target is not None:
            cells[-1] = self._lane.read(sample.values)[0][self._target]
        self._streams.append(sample.stream)
        self._cells.fromlist([math.nan if cell is None else cell for cell in cells])

    def extend(self, together: Together) -> None:
        streams, rows = together.block.streams, np.empty((len(together.block), len(self.names) + 1))
        columns = [together.block.times / 1e6, *(together.numbers.get(name, math.nan) for name in self.names)]
        for column, numbers in zip(rows.T, columns, strict=True):
            column[:] = numbers
        if not (scored := np.isfinite(together.numbers["score"])).all():
            streams, rows = list(compress(streams, scored.tolist())), rows[scored]
        self._streams += streams
        self._cells.frombytes(rows.tobytes())

    def take(self) -> Iterator[tuple[str, Floats]]:
        """Each stream's rows."""
        rows = np.frombuffer(self._cells).reshape(-1, len(self.names) + 1)
        for places in grouped(numbered(self._streams)) if self._streams else ():
            yield self._streams[places[0]], rows.take(places, axis=0)


def _notes(lanes: Sequence[Lane[Any]]) -> dict[str, _Noted]:
    return {lane.engine.name: _Noted(lane) for lane in lanes if lane.manifest.task in MEASURES}


class History:
    """Every stream keeps its results, and the more streams there are, the fewer rows each has.

    Readings are too many for that. They are kept for the first streams, which give way to those that
    somebody looks at or that raise an alarm. Such a stream starts with the window that its engine holds.
    """

    def __init__(self, lanes: Sequence[Lane[Any]]) -> None:
        self._lanes = lanes
        self._lock = threading.Lock()
        self._depth = DEPTH
        self._count = 0
        self._results: dict[str, dict[str, Trace]] = {lane.engine.name: {} for lane in lanes}
        self._followed: OrderedDict[str, _Readings | None] = OrderedDict()  # None until the next push
        self._noted, self._waiting = _notes(lanes), 0

    def record(self, taken: Taken) -> None:
        """For `Station.on_taken`, whose lock makes it safe to read the lanes."""
        with self._lock:
            for each in taken:
                if isinstance(each, Together):
                    self._record_together(each)
                else:
                    self._record_one(*each)
            for stream in [stream for stream, readings in self._followed.items() if readings is None]:
                self._begin(stream, math.inf)
            if self._waiting >= _WAITING:
                self._file_results()

    def follow(self, stream: str) -> None:
        with self._lock:
            self._file_results()
            self._followed.setdefault(stream)
            self._followed.move_to_end(stream)
            if len(self._followed) > FOLLOWED:
                dropped, _ = self._followed.popitem(last=False)
                for traces in self._results.values():
                    if dropped in traces:
                        traces[dropped].trim(self._depth)

    def forget_ended(self) -> None:
        """Make room for new streams, once a batch has ended or a new engine reads other channels."""
        with self._lock:
            for stream, readings in list(self._followed.items()):
                if readings and readings.names != self._channels(stream):
                    del self._followed[stream]

    def readings(self, stream: str) -> tuple[Floats, dict[str, Floats]]:
        with self._lock:
            return (self._followed.get(stream) or Trace(())).columns()

    def results(self, stream: str, engine: str) -> tuple[Floats, dict[str, Floats]]:
        with self._lock:
            self._file_results()
            return (self._results[engine].get(stream) or Trace(())).columns()

    def _record_one(self, sample: Sample, reply: Reply) -> None:
        if reply.status in _USED:
            self._take_readings(sample)
        for engine, result in reply.results.items():
            if noted := self._noted.get(engine):
                noted.add(sample, result)
        self._waiting += 1

    def _record_together(self, together: Together) -> None:
        block, followed = together.block, self._followed
        indices: Iterable[int] = range(len(block))
        if len(followed) >= FOLLOWED:
            indices = list(compress(indices, map(followed.__contains__, block.streams)))
        for index in indices:
            self._take_readings(block[index])
        if noted := self._noted.get(together.engine):
            noted.extend(together)
        self._waiting += len(block)

    def _take_readings(self, sample: Sample) -> None:
        """If its stream is followed, or there is room for it."""
        stream, time, followed = sample.stream, sample.time / 1e6, self._followed
        wanted = stream in followed or len(followed) < FOLLOWED
        if wanted and (readings := followed.get(stream) or self._begin(stream, time)):
            readings.take(time, sample.values)

    def _file_results(self) -> None:
        self._waiting = 0
        for engine, noted in self._noted.items():
            traces = self._results[engine]
            for stream, rows in noted.take():
                trace = traces.get(stream)
                if trace is None or trace.names is not noted.names:
                    trace = traces[stream] = self._new_trace(noted.names)
                trace.extend(rows, DEPTH if stream in self._followed else self._depth)
        self._noted = _notes(self._lanes)

    def _new_trace(self, names: tuple[str, ...]) -> Trace:
        self._count += 1
        if self._count * self._depth > ROWS and self._depth > LEAST_DEPTH:
            self._depth //= 2
            for traces in self._results.values():
                for stream in traces.keys() - self._followed.keys():
                    traces[stream].trim(self._depth)
        return Trace(names)

    def _channels(self, stream: str) -> tuple[str, ...]:
        manifests = (lane.manifest for lane in self._lanes if stream in lane.watches)
        names = (name for each in manifests for name in each.names if name not in each.roles.categorical)
        return tuple(dict.fromkeys(names))

    def _begin(self, stream: str, before: float) -> _Readings | None:
        """Start on a stream's readings, with the rows of its longest window that are older than `before`."""
        if not (names := self._channels(stream)):
            self._followed.pop(stream, None)
            return None
        readings = self._followed[stream] = _Readings(names)
        for lane in sorted(self._lanes, key=lambda lane: -lane.manifest.window):
            watch, manifest = lane.watches.get(stream), lane.manifest
            lane.settle(stream)
            # A `changepoint` ring holds stand-ins for what was not read, and a classifier's may lag.
            if isinstance(watch, WindowWatch) and watch.ring.full and manifest.task in ("detect", "forecast"):
                window = np.empty((manifest.window, len(manifest.channels)))
                watch.ring.copy_to(window)
                times = (watch.time - manifest.step * np.arange(manifest.window)[::-1]) / 1e6
                for time, row in zip(times[times < before].tolist(), window.tolist(), strict=False):
                    readings.take(time, dict(zip(manifest.names, row, strict=True)))
                break
        return readings
