"""The runner of a task that gives one result for each window of evenly spaced rows."""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import EventLog
from edgets_runtime.alarms.rules import Rules
from edgets_runtime.core.arrays import Array, Flags, Indices, Integers, any_in_row, every, some
from edgets_runtime.core.codec import Migration
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import F, Result, ResultBatch, columns_of
from edgets_runtime.samples.sample import OK, PENDING, WARMING_UP
from edgets_runtime.streams.quality import Checked
from edgets_runtime.streams.rows import Rows
from edgets_runtime.streams.state import Streams
from edgets_runtime.streams.timeline import Aligned, Readings
from edgets_runtime.streams.windows import Windows
from edgets_runtime.tasks.base import TaskRunner, describe_stream
from edgets_runtime.tasks.newest import NewestResults
from edgets_runtime.tasks.old_state import upgraded_stream

log = logging.getLogger(__name__)

# The most windows in one call of the engine. A network's activations must stay in the processor's cache,
# while a folded graph or a GPU spends much of a small batch on the call itself.
_BATCH, _QUICK_BATCH = 64, 160
_POLLS_IN_A_MEAN = 60  # and no more than one a second
_BY_WHOLE = np.array([WARMING_UP, OK], np.int8)  # a row's status
_SAVED_AT_ONCE = 64  # streams
_UNTIL_SCORED = ("gap", "clock", "stalled", "unscored")


class Scored(NamedTuple):
    """The rows that have a whole window, and the engine's outputs for them.

    Attributes:
        missed: How many rows before each had no result. None if none.
    """

    rows: Rows
    outputs: Arrays
    missed: Integers | None


