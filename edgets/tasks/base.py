"""What training needs to know about a task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from edgets.tasks.model import Model, Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.run import Run
from edgets.training.job import Job
from edgets.training.request import Request
from edgets.training.settings import Settings
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A request with its defaults filled in. `parent` is the run that `--from` named."""

    request: Request
    task: str
    model: Model
    config: Any
    settings: Any
    parent: Run | None
    job: Job


@dataclass(frozen=True)
class Trained:
    """What a task's training gives back.

    `examples` are real validation inputs, by input name, on which an export is checked.
    """

    module: EngineModule
    shape: Shape
    manifest: Manifest
    examples: dict[str, Tensor]


class Task(ABC):
    settings: Settings  # the defaults

    @abstractmethod
    def module(self, network: nn.Module, shape: Shape) -> EngineModule:
        """Wrap an untrained network. Whatever training sets must be in the module's `state_dict`."""

    @abstractmethod
    def train(self, table: Table, setup: Setup) -> Trained: ...
