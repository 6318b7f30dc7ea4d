"""The Fusionformer forecaster. Tokens are [batch, channels, segments, width] throughout.

It follows section IV of "A Novel Adversarial Transformer Utilizing Fusion Attention for Multivariate Anomaly
Detection".
"""

import math

import torch
from torch import Tensor, nn

from edgets.models.fusionformer.config import Config
from edgets.models.layers import Attention, feed_forward

_LEAST_VARIANCE = 1e-5


class WithinChannels(Attention):
    """SWAA: each channel's segments attend to segments of the same channel (eq. 6)."""

    def forward(self, tokens: Tensor, memory: Tensor, mask: Tensor | None = None) -> Tensor:
        return super().forward(tokens.flatten(0, 1), memory.flatten(0, 1), mask).view_as(tokens)


class AcrossChannels(Attention):
    """SWEA: a channel's segments merge into one token, and channels attend to each other (eq. 8, 10).

    Segments share the projections, so the weights do not grow with the square of the window.
    """

    def forward(self, tokens: Tensor, memory: Tensor, mask: Tensor | None = None) -> Tensor:
        queries, keys = self._merged(self.query(tokens)), self._merged(self.key(memory))
        logits = queries @ keys.transpose(2, 3) * queries.shape[3] ** -0.5  # [batch, heads, channels²]
        mixed = self.mix(logits, self._merged(self.value(memory))).unflatten(3, (-1, self.head_width))
        return self.output(mixed.permute(0, 2, 3, 1, 4).flatten(3))

    def _merged(self, tokens: Tensor) -> Tensor:
        """Join each channel's segments: [batch, heads, channels, segments * head_width]."""
        return tokens.unflatten(3, (self.heads, self.head_width)).permute(0, 3, 1, 2, 4).flatten(3)


class Block(nn.Module):
    """Attention and a feed-forward network, each added to its input and normalised (eq. 6 to 11)."""

    def __init__(self, config: Config, attention: type[Attention]) -> None:
        super().__init__()
        self.attention = attention(config.width, config.heads)
        self.feed_forward = feed_forward(config.width, 2 * config.width)
        self.first_norm, self.second_norm = nn.LayerNorm(config.width), nn.LayerNorm(config.width)
        self.dropout = nn.Dropout(config.dropout)

    def forward(self, tokens: Tensor, memory: Tensor | None = None) -> Tensor:
        attended = self.attention(tokens, tokens if memory is None else memory)
        tokens = self.first_norm(tokens + self.dropout(attended))
        return self.second_norm(tokens + self.dropout(self.feed_forward(tokens)))


def fusion_attention(config: Config, layers: int) -> nn.Sequential:
    """FAM: all the layers within channels, and then all those across them."""
    kinds = (WithinChannels, AcrossChannels) if config.fusion else (WithinChannels,)
    return nn.Sequential(*(Block(config, kind) for kind in kinds for _ in range(layers)))


class DecoderLayer(nn.Module):
    """The future segments read the encoded past, and then each other."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.past = Block(config, WithinChannels)
        self.fusion = fusion_attention(config, 1)

    def forward(self, tokens: Tensor, memory: Tensor) -> Tensor:
        return self.fusion(self.past(tokens, memory))


class Fusionformer(nn.Module):
    """From [batch, context, channels] to [batch, horizon, channels]."""

    def __init__(self, config: Config, channels: int, context: int, horizon: int) -> None:
        super().__init__()
        self.context, self.horizon, self.normalise = context, horizon, config.normalise
        self.segment = min(config.segment, math.ceil(context / 2))
        past, future = math.ceil(context / self.segment), math.ceil(horizon / self.segment)
        self.padding = past * self.segment - context

        self.embedding = nn.Linear(self.segment, config.width, bias=False)
        self.positions = nn.Parameter(0.1 * torch.randn(channels, past, config.width))
        self.encoder = fusion_attention(config, config.encoder_layers)
        self.queries = nn.Parameter(0.1 * torch.randn(channels, future, config.width))
        self.decoder = nn.ModuleList(DecoderLayer(config) for _ in range(config.decoder_layers))
        self.readout = nn.Linear(config.width, self.segment)
        self.highway = nn.Linear(context, horizon) if config.highway else None
        with torch.no_grad():  # start near the window's mean, which is a fair forecast
            for layer in filter(None, (self.readout, self.highway)):
                layer.weight.mul_(0.1)
                layer.bias.zero_()

    def frame(self, window: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and the spread in which a window is measured, each [batch, 1, channels]."""
        centre = window.mean(dim=1, keepdim=True)
        if not self.normalise:
            return torch.zeros_like(centre), torch.ones_like(centre)
        return centre, ((window - centre).square().mean(dim=1, keepdim=True) + _LEAST_VARIANCE).sqrt()

    def forward(self, window: Tensor) -> Tensor:
        centre, spread = self.frame(window)
        series = ((window - centre) / spread).transpose(1, 2)  # [batch, channels, context]
        memory = self.encoder(self._embed(series))
        tokens = self.queries + memory[:, :, -1:]
        for layer in self.decoder:
            tokens = layer(tokens, memory)
        forecast = self.readout(tokens).flatten(2)[:, :, : self.horizon]
        if self.highway is not None:
            forecast = forecast + self.highway(series)
        return forecast.transpose(1, 2) * spread + centre

    def _embed(self, series: Tensor) -> Tensor:
        """SWSE (eq. 2 to 5). The oldest row fills up the first segment, so the newest ends the last."""
        if self.padding:
            series = torch.cat([series[:, :, :1].expand(-1, -1, self.padding), series], dim=2)
        return self.embedding(series.unflatten(2, (-1, self.segment))) + self.positions
