"""Find the assets in the data: one for each file, or one for each name in the stream column."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from edgets.fleet.naming import printable
from edgets.fleet.readings import File, Readings, Rows
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.roles import Roles
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import LABEL, STREAM, TEXT, TIME, VALUES, Block, Spool, join, select
from edgets_runtime.tables.layout.body import open_body
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.sources import bare_name
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tables.table import Table

Assets = Mapping[str, Callable[[], Readings]]
"""By name, what fetches each asset's data. It is fetched when needed, since all of it may not fit."""


def by_file(files: Iterable[Path], roles: Roles) -> Assets:
    paths: dict[str, list[Path]] = {}
    for path in files:
        # A file's name may be bytes that are no text, and so could not be stored.
        paths.setdefault(bare_name(path).encode(errors="backslashreplace").decode(), []).append(path)
    return {asset: partial(_file, asset, own, roles) for asset, own in paths.items()}


def _file(asset: str, paths: Sequence[Path], roles: Roles) -> File:
    if len(paths) > 1:
        raise DataError(
            f"Several files have this name: {names.listed(map(str, paths), 3)}. Join them if they are one "
            "asset, or else rename them."
        )
    if (name := paths[0].name) != printable(name):
        raise DataError(f"The name of {paths[0]} is not printable text. Rename the file.")
    try:
        return File(asset, paths[0], paths[0].read_bytes(), roles)
    except OSError as error:
        raise DataError(f"Cannot read {paths[0]}: {error.strerror}.") from error


def by_stream(
    chunks: Iterable[Table], spool: Spool, needed: Callable[[str], Collection[str]] = lambda asset: ()
) -> Assets:
    """Sort the rows of `chunks` into `spool`. An asset keeps the columns that it fills or has as `needed`."""
    places: dict[str, list[int]] = {}
    like, count = None, 0
    for chunk in chunks:
        like, block = like or chunk, _block(chunk)
        for asset, rows in stream_rows(chunk).items():
            spool.append(select(block, rows))
            places.setdefault(asset, []).append(count)
            count += 1

    def fetch(asset: str) -> Rows:
        assert like is not None
        return Rows(_table(join([spool[place] for place in places[asset]]), like, needed(asset)))

    return {asset: partial(fetch, asset) for asset in sorted(places)}


def _block(table: Table) -> Block:
    columns = {
        VALUES: table.values,
        TIME: table.times,
        STREAM: table.streams,
        LABEL: table.labels,
        **{TEXT + name: cells for name, cells in table.text.items()},
    }
    return {name: column for name, column in columns.items() if column is not None}


def _table(block: Block, like: Table, needed: Collection[str]) -> Table:
    """Other assets' columns are dropped, so that a new sensor on one asset retrains no other."""
    roles = like.roles
    named = {names.key(name) for name in (*needed, roles.target, *roles.static, *roles.categorical) if name}
    kept = np.array([names.key(name) in named for name in like.channels]) | ~np.isnan(block[VALUES]).all(
        axis=0
    )
    channels = tuple(name for name, keep in zip(like.channels, kept, strict=True) if keep)
    text = {name: block[TEXT + name] for name in like.text}
    return Table(
        channels=channels,
        values=np.ascontiguousarray(block[VALUES][:, kept]),
        times=block.get(TIME),
        streams=block.get(STREAM),
        labels=block.get(LABEL),
        text={name: cells for name, cells in text.items() if names.key(name) in named or any(cells)},
        units={name: unit for name, unit in like.units.items() if name in channels},
        codes=like.codes,
        states=like.states,
        roles=roles,
        problems=like.problems,
    )


def has_column(path: Path, column: str, roles: Roles, remembered: Roles) -> bool:
    try:
        with open_body(path, roles, remembered, Notes()) as body:
            return body.position(column) is not None
    except DataError:
        return False  # whatever reads the file will tell of it
