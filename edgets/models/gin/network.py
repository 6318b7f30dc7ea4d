"""GIN: graph attention, an Informer encoder, and two-stage reconstruction."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from edgets.models.gin.conditions import ConditionEncoder
from edgets.models.gin.config import Config
from edgets.models.gin.graph import SparsePearsonGAT, pearson
from edgets.models.gin.informer import informer_encoder
from edgets.models.layers import Attention, feed_forward, sinusoidal_positions
from edgets.tasks.model import Shape
from edgets.training.settings import is_on

BOUND = 4.0  # in standard deviations, on all that enters or leaves the transformer
_MASKED = -1e4  # finite in half precision
_TAPS = 8


def squash(values: Tensor) -> Tensor:
    return BOUND * torch.tanh(values * (1 / BOUND))


def delayed(rows: Tensor) -> Tensor:
    """Move [batch, steps, channels] one step later, starting with zeros."""
    return nn.functional.pad(rows[:, :-1], (0, 0, 1, 0))


class WindowLayer(nn.Module):
    """Informer's decoder layer: causal self-attention, then attention to the encoded context."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.own = Attention(config.width, config.heads)
        self.cross = Attention(config.width, config.heads)
        self.feed_forward = feed_forward(config.width, 2 * config.width)
        self.norms = nn.ModuleList(nn.LayerNorm(config.width) for _ in range(3))

    def forward(self, tokens: Tensor, memory: Tensor, mask: Tensor) -> Tensor:
        tokens = self.norms[0](tokens + self.own(tokens, tokens, mask))
        tokens = self.norms[1](tokens + self.cross(tokens, memory))
        return self.norms[2](tokens + self.feed_forward(tokens))


class Encoder(nn.Module):
    """The paper's E (section 3.2 and 3.3): SP-GAT, the Informer encoder, and the window encoder."""

    positions: Tensor
    mask: Tensor

    def __init__(self, config: Config, shape: Shape) -> None:
        super().__init__()
        self.context = shape.window - shape.horizon
        self.graph = SparsePearsonGAT(config, shape.channels, self.context) if config.graph else None
        self.embed_context = nn.Linear(shape.channels, config.width)
        self.informer = informer_encoder(config, self.context)
        self.embed_window = nn.Linear(shape.channels, config.width)
        self.embed_focus = nn.Linear(shape.channels, config.width, bias=False)
        self.window_layers = nn.ModuleList(WindowLayer(config) for _ in range(config.window_layers))
        mask = torch.full((shape.horizon, shape.horizon), _MASKED).triu(1)
        self.register_buffer("positions", sinusoidal_positions(shape.window, config.width), persistent=False)
        self.register_buffer("mask", mask, persistent=False)

    def embed(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The encoded context, and a token for each row of W that holds only the row before it."""
        context = rows[:, : self.context]
        if self.graph is not None:
            context = context + self.graph(context.transpose(1, 2)).transpose(1, 2)
        memory = self.informer(self.embed_context(context) + self.positions[: self.context])
        return memory, self.embed_window(rows[:, self.context - 1 : -1]) + self.positions[self.context :]

    def forward(self, memory: Tensor, tokens: Tensor, focus: Tensor | None = None) -> Tensor:
        """Z, or Ẑ when the first stage's errors are given as `focus`: [batch, steps, width]."""
        if focus is not None:
            tokens = tokens + self.embed_focus(delayed(focus))
        for layer in self.window_layers:
            tokens = layer(tokens, memory, self.mask)
        return tokens


class Highway(nn.Module):
    """A linear path: each channel's last few rows, and the means of all channels."""

    picks: Tensor

    def __init__(self, shape: Shape, level: bool) -> None:
        super().__init__()
        context = shape.window - shape.horizon
        self.lags = min(_TAPS, context)
        self.taps = nn.Parameter(torch.zeros(shape.channels, self.lags))
        self.level = nn.Parameter(torch.zeros(shape.channels, shape.channels)) if level else None
        rows = context - 1 + torch.arange(shape.horizon) - torch.arange(self.lags)[:, None]  # [lags, steps]
        picks = nn.functional.one_hot(rows, shape.window).float().transpose(1, 2)  # [lags, window, steps]
        self.register_buffer("picks", picks, persistent=False)

    def forward(self, centred: Tensor, anchor: Tensor) -> Tensor:
        filters = torch.tensordot(self.taps, self.picks, dims=1)  # [channels, window, steps]
        filtered = (centred.permute(2, 0, 1) @ filters).permute(1, 2, 0)
        return filtered if self.level is None else filtered + anchor @ self.level


class HighwayAlone(nn.Module):
    """What is left of `GIN` with `network=false`."""

    def __init__(self, config: Config, shape: Shape) -> None:
        super().__init__()
        self.context = shape.window - shape.horizon
        self.highway = Highway(shape, is_on(config.level))

    def forward(self, window: Tensor) -> Tensor:
        anchor = window[:, : self.context].mean(dim=1, keepdim=True)
        return anchor + self.highway(window - anchor, anchor)


class Stages(NamedTuple):
    """What the decoders start from: W is `baseline` plus a decoder's bounded output."""

    baseline: Tensor
    first: Tensor  # Z
    generated: Tensor  # O_G
    second: Tensor | None  # Ẑ


class GIN(nn.Module):
    """Figure 2 and eq. 14 to 19 of the GIN paper, which docs/models/gin.md cites in full.

    W is the window's last rows, and the context C the rows before them. No path leads from a row of W
    to its own reconstruction, so the decoders cannot learn to copy.
    """

    def __init__(self, config: Config, shape: Shape) -> None:
        super().__init__()
        self.adversarial = config.adversarial
        self.condition_network = partial(ConditionEncoder, config)
        self.encoder = Encoder(config, shape)
        self.highway = Highway(shape, is_on(config.level)) if config.highway else None
        self.generator = nn.Linear(config.width, shape.channels)
        self.discriminator = nn.Linear(config.width, shape.channels)
        for decoder in (self.generator, self.discriminator):
            nn.init.zeros_(decoder.weight)  # training starts from the baseline alone
            nn.init.zeros_(decoder.bias)

    def stages(self, window: Tensor) -> Stages:
        context = self.encoder.context
        anchor = window[:, :context].mean(dim=1, keepdim=True)
        centred = window - anchor
        baseline = anchor if self.highway is None else anchor + self.highway(centred, anchor)

        memory, tokens = self.encoder.embed(squash(centred))
        first = self.encoder(memory, tokens)
        generated = baseline + squash(self.generator(first))
        if not self.adversarial:
            return Stages(baseline, first, generated, None)
        focus = squash((generated - window[:, context:]).abs())
        return Stages(baseline, first, generated, self.encoder(memory, tokens, focus))

    def vertices(self, window: Tensor) -> Tensor:
        """What SP-GAT reads: [batch, channels, context]."""
        context = window[:, : self.encoder.context]
        return squash(context - context.mean(dim=1, keepdim=True)).transpose(1, 2)

    def edges(self, window: Tensor) -> Tensor:
        """The correlations from which SP-GAT picks neighbours: [channels, channels], over these windows."""
        return pearson(self.vertices(window)).mean(dim=0)

    def forward(self, window: Tensor) -> Tensor:
        """The two reconstructions of eq. 19, averaged."""
        baseline, _, generated, second = self.stages(window)
        if second is None:
            return generated
        return (generated + baseline + squash(self.discriminator(second))) * 0.5
