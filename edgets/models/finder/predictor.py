"""The time series prediction module: section 3.1."""

from typing import NamedTuple

import torch
from torch import Tensor

from edgets.models.finder.config import Config
from edgets.models.finder.fusion import FusionNetwork, squash


class Prediction(NamedTuple):
    """What the predictor says of one step, with the parts that it is made of.

    Attributes:
        value: [batch, targets].
        own: What the highway takes from each target's own past.
        correction: What the network adds, and its attention weights, if there is a network.
    """

    value: Tensor
    own: Tensor
    correction: tuple[Tensor, Tensor] | None


class Predictor(FusionNetwork):
    """Predicts the targets in the last row of a context: [batch, `length`, columns of `Rows`].

    Drivers and factors are known in that row. The targets in it are never read.
    """

    highway_own: Tensor
    highway_drivers: Tensor
    spread: Tensor
    movement: Tensor

    def __init__(self, config: Config, widths: list[int]) -> None:
        (targets, drivers, factors), steps = widths, config.context
        super().__init__(
            config, steps, history=2 * targets, related=drivers, external=drivers + factors, outputs=targets
        )
        self.widths, self.length = widths, steps + 2
        # Training sets these: the ridge weights, the size of their errors, and that of each driver's steps.
        self.register_buffer("highway_own", torch.zeros(steps + 1, targets))
        self.register_buffer("highway_drivers", torch.zeros((steps + 1) * drivers + 1, targets))
        self.register_buffer("spread", torch.ones(targets))
        self.register_buffer("movement", torch.ones(drivers))

    def forward(self, context: Tensor) -> Prediction:
        past, drivers, factors = self.split(context)
        own, shared = self.regressors(context)
        from_own = (own * self.highway_own).sum(dim=1)
        step = from_own + shared @ self.highway_drivers[:-1] + self.highway_drivers[-1]
        if not self.has_layers:
            return Prediction(past[:, -1] + step, from_own, None)

        # The historical series are each target's steps, and how far it stood from what the drivers explain.
        gaps = past[:, 1:] - drivers[:, 1:-1, : past.shape[2]]
        history = torch.cat([own[:, :-1] / self.spread, (gaps - gaps[:, -1:]) / self.spread], dim=2)
        moves = (drivers[:, 2:] - drivers[:, 1:-1]) / self.movement
        external = torch.cat([squash(drivers[:, 2:]), factors[:, 2:]], dim=2)
        learned, attention = self.fuse(history, moves, external)
        learned = self.spread * learned
        return Prediction(past[:, -1] + (step + learned), from_own, (learned, attention))

    def split(self, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The targets up to the row before the last, and the drivers and factors up to the last."""
        targets, drivers, factors = context.split(self.widths, dim=2)
        return targets[:, :-1], drivers, factors

    def regressors(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """The highway's inputs: steps and then the last level, of each target and of all the drivers."""
        past, drivers, _ = self.split(context)
        return steps_and_level(past), steps_and_level(drivers[:, 1:]).flatten(1)


def steps_and_level(series: Tensor) -> Tensor:
    """Recode [batch, rows, series] as the differences between its rows, and then the last row."""
    return torch.cat([series[:, 1:] - series[:, :-1], series[:, -1:]], dim=1)
