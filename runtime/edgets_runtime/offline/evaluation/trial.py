"""One table, its labels, and its run through a `Monitor`."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.labels import is_fault
from edgets_runtime.engines.engine import Engine
from edgets_runtime.monitor import Monitor
from edgets_runtime.offline.evaluation.fault_log import Entry
from edgets_runtime.offline.evaluation.metrics import Flags, ratio
from edgets_runtime.offline.feeding import Feeder, tally
from edgets_runtime.pages.charts import Floats
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import Samples
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.samples.sample import STOPPED
from edgets_runtime.tables import names
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.step import sampling_step, stream_rows
from edgets_runtime.tables.table import Table

_BATCH = 1024

Take = Callable[[ResultBatch[Any]], Iterable[ArrayLike]]  # the columns to keep of a batch's results


class Fault(NamedTuple):
    start: float
    end: float
    label: str
    part: str | None = None


@dataclass(eq=False)
class Series:
    """One stream. `labels` are its rows', with "" where all was well.

    `stops` are the times of the steps at which the engine found the machine stopped.
    """

    name: str
    rows: NDArray[np.intp]
    times: Floats
    labels: NDArray[np.object_]
    faults: list[Fault] = field(default_factory=list)
    stops: list[float] = field(default_factory=list)

    @property
    def faulty(self) -> Flags:
        return np.asarray(self.labels != "")


class Trial:
    """Runs a table through an engine, and holds its streams with their labelled faults.

    Times and lengths of time are in seconds. If the table has no times, they are in rows.

    Attributes:
        step: The engine's grid.
        interval: The usual time between the data's rows.
        tolerance: How far from a label an alarm may be, and still belong to it.
        labelled: Whether there are labels, even if none of them is a fault.
        brief: Only the figures and the verdict are wanted.
    """

    def __init__(
        self, engine: Engine, table: Table, rules: Mapping[str, object], tolerance: float | None, name: str
    ) -> None:
        self.table, self.notes, self._rules = table, Notes(), rules
        manifest = self.manifest = engine.manifest
        self._feeder = Feeder(name, manifest.step_seconds)

        self.timed = table.times is not None
        self._unit = 1e6 if self.timed else self._feeder.step
        self.interval = (sampling_step(table) or manifest.step) / self._unit
        self.step = manifest.step / self._unit if manifest.step_seconds else self.interval
        self.tolerance = manifest.window * max(self.step, self.interval) if tolerance is None else tolerance
        self.labelled = self.brief = False
        self.series: dict[str, Series] = {}
        for stream, rows in stream_rows(table).items():
            times = (
                np.arange(len(rows), dtype=float)
                if table.times is None
                else table.times[rows].astype(np.int64) / 1e6
            )
            stream = name if table.streams is None else stream
            self.series[stream] = Series(stream, rows, times, np.full(len(rows), "", object))
        self.restart(engine, {})

    def restart(self, engine: Engine, changes: Mapping[str, object]) -> None:
        """Get ready for a new run, with these `changes` to the rules. The labels stay."""
        events: dict[str, Event] = {}
        self.engine, self._events = engine, events
        self.monitor = Monitor(
            engine, rules={**self._rules, **changes}, on_event=lambda event: events.update({event.id: event})
        )
        self.runner: Any = self.monitor.runners[0]
        self.statuses: Counter[str] = Counter()
        self.series = {name: replace(each, stops=[]) for name, each in self.series.items()}

    def time(self, moment: datetime | str) -> float:
        return parse_time(moment) / self._unit

    def readings(self, series: Series, channel: str) -> Floats:
        return self.table.values[:, self.table.channels.index(channel)][series.rows]

    def false_alarms(self, count: int, watched: float) -> dict[str, Any]:
        """Their number, and if the data has times, their rate over the time that was `watched`."""
        daily = {"false_alarms_per_day": ratio(count * 86_400, watched)} if self.timed else {}
        return {"false_alarms": count, **daily}

    def label_by_column(self, labels: NDArray[np.object_]) -> None:
        """Take the faults from a column. Each unbroken run of one label is a fault."""
        self.labelled = True
        for series in self.series.values():
            own = series.labels = np.where(is_fault(labels[series.rows]), labels[series.rows], "")
            firsts = np.flatnonzero(np.append(True, own[1:] != own[:-1]))
            for first, after in zip(firsts, [*firsts[1:], len(own)], strict=True):
                if own[first]:
                    series.faults.append(Fault(series.times[first], series.times[after - 1], own[first]))

    def label_by_log(self, entries: Sequence[Entry]) -> None:
        """Take the faults from a log.

        Each entry is a fault. One that falls between two rows marks the later.
        """
        if not self.timed:
            raise DataError("The data has no times, so ranges of time cannot label it. Use --label-column.")
        self.labelled = True
        entries = [each for each in entries if is_fault(np.array([each.label], object))[0]]
        by_key = {names.key(name): [series] for name, series in self.series.items()}
        named = {names.key(each.stream): each.stream for each in entries if each.stream}
        if named and not named.keys() & by_key.keys():
            raise DataError(
                f"The labels are for {names.listed(named.values())}, but the data's streams are "
                f"{names.listed(self.series)}. Name them alike, or for one stream give --labels-for."
            )
        for entry in sorted(entries, key=lambda each: each.start):
            streams = by_key.get(names.key(entry.stream), []) if entry.stream else self.series.values()
            if not streams:
                self.notes.count(
                    "Labels left out, being for streams that the data lacks", 1, entry.stream or ""
                )
            elif not sum(self._mark(series, entry) for series in streams):
                self.notes.count("Labels left out, having no rows near them", 1, entry.label)
        if entries and not any(series.faults for series in self.series.values()):
            raise DataError("No label falls within the data. Check the file, --timezone and --date-order.")

    def run(self, groups: Iterable[Samples] | None = None) -> Iterator[Replies]:
        """Push the table, or these `groups` of its samples, and yield the replies to each push."""
        for group in self.groups() if groups is None else groups:
            replies = self.monitor.score(group)
            replies.count(self.statuses)
            for error in replies.errors.values():
                self.notes.count("Rows that were rejected", 1, error)
            yield replies
        if not self.statuses["ok"]:
            raise DataError(
                f"No row was scored ({tally(self.statuses)}). {self.engine.name} needs "
                f"{self.manifest.window} steps in a row with all channels."
            )

    def groups(self) -> Iterator[SampleBatch]:
        return map(SampleBatch.alone, self._feeder.batch(self.table).parts(_BATCH))

    def samples(self) -> Iterator[dict[str, Any]]:
        return self._feeder.samples(self.table)

    def results(self) -> Iterator[tuple[ResultBatch[Any], list[Series], Floats]]:
        """Run the table. Yield each batch that has results, with their streams and their times."""
        for replies in self.run():
            yield from self.results_in(replies)

    def results_in(self, replies: Replies) -> Iterator[tuple[ResultBatch[Any], list[Series], Floats]]:
        """The results of one push, as `results` gives them."""
        for results in replies.results:
            for row in np.flatnonzero(results.status == STOPPED):
                self.series[results.streams[row]].stops.append(results.times[row] / self._unit)
            if results.fields is not None:
                series = [self.series[name] for name in results.streams[results.scored]]
                yield results, series, results.times[results.scored] / self._unit

    def gather(self, take: Take) -> dict[Series, Floats]:
        """Run the table, and return `Gathered.by_stream`."""
        gathered = Gathered(self, take)
        for replies in self.run():
            gathered.add(replies)
        return gathered.by_stream()

    def events(self) -> list[Event]:
        """Each in its last state, oldest first."""
        newest = self._events | {event.id: event for event in self.monitor.events()[0]}
        return sorted(newest.values(), key=lambda event: event.start)

    def _mark(self, series: Series, entry: Entry) -> bool:
        times = series.times
        first, after = np.searchsorted(times, entry.start), np.searchsorted(times, entry.end, side="right")
        if first == after:
            near = np.abs(times[max(first - 1, 0) : first + 1] - entry.start) <= max(
                self.tolerance, self.interval
            )
            if not near.any():
                return False
            after += first < len(times) and near[-1]
        series.labels[first:after] = entry.label
        end = entry.end if np.isfinite(entry.end) else max(entry.start, times[-1])
        series.faults.append(Fault(max(entry.start, times[0]), max(end, times[0]), entry.label, entry.part))
        return True


class Gathered:
    """Collects the columns that `take` picks from the results of one run."""

    def __init__(self, trial: Trial, take: Take) -> None:
        self.trial, self._take = trial, take
        self._found: dict[Series, list[Floats]] = {}

    def add(self, replies: Replies) -> None:
        for results, series, times in self.trial.results_in(replies):
            columns, first = np.array([times, *self._take(results)], np.float64), 0
            for each, rows in groupby(series):
                self._found.setdefault(each, []).append(columns[:, first : (first := first + len([*rows]))])

    def by_stream(self) -> dict[Series, Floats]:
        """For each stream that was scored: [its times and the columns of `take`, results]."""
        scored = (series for series in self.trial.series.values() if series in self._found)
        return {series: np.concatenate(self._found[series], axis=1) for series in scored}