class WindowRunner(TaskRunner, Generic[F]):
    """The base of runners that score windows.

    Each batch goes through the same stages: align, hold, derive, quality, window, engine, and `judge`.

    Attributes:
        gives_up: See `Grid`.
        arrays: The state of all its streams. A task adds its own to `arrays.task` in its constructor.
    """

    gives_up: bool = False

    def __init__(self, engine: Engine, rules: Rules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        self.arrays = Streams(self.manifest, rules, self.new_windows(), self.gives_up, self.silence)
        self.newest = self.arrays.task["newest"] = NewestResults(self)
        self.offsets = np.array([channel.offset for channel in self.manifest.channels])
        self.batch = _QUICK_BATCH if self.manifest.folded or engine.describe()["device"] != "cpu" else _BATCH
        self._told_of_pace = False

    @classmethod
    def inputs(cls, engine: Engine) -> Sequence[str]:
        return engine.manifest.input_names

    @property
    def pace(self) -> float:
        """Seconds between the readings that a polling source should take. A mean needs many in each step."""
        step = self.manifest.step_seconds or 1.0
        return step / min(_POLLS_IN_A_MEAN, max(1, int(step))) if self.arrays.grid.averages else step

    @abstractmethod
    def judge(self, scored: Scored, changes: Changes) -> F:
        """From the engine's outputs to results and events."""

    @abstractmethod
    def as_dicts(self, fields: F) -> list[Result]: ...

    def as_columns(self, fields: F) -> dict[str, Array]:
        return columns_of(self.as_dicts(fields))

    def new_windows(self) -> Windows:
        return Windows(self.manifest.window, len(self.manifest.channels), np.float32)

    def readings(self, batch: SampleBatch) -> tuple[Array, Flags | None]:
        return batch.readings(self.channels)

    def usable(self, rows: Rows, checked: Checked) -> Flags | None:
        """The rows that may be in a window. None for all."""
        return rows.complete()

    def entries(self, rows: Rows, checked: Checked) -> Array:
        """The rows as the windows hold them: for the graph, in float32, less each channel's offset."""
        return self.engine.narrow(rows.values if rows.lost is None else np.nan_to_num(rows.values))

    def run(self, windows: Array) -> Arrays:
        return self.engine.run_narrowed(windows)

    def follow_events(self, slot: int) -> None:
        """Bring the task's arrays into line with open events that were restored or acknowledged."""

    def upgraded(self, old: dict[str, Any]) -> dict[str, Any]:
        """The task's own arrays for one stream as version 3 had them, from its state in version 1 or 2."""
        return {}

    def process(self, batch: SampleBatch, now: float, replies: Replies, changes: Changes) -> None:
        values, sent = self.readings(batch)
        columns = self.channels
        if self.manifest.derived:
            (values, sent), columns = (
                self.arrays.deriving.widened(batch, values, sent),
                self.arrays.deriving.columns,
            )
        samples = Readings(self.arrays.find(batch.streams), batch.times, values, sent, batch.places)
        if sent is not None or some(samples.slots < 0):
            samples = self._admit(batch.streams, samples, replies)
        aligned = self.arrays.timeline.add(samples, now)
        if (rows := aligned.rows) is not None:
            self.arrays.heard_at[rows.by.streams if rows.echo is None else rows.by.slots[~rows.echo]] = now
        if aligned.unplaced:
            self.arrays.heard_at[aligned.heard] = now
            replies.report(*map(np.array, zip(*aligned.unplaced, strict=True)))
        if aligned.awaited:
            places, awaited = map(np.array, zip(*aligned.awaited, strict=True))
            replies.report_marked(places, columns.names, awaited)
        if batch.repeated is not None and aligned.rows is not None:
            aligned.rows.repeated = batch.repeated_at(aligned.rows.places, columns)
        if self.arrays.timeline.saw_fast and not self._told_of_pace:
            self._tell_of_pace()
        self.advance(aligned, replies, changes)

    def advance(self, aligned: Aligned, replies: Replies, changes: Changes) -> None:
        """Take the rows that closed through the stages after alignment."""
        arrays, rows = self.arrays, aligned.rows
        for order, slot, (kind, time) in aligned.breaks:
            events = arrays.events[slot]
            changes.add(
                order, *((events.clear, "silent") if kind == "heard" else (events.raise_, kind)), time
            )
        if rows is not None:
            arrays.holding.fill(rows)
            if self.manifest.derived:
                arrays.deriving.derive(rows)
            for part in self.in_parts(rows, changes):
                results = self.take(part, replies, changes)
                answers = slice(None) if part.irregular is None else part.places >= 0
                replies.report(part.places[answers], results.status[answers])
            if rows.missing is not None:
                replies.report_marked(rows.places, self.channels.names, rows.missing)

    def in_parts(self, rows: Rows, changes: Changes) -> Iterable[Rows]:
        """The rows for each call of `take`. A task cuts them where some change how it runs the rest."""
        return (rows,)

    def take(self, rows: Rows, replies: Replies, changes: Changes) -> ResultBatch[F]:
        checked = self.arrays.quality.check(rows, changes)
        usable = self.usable(rows, checked)
        steps, lengths = self.arrays.runs.extend(rows, usable)
        results = self.new_results(rows, lengths >= self.manifest.window, usable)
        self.score(rows, checked, steps, results, replies, changes)
        return results

    def new_results(self, rows: Rows, whole: Flags, usable: Flags | None) -> ResultBatch[F]:
        """A batch with statuses, and no results yet. `scored` has the rows that end a `whole` window."""
        status = _BY_WHOLE.take(whole)
        if usable is not None:
            status[~usable] = PENDING
        return ResultBatch(
            self.engine.name,
            self.channels.names,
            self,
            self.arrays.names.take(rows.by.slots),
            rows.times,
            rows.steps,
            status,
            rows.places,
            rows.values,
            rows.missing,
            whole.nonzero()[0],
        )

    def score(
        self,
        rows: Rows,
        checked: Checked,
        steps: Integers,
        results: ResultBatch[F],
        replies: Replies,
        changes: Changes,
    ) -> None:
        """Move the windows on by `steps`, run the engine on those that are whole, and fill in `results`."""
        windows = self.arrays.windows.add(
            rows.by, self.entries(rows, checked), steps, results.status == OK, self.batch
        )
        outputs = self.finite(rows, self.outputs_for(windows, rows), results, replies, changes)
        self.publish(rows, checked, outputs, results, replies, changes)

    def finite(
        self, rows: Rows, outputs: Arrays, results: ResultBatch[F], replies: Replies, changes: Changes
    ) -> Arrays:
        """Report the rows whose outputs are not numbers, and drop them from `outputs` and `results`."""
        if (failed := _not_finite(outputs)) is not None:
            self._report_failed(rows.take(results.scored[failed]), replies, changes)
            results.scored, outputs = (
                results.scored[~failed],
                {name: each[~failed] for name, each in outputs.items()},
            )
        return outputs

    def publish(
        self,
        rows: Rows,
        checked: Checked,
        outputs: Arrays,
        results: ResultBatch[F],
        replies: Replies,
        changes: Changes,
    ) -> None:
        """Judge the `outputs` of the rows in `results.scored`, and complete `results`."""
        scored, missed = rows.take(results.scored), self.count_missed(rows, results.scored)
        if len(scored):
            self.end_outages(scored, missed, changes)
            results.fields = self.judge(Scored(scored, outputs, missed), changes)
            results.doubts = None if checked.doubts is None else checked.doubts[results.scored]
            results.shelved = shelved if some(shelved := self.arrays.shelved.take(scored.by.slots)) else None
            self.add_doubts(results)
        self.newest.keep(rows.by, scored.by, results)
        replies.results.append(results)

    def add_doubts(self, results: ResultBatch[F]) -> None:
        """For doubts that the task itself has."""

    def outputs_for(self, windows: Iterator[tuple[Indices, Array]], rows: Rows) -> Arrays:
        """Run the engine on each batch of `Windows.add`. The outputs are in the order of `rows`."""
        return in_row_order([(part, self.run(batch)) for part, batch in windows])

    def end_outages(self, rows: Rows, missed: Integers | None, changes: Changes) -> None:
        """End the events that said that there was no whole window, as these rows have one."""
        for after_outage in (missed, rows.irregular):
            for _, order, slot, time in (
                rows.at(after_outage > 0, rows.times) if after_outage is not None else ()
            ):
                changes.add(order, self.arrays.events[slot].clear_all, _UNTIL_SCORED, time)

    def tick(self, now: float, replies: Replies, changes: Changes) -> None:
        timeline = self.arrays.timeline
        if slots := np.flatnonzero((now - self.arrays.heard_at > self.silence) & ~timeline.silent).tolist():
            self.advance(timeline.fall_silent(slots), replies, changes)
            for slot in slots:
                changes.add(np.inf, self.arrays.events[slot].raise_, "silent", timeline.time.item(slot))
        for slot in self.arrays.find_stalled(now, self.stalled()):
            changes.add(np.inf, self.arrays.events[slot].raise_, "stalled", timeline.time.item(slot))

    def stalled(self) -> Flags:
        """By slot, the streams that have had to start their window again since their last result."""
        return np.asarray(self.arrays.unscored > self.arrays.runs.length)

    def describe(self, streams: Sequence[str]) -> list[dict[str, Any]]:
        slots = self.arrays.find(streams)
        events = map(self.streams.__getitem__, streams)
        return list(
            map(describe_stream, events, self.arrays.timeline.time[slots].tolist(), self.newest[slots])
        )

    def acknowledged(self, stream: str) -> None:
        self.follow_events(self.arrays.slots[stream])

    def adopt_events(self, stream: str) -> None:
        slot = self.arrays.slots[stream]
        self.arrays.adopt(slot, self.streams[stream].open.keys())
        self.follow_events(slot)

    def retire(self, stream: str, reason: str) -> None:
        self.streams.pop(stream).end_all(self.arrays.timeline.time.item(self.arrays.slots[stream]), reason)
        self.arrays.remove(stream)

    def unheard(self, since: float) -> list[str]:
        names: list[str] = self.arrays.names[self.arrays.heard_at < since].tolist()
        return names

    def unproven(self, since: float) -> list[str]:
        arrays, timeline = self.arrays, self.arrays.timeline
        new = (
            (arrays.heard_at < since)
            & (timeline.seen < self.manifest.window)
            & (arrays.runs.length < self.manifest.window)
        )
        return [*arrays.names[new & timeline.silent], *arrays.names[new & ~timeline.silent]]

    def shelve(self, stream: str, shelved: bool, action: Action | None = None) -> None:
        super().shelve(stream, shelved, action)
        if stream in self.streams:
            self.arrays.shelved[self.arrays.slots[stream]] = shelved

    def resume(self, now: float) -> None:
        arrays = self.arrays
        arrays.heard_at[np.isfinite(arrays.heard_at) & ~arrays.timeline.silent] = now

    def save(self) -> Iterator[tuple[str, object]]:
        slots = np.array(list(self.arrays.slots.values()), np.intp)
        for first in range(0, len(slots), _SAVED_AT_ONCE):
            yield (
                str(first),
                self.arrays.state(slots[first : first + _SAVED_AT_ONCE]) | {"offsets": self.offsets},
            )

    def load(self, parts: Mapping[str, Any]) -> None:
        for state in parts.values():
            state["windows"]["rows"] = self.refitted(
                state["windows"]["rows"], state["offsets"] - self.offsets
            )
            for slot in self.arrays.load(state, self.open_stream).tolist():
                self.follow_events(slot)

    def refitted(self, windows: Array, shift: Array) -> Array:
        """Stored windows for this engine, whose offsets are lower by `shift` than they were then."""
        return windows + shift

    def migrations(self) -> list[Migration]:
        return [
            Migration(3, lambda name, old: upgraded_stream(name, old, self.manifest) | self.upgraded(old)),
            Migration(4, self.arrays.with_signals),
        ]

    def _tell_of_pace(self) -> None:
        self._told_of_pace, step = True, self.manifest.step_seconds
        faster = f"{self.engine.name} gets samples faster than its step of {step or 0:g} s."
        if self.arrays.grid.averages:
            log.info("%s They are averaged over each step, unless the rule average is false.", faster)
        elif step:
            # An engine from an earlier release does not know what its rows were.
            level = logging.WARNING if self.manifest.means is None else logging.INFO
            log.log(
                level, "%s Each is judged alone. If it learned from means, set the rule average=true.", faster
            )

    def _admit(self, streams: Sequence[str], samples: Readings, replies: Replies) -> Readings:
        """Give new streams their slots. Leave out the samples with none of its channels, or with no room."""
        wanted = np.ones(len(streams), bool) if samples.sent is None else any_in_row(samples.sent)
        for row in np.flatnonzero(wanted & (samples.slots < 0)).tolist():
            if streams[row] in self.streams:
                samples.slots[row] = self.arrays.slots[streams[row]]
            elif problem := self.is_full():
                replies.errors[samples.places.item(row)], wanted[row] = problem, False
            else:
                samples.slots[row] = self.arrays.add(self.open_stream(streams[row]))
        return samples if every(wanted) else samples.take(np.flatnonzero(wanted))

    def count_missed(self, rows: Rows, scored: Indices) -> Integers | None:
        by, unscored = rows.by, self.arrays.unscored
        if len(scored) == len(rows) and not some(unscored.take(by.streams)):
            return None
        lacking, before = np.ones(len(rows), bool), unscored.take(by.streams)
        lacking[scored] = False
        counted = lacking & ((rows.steps > 0) | ~by.shifted(lacking, before > 0))  # a revision is no new row
        return by.shifted(by.count(counted, unscored, ~lacking), before)[scored]

    def _report_failed(self, rows: Rows, replies: Replies, changes: Changes) -> None:
        for _, order, slot, time, place in rows.at(np.ones(len(rows), bool), rows.times, rows.places):
            changes.add(order, self.arrays.events[slot].raise_, "unscored", time)
            if place >= 0:
                replies.errors[place] = f"{self.engine.name} gave an output that is not a number"


def in_row_order(found: Sequence[tuple[Indices, Arrays]]) -> Arrays:
    """Join the outputs of several batches, each given with the numbers of its rows."""
    if len(found) < 2:
        return found[0][1] if found else {}
    rows = np.concatenate([rows for rows, _ in found])
    order = slice(None) if every(rows[1:] > rows[:-1]) else rows.argsort()
    return {name: np.concatenate([outputs[name] for _, outputs in found])[order] for name in found[0][1]}


def _not_finite(outputs: Arrays) -> Flags | None:
    """The windows with an output that is not a number, which must never pass for a low score."""
    failed = None
    for output in outputs.values():
        if not every(finite := np.isfinite(output)):
            rows = any_in_row(~finite.reshape(len(finite), -1))
            failed = rows if failed is None else failed | rows
    return failed
