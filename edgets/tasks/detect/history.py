"""Sort a table's rows for a detector: which show the machine running well, and which readings are real."""

import dataclasses
import logging
from collections.abc import Sequence

import msgspec
import numpy as np

from edgets.tasks.detect.parts import named_parts
from edgets.tasks.detect.running import (
    Telltales,
    running_rows,
    split_rules,
    standby_parts,
    steps_to_warm,
    telltales_of,
)
from edgets.training.channels import counts_up, dead_stretches, longest_rest
from edgets.training.labels import logged_rows
from edgets.training.modes import with_modes
from edgets.training.request import Request
from edgets.training.series import Series, describe_table, to_series
from edgets_runtime.alarms.rules import in_steps
from edgets_runtime.core.arrays import Flags, Floats
from edgets_runtime.core.categories import Factor
from edgets_runtime.core.channels import ChannelIndex, matching
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.labels import NORMAL_LABELS, is_fault
from edgets_runtime.core.running import RunningRules
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables import names
from edgets_runtime.tables.standstill import suggest_running
from edgets_runtime.tables.step import SECOND, sampling_step, stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.detect.availability import enough
from edgets_runtime.tasks.detect.details import Part

log = logging.getLogger(__name__)

LEAST_ROWS = 200
_COUNTER_ROWS, _COUNTER_SECONDS = 1000, 7 * 86_400  # either shows that a channel only counts up
_STANDING_BY = 0.2  # the share of the rows, from which a sensor's recurring rests are its part's and no fault
_SETTLE_SECONDS, _SETTLE_STEPS = 300, (2, 20)


@dataclasses.dataclass(frozen=True)
class History:
    """A table, sorted for a detector. The attributes that are not listed are as in `Details`.

    Attributes:
        table: With a channel of codes for each mode, and NaN for a sensor while it was dead or stood by.
        normal: [rows], those to learn from.
        faults: [rows], those in which the machine ran with a labelled fault.
        parts: Those that the user named.
    """

    table: Table
    manifest: Manifest
    normal: Flags
    faults: Flags
    conditions: list[int]
    unwatched: list[int]
    parts: tuple[Part, ...]
    running: tuple[str, ...]
    telltales: Telltales
    factors: tuple[Factor, ...]
    settle: int
    longest_rests: tuple[int | None, ...]

    def series(self, rows: Flags, validation: float) -> Series:
        """These rows on the grid, with NaN for a channel that is out. Those with too few left are dropped."""
        return to_series(
            self.table,
            self.manifest,
            ~rows,
            validation,
            lambda grid: None if grid.lost is None else enough(grid.lost, self.conditions),
        )


