"""Fold an affine function of a window into a few matrix products."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

_OUTPUTS_A_PASS = 128
_ROUNDING = 1e-6  # of the largest singular value: what float32 leaves where there is none


class Fold(NamedTuple):
    """An affine function of a window, [batch, length, channels].

    Attributes:
        filters: [filters, length], each of norm 1, to apply along time first. None if they save nothing.
        terms: From the window, or the filters' outputs, flattened, to each term: [batch, width].
    """

    filters: Tensor | None
    terms: nn.Module


class OneProduct(nn.Module):
    def __init__(self, weights: Tensor, biases: Tensor) -> None:
        super().__init__()
        self.width = biases.shape[1]
        self.product = _linear(weights.flatten(0, 1), biases.flatten())

    def forward(self, inputs: Tensor) -> Sequence[Tensor]:
        terms: Sequence[Tensor] = self.product(inputs).split(self.width, dim=1)
        return terms


class OwnProducts(nn.Module):
    """Each term reads only its own part of the inputs."""

    def __init__(self, weights: Sequence[Tensor], biases: Tensor) -> None:
        super().__init__()
        self.sizes = [weight[0].numel() for weight in weights]
        self.products = nn.ModuleList(map(_linear, weights, biases))

    def forward(self, inputs: Tensor) -> Sequence[Tensor]:
        parts = inputs.split(self.sizes, dim=1)
        return [product(part) for product, part in zip(self.products, parts, strict=True)]


def fold_affine(function: Callable[[Tensor], Tensor], input_shape: tuple[int, int]) -> Fold:
    """Turn an affine function into filters and matrix products.

    `function` gives [batch, terms, width]. The bias is its value at zero, and the weight its Jacobian.
    """
    with torch.no_grad():
        biases = function(torch.zeros(1, *input_shape))[0]
    weights = _jacobian(function, input_shape, biases.numel()).double()
    weights = weights.view(*biases.shape, *input_shape)  # [terms, width, length, channels]
    filters = [_time_filters(weight) for weight in weights]
    if sum(map(len, filters)) > input_shape[0] // 2:
        return Fold(None, OneProduct(weights, biases))
    filtered = [own @ weight for own, weight in zip(filters, weights, strict=True)]
    return Fold(torch.cat(filters).float(), OwnProducts(filtered, biases))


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
