"""The data of an asset or a group of them, in the forms in which it travels to a worker."""

import hashlib
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from edgets_runtime.core.errors import DataError
from edgets_runtime.core.roles import Roles
from edgets_runtime.core.signals import Sensor
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import filled
from edgets_runtime.tables.reader import read_table
from edgets_runtime.tables.table import Table


@dataclass(frozen=True)
class File:
    """A whole file. The worker parses it, so parsing is shared out, and a bad file fails alone."""

    asset: str
    path: Path
    content: bytes
    roles: Roles

    def digest(self) -> str:
        return hashlib.sha256(msgspec.json.encode(self.roles) + self.content).hexdigest()

    def table(self, remembered: Roles | None = None, sensors: Sequence[Sensor] | None = None) -> Table:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.path.name)
            copy.write_bytes(self.content)
            try:
                table = read_table(copy, self.roles, remembered=remembered, sensors=sensors)
            except DataError as error:
                raise DataError(str(error).replace(str(copy), str(self.path))) from error
        notes = [note.replace(str(copy), str(self.path)) for note in table.notes]

        column, streams = table.roles.stream_column, set(() if table.streams is None else table.streams)
        if len(streams) > 1:
            raise DataError(
                f"{self.path} holds {len(streams)} streams, by its column {column!r}. For a model each, use "
                f"--stream-column {column!r}. If they are all one asset, use --ignore {column!r}."
            )
        if streams - {self.asset}:
            notes.append(
                f"It is named after its file, but its column {column!r} says {streams.pop()!r}. "
                f"To go by that, use --stream-column {column!r}."
            )
        roles = msgspec.structs.replace(table.roles, stream_column=None)
        return replace(table, streams=None, roles=roles, notes=tuple(notes))


@dataclass(frozen=True)
class Rows:
    """An asset's rows out of a table that has many assets."""

    rows: Table

    def digest(self) -> str:
        table = self.rows
        words = [None if each is None else each.tolist() for each in (table.labels, *table.text.values())]
        described = [table.channels, table.units, table.roles.without_layout(), list(table.text), words]
        digest = hashlib.sha256(msgspec.json.encode(described))
        digest.update(table.values.tobytes())
        digest.update(b"" if table.times is None else table.times.tobytes())
        return digest.hexdigest()

    def table(self, remembered: Roles | None = None, sensors: Sequence[Sensor] | None = None) -> Table:
        """The arguments were applied when the whole table was read."""
        table = self.rows
        # Ray hands over arrays that cannot be written to, which PyTorch warns of.
        times = None if table.times is None else table.times.copy()
        return replace(table, values=table.values.copy(), times=times)


Readings = File | Rows


@dataclass(frozen=True)
class Sisters:
    """The data of a group's `members`, by their names."""

    members: Mapping[str, Readings]

    def digest(self) -> str:
        digests = {name: readings.digest() for name, readings in self.members.items()}
        return hashlib.sha256(msgspec.json.encode(digests, order="sorted")).hexdigest()

    def table(self) -> Table:
        """With a stream for each member. They must have the same columns, in any order."""
        tables = {name: self.members[name].table() for name in sorted(self.members)}
        (first, like), all_tables = next(iter(tables.items())), list(tables.values())
        for name, table in tables.items():
            if differing := _columns(table) ^ _columns(like):
                raise DataError(
                    f"Sisters have the same columns and units, but only one of {first} and {name} has "
                    f"{names.listed(sorted(differing))}. Leave that out with --ignore, or change the --group."
                )
        times = [each.times for each in all_tables if each.times is not None]
        labels = [filled("", len(each)) if each.labels is None else each.labels for each in all_tables]
        return replace(
            like,
            values=np.concatenate(
                [each.values[:, list(map(each.channels.index, like.channels))] for each in all_tables]
            ),
            times=np.concatenate(times) if times else None,
            streams=np.concatenate([filled(name, len(table)) for name, table in tables.items()]),
            labels=np.concatenate(labels) if any(each.labels is not None for each in all_tables) else None,
            text={
                name: np.concatenate([each.text[name] for each in all_tables])
                for name in like.roles.categorical
            },
            codes={
                name: tuple(dict.fromkeys(code for each in all_tables for code in each.codes.get(name, ())))
                for name in like.channels
            },
            states=frozenset().union(*(each.states for each in all_tables)),
            notes=tuple(f"{name}: {note}" for name, table in tables.items() for note in table.notes),
            problems=tuple(f"{name}: {each}" for name, table in tables.items() for each in table.problems),
        )


def _columns(table: Table) -> set[str]:
    channels = {f"{name} in {table.units[name]}" if name in table.units else name for name in table.channels}
    return channels if table.times is None else channels | {"times"}
