"""`edgets score`: a table through a `Monitor`, and its results as lines."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Array, Flags, Objects, named, objects
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.roles import Roles, merged_roles
from edgets_runtime.engines.engine import Engine
from edgets_runtime.monitor import Monitor
from edgets_runtime.offline.feeding import Feeder, check_fit, check_units, dropped_notes, tally
from edgets_runtime.offline.slopes import prepared
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.tables.reader import iter_table
from edgets_runtime.tables.table import Data, Table
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.risk.runner import Risk

log = logging.getLogger(__name__)

DEFAULT_STREAM = "default"
_OWN_ROWS = ("forecast", "regress")
_MOST_LINES = 2**16  # at a time, since each forecast has a line for every step


class Column(NamedTuple):
    """One column of the output.

    `cells` has a value for each line that is `filled`, or for every line if that is None.
    """

    cells: Array
    filled: Flags | None = None


def tables_for(engines: Sequence[Engine], data: Data, roles: Roles) -> Iterator[Table]:
    """Read `data` as these engines' training data was read, unless `roles` say otherwise."""
    sensors = [sensor for engine in engines for sensor in engine.manifest.inputs]
    remembered = merged_roles([engine.manifest.roles for engine in engines], [each.name for each in sensors])
    return iter_table(data, roles, remembered=remembered, sensors=sensors)


