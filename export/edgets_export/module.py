"""What the exporter needs from a module."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from edgets_runtime.engines.manifest import Arrays, Manifest


class Exportable(nn.Module):
    """A module that can become an engine.

    Its `forward` takes the engine's inputs by name, and returns a tuple in the order of `outputs`.

    Reduced precision touches only what runs in a submodule named `network`.
    """

    outputs: tuple[str, ...]

    def tuned(self) -> nn.Module:
        """A cheaper module for the same function. It is exported, and checked against this one."""
        return self

    def units(self) -> dict[str, Tensor]:
        """The natural size of each output for which that is not 1. Errors are measured against it."""
        return {}

    def with_faults(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """The inputs with faults laid over them. Normal data alone would leave the alarms unchecked."""
        return inputs

    def alarm_levels(self, outputs: Arrays, manifest: Manifest) -> NDArray[np.floating] | None:
        """[batch], over 1 where the outputs call for an alarm. None if the task has no alarm."""
        return None
