"""The part of a detector's graph that says what each channel should read."""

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


class Sizes(msgspec.Struct, frozen=True, kw_only=True):
    """A detector's `Shape.details`. A run from before engines gave expected values has none.

    Attributes:
        conditions: The numbers of those channels.
        modes: For each categorical condition, its channel and how many levels it has.
        hidden: The width of the network on the conditions, or 0 for none.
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
    """Each channel's baseline is a linear function of features of the conditions. Its expected value adds
    what the other channels' residuals say of its own.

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
    lags: Tensor
    modes: Tensor
    codes: Tensor

    def __init__(self, shape: Shape, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes
        levels = [(channel, code) for channel, count in sizes.modes for code in range(1, count + 1)]
        modes, codes = torch.tensor(levels, dtype=torch.long).reshape(-1, 2).T
        ages = torch.arange(shape.window).flip(0)
        lags = torch.stack([ages < length for length in (1, _SHORT_LAG, shape.window)]).float()
        for name, constant in {
            "conditions": torch.tensor(sizes.conditions, dtype=torch.long),
            "lags": lags / lags.sum(dim=1, keepdim=True),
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

    def describe(self, window: Tensor, scaler: Scaler) -> Tensor:
        """[batch, features]: the conditions now, their recent means for thermal lag, and the modes."""
        own = self.conditions
        scaled = ((window.index_select(2, own) - scaler.centre[own]) / scaler.scale[own]).clamp(
            -_REACH, _REACH
        )
        described = (self.lags @ scaled).flatten(1)
        if not self.sizes.modes:
            return described
        levels = torch.relu(1 - (window[:, -1].index_select(1, self.modes) - self.codes).abs())
        return torch.cat([described, levels], dim=1)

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
        if not self.sizes.residuals:
            return (scaler.invert(baseline),)
        residuals = last - baseline
        expected = (baseline + residuals @ self.from_others).clamp(self.bounds[0], self.bounds[1])
        return scaler.invert(expected), residuals * scaler.scale
