"""Fold an affine function of a window into a few matrix products."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

_OUTPUTS_A_PASS = 128
_ROUNDING = 1e-6  # of the largest singular value: what float32 leaves where there is none


class OneProduct(nn.Module):
    """From [batch, length, channels] to each term, [batch, width]."""

    def __init__(self, weights: Tensor, biases: Tensor) -> None:
        super().__init__()
        self.width = biases.shape[1]
        self.product = _linear(weights.flatten(0, 1), biases.flatten())

    def forward(self, window: Tensor) -> Sequence[Tensor]:
        terms: Sequence[Tensor] = self.product(window.flatten(1)).split(self.width, dim=1)
        return terms


class FilteredProducts(nn.Module):
    """The same, if each term reads all channels through a few filters along time. That is far less work."""

    filters: Tensor

    def __init__(self, weights: Tensor, biases: Tensor, filters: Sequence[Tensor]) -> None:
        super().__init__()
        self.register_buffer("filters", torch.cat(list(filters)).float())
        self.sizes = [len(own) * weights.shape[-1] for own in filters]
        self.products = nn.ModuleList(
            _linear(own @ weight, bias) for own, weight, bias in zip(filters, weights, biases, strict=True)
        )

    def forward(self, window: Tensor) -> Sequence[Tensor]:
        parts = (self.filters @ window).flatten(1).split(self.sizes, dim=1)
        return [product(part) for product, part in zip(self.products, parts, strict=True)]


def fold_affine(function: Callable[[Tensor], Tensor], input_shape: tuple[int, int]) -> nn.Module:
    """`function` gives [batch, terms, width]. The bias is its value at zero, and the weight its Jacobian."""
    with torch.no_grad():
        biases = function(torch.zeros(1, *input_shape))[0]
    weights = _jacobian(function, input_shape, biases.numel()).double()
    weights = weights.view(*biases.shape, *input_shape)  # [terms, width, length, channels]
    filters = [_time_filters(weight) for weight in weights]
    if sum(map(len, filters)) <= input_shape[0] // 2:
        return FilteredProducts(weights, biases, filters)
    return OneProduct(weights, biases)


def _time_filters(weight: Tensor) -> Tensor:
    """The fewest that span a weight, [width, length, channels], along time: [filters, length]."""
    by_time = weight.transpose(0, 1).flatten(1)
    energies, basis = torch.linalg.eigh(by_time @ by_time.T)
    filters: Tensor = basis.T[energies >= _ROUNDING**2 * energies[-1]]
    return filters


def _linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    product = nn.Linear(weight[0].numel(), len(weight))
    product.load_state_dict({"weight": weight.flatten(1), "bias": bias})
    return product


def _jacobian(function: Callable[[Tensor], Tensor], input_shape: tuple[int, int], outputs: int) -> Tensor:
    rows: list[Tensor] = []
    with torch.enable_grad():
        for selectors in torch.eye(outputs).split(_OUTPUTS_A_PASS):
            zeros = torch.zeros(len(selectors), *input_shape, requires_grad=True)
            rows += torch.autograd.grad(function(zeros).flatten(1), zeros, selectors)
    return torch.cat(rows)