def sort_history(
    table: Table,
    request: Request,
    max_gap: int,
    settle: float | None,
    lead_days: float | None,
    keep_counters: bool,
) -> History:
    """Find the rows and channels that a detector may learn from. `settle` is in seconds."""
    step = sampling_step(table) or SECOND
    if not request.running and (suggestion := suggest_running(table)):
        log.warning("%s", suggestion)
    table, factors, modes = with_modes(table)
    machine, standby = split_rules(request.running, table.channels)
    warming = [steps_to_warm(table, RunningRules(own, table.channels, factors)) for own in standby.values()]
    usual = int(np.clip(_SETTLE_SECONDS * SECOND // step, *_SETTLE_STEPS))
    settle_steps = in_steps(settle, step, max([usual, *warming]))
    rules = RunningRules(machine, table.channels, factors)
    running = running_rows(table, rules, settle_steps)
    if not running.all():
        log.info(
            "Leaving out %d rows at a standstill, or in the %d steps after a start (--set settle).",
            *((~running).sum(), settle_steps),
        )
    faults = _labelled(table)
    normal = running & ~faults
    if request.labels:
        logged, lead = logged_rows(table, request.labels, lead_days)
        faults, normal = faults | logged, normal & ~(logged | lead)
        if not normal.any():
            raise DataError(
                "--labels and the lead before them cover every row. Shorten it with --set lead_days=0."
            )

    numeric = len(table.channels) - len(modes)
    values, parts = table.values.copy(), named_parts(request.part, table.channels[:numeric])
    for name, own in standby.items():
        on = running_rows(table, RunningRules(own, table.channels, factors), settle_steps)
        parts[name] = parts.get(name) or standby_parts(table, name, own, normal & on, normal & ~on)
        values[np.ix_(normal & ~on, np.isin(table.channels, parts[name]))] = np.nan
    # A file may mix its streams' rows, which would hide how long any one's sensor stood still.
    in_turn = (
        normal
        if table.streams is None
        else np.concatenate([each[normal[each]] for each in stream_rows(table).values()])
    )
    values[in_turn, :numeric] = _real_readings(values[in_turn, :numeric], table.channels)
    asked_for = {*rules.channels, *map(ChannelIndex(table.channels).find_typed, request.condition)}
    counters = (
        [] if keep_counters else find_counters(table, [n for n in range(numeric) if n not in asked_for])
    )
    for number in counters:
        log.warning(
            "%s only counts up, so it would soon leave its range and hold an alarm for ever. It is left out. "
            "To watch its rate, name it with --counter.",
            table.channels[number],
        )
    kept = [number for number in range(numeric) if number not in counters]
    learned = dataclasses.replace(
        table,
        channels=tuple(table.channels[number] for number in kept),
        values=np.where(normal[:, None], values[:, kept], np.nan),
    )
    manifest = describe_table(learned, "detect", max_gap)
    manifest = msgspec.structs.replace(manifest, channels=(*manifest.channels, *modes))
    for own in standby.values():
        RunningRules(own, manifest.names, factors)  # its channels must have had enough readings
    conditions = _conditions([*request.condition, *(mode.name for mode in modes)], manifest.names)
    rests = (
        longest_rest(channel, values[in_turn, table.channels.index(channel.name)])
        for channel in manifest.channels
    )
    return History(
        table=dataclasses.replace(table, values=values),
        manifest=manifest,
        normal=normal,
        faults=faults & running,
        conditions=conditions,
        unwatched=_unwatched(request.watch, manifest.names, conditions),
        parts=tuple(
            Part(
                name=name,
                channels=tuple(
                    at for at, each in enumerate(manifest.names) if each in members and at not in conditions
                ),
                named=True,
                running=tuple(standby.get(name, ())),
            )
            for name, members in parts.items()
        ),
        running=machine,
        telltales=telltales_of(
            table, manifest.names, RunningRules(machine, manifest.names, factors), normal, settle_steps
        ),
        factors=factors,
        settle=settle_steps,
        longest_rests=tuple(rests),
    )


def _labelled(table: Table) -> Flags:
    if table.labels is None:
        return np.zeros(len(table), bool)
    faults = is_fault(table.labels)
    if faults.all():
        raise DataError(
            f"A detector learns from normal rows, and {table.roles.label_column} marks every row as a "
            f"fault. Normal labels are {', '.join(map(repr, NORMAL_LABELS))}. To train on all rows, "
            "leave the column out with --ignore."
        )
    if faults.any():
        log.info("Leaving out %d rows that %s marks as faults.", faults.sum(), table.roles.label_column)
    return faults


def find_counters(table: Table, candidates: list[int]) -> list[int]:
    """Those that count up in each stream that has them. None if all do, as the gauges on a slope may."""
    step = sampling_step(table)
    if step is None or (len(table) < _COUNTER_ROWS and len(table) * step < _COUNTER_SECONDS * SECOND):
        return []  # a machine that warms up may only rise too
    streams, counters = stream_rows(table).values(), []
    for number in candidates:
        read = (own[np.isfinite(own)] for own in (table.values[rows, number] for rows in streams))
        if (rising := [counts_up(each) for each in read if len(each)]) and all(rising):
            counters.append(number)
    return [] if counters == candidates else counters


def _real_readings(values: Floats, channels: Sequence[str]) -> Floats:
    """With NaN while a sensor was stuck, and throughout for one that was lost for too long to be learned."""
    for name, column in zip(channels, values.T, strict=False):
        read = np.flatnonzero(np.isfinite(column))
        dead = dead_stretches(column[read])
        if dead.any() and dead.mean() >= _STANDING_BY and np.count_nonzero(np.diff(dead)) > 2:
            dead[:] = False
        if dead.any():
            log.warning("%s was stuck for %d rows. It is taken as missing there.", name, dead.sum())
            column[read[dead]] = np.nan
        if len(read := read[~dead]) and np.ptp(read) < min(LEAST_ROWS, len(column) / 2):
            log.warning("%s was read only during %d rows, too few to learn from.", name, np.ptp(read) + 1)
            column[:] = np.nan
    return values


def _conditions(wanted: Sequence[str], channels: Sequence[str]) -> list[int]:
    found = {name: ChannelIndex(channels).find_typed(name) for name in wanted}
    if unknown := [name for name, channel in found.items() if channel is None]:
        raise ConfigError(
            f"--condition {unknown[0]!r} is not a channel with readings. The channels are "
            f"{names.listed(channels, 60)}. For a column of names, use --categorical."
        )
    conditions = sorted({channel for channel in found.values() if channel is not None})
    if len(conditions) == len(channels):
        raise ConfigError("Every channel is a --condition, which leaves none to watch.")
    return conditions


def _unwatched(patterns: Sequence[str], channels: Sequence[str], conditions: list[int]) -> list[int]:
    others = [name for at, name in enumerate(channels) if at not in conditions]
    watched = {name for pattern in patterns for name in matching(pattern, others, "--watch")}
    return [channels.index(name) for name in others if patterns and name not in watched]
