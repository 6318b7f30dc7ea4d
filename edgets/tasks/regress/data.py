"""From a table to whole batches with their lab values."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from edgets.training.channels import describe_channel
from edgets_runtime.core.categories import Factor, level_of
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.engines.manifest import Channel, Manifest
from edgets_runtime.tables import names
from edgets_runtime.tables.step import SECOND, sampling_step, stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.regress.production_batch import (
    END_MARKER,
    LEAST_ROWS,
    Layout,
    ProductionBatch,
    Record,
    Span,
)

log = logging.getLogger(__name__)

LEAST_BATCHES = 30
_LEAST_PAUSE = 10  # steps


@dataclass(frozen=True)
class Inputs:
    """Some batches: the graph's inputs by name, and the lab values."""

    tensors: dict[str, Tensor]
    target: Tensor

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, indices: Tensor) -> "Inputs":
        return Inputs({name: each[indices] for name, each in self.tensors.items()}, self.target[indices])

    def to(self, device: torch.device) -> "Inputs":
        return Inputs({name: each.to(device) for name, each in self.tensors.items()}, self.target.to(device))

    def spread(self, most: int) -> Tensor:
        return torch.linspace(0, len(self) - 1, min(most, len(self))).round().long()


class History:
    """The batches that have a lab value, oldest first."""

    def __init__(self, table: Table) -> None:
        roles = self._roles = table.roles
        if roles.target is None:
            raise ConfigError("Name the column of lab values with --target.")
        if table.streams is None:
            raise DataError("No column names the batches. Name it with --stream-column.")
        if END_MARKER in map(names.key, (roles.target, *roles.static, *roles.categorical)):
            raise ConfigError(f"{END_MARKER} marks the end of a batch, and can have no other role.")
        self._table, self.step = table, sampling_step(table)
        self._columns = {
            names.key(name): each for name, each in zip(table.channels, table.values.T, strict=True)
        }
        self._target = self._numbers("--target", roles.target)
        self._statics = {name: self._numbers("--static", name) for name in roles.static}

        labelled = {
            name: rows for name, rows in stream_rows(table).items() if np.isfinite(self._target[rows]).any()
        }
        self._rows = np.concatenate([np.arange(0), *labelled.values()])
        self.channels = self._channel_names()
        self._values = np.column_stack([self._columns[names.key(name)] for name in self.channels])
        found = [(self._record(rows), self._lab_value(name, rows)) for name, rows in labelled.items()]
        kept = sorted(((record, value) for record, value in found if record), key=lambda pair: pair[0].start)
        self.records = [record for record, _ in kept]
        self.targets = np.array([value for _, value in kept])
        self._require_batches(len(stream_rows(table)))

    def layout(self, length: int) -> Layout:
        """How batches are resampled: on the shortest steps with which nineteen batches in twenty fit."""
        records, step = self.records, (self.step or SECOND) / SECOND
        durations = np.array([record.duration for record in records])
        means, shares = [], []
        for record in records:
            read = np.isfinite(record.values)
            means.append(
                np.where(read, record.values, 0).sum(axis=0) / np.where(read.any(0), read.sum(0), np.nan)
            )
            shares.append(read.mean(axis=0))
        return Layout(
            stride=max(step, (float(np.quantile(durations, 0.95)) + step) / length),
            duration=_span("duration", np.clip(durations, *np.quantile(durations, [0.01, 0.99]))),
            channels=tuple(map(_span, self.channels, np.transpose(means))),
            sparse=tuple(np.array(self.channels)[np.median(shares, axis=0) < 2 / 3].tolist()),
            statics=tuple(
                _span(name, np.array([record.covariates.get(name, np.nan) for record in records]))
                for name in self._statics
            ),
            factors=tuple(
                Factor.of(name, (record.covariates.get(name, "") for record in records))
                for name in self._roles.categorical
            ),
        )

    def manifest(self, length: int) -> Manifest:
        """Describe the engine's inputs.

        `max_gap` sets the time-out: three times the longest pause of nineteen batches in twenty.
        """
        pauses = [np.diff(record.seconds).max(initial=0) for record in self.records]
        steps = 3 * np.quantile(pauses, 0.95) * SECOND / (self.step or SECOND)
        return Manifest(
            task="regress",
            channels=tuple(map(self._channel, self.channels, self._values[self._rows].T)),
            window=length,
            step_seconds=self.step / SECOND if self.step else None,
            max_gap=max(_LEAST_PAUSE, math.ceil(steps)),
            roles=self._roles,
        )

    def _channel(self, name: str, values: NDArray[np.float64]) -> Channel:
        unit = self._table.units.get(name)
        return describe_channel(name, unit, values[np.isfinite(values)], np.empty(0), _LEAST_PAUSE)

    def _numbers(self, flag: str, name: str) -> NDArray[np.float64]:
        column = self._columns.get(names.key(name))
        if column is None or not np.isfinite(column).any():
            mend = "If it holds names, use --categorical." if flag == "--static" else "Check the export."
            raise DataError(f"{flag} {name!r} holds no numbers. {mend}")
        return column

    def _channel_names(self) -> list[str]:
        taken = {names.key(name) for name in (self._roles.target, *self._statics, END_MARKER) if name}
        channels = []
        for name in self._table.channels:
            if names.key(name) in taken:
                continue
            if np.isfinite(self._columns[names.key(name)][self._rows]).any():
                channels.append(name)
            else:
                log.warning("%s has no readings in a batch with a lab value, and is left out.", name)
        if not channels:
            raise DataError("Besides the target and the covariates, no column has readings over time.")
        if unused := [name for name in self._table.text if name not in self._roles.categorical]:
            log.info("Not used unless named with --categorical: %s.", names.listed(unused))
        return channels

    def _record(self, rows: NDArray[np.intp]) -> Record | None:
        table, batch = self._table, ProductionBatch()
        times = np.arange(len(rows)) * SECOND if table.times is None else table.times[rows].astype(np.int64)
        for time, values in zip(times.tolist(), self._values[rows], strict=True):
            batch.add(time, values, {})
        covariates: dict[str, object] = {}
        for name, column in self._statics.items():
            if len(read := column[rows][np.isfinite(column[rows])]):
                covariates[name] = float(read[-1])
        for name in self._roles.categorical:
            if len(cells := table.text[name][rows][table.text[name][rows] != ""]):
                covariates[name] = level_of(name, cells[-1])
        batch.add(int(times[-1]), None, covariates)
        return batch.record() if len(batch) >= LEAST_ROWS else None

    def _lab_value(self, batch: str, rows: NDArray[np.intp]) -> float:
        values = np.unique(self._target[rows][np.isfinite(self._target[rows])])
        if len(values) > 1:
            raise DataError(
                f"--target is one lab value a batch, but {self._roles.target!r} has {len(values)} in batch "
                f"{batch!r}. Check --stream-column, or give the lab values in a file with a row a batch."
            )
        return float(values[0])

    def _require_batches(self, total: int) -> None:
        if len(self.records) < LEAST_BATCHES:
            raise DataError(
                f"Training needs at least {LEAST_BATCHES} batches with a lab value and {LEAST_ROWS} rows of "
                f"readings; {len(self.records)} of these {total} have both. Check --stream-column and "
                "--target, or export more."
            )
        if not np.ptp(self.targets):
            raise DataError(
                f"{self._roles.target!r} is the same in every batch, so there is nothing to learn."
            )
        if left_out := total - len(self.records):
            log.warning("%d batches have no lab value or too few rows, and are left out.", left_out)


def _span(name: str, values: NDArray[np.float64]) -> Span:
    values = values[np.isfinite(values)]
    if not len(values):
        raise DataError(f"{name!r} has no number in any batch with a lab value. Leave it out with --ignore.")
    return Span(name, float(values.min()), float(values.max()), float(np.median(values)))
