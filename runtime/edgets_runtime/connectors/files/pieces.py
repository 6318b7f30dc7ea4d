"""Read the new lines of a growing file with the ordinary table reader."""

import codecs
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgets_runtime.core.errors import DataError
from edgets_runtime.core.roles import Roles
from edgets_runtime.core.signals import Sensor
from edgets_runtime.offline.feeding import Feeder
from edgets_runtime.tables.reader import read_table
from edgets_runtime.tables.table import Table

_HEAD_ROWS = 60
_HEAD_BYTES = 2**18

Samples = list[dict[str, Any]]


class UnfollowableError(Exception):
    """No piece of this file can be read rightly. Unlike after a `DataError`, no bad line is searched for."""


def line_end(start: bytes) -> bytes:
    """The bytes that end a line, in a file that starts like this."""
    for mark, encoding in ((codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be")):
        if start.startswith(mark):
            return "\n".encode(encoding)
    return b"\r" if b"\r" in start[:-1] and b"\n" not in start else b"\n"


def whole_lines(content: bytes, end: bytes) -> bytes:
    return content[: content.rfind(end) + len(end)] if end in content else b""


def head_of(path: Path, offset: int, end: bytes, count: int | None = None) -> bytes:
    """The first `count` of the lines that were read already."""
    with path.open("rb") as file:
        lines = whole_lines(file.read(min(offset, _HEAD_BYTES)), end).split(end)[:-1]
    return b"".join(line + end for line in lines[:count])


@dataclass(frozen=True)
class PieceReader:
    """Reads files for one source. `channels` are its tags, and `sensors` the engines' inputs."""

    roles: Roles
    remembered: Roles
    channels: Sequence[str]
    sensors: Sequence[Sensor]
    stream: str

    def whole(self, path: Path) -> Iterator[dict[str, Any]]:
        return Feeder(self.stream, None).samples(self._table(path))

    def head_lines(self, name: str, start: bytes) -> int:
        """How many lines of a file that starts like this hold its header, and rows that show its form."""
        layout = self.remembered.layout
        with suppress(DataError):
            layout = self._table_of(name, start).roles.layout
        return _HEAD_ROWS + ((layout and layout.first_row) or 0)

    def new_rows(
        self, name: str, head: bytes, piece: bytes, end: bytes, refuse: Callable[[str], object]
    ) -> Samples:
        """The rows that `piece` adds to `head`. If it cannot be read, only its bad lines are left out."""
        head, known = self._readable(name, head, end)
        if not head:
            return self._parse(name, piece)
        target = self.remembered.target

        def key(sample: dict[str, Any]) -> object:
            """A lab value's correction has the time of the line that it replaces."""
            return sample["stream"], sample["time"], repr(sample["values"].get(target))

        old = set(map(key, known))

        def read(lines: list[bytes]) -> Samples:
            try:
                return self._parse(name, head + b"".join(line + end for line in lines), has_gap=True)
            except DataError as error:
                if len(lines) > 1:
                    return read(lines[: len(lines) // 2]) + read(lines[len(lines) // 2 :])
                refuse(f"{name}: a line was left out: {error}")
                return []

        samples = read(piece.removesuffix(end).split(end))
        return [sample for sample in samples if key(sample) not in old]

    def _readable(self, name: str, head: bytes, end: bytes) -> tuple[bytes, Samples]:
        """The head up to its first bad line, and its rows."""
        while head:
            with suppress(DataError):
                return head, self._parse(name, head)
            head = whole_lines(head.removesuffix(end), end)
        return b"", []

    def _parse(self, name: str, content: bytes, *, has_gap: bool = False) -> Samples:
        """With `has_gap`, lines may be missing between the head and the rest."""
        table = self._table_of(name, content)
        if has_gap and any("take the date above them" in note for note in table.notes):
            raise UnfollowableError(
                "its rows do not each have a date, so new ones cannot be read by themselves"
            )
        samples = Feeder(self.stream, None).samples(table)
        # A slope's references must come with the points that they correct.
        return sorted(samples, key=lambda sample: sample["time"])

    def _table(self, path: Path) -> Table:
        table = read_table(
            path, self.roles, remembered=self.remembered, channels=self.channels, sensors=self.sensors
        )
        if table.times is None:
            raise DataError("a followed file needs a time column")
        return table

    def _table_of(self, name: str, content: bytes) -> Table:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            path.write_bytes(content)
            try:
                return self._table(path)
            except DataError as error:
                raise DataError(str(error).replace(str(path), name)) from error
