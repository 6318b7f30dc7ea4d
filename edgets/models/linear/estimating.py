"""`linear` as a soft sensor: robust ridge regression on the channels, each delayed by its dead time."""

import torch
from torch import Tensor, nn

from edgets.models.linear.config import Config
from edgets.tasks.model import Shape
from edgets.tasks.regress.task import BatchJob

_PENALTIES = [10.0 ** (power / 2) for power in range(-4, 9)]
_FOLDS, _REWEIGHTINGS = 5, 5


class Regression(nn.Linear):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape.channels, 1)

    def forward(self, window: Tensor, length: Tensor, static: Tensor) -> tuple[Tensor]:  # type: ignore[override]
        return (super().forward(static)[:, 0],)


@torch.no_grad()
def fit_regression(network: Regression, config: Config, shape: Shape, job: BatchJob) -> None:
    inputs, target = job.training.tensors["static"].double(), job.training.target.double()
    inputs = torch.cat([inputs, torch.ones_like(inputs[:, :1])], dim=1)

    def held_out_error(penalty: float) -> float:
        """Over blocks of time, each less its own bias, which lab values will correct in service."""
        rows, total = torch.arange(len(target)), 0.0
        for block in rows.tensor_split(_FOLDS):
            rest = ~torch.isin(rows, block)
            errors = target[block] - inputs[block] @ _solve(inputs[rest], target[rest], penalty)
            total += float((errors - errors.median()).abs().sum())
        return total

    weights = _solve(inputs, target, config.penalty or min(reversed(_PENALTIES), key=held_out_error))
    network.weight.copy_(weights[:-1])
    network.bias.copy_(weights[-1])


def _solve(inputs: Tensor, target: Tensor, penalty: float) -> Tensor:
    """Huber's loss, by reweighted least squares. The last input is the constant, which has no penalty."""
    penalties, trust = torch.full_like(inputs[0], penalty), torch.ones_like(target)
    penalties[-1] = 0
    for _ in range(_REWEIGHTINGS + 1):
        weighted = inputs.T * trust
        weights: Tensor = torch.linalg.solve(weighted @ inputs + penalties.diag(), weighted @ target)
        sizes = (target - inputs @ weights).abs().clamp(min=1e-9)
        trust = (2 * sizes.median() / sizes).clamp(max=1)
    return weights
