"""What a forecaster may know of the future: the calendar, and columns that are planned ahead."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from edgets.tasks.model import Shape
from edgets.training.job import SeriesJob
from edgets.training.windows import Windows
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.tables import names
from edgets_runtime.tables.step import SECOND, row_times, sampling_step, stream_rows
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ForecastJob(SeriesJob):
    """What a forecaster is trained from.

    `calendar` has each row's phases, [rows, 3], or no columns if the engine takes no calendar.
    """

    calendar: Tensor

    def examples(self, shape: Shape, *, raw: bool = False) -> tuple[Windows, Windows]:
        """For training and for validation. `split_examples` takes a batch of them apart."""
        length = shape.window + shape.horizon
        rows = torch.cat([torch.from_numpy(self.series.values) if raw else self.scaled, self.calendar], dim=1)
        training, validation = (
            Windows(rows, part.starts + length - 1, length) for part in self.windows(length, shape.horizon)
        )
        return training, validation


def split_examples(batch: Tensor, shape: Shape) -> tuple[dict[str, Tensor], Tensor]:
    """The engine's inputs by name, and the rows that it should forecast from them."""
    past, future = batch[..., : shape.channels].split([shape.window, shape.horizon], dim=1)
    calendar = batch[:, shape.window - 1, shape.channels :]
    return {"window": past} | ({"calendar": calendar} if calendar.shape[1] else {}), future


def with_plans(table: Table, known: str, horizon: int) -> Table:
    """Give each of the `known` columns a channel `NAME_ahead`, with its value `horizon` steps later.

    Where the table has that channel already, its values are kept: they are the plans as they really were.
    """
    step = sampling_step(table)
    times, reach = row_times(table, step), (horizon + 0.5) * (step or SECOND)
    columns, units = dict(zip(table.channels, table.values.T, strict=True)), dict(table.units)
    for name in _channels_named(table, known):
        later, ahead = np.full(len(table), np.nan), f"{name}_ahead"
        for rows in stream_rows(table).values():
            read = rows[~np.isnan(columns[name][rows])]
            later[rows] = np.append(np.nan, columns[name][read])[
                np.searchsorted(times[read], times[rows] + reach)
            ]
        given = columns.get(ahead, later)
        columns[ahead] = np.where(np.isnan(given), later, given)
        if name in units:
            units.setdefault(ahead, units[name])
        log.info("In service, send %s: the value that %s should have %d steps later.", ahead, name, horizon)
    return replace(table, channels=tuple(columns), values=np.column_stack([*columns.values()]), units=units)


def _channels_named(table: Table, known: str) -> list[str]:
    """The channels that `known` names: one, or several with commas between them."""
    by_key = {names.key(name): name for name in table.channels}
    wanted = [known] if names.key(known) in by_key else known.split(",")
    for name in wanted:
        if names.key(name) not in by_key:
            raise ConfigError(
                f"known={name!r} is no column of numbers. Name any of: {names.listed(table.channels)}."
            )
        if names.key(name) == names.key(table.roles.target or ""):
            raise ConfigError(f"{name} is the --target, so it cannot be known ahead.")
    return [by_key[names.key(name)] for name in wanted]
