"""The part of a detector's graph that says what each channel should read."""

from collections.abc import Callable
from itertools import pairwise

import msgspec
import torch
from torch import Tensor, nn

from edgets.tasks.model import Shape
from edgets.tasks.scaler import LIMIT, Scaler
from edgets_runtime.core.arrays import Floats
from edgets_runtime.engines.manifest import Manifest

_REACH = 4.0  # standard deviations, beyond which a condition's curve goes on as a straight line
_MOST_EXCESS = 1e4  # standard deviations, which keeps products with the score within float32
_SHORT_LAG = 6  # rows
_NETWORKS = 3  # each is trained without a third of the history, on which its errors are then measured

ConditionNetwork = Callable[[int, int, int], nn.Module]
"""Builds a network from [batch, steps, inputs] to [batch, outputs], given those three sizes."""


class Sizes(msgspec.Struct, frozen=True, kw_only=True):
    """A detector's `Shape.details`. A run from before engines gave expected values has none.

    Attributes:
        conditions: The numbers of those channels.
        modes: For each categorical condition, its channel and how many levels it has.
        hidden: The width of the one layer on the conditions that a run of version 3 or 4 may have.
        residuals: `weight` gives baselines, and the graph has the output `residuals`. False in a run of
            version 3.
        networks: The model's networks on the conditions, if it has any, add to the baselines.
    """

    conditions: tuple[int, ...]
    modes: tuple[tuple[int, int], ...]
    hidden: int = 0
    residuals: bool = False
    networks: bool = False


