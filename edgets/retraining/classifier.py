"""Train a classifier from a maintenance log, from a box's own labels and history, or from an engine file."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from edgets.pipeline.requests import task_of
from edgets.pipeline.runs import save_run
from edgets.pipeline.selection import train_and_save
from edgets.pipeline.train import report_roles, run_training
from edgets.retraining.box import (
    as_table,
    labelled_detector,
    numeric_channels,
    read_box,
    with_pace_of,
    with_table,
)
from edgets.training.labels import read_labels, rows_by_log
from edgets.training.request import Request, Signals
from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.labels import UNKNOWN
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.engines.plan_file import read_engine
from edgets_runtime.offline.evaluation.fault_log import Entry, read_beside_log
from edgets_runtime.offline.evaluation.machines import Machines
from edgets_runtime.offline.feeding import check_fit, read_for
from edgets_runtime.store.history.reader import EARLIEST
from edgets_runtime.tables.reader import read_table
from edgets_runtime.tables.table import Data, Table

log = logging.getLogger(__name__)


def is_for_classifier(request: Request, labels: object) -> bool:
    """Whether the request needs `train_classifier`, as it has more than a table with a label column."""
    from_engine = request.from_run is not None and request.from_run.is_file()
    if task_of(request) == "classify":
        return bool(labels or request.state_dir or from_engine)
    if request.state_dir or from_engine:
        raise ConfigError(
            "--state-dir, and --from with an engine file, go with --model proto. "
            "`edgets retrain` trains a detector again from a state directory."
        )
    return False


def train_classifier(
    request: Request, data: Table | Data | None, roles: Roles, labels: Path | None, labels_for: str | None
) -> Path:
    """Return the folder of the run."""
    if request.from_run and request.from_run.is_file():
        engine = load_engine(read_engine(request.from_run)[0].path, device="cpu")
        request = replace(request, from_run=None)
    elif request.state_dir:
        engine = labelled_detector(request.state_dir)
    else:
        assert data is not None
        read = _read(data, roles, None, beside_log=True)
        return train_and_save(request, _labelled(read, [], labels, labels_for, roles, data))

    with closing(engine):
        if any((request.compute, request.angle, request.counter, request.sampling)):
            raise ConfigError(
                f"The channels are those of {engine.name}. "
                "Leave out --compute, --angle, --counter and --sampling."
            )
        table = None if data is None else _read(data, roles, engine, beside_log=bool(labels))
        entries: list[Entry] = []
        if request.state_dir:
            table, entries = _from_box(request.state_dir, engine, table)
    assert table is not None
    if labels or request.state_dir:
        table = _labelled(table, entries, labels, labels_for, roles, data)
    return _train_like(engine, request, table)


def _read(data: Table | Data, roles: Roles, engine: Engine | None, *, beside_log: bool) -> Table:
    if not isinstance(data, Table):
        read = partial(read_for, engine, data) if engine else partial(read_table, data)
        data = read_beside_log(read, roles) if beside_log else read(roles)
    elif engine:
        check_fit(data, engine.name, engine.manifest.names, engine.manifest.step_seconds)
    if beside_log and roles.label_column:
        raise ConfigError("Give the labels with --labels or with --label-column, not both.")
    report_roles(data)
    return data


def _from_box(directory: Path, engine: Engine, more: Table | None) -> tuple[Table, list[Entry]]:
    """The rows that the detector judged, and an entry for each of its alarms, labelled or not."""
    manifest, streams = engine.manifest, read_box(directory, engine, EARLIEST).streams
    entries = [_entry(event) for each in streams for event in each.events]
    rows = {}
    for each in with_table(streams, more, manifest) if more else streams:
        kept = (each.scored | ~each.on_box) & ~each.labelled
        rows[each.name] = each.times[kept], each.values[kept], each.modes[kept]
    return replace(as_table(rows, manifest), roles=manifest.roles), entries


def _entry(event: Event) -> Entry:
    action, end = last_label(event.actions), event.end.timestamp() if event.end else np.inf
    return Entry(event.stream, event.start.timestamp(), end, action.details["label"] if action else UNKNOWN)


def _labelled(
    table: Table,
    entries: Sequence[Entry],
    labels: Path | None,
    labels_for: str | None,
    roles: Roles,
    data: object,
) -> Table:
    if labels:
        entries = [*entries, *read_labels(labels, roles, table.roles, Machines.of(table, data, labels_for))]
    named, kept = rows_by_log(table, entries)
    if not named[kept].any():
        raise DataError(
            "No labelled fault falls within the readings. Label some alarms by name, check the log's dates, "
            "or give the readings of that time with --data."
        )
    parts = {name: getattr(table, name) for name in ("values", "times", "streams")}
    chosen = {name: part[kept] for name, part in parts.items() if part is not None}
    text = {name: column[kept] for name, column in table.text.items()}
    return replace(table, labels=named[kept], text=text, **chosen)


def _train_like(engine: Engine, request: Request, table: Table) -> Path:
    """On that engine's channels, cleaned and derived as it has them. A graph has no weights to take back."""
    manifest, channels = engine.manifest, numeric_channels(engine.manifest)
    log.info("The channels are those of %s.", engine.name)
    table = replace(
        table,
        channels=channels,
        values=table.values[:, [*map(table.channels.index, channels)]],
        text={},
        roles=msgspec.structs.replace(table.roles, categorical=()),
    )
    run = run_training(replace(request, signals=Signals.of(manifest)), table)
    new = run.record.manifest
    if manifest.step_seconds and not 2 / 3 < new.step / manifest.step < 1.5:
        raise DataError(
            f"The data has a row every {new.step / 1e6:g} s, and {engine.name} one every "
            f"{manifest.step / 1e6:g} s. Leave out --from."
        )
    new = msgspec.structs.replace(new, channels=with_pace_of(manifest, new))
    save_run(replace(run, record=msgspec.structs.replace(run.record, manifest=new)), request.out)
    return request.out
