"""Work out which entries of a maintenance log are about the machines in the data."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.tables import names
from edgets_runtime.tables.sources import bare_name
from edgets_runtime.tables.table import Table

# Headers that may name the machine, or may number the entries. The cells decide.
_PERHAPS = re.compile(r"(record|turbine|unit|plant|line|well|pump|truck|vehicle|tag)(id|name|no|number)?")


class Machines(NamedTuple):
    """What is known of the machines that the data is from.

    Attributes:
        streams: The data's streams. Empty if it has no column of them, and so is of one machine.
        files: The names of its files, which often say which machine that is.
        named: What the user says that the log calls it (`--labels-for`).
    """

    streams: Sequence[str] = ()
    files: Sequence[str] = ()
    named: str | None = None

    @classmethod
    def of(cls, table: Table, data: object, named: str | None) -> "Machines":
        """Name the machines of a table. `data` is what the table was read from."""
        paths = data if isinstance(data, list | tuple) else [data]
        files = [bare_name(Path(each)) for each in paths if isinstance(each, str | Path)]
        return cls([] if table.streams is None else sorted(set(table.streams.tolist())), files, named)

    def find_column(self, columns: Mapping[str, Sequence[str]]) -> str | None:
        """The log's column that names machines: by its cells if they tell, or else by its header."""
        known = {*map(names.key, [self.named] if self.named else self.streams)}
        shapes = {*map(_shape, [*self.streams, *self.files])}

        def evidence(header: str) -> tuple[int, bool, bool, bool]:
            cells = set(filter(None, columns[header]))
            said, perhaps = names.says(header, names.STREAM), names.says(header, _PERHAPS)
            repeats = len(cells) < sum(map(bool, columns[header]))
            # A bare number may be a priority or a shift, so it needs a header that bears it out.
            telling = [each for each in cells if said or perhaps or self.named or names.words(each)]
            matches = sum(names.key(each) in known or self._is_in_files(each) for each in telling)
            sisters = any(names.words(each) and _shape(each) in shapes for each in cells)
            return matches, said and bool(cells), sisters, perhaps and repeats and len(cells) > 1

        best = max(columns, key=evidence, default=None)
        return best if best is not None and any(evidence(best)) else None

    def choose(self, logged: Sequence[str], where: str) -> str | None:
        """Which of the `logged` machines the data is of. None if it has streams, which go by their names."""
        if self.named and len(self.streams) > 1:
            raise ConfigError(
                "--labels-for is for the data of one machine. Name the streams as the log does."
            )
        if self.streams and not self.named:
            return None
        if self.named:
            found = [each for each in logged if names.key(each) == names.key(self.named)]
        else:
            found = [each for each in logged if self._is_in_files(each)]
            if not found and len(logged) == 1 and _shape(logged[0]) not in map(_shape, self.files):
                found = list(logged)
        if len(found) == 1:
            return found[0]
        problem = f"none is {self.named!r}" if self.named else "the data does not say which of them it is of"
        raise DataError(
            f"The labels in {where} are for {names.listed(logged)}, and {problem}. "
            "Name the data's machine with --labels-for, or give the data's --stream-column."
        )

    def _is_in_files(self, name: str) -> bool:
        """Whether a data file is named after this machine.

        "T01" and "wind_T01" are each the machine of a file of either name, but "T1" is not.
        """
        own, files = _spaced(name), [] if self.streams or self.named else [*map(_spaced, self.files)]
        return any(own in file or (file in own and re.search(r"\d", file)) for file in files)


def _spaced(name: str) -> str:
    return f" {' '.join(names.words(name, digits=True))} "


def _shape(name: str) -> str:
    """What sister machines' names have in common."""
    return re.sub(r"\d+", "#", _spaced(name))
