"""What a table needs before a slope engine is fed with it."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from edgets_runtime.core.errors import ConfigError
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.risk.columns import (
    AXES,
    DISPLACEMENT,
    Wanted,
    find_columns,
    measured_channels,
    wanted_in,
)
from edgets_runtime.tasks.risk.runner import Risk
from edgets_runtime.tasks.risk.units import unit_called, unit_of_heading

log = logging.getLogger(__name__)


def prepared(tables: Iterable[Table], runner: Risk) -> Iterator[Table]:
    if runner.engine.builtin:
        tables = (for_builtin(table, runner.wanted) for table in tables)
    if runner.site.references and (tables := list(tables)):
        tables = [_scan_by_scan(tables, runner)]
    for table in tables:
        runner.units |= table.units
        yield table


def for_builtin(table: Table, by_rules: Wanted) -> Table:
    """Rename the channels that `--target` or `--position` pick, since `builtin:slope` goes by names."""
    if table.times is None:
        log.warning("The data has no times, so rows count as a second apart in velocities and times.")
    if by_rules.target or by_rules.position:
        measured_channels(table.channels, by_rules)
        return table
    chosen = measured_channels(table.channels, wanted_in(table.roles))
    found = find_columns(table.channels, Wanted())
    if chosen == (found.displacement if len(found.displacement) == 1 else found.axes):
        return table
    names: tuple[str, ...] = (DISPLACEMENT,) if len(chosen) == 1 else AXES[: len(chosen)]
    if unit := unit_called(table.units.get(chosen[0])) or unit_of_heading(chosen[0]):
        names = tuple(f"{name} ({unit})" for name in names)  # all that a server learns of the unit
    rivals = {*chosen, *found.displacement, *(found.axes if len(chosen) > 1 else ())}
    others = [name for name in table.channels if name not in rivals]
    return replace(
        table,
        channels=(*names, *others),
        values=table.values[:, [table.channels.index(name) for name in (*chosen, *others)]],
        units={
            **table.units,
            **{new: table.units[old] for new, old in zip(names, chosen, strict=True) if old in table.units},
        },
    )


def _scan_by_scan(tables: list[Table], runner: Risk) -> Table:
    """All rows in order of time, with the references first, since a file may list one point after another."""
    first = tables[0]
    if first.times is None or first.streams is None:
        raise ConfigError("References need a column of times, and one that names each row's point.")
    times, streams, values = (
        np.concatenate([getattr(table, part) for table in tables]) for part in ("times", "streams", "values")
    )
    is_reference = {name: bool(runner.site.place(name).reference_in) for name in set(streams)}
    if not any(is_reference.values()):
        raise ConfigError("The data has none of the points that the rule references names.")
    order = np.lexsort((np.array([not is_reference[name] for name in streams]), times))
    labels = [table.labels for table in tables if table.labels is not None]
    text = {name: np.concatenate([table.text[name] for table in tables])[order] for name in first.text}
    return replace(
        first,
        times=times[order],
        streams=streams[order],
        values=values[order],
        labels=np.concatenate(labels)[order] if labels else None,
        text=text,
        continuing=frozenset(),
    )
