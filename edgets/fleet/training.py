"""`edgets fleet train`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import msgspec

from edgets.fleet.assets import by_file, by_stream
from edgets.fleet.cluster import Cluster
from edgets.fleet.deployment import REPOSITORY, own_lines, write_repository, write_site
from edgets.fleet.folder import Folder
from edgets.fleet.groups import NO_GROUPS, Groups, members_of
from edgets.fleet.naming import matches
from edgets.fleet.readings import Readings, Sisters
from edgets.fleet.running import Job, data_files, run_assets
from edgets.fleet.summary import Summary
from edgets.fleet.worker import train_asset
from edgets.models import AUTO, find_model
from edgets.pipeline.requests import unattended
from edgets.pipeline.selection import share_settings
from edgets.pipeline.train import report_roles
from edgets.tasks import find_task
from edgets.training.asset import with_asset
from edgets.training.labels import entries_for, read_labels
from edgets.training.request import Request
from edgets.training.settings import override
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.roles import Roles, parse_roles
from edgets_runtime.offline.evaluation.machines import Machines
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import Spool
from edgets_runtime.tables.reader import iter_table
from edgets_runtime.tables.table import Table

_LATER_OPTIONS = (
    *("condition", "running", "labels", "part", "watch"),
    *("compute", "angle", "counter", "calendar", "sampling"),
)


def train_fleet(
    data: Sequence[Path],
    roles: Roles,
    options: Mapping[str, Any],
    out: Path,
    cluster: Cluster,
    triton: bool = False,
    groups: Groups = NO_GROUPS,
) -> Summary:
    """Train an engine for each of the `groups`, and for each other asset.

    `options` are those of `edgets.train` that shape a model.
    """
    shaping = {name: value for name, value in options.items() if name != "asset"}
    options, reading = with_asset(options.get("asset"), shaping, msgspec.to_builtins(roles))
    roles = parse_roles(reading)
    # An option that was not given stays out, so that a fleet from before the option is not trained again.
    options = {name: value for name, value in options.items() if value or name not in _LATER_OPTIONS}
    log = options.pop("labels", None)
    _check(unattended(options | {"sisters": bool(groups)}, out))
    files, folder = data_files(data, out), Folder(out, "engines")
    with folder.writing(), closing(Spool()) as spool:
        own_lines(folder)  # to refuse now, not after hours of training
        assets = by_stream(_reported(files, roles), spool) if roles.stream_column else by_file(files, roles)
        entries = read_labels(Path(log), roles, roles, Machines(list(assets))) if log else ()
        unattended(options | {"labels": entries}, out)  # which refuses labels for a task that takes none

        engines = members_of(groups, assets)
        _refuse_to_break_up(folder, engines, groups)

        def job_of(name: str) -> Job:
            readings: Readings | Sisters
            if name in groups:
                readings, own = (
                    Sisters({each: assets[each]() for each in engines[name]}),
                    options | {"sisters": True},
                )
                labels = tuple(
                    dict.fromkeys(each for asset in engines[name] for each in entries_for(asset, entries))
                )
            else:
                readings, own = assets[name](), options
                labels = tuple(entry._replace(stream=None) for entry in entries_for(name, entries))
            own = {**own, "labels": labels} if labels else own
            # Training has no use for an entry's part, and a fleet from before that field stays trained.
            recipe = {**own, "labels": [entry[:4] for entry in labels]} if labels else own
            return Job([readings.digest(), recipe], (readings, own))

        summary = run_assets(engines, job_of, train_asset, folder, cluster, groups)
        write_site(folder)
        if triton or (out / REPOSITORY).is_dir():  # one from an earlier run must not fall behind
            write_repository(folder)
    return summary


def _refuse_to_break_up(folder: Folder, engines: Mapping[str, Sequence[str]], groups: Groups) -> None:
    """A `--group` that was forgotten must not leave its other members unwatched, or any watched twice."""
    assets = [asset for members in engines.values() for asset in members]
    for name, record in folder.records.items():
        if name not in groups and (taken := [each for each in assets if matches(each, record.group)]):
            raise ConfigError(
                f"An earlier run put {names.listed(taken, 3)} in the group {name}. Repeat --group "
                f'"{name}={",".join(record.group)}", or end it by deleting {folder.record_path(name)}.'
            )


def _check(request: Request) -> None:
    """A mistake in the options is told once, before it can fail every asset."""
    if request.model == AUTO:
        task = request.task or "detect"
        settings: Mapping[str, Mapping[str, object]] = share_settings(request, task)
    else:
        task = request.task or find_model(request.model).tasks[0]
        settings = {request.model: request.settings}
    if task == "regress":
        raise ConfigError(
            f"{request.model} learns from many batches, each a stream, but a fleet has a model for each "
            "stream. Use `edgets train`."
        )
    for name, changes in settings.items():
        override([find_task(task).settings, find_model(name).configure(task, request.preset)], changes)


def _reported(files: Sequence[Path], roles: Roles) -> Iterator[Table]:
    for number, chunk in enumerate(iter_table(files, roles)):
        if number == 0:
            report_roles(chunk)
        yield chunk
