"""What a model folder provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec
from torch import Tensor, nn


class Shape(msgspec.Struct, frozen=True, kw_only=True):
    """The sizes that the task and the data fix. A network takes scaled [batch, window, channels].

    For `forecast` it returns the next `horizon` rows. For `detect` it returns what it expected of the
    window's last `horizon` rows, each worked out from earlier rows alone. Other tasks say what they expect,
    and keep any further sizes in `details`.
    """

    task: str
    channels: int
    window: int
    horizon: int
    details: dict[str, Any] = {}


@dataclass(frozen=True, kw_only=True)
class Model:
    """All that training and export need to know of a model.

    Attributes:
        tasks: The first is the default.
        configure: From a task and a preset to the default config.
        build: From a config and a shape to an untrained network.
        fit: Trains that network, given its config, the shape and the task's `Job`.
        sensor_graph: As a detector, from its network and scaled windows to [channels, channels] correlations.
        forecasts_target: As a forecaster, it works on the channels in `Shape.details["targets"]`.
        takes_calendar: As a forecaster with this config, it learns the cycles in `Shape.details["turns"]`.
    """

    tasks: tuple[str, ...]
    config_type: type
    configure: Callable[[str, str], Any]
    build: Callable[[Any, Shape], nn.Module]
    fit: Callable[[Any, Any, Shape, Any], None]
    sensor_graph: Callable[[nn.Module, Tensor], Tensor | None] = lambda network, windows: None
    forecasts_target: bool = False
    takes_calendar: Callable[[Any], bool] = lambda config: False
