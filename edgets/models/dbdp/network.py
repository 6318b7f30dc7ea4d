"""DBDP, the decomposition-based dual projection network."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgets.models.dbdp.config import Config
from edgets.models.layers import zero_head
from edgets.training.settings import is_on

_MIXTURES, _LATENT = 32, 4  # the channels and the length inside `ConditionProjections`


class MovingAverage(nn.Module):
    """The trend: a centred mean, with the end values repeated."""

    def __init__(self, kernel: int, length: int) -> None:
        super().__init__()
        self.reach = min(kernel, length) // 2

    def forward(self, series: Tensor) -> Tensor:
        padded = functional.pad(series, (self.reach, self.reach), mode="replicate")
        return functional.avg_pool1d(padded, 2 * self.reach + 1, stride=1)


class DualProjection(nn.Module):
    """Mix along time within each channel, then across channels at each step."""

    def __init__(self, length_in: int, length_out: int, channels: int, mix_channels: bool) -> None:
        super().__init__()
        self.sequence = nn.Linear(length_in, length_out)
        # Stored as the difference from the identity, so that weight decay pulls the channels apart.
        self.mixing = nn.Parameter(torch.zeros(channels, channels), requires_grad=mix_channels)

    def forward(self, series: Tensor) -> Tensor:
        projected: Tensor = self.sequence(series)  # [batch, channels, length_out]
        return projected + self.mixing @ projected

    def of_rows(self, rows: Tensor) -> Tensor:
        """The same for [batch, length, channels], which onnxruntime runs far quicker on a short sequence."""
        return (self.sequence.weight @ rows + self.sequence.bias[:, None]) @ self.channel_matrix.T

    @property
    def channel_matrix(self) -> Tensor:
        return torch.eye(len(self.mixing), device=self.mixing.device) + self.mixing


class ConditionProjections(nn.Module):
    """DBDP's decomposition and dual projections, from the recent conditions to what each sensor should read.

    Load and weather act together and along curves, so here the projections have an activation, and work on
    mixtures of the conditions' trends and seasonal parts.
    """

    def __init__(self, config: Config, steps: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.average = MovingAverage(3, steps) if config.decomposition else None
        self.mixtures = nn.Linear(inputs * (1 + config.decomposition), _MIXTURES)
        self.first, self.second = (
            DualProjection(length, _LATENT, _MIXTURES, config.channel_projection)
            for length in (steps, _LATENT)
        )
        self.head = zero_head(_MIXTURES * _LATENT, outputs)

    def forward(self, recent: Tensor) -> Tensor:
        if self.average is not None:
            trend = self.average(recent.transpose(1, 2)).transpose(1, 2)
            recent = torch.cat([trend, recent - trend], dim=2)
        rows = self.mixtures(recent)  # [batch, steps, mixtures]
        for projection in (self.first, self.second):
            rows = functional.gelu(projection.of_rows(rows))
        expected: Tensor = self.head(rows.flatten(1))
        return expected


class Parts(NamedTuple):
    """What the heads forecast from. Each is [batch, channels, length]."""

    mean: Tensor
    first_trend: Tensor
    seasonal: Tensor
    trend: Tensor


class DBDP(nn.Module):
    """Section 3.1 and figure 1 of the DBDP paper, which docs/models/dbdp.md cites in full.

    Series are [batch, channels, length] inside. There is no activation, so the network is affine.
    """

    affine = True

    def __init__(self, config: Config, channels: int, context: int, horizon: int) -> None:
        super().__init__()
        self.config = config
        self.condition_network = partial(ConditionProjections, config) if is_on(config.network) else None
        latent = max(config.latent, horizon)

        def projection(length_in: int, length_out: int) -> DualProjection:
            return DualProjection(length_in, length_out, channels, config.channel_projection)

        self.first_average = MovingAverage(config.kernel, context)
        self.encoder = nn.ModuleList(
            projection(latent if layer else context, latent) for layer in range(config.projections)
        )
        self.latent_average = MovingAverage(config.kernel, latent)
        self.seasonal_head = projection(latent, horizon)
        self.trend_head = projection(latent, horizon)
        self.first_trend_head = projection(context, horizon)
        self.level = nn.Parameter(torch.zeros(channels, channels), requires_grad=config.level)
        for head in (self.seasonal_head, self.trend_head, self.first_trend_head):
            nn.init.zeros_(head.sequence.weight)  # training starts from the anchor alone
            nn.init.zeros_(head.sequence.bias)
        if not is_on(config.network):
            self.seasonal_head.requires_grad_(False)
            self.trend_head.requires_grad_(False)

    def forward(self, window: Tensor) -> Tensor:
        return self.decode(self.encode(window))

    def encode(self, window: Tensor) -> Parts:
        series = window.transpose(1, 2)
        mean = series.mean(dim=2, keepdim=True)
        latent, first_trend = self.split(series)
        for projection in self.encoder:
            latent = projection(latent)
        return Parts(mean, first_trend, *self.split_latent(latent))

    def decode(self, parts: Parts) -> Tensor:
        mean, first_trend, seasonal, trend = parts
        forecast: Tensor = self.seasonal_head(seasonal) + self.trend_head(trend)
        forecast = forecast + self.first_trend_head(first_trend) + self.level @ mean
        return (forecast + mean if self.config.anchor else forecast).transpose(1, 2)

    def split(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """The first decomposition, of the series less its anchor: seasonal part and trend."""
        if self.config.anchor:
            series = series - series.mean(dim=2, keepdim=True)
        if not self.config.decomposition:
            return series, torch.zeros_like(series)
        trend = self.first_average(series)
        return series - trend, trend if self.config.first_trend else torch.zeros_like(trend)

    def split_latent(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The stacked decompositions: the last seasonal part, and the sum of all trends."""
        seasonal = latent
        for _ in range(self.config.decompositions if self.config.decomposition else 0):
            seasonal = seasonal - self.latent_average(seasonal)
        return seasonal, latent - seasonal

    @torch.no_grad()
    def folded(self) -> nn.Module:
        """The same function with no averages: each path is one matrix along time and one across channels."""
        context, channels = self.first_trend_head.sequence.in_features, len(self.level)
        # Row i of each matrix below is the answer to an impulse at step i.
        latent, first_trend = self.split(torch.eye(context)[None])
        across = torch.eye(channels)
        for projection in self.encoder:
            assert isinstance(projection, DualProjection)
            latent, across = latent @ projection.sequence.weight.T, projection.channel_matrix @ across
        seasonal, trend = self.split_latent(latent)

        paths = [
            (part[0] @ head.sequence.weight.T, head.channel_matrix @ before)
            for part, head, before in (
                (seasonal, self.seasonal_head, across),
                (trend, self.trend_head, across),
                (first_trend, self.first_trend_head, torch.eye(channels)),
            )
        ]
        anchor = self.level + torch.eye(channels) * self.config.anchor
        return FoldedDBDP(paths, anchor, bias=self(torch.zeros(1, context, channels))[0])


class FoldedDBDP(nn.Module):
    along: Tensor
    across: Tensor
    anchor: Tensor
    bias: Tensor

    def __init__(self, paths: list[tuple[Tensor, Tensor]], anchor: Tensor, bias: Tensor) -> None:
        super().__init__()
        along = torch.stack([time.T for time, _ in paths], dim=1)  # [horizon, paths, context]
        self.register_buffer("along", along.flatten(0, 1).T.contiguous())
        self.register_buffer("across", torch.cat([channels.T for _, channels in paths]))
        self.register_buffer("anchor", anchor.T.contiguous())
        self.register_buffer("bias", bias.contiguous())

    def forward(self, window: Tensor) -> Tensor:
        paths = (window.transpose(1, 2) @ self.along).transpose(1, 2)  # [batch, horizon * paths, channels]
        forecast = paths.reshape(-1, len(self.bias), len(self.across)) @ self.across
        return forecast + self.bias + window.mean(dim=1, keepdim=True) @ self.anchor
