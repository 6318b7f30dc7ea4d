"""`edgets fleet score`."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path

from edgets.fleet.assets import Assets, by_file, by_stream, has_column
from edgets.fleet.cluster import Cluster
from edgets.fleet.folder import Folder, Record
from edgets.fleet.running import Job, data_files, run_assets
from edgets.fleet.summary import Summary
from edgets.fleet.worker import score_asset
from edgets_runtime.core.errors import EngineError
from edgets_runtime.core.roles import Roles, merged_roles
from edgets_runtime.core.signals import Sensor
from edgets_runtime.engines.engine import load_engine
from edgets_runtime.engines.onnx_file import read_onnx
from edgets_runtime.monitor import Monitor
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import Spool
from edgets_runtime.tables.reader import iter_table
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)


def score_fleet(
    path: Path, data: Sequence[Path], roles: Roles, rules: Mapping[str, object], out: Path, cluster: Cluster
) -> Summary:
    fleet = Folder(path, "engines")
    fleet.read()
    intact = [asset for asset in fleet.usable() if fleet.intact_output(asset)]
    if intact:  # a mistake in the rules is told once, before it can fail every asset
        Monitor(load_engine(fleet.output(intact[0]), device="cpu"), rules=rules)

    files, folder = data_files(data, out), Folder(out, "scores")
    with folder.writing(), closing(Spool()) as spool:
        assets = _assets(files, roles, fleet, intact, spool)
        used = {record.asset for record in map(fleet.record_for, assets) if record}
        if absent := [asset for asset in intact if asset not in used]:
            log.warning("Assets that have an engine, but no rows in this data: %s.", names.listed(absent))

        def job_of(asset: str) -> Job:
            (record, engine), readings = _engine(fleet, asset), assets[asset]()
            recipe = [readings.digest(), record.sha256, rules, version("edgets")]
            return Job(recipe, (readings, asset, fleet.output(record.asset).name, engine, rules))

        return run_assets(assets, job_of, score_asset, folder, cluster)


def _engine(fleet: Folder, asset: str) -> tuple[Record, bytes]:
    if (record := fleet.record_for(asset)) is None:
        raise EngineError(f"{fleet.path} has no engine for this asset. Check its name, or train it.")
    if record.error:
        raise EngineError(f"It has no engine, since its training failed: {record.error}")
    if (engine := fleet.intact_output(record.asset)) is None:
        raise EngineError(
            f"{fleet.output(record.asset)} is missing or changed. Run `edgets fleet train` again."
        )
    return record, engine


def _assets(
    files: Sequence[Path], roles: Roles, fleet: Folder, intact: Sequence[str], spool: Spool
) -> Assets:
    """By the stream column that is given, or that the engines remember if the data has it. Else by file."""
    channels, each_roles, sensors = {}, [], dict[str, Sensor]()
    for asset in intact:
        with suppress(EngineError):  # the worker tells of it, for this asset alone
            manifest = read_onnx(fleet.output(asset)).manifest
            channels[asset] = manifest.input_names
            sensors |= {
                each.name: each for each in manifest.inputs if each.states or each.name not in sensors
            }
            each_roles.append(manifest.roles)

    def needed(asset: str) -> Sequence[str]:
        return channels.get(record.asset, ()) if (record := fleet.record_for(asset)) else ()

    remembered = merged_roles(each_roles, list(sensors))
    column = remembered.stream_column
    if roles.stream_column or (
        column
        and names.key(column) not in map(names.key, roles.ignore)
        and any(has_column(path, column, roles, remembered) for path in files)
    ):
        chunks = iter_table(files, roles, remembered=remembered, sensors=list(sensors.values()))
        return by_stream(_noted(chunks), spool, needed)
    return by_file(files, roles)


def _noted(chunks: Iterable[Table]) -> Iterator[Table]:
    for chunk in chunks:
        for note in chunk.notes:
            log.warning("%s", note)
        yield chunk
