"""The steps that `fleet train` and `fleet score` share: skip what is done, do the rest, and keep each."""

import hashlib
import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import msgspec

from edgets.fleet.cluster import Cluster, Lost
from edgets.fleet.folder import Folder, Record
from edgets.fleet.groups import NO_GROUPS, Groups
from edgets.fleet.naming import matches, name_fault, printable
from edgets.fleet.summary import Summary
from edgets.fleet.worker import Made, Work, attempt
from edgets_runtime.core.errors import ConfigError, EdgetsError
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.sources import list_files

log = logging.getLogger(__name__)

_UNFINISHED = "The run ended before this asset was done. Repeat that run."


class Job(NamedTuple):
    """`recipe` is all that the output depends on, and `arguments` are for the worker."""

    recipe: object
    arguments: tuple[object, ...]

    def fingerprint(self) -> str:
        return hashlib.sha256(msgspec.json.encode(self.recipe, order="sorted")).hexdigest()


def data_files(data: Sequence[Path], out: Path) -> list[Path]:
    for path in data:
        if out.resolve().is_relative_to(path.resolve()):
            raise ConfigError(
                f"{out} is within {path}, so a rerun would read it as data. Name another --out."
            )
        if path.resolve().is_relative_to(out.resolve()):
            raise ConfigError(f"{path} is within {out}, where it could be overwritten. Name another --out.")
    notes = Notes()
    files = list_files(data, notes)
    for note in notes.take():
        log.warning("%s", note)
    return files


def run_assets(
    assets: Collection[str],
    job_of: Callable[[str], Job],
    work: Work,
    folder: Folder,
    cluster: Cluster,
    groups: Groups = NO_GROUPS,
) -> Summary:
    """Do what is left of each asset's job.

    Some of the `assets` may be `groups` of sisters. Their members' own engines are retired.
    """
    summary = Summary(folder, assets)
    errors = {asset: _what_is_left(asset, job_of, folder) for asset in assets}
    waiting = [asset for asset, error in errors.items() if error == _UNFINISHED]
    log.info("Assets: %d, of which %d are to do.", len(assets), len(waiting))
    if waiting:
        cluster.start()  # first, so that a wrong address changes nothing

    fingerprints = {}

    def calls() -> Iterator[tuple[str, tuple[object, ...]]]:
        for asset in waiting:
            try:
                job = job_of(asset)  # again: nothing was held, and a file may have changed since
            except EdgetsError as error:
                folder.set_error(asset, printable(str(error)))
                continue
            fingerprints[asset] = job.fingerprint()
            yield asset, (work, version("edgets"), *job.arguments)

    try:
        # Outputs that are out of date are marked before any work, so that not even a kill leaves one in use.
        for asset, error in errors.items():
            folder.set_error(asset, error)
            folder.set_group(asset, groups.get(asset, ()))
        patterns = [each for group in groups.values() for each in group]
        for asset, record in list(folder.records.items()):
            if asset not in errors and not record.group and matches(asset, patterns):
                log.warning("The engine of %s is retired, since its group now watches it.", asset)
                folder.retire(asset)
        for asset in folder.usable():
            if asset not in errors and folder.intact_output(asset) is None:
                folder.set_error(asset, f"{folder.output(asset)} is missing or changed. Give its data again.")
        summary.write()
        for number, (asset, answer) in enumerate(cluster.map(attempt, calls()) if waiting else (), 1):
            if isinstance(answer, Made):
                record = Record(
                    asset=asset,
                    fingerprint=fingerprints[asset],
                    facts=answer.facts,
                    notes=tuple(map(printable, answer.notes)),
                    group=groups.get(asset, ()),
                )
                folder.keep(record, answer.output)
                summary.made.add(asset)
            else:
                folder.set_error(asset, printable(answer.reason if isinstance(answer, Lost) else answer))
            log.info("[%d/%d] %s: %s", number, len(waiting), asset, summary.status(asset))
    finally:
        summary.write()
    return summary


def _what_is_left(asset: str, job_of: Callable[[str], Job], folder: Folder) -> str | None:
    """None if the asset is done. Otherwise its error until a worker has done it, if any can."""
    if fault := name_fault(asset):
        return fault
    try:
        fingerprint = job_of(asset).fingerprint()
    except EdgetsError as error:
        return printable(str(error))
    record = folder.records.get(asset)
    done = record and record.fingerprint == fingerprint and folder.intact_output(asset) is not None
    return None if done else _UNFINISHED
