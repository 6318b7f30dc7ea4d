"""The parts of the prediction module."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class InputAttention(nn.Module):
    """Eq. 1 to 3, and 4 to 6: at each step the LSTM's state weighs the series that it reads next."""

    def __init__(self, series: int, length: int, width: int) -> None:
        super().__init__()
        self.state = nn.Linear(2 * width, length, bias=False)
        self.series = nn.Linear(length, length)
        self.score = nn.Linear(length, 1, bias=False)
        self.cell = nn.Linear(series + width, 4 * width)
        self.width = width
        with torch.no_grad():
            # The attention weights sum to 1, so each series starts out too faint to learn from.
            self.cell.weight[:, :series] *= series

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """From [batch, length, series] to the states, [batch, length, width], and the mean weights."""
        # [length, batch, series]: onnxruntime broadcasts slowly along a last axis as short as `length`.
        steps = series.transpose(0, 1)
        keys = (self.series.weight @ steps.flatten(1) + self.series.bias[:, None]).reshape_as(steps)
        hidden = memory = series.new_zeros(series.shape[0], self.width)
        states, attention = [], []
        for step in steps.unbind():
            query = self.state(torch.cat([hidden, memory], dim=1)).T
            scores = self.score.weight @ torch.tanh(keys + query[..., None]).flatten(1)
            weights = scores.reshape_as(step).softmax(dim=1)
            gates, candidate = self.cell(torch.cat([weights * step, hidden], dim=1)).split(3 * self.width, 1)
            admit, keep, emit = gates.sigmoid().split(self.width, dim=1)
            memory = keep * memory + admit * candidate.tanh()
            hidden = emit * memory.tanh()
            states.append(hidden)
            attention.append(weights)
        return torch.stack(states, dim=1), torch.stack(attention, dim=1).mean(dim=1)


class Gate(nn.Module):
    """A residual connection through a GLU: eq. 7, 10 and 19."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, 2 * width)
        self.norm = nn.LayerNorm(width)

    def forward(self, skip: Tensor, update: Tensor) -> Tensor:
        return self.norm(skip + functional.glu(self.linear(update)))


class GatedResidual(nn.Module):
    """Eq. 7 to 9. `external` is the factors' term of eq. 9, already projected."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second, self.gate = nn.Linear(width, width), nn.Linear(width, width), Gate(width)

    def forward(self, tokens: Tensor, external: Tensor | float = 0.0) -> Tensor:
        return self.gate(tokens, self.second(functional.elu(self.first(tokens) + external)))


class FusionAttention(nn.Module):
    """Eq. 14 to 18, for the last token alone. It may see all the others, so causality needs no mask."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.head_width = heads, math.ceil(width / heads)
        self.query = nn.Linear(width, heads * self.head_width, bias=False)
        self.key = nn.Linear(width, heads * self.head_width, bias=False)
        self.value = nn.Linear(width, self.head_width, bias=False)
        self.output = nn.Linear(self.head_width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        products = self.query(tokens[:, -1:]) * self.key(tokens)
        logits = products.unflatten(2, (self.heads, self.head_width)).sum(dim=3)  # [batch, tokens, heads]
        weights = (logits * self.head_width**-0.5).softmax(dim=1).mean(dim=2, keepdim=True)
        return self.output((weights * self.value(tokens)).sum(dim=1))
