"""The sigma head of the Fusionformer paper, section IV-F, eq. 18 to 20."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from edgets.models.fra.config import Config
from edgets.models.layers import feed_forward

_NARROWEST = 0.5  # tokens


class Association(NamedTuple):
    """What the head makes of a window.

    Attributes:
        rows: [batch, length, features], read back out of the tokens.
        narrowness: [batch, tokens], the logit of how far sigma is from its widest towards its narrowest.
        discrepancy: Eq. 20.
    """

    rows: Tensor
    narrowness: Tensor
    discrepancy: Tensor


class KernelLayer(nn.Module):
    """Self-attention (eq. 19), and beside it a Gaussian kernel whose width each token chooses (eq. 18)."""

    distances: Tensor

    def __init__(self, width: int, tokens: int) -> None:
        super().__init__()
        self.query, self.key, self.value = (nn.Linear(width, width) for _ in range(3))
        self.feed_forward = feed_forward(width, 2 * width)
        self.first_norm, self.second_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.narrowness = nn.Linear(width, 1)
        places = torch.arange(float(tokens))
        self.register_buffer("distances", (places[:, None] - places).square(), persistent=False)

    def sigma(self, narrowness: Tensor) -> Tensor:
        """In tokens: from a point's nearest neighbours to the whole sequence."""
        return _NARROWEST + len(self.distances) * torch.sigmoid(-narrowness)

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits = self.query(tokens) @ self.key(tokens).transpose(1, 2) * tokens.shape[2] ** -0.5
        attention = logits.softmax(dim=2)  # [batch, tokens, tokens]
        tokens = self.first_norm(tokens + attention @ self.value(tokens))
        tokens = self.second_norm(tokens + self.feed_forward(tokens))

        narrowness = self.narrowness(tokens)  # [batch, tokens, 1]
        log_kernel = (-self.distances / (2 * self.sigma(narrowness).square())).log_softmax(dim=2)
        discrepancy = (attention * (logits.log_softmax(dim=2) - log_kernel)).sum(dim=2).mean()
        return tokens, narrowness.squeeze(2), discrepancy


class SigmaHead(nn.Module):
    """Reads [batch, length, features]: a history joined to its forecast."""

    def __init__(self, config: Config, length: int, features: int) -> None:
        super().__init__()
        self.segment = min(config.head_segment, length)
        tokens = math.ceil(length / self.segment)
        self.padding = tokens * self.segment - length
        self.embedding = nn.Linear(self.segment * features, config.width)
        self.positions = nn.Parameter(0.3 * torch.randn(tokens, config.width))
        self.layers = nn.ModuleList(KernelLayer(config.width, tokens) for _ in range(config.head_layers))
        self.readout = nn.Linear(config.width, self.segment * features)

    def forward(self, rows: Tensor) -> Association:
        if self.padding:
            rows = torch.cat([rows[:, :1].expand(-1, self.padding, -1), rows], dim=1)
        tokens = self.embedding(rows.unflatten(1, (-1, self.segment)).flatten(2)) + self.positions
        discrepancies = []
        for layer in self.layers:
            tokens, narrowness, discrepancy = layer(tokens)
            discrepancies.append(discrepancy)
        rebuilt = self.readout(tokens).unflatten(2, (self.segment, -1)).flatten(1, 2)
        return Association(rebuilt[:, self.padding :], narrowness, torch.stack(discrepancies).mean())

    def narrowness_from(self, association: Association, row: int) -> Tensor:
        """[batch, rows], for `row` and each one after it."""
        by_row = association.narrowness[:, :, None].expand(-1, -1, self.segment).flatten(1)
        return by_row[:, row + self.padding :]

    def sigma(self, narrowness: Tensor) -> Tensor:
        """In rows."""
        last = self.layers[-1]
        assert isinstance(last, KernelLayer)
        return self.segment * last.sigma(narrowness)
