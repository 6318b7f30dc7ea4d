"""A finished training run, as a task sees the one that `--from` named."""

from dataclasses import dataclass
from typing import Any

import msgspec
from torch import Tensor

from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets_runtime.engines.manifest import Manifest

FORMAT_VERSION = 5


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """The content of `run.json`."""

    format_version: int = FORMAT_VERSION
    model: str
    config: dict[str, Any]
    shape: Shape
    manifest: Manifest
    history: list[dict[str, float]]
    weights_sha256: str = ""

    @property
    def weights_name(self) -> str:
        return f"weights-{self.weights_sha256[:12]}.safetensors"


@dataclass(frozen=True)
class Run:
    """A trained module with its record.

    `examples` are real validation inputs, by input name, on which an export is checked.
    """

    record: Record
    module: EngineModule
    examples: dict[str, Tensor]