class Scoring:
    """Pushes tables through engines, and turns the replies into the columns of `edgets score`.

    Attributes:
        header: The names of the columns.
        formats: For each column, how its numbers are written in a file.
        statuses: How many rows have had each status.
    """

    def __init__(
        self,
        engines: Sequence[Engine],
        rules: Mapping[str, object],
        stream: str = DEFAULT_STREAM,
        explain: bool = False,
    ) -> None:
        """`stream` is for rows that name none. `explain` adds the detectors' expected values."""
        self._kinds: dict[str, str] = {}
        self.monitor = Monitor(engines, rules=rules, on_event=self._count)
        self._first = engines[0].manifest
        self._feeder = Feeder(stream, self._first.step_seconds)
        runners = self.monitor.runners
        self._explained = [each for each in runners if explain and each.expects]
        if explain and not self._explained:
            log.warning(
                "--explain changes nothing: only a detector gives expected values, "
                "and one from an earlier release must be trained again."
            )
        self.header = _header(runners)
        self.formats = [
            "",
            "",
            "",
            *(runner.formats.get(name, "") for runner in runners for name in runner.columns),
            "",
        ]
        for runner in self._explained:
            prefix = f"{runner.engine.name}." if len(self._explained) > 1 else ""
            self.header += [
                *(f"{prefix}expected_{name}" for name in runner.channels.names),
                f"{prefix}channels_out",
            ]
            self.formats += [*(".15g" if each.offset else ".7g" for each in runner.manifest.channels), ""]
        self.statuses: Counter[str] = Counter()

    @property
    def events(self) -> Counter[str]:
        """How many there have been of each kind."""
        return Counter(self._kinds.values())

    def lines(self, tables: Iterable[Table]) -> Iterator[list[Column]]:
        """The columns of `header`, some lines at a time."""
        first, engines, dropped = self._first, self.monitor.engines, Counter[str]()
        for runner in self.monitor.runners:
            if isinstance(runner, Risk):
                tables = prepared(tables, runner)
        for number, table in enumerate(tables):
            for note in table.notes:
                log.warning("%s", note)
            for engine in (each for each in engines if number == 0 and not each.finds_channels):
                check_fit(table, engine.name, engine.manifest.needed, engine.manifest.step_seconds)
                check_units(table, engine.manifest.inputs)
                if first.task == "regress" and table.streams is None:
                    log.warning(
                        "No column names the batches, so all rows are one batch. See --stream-column."
                    )
            for batch in self._feeder.batch(table).parts(_MOST_LINES // (first.horizon or 1)):
                replies = self.monitor.score(batch.alone())
                replies.count(self.statuses)
                dropped.update({name: len(places) for name, places in replies.dropped.items()})
                yield self._columns(batch, replies, timed=table.times is not None)

        for note in dropped_notes(dropped):
            log.warning("%s", note)
        log.info("Rows: %s. Events: %s.", tally(self.statuses), tally(self.events) or "none")
        if not self.statuses["ok"] and first.task != "regress":
            log.warning(
                "No row was scored: %s needs %d steps in a row with all channels.",
                engines[0].name,
                first.window,
            )

    def _count(self, event: Event) -> None:
        self._kinds[event.id] = event.kind

    def _columns(self, batch: SampleBatch, replies: Replies, timed: bool) -> list[Column]:
        found = [
            _results_of(runner, replies, partial(runner.table, timed=timed), len(runner.columns))
            for runner in self.monitor.runners
        ]
        answered = np.logical_or.reduce([has for has, _ in found])
        # A forecast takes a line for each step, and a sample within a production batch none.
        lines = np.where(answered, max(each.shape[1] for _, table in found for each in table), 1)
        if self._first.task == "regress":
            lines = answered.astype(np.intp)
            lines[list(replies.errors)] = 1
        own = batch.times.astype("datetime64[us]"), objects(batch.streams), replies.status_names()
        columns = [Column(each.repeat(lines)) for each in own]
        columns += [Column(each.ravel(), has.repeat(lines)) for has, table in found for each in table]
        columns.append(Column(_quality(replies, answered).repeat(lines)))
        for runner in self._explained:
            has, table = _results_of(runner, replies, _explanation, len(runner.channels.names) + 1)
            columns += [Column(each.ravel(), has) for each in table]
        return columns if timed else [self._as_row_numbers(column) for column in columns]

    def _as_row_numbers(self, column: Column) -> Column:
        cells, filled = column
        if cells.dtype.kind != "M":
            return column
        known = ~np.isnat(cells)
        if filled is not None:
            filled = filled.copy()
            filled[filled] = known
        return Column(np.rint(cells[known].astype(np.int64) / self._feeder.step).astype(np.int64), filled)


def _header(runners: Sequence[TaskRunner]) -> list[str]:
    """A column that several engines have gets the engine's name before it."""
    if len(runners) > 1 and (odd := [runner for runner in runners if runner.manifest.task in _OWN_ROWS]):
        raise ConfigError(
            f"{odd[0].engine.name} does not give one row for each row of data. Score it in a run of its own."
        )
    counts = Counter(column for runner in runners for column in set(runner.columns))
    columns = (
        f"{runner.engine.name}.{column}" if counts[column] > 1 else column
        for runner in runners
        for column in runner.columns
    )
    return ["time", "stream", "status", *columns, "quality"]


def _results_of(
    runner: TaskRunner, replies: Replies, table: Callable[[ResultBatch[Any]], Iterable[Array]], width: int
) -> tuple[Flags, list[Array]]:
    """Which samples of one batch have a result, and for those in order, each column as [samples, lines]."""
    has = np.zeros(len(replies), bool)
    for results in replies.results:
        if results.engine == runner.engine.name and results.fields is not None:
            places, chosen = np.unique(results.places[results.scored], return_index=True)
            has[places[places >= 0]], chosen = True, chosen[places >= 0]
            return has, [each.reshape(len(each), -1)[chosen] for each in table(results)]
    return has, [np.empty((0, 1), object)] * width


def _explanation(results: ResultBatch[Any]) -> list[Array]:
    assert results.expected is not None
    out = np.zeros(results.expected.shape, bool) if results.out is None else results.out
    return [*results.expected.T, objects([*map(";".join, named(results.channels, out))])]


def _quality(replies: Replies, answered: Flags) -> Objects:
    """The doubts about each sample's results, or why it has none."""
    cells = np.full(len(replies), "", object)
    cells[[place for place, _ in replies.missing()]] = "missing"
    for results in replies.results:
        if results.unwatched is not None:
            places = results.places[results.unwatched & (results.places >= 0)]
            cells[places] = np.where(cells[places] == "missing", "missing;unwatched", "unwatched")
    cells[list(replies.errors)] = list(replies.errors.values())
    cells[answered] = ""
    doubts: dict[int, dict[str, Any]] = {}
    for results in replies.results:
        for place, kinds in zip(results.places[results.scored].tolist(), results.quality(), strict=False):
            if kinds and place >= 0:
                doubts.setdefault(place, {}).update(dict.fromkeys(kinds))
    cells[list(doubts)] = [*map(";".join, doubts.values())]
    return cells
