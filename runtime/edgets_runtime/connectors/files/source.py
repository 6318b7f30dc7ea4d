"""The source that follows the files in a folder."""

import math
import os
import time
import zlib
from collections.abc import Iterable
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import msgspec

from edgets_runtime.connectors.feed.feed import FeedSettings
from edgets_runtime.connectors.files.pieces import PieceReader, head_of, line_end, whole_lines
from edgets_runtime.connectors.readings import Readings, measured
from edgets_runtime.connectors.source import Source
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import DataError, DeviceError
from edgets_runtime.core.roles import parse_roles
from edgets_runtime.offline.feeding import batches
from edgets_runtime.site.schema import FileSource

_READ_WHOLE = (".gz", ".bz2", ".xz", ".zip", ".xls", ".xlsm", ".xlsx", ".parquet")
_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload")
_PIECE = 2**20
_EDGE = 512
_NOTICE_SECONDS = 600.0  # for which a file that was passed over keeps a notice open


class Mark(msgspec.Struct, frozen=True, array_like=True):
    """How far a file was read. `digest` covers its first bytes and those before `offset`."""

    offset: int = 0
    digest: int = 0


def _digest(path: Path, offset: int) -> int:
    with path.open("rb") as file:
        start = file.read(min(offset, _EDGE))
        file.seek(max(0, offset - _EDGE))
        return zlib.crc32(start + file.read(min(offset, _EDGE)))


def _readings(row: dict[str, Any]) -> Readings:
    units = row.get("units", {})
    values = {name: measured(value, units.get(name)) for name, value in row["values"].items()}
    return Readings(row["stream"], parse_time(row["time"]), values)


class FileFollower(Source[FileSource]):
    """Reads new rows from a folder's files.

    Files are known by their inode, so one that is renamed is read to its end, and never again.

    They are read in the order in which they were last written, and are never changed or moved.
    """

    _passed_over: tuple[float, str | None] = (-math.inf, None)

    @classmethod
    def check(cls, config: FileSource) -> None:
        parse_roles(config.columns)
        if not config.folder.is_dir():
            raise ValueError(f"{config.folder} is not a folder; name the file in `pattern`")

    def feed_settings(self) -> FeedSettings:
        return FeedSettings(tags=self.config.tags)

    def session(self) -> None:
        config = self.config
        self._marks = msgspec.convert(self.port.mark() or {}, dict[str, Mark])
        self._head_lines: dict[str, int] = {}
        before: dict[str, tuple[int, int]] = {}
        settled: set[tuple[str, tuple[int, int], bool]] = set()  # nothing more to do until these change

        while True:
            self.refresh()
            self._reader = PieceReader(
                parse_roles(config.columns),
                self.port.roles,
                [*config.tags],
                self.port.sensors,
                config.stream or config.name,
            )
            files = self._list()
            self.connected()
            self._marks = {key: mark for key, mark in self._marks.items() if key in files}
            self._head_lines = {key: count for key, count in self._head_lines.items() if key in files}
            now = {key: (status.st_mtime_ns, status.st_size) for key, (_, status) in files.items()}
            settled = {entry for entry in settled if now.get(entry[0]) == entry[1]}
            # A new file waits one round, by when the file before it is known to have stopped growing.
            # File times are coarse. In a tie, one that was being read comes before its successor.
            order = sorted(files, key=lambda key: (now[key][0], key not in self._marks, files[key][0]))
            for key in filter(before.__contains__, order):
                path, resting = files[key][0], now[key] == before[key]
                finished = resting and (key != order[-1] or path.suffix.lower() in _READ_WHOLE)
                if (key, now[key], finished) not in settled:
                    try:
                        self._read(key, path, finished)
                    except DeviceError:
                        raise
                    except Exception as error:  # whatever is wrong with one file must not hold up the next
                        self._pass_over(path, error)
                    settled.add((key, now[key], finished))
            before = now
            if self.stopping.wait(config.period):
                return

    def problems(self, now: float) -> dict[str, str | None]:
        when, problem = self._passed_over
        return super().problems(now) | {"unreadable_file": problem if now - when < _NOTICE_SECONDS else None}

    def _pass_over(self, path: Path, error: Exception) -> None:
        problem = str(error) or type(error).__name__
        self.health.refuse(problem if path.name in problem else f"{path.name}: {problem}")
        self._passed_over = time.monotonic(), self.health.last_refusal

    def _list(self) -> dict[str, tuple[Path, os.stat_result]]:
        files = {}
        for path in self.config.folder.iterdir():
            try:
                status = path.stat()
            except FileNotFoundError:
                continue
            wanted = fnmatch(path.name, self.config.pattern) and not path.name.startswith((".", "~"))
            key = str(status.st_ino)
            if path.is_file() and (key in self._marks or (wanted and path.suffix.lower() not in _UNFINISHED)):
                files[key] = (path, status)
        return files

    def _read(self, key: str, path: Path, finished: bool) -> None:
        """Send a file's new rows.

        A last line with no line end may be half written, so it is read only from a `finished` file.
        """
        mark = self._marks.get(key, Mark())
        if mark.digest != _digest(path, mark.offset):  # emptied and begun again, or another file altogether
            mark = Mark()
            if not fnmatch(path.name, self.config.pattern):
                return
        if path.suffix.lower() in _READ_WHOLE:
            if finished and mark.offset != (size := path.stat().st_size):
                self._send(path.name, self._reader.whole(path), key, Mark(size, _digest(path, size)))
            return

        with path.open("rb") as file:
            end = line_end(file.read(_PIECE))
            while not self.stopping.is_set():
                file.seek(mark.offset)
                content = file.read(_PIECE)
                piece = content if finished and len(content) < _PIECE else whole_lines(content, end)
                if not piece and len(content) == _PIECE:
                    raise DataError(f"{path.name} has a line of over {_PIECE // 2**20} MiB")
                if not piece:
                    return
                head = self._head(key, path, mark.offset, end)
                samples = self._reader.new_rows(path.name, head, piece, end, self.health.refuse)
                mark = Mark(mark.offset + len(piece), _digest(path, mark.offset + len(piece)))
                self._send(path.name, samples, key, mark)

    def _head(self, key: str, path: Path, offset: int, end: bytes) -> bytes:
        """The lines that go before each new piece of a file, so that it can be read alone."""
        if not offset:
            self._head_lines.pop(key, None)
            return b""
        if key not in self._head_lines:
            self._head_lines[key] = self._reader.head_lines(path.name, head_of(path, offset, end))
        return head_of(path, offset, end, self._head_lines[key])

    def _send(self, name: str, rows: Iterable[dict[str, Any]], key: str, mark: Mark) -> None:
        for number, batch in enumerate(batches(rows, 1000)):
            if number:
                self.submit()
            readings = list(map(_readings, batch))
            self.take(name, f"{len(batch)} rows", readings)
        self._marks = self._marks | {key: mark}
        self.submit({"": self._marks})
