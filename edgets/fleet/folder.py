"""What a fleet command keeps on disk: each asset's output, and a record of what it was made from."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec
from filelock import FileLock, Timeout

from edgets.fleet.naming import file_stem, matches, pattern
from edgets_runtime.core.errors import ConfigError, RunError
from edgets_runtime.core.files import write_whole
from edgets_runtime.core.formats import decode_versioned

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
Holds = Literal["engines", "scores"]
Facts = dict[str, str | int | float]

_MARK = "fleet.json"
_SUFFIXES = {"engines": ".onnx", "scores": ".csv"}


class _Mark(msgspec.Struct):
    format_version: int
    holds: Holds


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """What became of one asset or group of sisters, by which a later run knows whether its work is done.

    Attributes:
        error: Why the last run left the asset with no output to use. The rest is then of an earlier run.
        fingerprint: Of the data and the settings that the output came from.
        sha256: Of the output.
        facts: The asset's cells in the summary.
        notes: The warnings that `train` or `score` would have printed.
        group: For sisters, the patterns of their names.
    """

    asset: str
    error: str | None = None
    fingerprint: str = ""
    sha256: str = ""
    facts: Facts = {}
    notes: tuple[str, ...] = ()
    group: tuple[str, ...] = ()

    @property
    def streams(self) -> tuple[str, ...]:
        """The patterns of those that its engine watches."""
        return self.group or (pattern(self.asset),)


class Folder:
    """An asset has files of its own, so whatever ends a run, the assets that finished are kept."""

    def __init__(self, path: Path, holds: Holds) -> None:
        self.path, self.holds = path, holds
        self.records: dict[str, Record] = {}

    def read(self) -> None:
        if not (self.path / _MARK).is_file():
            raise RunError(
                f"There is no fleet in {self.path}. Run `edgets fleet train`, or name it with --fleet."
            )
        content = (self.path / _MARK).read_bytes()
        mark = decode_versioned(content, _Mark, FORMAT_VERSION, self.path / _MARK, RunError)
        if mark.holds != self.holds:
            raise ConfigError(f"{self.path} holds {mark.holds}, not {self.holds}. Name another folder.")
        for path in sorted(self.path.glob("records/*.json")):
            try:
                record = msgspec.json.decode(path.read_bytes(), type=Record)
            except (msgspec.DecodeError, UnicodeDecodeError):
                log.warning("%s is damaged, so its asset counts as not done.", path)
                continue
            if path.stem == file_stem(record.asset):  # and so is no stray copy
                self.records[record.asset] = record

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Make or read the folder, and keep other runs out of it."""
        if not (self.path / _MARK).is_file():
            if self.path.exists() and (not self.path.is_dir() or any(self.path.glob("[!.]*"))):
                raise ConfigError(f"{self.path} is not a fleet's folder. Give --out a new or empty one.")
            write_whole(self.path / _MARK, _json(_Mark(FORMAT_VERSION, self.holds)))
        try:
            held = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise ConfigError(f"Another run is writing to {self.path}. Wait for it to end.") from None
        with held:
            self.read()
            for scratch in list(self.path.rglob(".*.part")):  # of a run that was killed
                scratch.unlink()
            yield

    def output(self, asset: str) -> Path:
        return self.path / self.holds / (file_stem(asset) + _SUFFIXES[self.holds])

    def record_path(self, asset: str) -> Path:
        return self.path / "records" / f"{file_stem(asset)}.json"

    def intact_output(self, asset: str) -> bytes | None:
        """The output, if it is still the one that the record tells of."""
        path, record = self.output(asset), self.records.get(asset)
        if record is None or not path.is_file():
            return None
        content = path.read_bytes()
        return content if hashlib.sha256(content).hexdigest() == record.sha256 else None

    def usable(self) -> list[str]:
        return sorted(asset for asset, record in self.records.items() if not record.error)

    def record_for(self, asset: str) -> Record | None:
        """That of the asset's own engine, or else of its group's."""
        if (own := self.records.get(asset)) is not None and not own.group:
            return own
        return next((each for each in self.records.values() if matches(asset, each.group)), None)

    def retire(self, asset: str) -> None:
        """Take an output out of use for good. Its file stays."""
        self.record_path(asset).unlink(missing_ok=True)
        del self.records[asset]

    def keep(self, record: Record, output: bytes) -> None:
        write_whole(self.output(record.asset), output)
        self._write(msgspec.structs.replace(record, sha256=hashlib.sha256(output).hexdigest()))

    def set_group(self, asset: str, group: tuple[str, ...]) -> None:
        if group != (record := self.records[asset]).group:
            self._write(msgspec.structs.replace(record, group=group))

    def set_error(self, asset: str, error: str | None) -> None:
        """An earlier engine stays, so that undoing a mistake costs no training. Earlier scores do not."""
        record = self.records.get(asset, Record(asset=asset))
        if error != record.error:
            self._write(msgspec.structs.replace(record, error=error))
        if error and self.holds == "scores":
            self.output(asset).unlink(missing_ok=True)

    def _write(self, record: Record) -> None:
        write_whole(self.record_path(record.asset), _json(record))
        self.records[record.asset] = record


def _json(content: msgspec.Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(content)) + b"\n"