class Expectation(nn.Module):
    """Says what each channel should read.

    Its baseline is a linear function of the conditions' features, plus the mean of the `networks`. Its
    expected value adds what the other channels' residuals say of its own.

    Nothing of a channel reaches its own expected value, so that value cannot follow a slow fault. The
    exception is a condition, which is expected to be what it is. A run of version 3 has both steps in
    `weight`.
    """

    weight: Tensor
    bias: Tensor
    usual: Tensor
    from_others: Tensor
    bounds: Tensor
    conditions: Tensor
    gains: Tensor
    lags: Tensor
    spans: Tensor
    modes: Tensor
    codes: Tensor

    def __init__(self, shape: Shape, sizes: Sizes, network: ConditionNetwork | None) -> None:
        super().__init__()
        self.sizes = sizes
        levels = [(channel, code) for channel, count in sizes.modes for code in range(1, count + 1)]
        modes, codes = torch.tensor(levels, dtype=torch.long).reshape(-1, 2).T
        ages = torch.arange(shape.window).flip(0)
        lags = torch.stack([ages < length for length in (1, _SHORT_LAG, shape.window)]).float()
        for name, constant in {
            "conditions": torch.tensor(sizes.conditions, dtype=torch.long),
            "lags": lags / lags.sum(dim=1, keepdim=True),
            "spans": _doubling_spans(ages),
            "modes": modes,
            "codes": codes.float(),
        }.items():
            self.register_buffer(name, constant, persistent=False)
        described = len(lags) * len(sizes.conditions) + len(levels)
        self.hidden = nn.Linear(described, sizes.hidden) if sizes.hidden else None
        self.register_buffer("weight", torch.zeros(shape.channels + described + sizes.hidden, shape.channels))
        self.register_buffer("bias", torch.zeros(shape.channels))
        self.register_buffer("usual", torch.zeros(shape.channels))  # set by training, in standard deviations
        if sizes.residuals:
            self.register_buffer("from_others", torch.zeros(shape.channels, shape.channels))
            self.register_buffer("bounds", torch.zeros(2, shape.channels))  # of the scaled expected values
        self.networks = nn.ModuleList()
        if sizes.networks and sizes.conditions and network is not None:
            inputs = len(sizes.conditions) + len(levels)
            self.networks.extend(network(len(self.spans), inputs, shape.channels) for _ in range(_NETWORKS))
            self.register_buffer("gains", torch.zeros(_NETWORKS, shape.channels))  # of each one's outputs

    def describe(self, window: Tensor, scaler: Scaler) -> Tensor:
        """[batch, features]: the conditions now, their recent means for thermal lag, and the modes."""
        described = (self.lags @ self._scaled(window, scaler)).flatten(1)
        return torch.cat([described, self._levels(window[:, -1])], dim=1) if self.sizes.modes else described

    def recent(self, window: Tensor, scaler: Scaler) -> Tensor:
        """[batch, spans, inputs]: all that the networks read, which is the conditions and the modes."""
        scaled = self._scaled(window, scaler)
        return self.spans @ (torch.cat([scaled, self._levels(window)], dim=2) if self.sizes.modes else scaled)

    def inputs(self, window: Tensor, scaler: Scaler, last: Tensor | None = None) -> Tensor:
        """[batch, rows of `weight`], from a window in raw units. Its scaled `last` row comes first."""
        last = scaler(window[:, -1]) if last is None else last
        if not (count := len(self.conditions)):
            return last
        described = self.describe(window, scaler)
        now = described[:, :count]
        learned = [] if self.hidden is None else [torch.tanh(self.hidden(described))]
        return torch.cat([last, now * now, described[:, count:], *learned], dim=1)

    def excess(self, level: Tensor) -> Tensor:
        """[batch, channels]: how far the scaled mean of the last rows lies beyond the `usual` range."""
        return (level.abs() - self.usual).clamp(0.0, _MOST_EXCESS)

    def finish(self, from_others: Floats, usual: Floats, scaler: Scaler, manifest: Manifest) -> None:
        """Set what is known once the baselines are.

        No expected value may leave the range by more than its width.
        """
        low, high = scaler(
            torch.tensor([(each.low - each.offset, each.high - each.offset) for each in manifest.channels]).T
        )
        self.from_others.copy_(torch.from_numpy(from_others))
        self.usual.copy_(torch.from_numpy(usual))
        self.bounds.copy_(torch.stack([low - (high - low), high + (high - low)]))
        self.usual[self.conditions], self.bounds[:, self.conditions] = (
            LIMIT,
            torch.tensor([[-LIMIT], [LIMIT]]),
        )

    def forward(self, window: Tensor, scaler: Scaler, last: Tensor) -> tuple[Tensor, ...]:
        """`expected`, and `residuals` if it has them: [batch, channels], in raw units."""
        baseline = self.inputs(window, scaler, last) @ self.weight + self.bias
        if len(self.networks):
            recent = self.recent(window, scaler)
            for number, network in enumerate(self.networks):
                baseline = baseline + network(recent) * self.gains[number]
        if not self.sizes.residuals:
            return (scaler.invert(baseline),)
        residuals = last - baseline
        expected = (baseline + residuals @ self.from_others).clamp(self.bounds[0], self.bounds[1])
        return scaler.invert(expected), residuals * scaler.scale

    def _scaled(self, window: Tensor, scaler: Scaler) -> Tensor:
        own = self.conditions
        return ((window.index_select(2, own) - scaler.centre[own]) / scaler.scale[own]).clamp(-_REACH, _REACH)

    def _levels(self, rows: Tensor) -> Tensor:
        """[..., levels]: 1 for the level that each mode is at, and 0 for its others."""
        return torch.relu(1 - (rows.index_select(rows.ndim - 1, self.modes) - self.codes).abs())


def _doubling_spans(ages: Tensor) -> Tensor:
    """[spans, window], oldest first: the weights of means over the last 1, 1, 2, 4, ... rows.

    A lag blurs what is long ago, so a few such means say as much as all the rows, at far less cost.
    """
    edges = [0, *(2**power for power in range((2 * len(ages) // 3).bit_length())), len(ages)]
    spans = torch.stack([(ages >= first) & (ages < end) for first, end in pairwise(edges)]).flip(0).float()
    return spans / spans.sum(dim=1, keepdim=True)
