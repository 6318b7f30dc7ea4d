"""Attention with edges for relative position."""

import math

import torch
from torch import Tensor, nn


class RelativeAttention(nn.Module):
    """Eq. 10 to 16. Queries stand at the last positions of the memory.

    With `interpretable`, heads share their values and are averaged (eq. 24, 25), so that the mean of their
    weights is the weight that each step really had. With no `clip` there are no edges.
    """

    def __init__(self, width: int, heads: int, clip: int | None, *, interpretable: bool = False) -> None:
        super().__init__()
        self.head_width, self.clip, self.interpretable = math.ceil(width / heads), clip, interpretable
        inner = heads * self.head_width
        values = self.head_width if interpretable else inner
        self.query = nn.Linear(width, inner, bias=False)
        self.key = nn.Linear(width, inner, bias=False)
        self.value = nn.Linear(width, values, bias=False)
        self.output = nn.Linear(values, width)
        if clip is not None:
            self.key_edges = nn.Parameter(0.1 * torch.randn(2 * clip + 1, self.head_width))
            self.value_edges = nn.Parameter(0.1 * torch.randn(2 * clip + 1, self.head_width))

    def forward(self, tokens: Tensor, memory: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the output, and the weights [batch, queries, keys]. `mask` is added to the logits."""
        queries, keys, values = map(self._heads, (self.query(tokens), self.key(memory), self.value(memory)))
        logits = queries @ keys.transpose(2, 3)  # [batch, heads, queries, keys]
        if self.clip is not None:
            positions = torch.arange(memory.shape[1], device=memory.device)
            edges = (positions - positions[-tokens.shape[1] :, None]).clamp(-self.clip, self.clip) + self.clip
            logits = logits + _by_query(queries, self.key_edges[edges].transpose(1, 2))
        logits = logits * self.head_width**-0.5
        weights = (logits if mask is None else logits + mask).softmax(dim=-1)
        mixed = weights @ values
        if self.clip is not None:
            mixed = mixed + _by_query(weights, self.value_edges[edges])
        joined = mixed.mean(dim=1) if self.interpretable else mixed.transpose(1, 2).flatten(2)
        return self.output(joined), weights.mean(dim=1)

    def _heads(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(2, (-1, self.head_width)).transpose(1, 2)


def _by_query(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply [batch, heads, queries, a] by a matrix for each query, [queries, a, b], as in eq. 13."""
    product = rows.flatten(0, 1).transpose(0, 1) @ matrices
    return product.transpose(0, 1).unflatten(0, (-1, rows.shape[1]))
