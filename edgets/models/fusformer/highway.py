"""A Gaussian process on a batch's summaries: a linear trend, and the lab values of batches like this one."""

import torch
from torch import Tensor, nn

_STEPS, _LEARNING_RATE = 60, 0.15
_PRIOR = 0.05  # pulls the features' relevances together, so that a few dozen batches cannot overfit them
_LEAST_NOISE = 1e-5
_SOFTENING = 1e-4  # a root is infinitely steep at 0, where rounding would then matter


def _similarity(squared_distances: Tensor) -> Tensor:
    """The exponential kernel. A smoother one extrapolates wildly from a step, as when a part is changed."""
    return (-(squared_distances + _SOFTENING).sqrt()).exp()


class GaussianProcess(nn.Module):
    """The posterior mean, as in Rasmussen and Williams 2006, eq. 2.27. Until it is fitted, it gives 0."""

    centre: Tensor
    relevance: Tensor
    points: Tensor
    weights: Tensor
    slopes: Tensor
    mean: Tensor

    def __init__(self, features: int, capacity: int) -> None:
        super().__init__()
        for name in ("centre", "relevance", "slopes"):
            self.register_buffer(name, torch.zeros(features))
        self.register_buffer("points", torch.zeros(capacity, features))
        self.register_buffer("weights", torch.zeros(capacity))
        self.register_buffer("mean", torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        centred = features - self.centre
        # By differences: the quicker way, by products, cancels badly near a remembered point.
        offsets = (centred * self.relevance)[:, None] - self.points  # [batch, capacity, features]
        local = _similarity((offsets * offsets).sum(dim=2)) * self.weights
        return self.mean + (centred * self.slopes).sum(dim=1) + local.sum(dim=1)

    def fit(self, features: Tensor, target: Tensor) -> Tensor:
        """Remember the last rows that there is room for. Return each row's error when it is left out."""
        count = min(len(target), len(self.points))
        rows, values = features[-count:].double(), target[-count:].double()
        centre, scale = rows.mean(dim=0), rows.std(dim=0) * rows.shape[1] ** 0.5
        scale = torch.where(rows.std(dim=0) > 1e-5, scale, torch.inf)  # a constant counts for nothing
        rows, centred = (rows - centre) / scale, values - values.mean()

        relevance, sizes = _most_likely(rows, centred)
        precision = torch.linalg.inv(_covariance(rows, relevance, sizes))
        weights = precision @ centred
        self.centre.copy_(centre)
        self.relevance.copy_(relevance / scale)
        self.points[:count] = rows * relevance
        self.weights.zero_()[:count] = sizes[0] * weights
        self.slopes.copy_(sizes[1] * weights @ rows / scale)
        self.mean.copy_(values.mean())

        errors = target - torch.cat([self(part) for part in features.split(64)])
        errors[-count:] = weights / precision.diagonal()  # eq. 5.12
        return errors


def _covariance(rows: Tensor, relevance: Tensor, sizes: Tensor) -> Tensor:
    """The kernel's matrix between batches.

    `sizes` are the variances of the local part, the linear part and the noise.
    """
    points = rows * relevance
    squares = points.square().sum(dim=1)
    local = _similarity((squares[:, None] + squares - 2 * points @ points.T).clamp(min=0))
    return sizes[0] * local + sizes[1] * rows @ rows.T + (sizes[2] + _LEAST_NOISE) * torch.eye(len(rows))


@torch.enable_grad()
def _most_likely(rows: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's relevance, and the sizes, by the marginal likelihood (eq. 5.8)."""
    own, shared = rows.new_zeros(rows.shape[1]), rows.new_zeros(())
    sizes = rows.new_tensor([-1.0, -1.0, -3.0])  # all three are logarithms
    optimiser = torch.optim.Adam([each.requires_grad_() for each in (own, shared, sizes)], _LEARNING_RATE)
    for _ in range(_STEPS):
        root = torch.linalg.cholesky(_covariance(rows, (own + shared).exp(), sizes.exp()))
        misfit = target @ torch.cholesky_solve(target[:, None], root)[:, 0]
        optimiser.zero_grad()
        (misfit / 2 + root.diagonal().log().sum() + _PRIOR * own.square().sum()).backward()
        optimiser.step()
    return (own + shared).exp().detach(), sizes.exp().detach()
