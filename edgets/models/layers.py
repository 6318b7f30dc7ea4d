"""Transformer parts that more than one model can use."""

import math

import torch
from torch import Tensor, nn


def sinusoidal_positions(length: int, width: int) -> Tensor:
    """Codes for the positions in a sequence, [length, width], as in Vaswani et al. 2017."""
    angles = torch.arange(length)[:, None] * torch.exp(-math.log(10_000) * torch.arange(0, width, 2) / width)
    return torch.stack([angles.sin(), angles.cos()], dim=2).flatten(1)[:, :width]


class Attention(nn.Module):
    """Multi-head attention. Heads are sized on their own, so `heads` need not divide `width`."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.head_width = heads, math.ceil(width / heads)
        inner = heads * self.head_width
        self.query = nn.Linear(width, inner, bias=False)
        self.key = nn.Linear(width, inner, bias=False)
        self.value = nn.Linear(width, inner, bias=False)
        self.output = nn.Linear(inner, width)

    def forward(self, tokens: Tensor, memory: Tensor, mask: Tensor | None = None) -> Tensor:
        """Let `tokens` attend to `memory`. `mask` is added to the logits."""
        queries = self._heads(self.query(tokens)).transpose(1, 2)  # [batch, heads, queries, head_width]
        keys = self._heads(self.key(memory)).permute(0, 2, 3, 1)
        values = self._heads(self.value(memory)).transpose(1, 2)
        logits = queries @ keys * self.head_width**-0.5
        mixed = self.mix(logits if mask is None else logits + mask, values)
        output: Tensor = self.output(mixed.transpose(1, 2).flatten(2))
        return output

    def mix(self, logits: Tensor, values: Tensor) -> Tensor:
        return logits.softmax(dim=-1) @ values

    def _heads(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(2, (self.heads, self.head_width))


def feed_forward(width: int, hidden: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, width))


def zero_head(width: int, outputs: int) -> nn.Linear:
    """A last layer that starts at zero, for a network that corrects a simpler prediction."""
    head = nn.Linear(width, outputs)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return head
