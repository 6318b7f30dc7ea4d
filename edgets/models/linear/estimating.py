"""`linear` as a soft sensor: robust ridge regression on the channels, each delayed by its dead time."""

import torch
from torch import Tensor, nn

from edgets.models.linear.config import Config
from edgets.tasks.model import Shape
from edgets.tasks.regress.task import BatchJob

_PENALTIES = [10.0 ** (power / 2) for power in range(-4, 9)]
_FOLDS, _REWEIGHTINGS = 5, 5


class RobustRidge(nn.Module):
    """Ridge regression with Huber's loss, since lab values have spikes that no channel explains."""

    slopes: Tensor
    intercept: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("slopes", torch.zeros(features))
        self.register_buffer("intercept", torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        return (features * self.slopes).sum(dim=1) + self.intercept

    def fit(self, features: Tensor, target: Tensor, penalty: float | None = None) -> Tensor:
        """The rows are in order of time. Return each one's error."""
        inputs, values = (
            torch.cat([features, torch.ones_like(features[:, :1])], dim=1).double(),
            target.double(),
        )

        def held_out_error(penalty: float) -> float:
            """Over blocks of time, each less its own bias, which lab values will correct in service."""
            rows, total = torch.arange(len(values)), 0.0
            for block in rows.tensor_split(_FOLDS):
                rest = ~torch.isin(rows, block)
                errors = values[block] - inputs[block] @ _solve(inputs[rest], values[rest], penalty)
                total += float((errors - errors.median()).abs().sum())
            return total

        weights = _solve(inputs, values, penalty or min(reversed(_PENALTIES), key=held_out_error))
        self.slopes.copy_(weights[:-1])
        self.intercept.copy_(weights[-1])
        return target - self.forward(features)


class Regression(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.ridge = RobustRidge(shape.channels)

    def forward(self, window: Tensor, length: Tensor, static: Tensor) -> tuple[Tensor]:
        return (self.ridge(static),)


def fit_regression(network: Regression, config: Config, shape: Shape, job: BatchJob) -> None:
    network.ridge.fit(job.training.tensors["static"], job.training.target, config.penalty)


def _solve(inputs: Tensor, target: Tensor, penalty: float) -> Tensor:
    """By reweighted least squares. The last input is the constant, which has no penalty."""
    penalties, trust = torch.full_like(inputs[0], penalty), torch.ones_like(target)
    penalties[-1] = 0
    for _ in range(_REWEIGHTINGS + 1):
        weighted = inputs.T * trust
        weights: Tensor = torch.linalg.solve(weighted @ inputs + penalties.diag(), weighted @ target)
        sizes = (target - inputs @ weights).abs().clamp(min=1e-9)
        trust = (2 * sizes.median() / sizes).clamp(max=1)
    return weights
