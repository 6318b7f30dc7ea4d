"""Yang and Lu 2022, "A Fusion Transformer for Multivariable Time Series Forecasting", Entropy 24, 528."""

import math

import msgspec
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgets.models.fusformer.attention import RelativeAttention
from edgets.models.fusformer.config import Config
from edgets.models.fusformer.highway import GaussianProcess
from edgets.models.layers import feed_forward
from edgets.models.linear.estimating import RobustRidge
from edgets.tasks.model import Shape
from edgets.tasks.regress.task import Sizes
from edgets.training.settings import is_on

_BOUND = 6.0  # standard deviations; a wild reading must not carry the prediction away with it
_MASKED = -1e4


class Embedding(nn.Module):
    """Turns steps into tokens.

    Section 4.1: projection, dilated causal convolution (eq. 6), and positions (eq. 2).
    """

    frequencies: Tensor

    def __init__(self, config: Config, channels: int) -> None:
        super().__init__()
        width = config.width
        self.projection = nn.Linear(channels, width)
        self.convolution = (
            nn.Conv1d(width, width, config.kernel, dilation=config.dilation) if config.convolution else None
        )
        self.reach = (config.kernel - 1) * config.dilation
        frequencies = torch.exp(-math.log(10_000) * torch.arange(0, width, 2) / width)
        self.register_buffer("frequencies", frequencies, persistent=False)

    def forward(self, window: Tensor, positions: Tensor) -> Tensor:
        """Embed the steps.

        `positions`, [batch, length], count from the batch's first step, so padding has negative ones.
        """
        tokens = self.projection(window) * (positions >= 0)[..., None]
        if self.convolution is not None:
            local = self.convolution(functional.pad(tokens.transpose(1, 2), (self.reach, 0)))
            tokens = tokens + functional.relu(local).transpose(1, 2)
        angles = positions[..., None] * self.frequencies
        return tokens + torch.stack([angles.sin(), angles.cos()], dim=3).flatten(2)[..., : tokens.shape[2]]


class Layer(nn.Module):
    """An encoder layer (section 4.2.3), or with `decodes` a decoder layer (section 4.2.4)."""

    def __init__(self, config: Config, *, decodes: bool) -> None:
        super().__init__()
        width, clip = config.width, config.clip if config.relative else None
        # Self-attention over the decoder's one token has the weight 1, which leaves a linear map.
        self.own = nn.Linear(width, width) if decodes else None
        self.attention = RelativeAttention(width, config.heads, clip, interpretable=decodes)
        self.feed_forward = feed_forward(width, 2 * width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(3 if decodes else 2))
        self.dropout = nn.Dropout(config.dropout)

    def forward(self, tokens: Tensor, memory: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        if self.own is not None:
            tokens = self.norms[2](tokens + self.dropout(self.own(tokens)))
        attended, weights = self.attention(tokens, memory, mask)
        tokens = self.norms[0](tokens + self.dropout(attended))
        return self.norms[1](tokens + self.dropout(self.feed_forward(tokens))), weights


class StaticEnrichment(nn.Module):
    """Eq. 17 to 20."""

    def __init__(self, width: int, gate: bool) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(width, width), nn.ELU(), nn.Linear(width, width))
        self.gate = nn.Sequential(nn.Linear(width, 2 * width), nn.GLU()) if gate else nn.Identity()
        self.norm = nn.LayerNorm(width)

    def forward(self, covariates: Tensor) -> Tensor:
        return self.norm(covariates + self.gate(self.hidden(covariates)))


class FusFormer(nn.Module):
    """Predicts a batch's lab value.

    Figure 2. The temporal and the static features are joined, and give what the highway missed.
    """

    spread: Tensor

    def __init__(self, config: Config, shape: Shape) -> None:
        super().__init__()
        sizes, width = msgspec.convert(shape.details, Sizes), config.width
        self.levels, self.corrects = sizes.levels, is_on(config.network)
        covariates = sizes.statics + sum(sizes.levels)
        self.embedding = Embedding(config, shape.channels)
        self.encoder = nn.ModuleList(Layer(config, decodes=False) for _ in range(config.encoder_layers))
        self.decoder = nn.ModuleList(Layer(config, decodes=True) for _ in range(config.decoder_layers))
        self.covariate_embedding = nn.Linear(covariates, width)
        self.enrichment = StaticEnrichment(width, config.gate) if config.enrichment else nn.Identity()
        self.head = nn.Sequential(nn.Linear(2 * width, width), nn.ELU(), nn.Linear(width, 1))
        # A Gaussian process would recall a continuous process's past drift, which lab values correct better.
        self.continuous = shape.task == "estimate"
        self.highway: GaussianProcess | RobustRidge | None = None
        if config.highway and self.continuous:
            self.highway = RobustRidge(covariates)
        elif config.highway:
            self.highway = GaussianProcess(2 * shape.channels + covariates, config.remembered)
        self.register_buffer("spread", torch.ones(()))  # the size of what the highway leaves unexplained

    def forward(
        self, window: Tensor, length: Tensor, static: Tensor, categories: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the value, [batch], and the weight of each step, [batch, length]."""
        if self.highway is None:
            return self.correction(window, length, static, categories)
        value = self.highway(self.summaries(window, length, static, categories))
        if not self.corrects:  # the summaries weigh all steps alike
            return value, ((_positions(window, length) < 0) * _MASKED).softmax(dim=1)
        correction, weights = self.correction(window, length, static, categories)
        return value + correction, weights

    def correction(
        self, window: Tensor, length: Tensor, static: Tensor, categories: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The paper's network: its part of the value, and the weights."""
        positions = _positions(window, length)
        mask = ((positions < 0) * _MASKED)[:, None, None]
        memory = self.embedding(window.clamp(-_BOUND, _BOUND), positions)
        token = memory[:, -1:]
        for layer in self.encoder:
            memory, _ = layer(memory, memory, mask)
        for layer in self.decoder:
            token, weights = layer(token, memory, mask)
        enriched = self.enrichment(self.covariate_embedding(self._covariates(static, categories)))
        learned = self.head(torch.cat([token[:, 0], enriched], dim=1))[:, 0]
        return self.spread * learned, weights[:, 0]

    def summaries(
        self, window: Tensor, length: Tensor, static: Tensor, categories: Tensor | None = None
    ) -> Tensor:
        """What the highway sees: each channel's mean and mean deviation, and the covariates."""
        if self.continuous:
            return static
        window = window.clamp(-_BOUND, _BOUND)
        shares = ((_positions(window, length) >= 0) / length[:, None].clamp(min=1))[..., None]
        # onnxslim would fold an unsqueeze into this sum, and so break the sum's other use.
        mean = (window * shares).sum(dim=1, keepdim=True)
        deviation = ((window - mean).abs() * shares).sum(dim=1)
        return torch.cat([mean[:, 0], deviation, self._covariates(static, categories)], dim=1)

    def _covariates(self, static: Tensor, categories: Tensor | None) -> Tensor:
        """The static numbers, and the categories as one-hot codes.

        A linear map of one-hot codes is an embedding. An unseen category, 0, has none.
        """
        parts = [static.clamp(-_BOUND, _BOUND)]
        for index, levels in enumerate(self.levels):
            assert categories is not None
            codes = torch.arange(1, levels + 1, dtype=categories.dtype, device=categories.device)
            parts.append((categories[:, index, None] == codes).float())
        return torch.cat(parts, dim=1)


def _positions(window: Tensor, length: Tensor) -> Tensor:
    return torch.arange(-window.shape[1], 0, dtype=window.dtype, device=window.device) + length[:, None]
