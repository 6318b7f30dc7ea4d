import torch
from torch import Tensor, nn

from edgets.models.linear.config import MOST_INPUTS, Config
from edgets_runtime.core.errors import ConfigError


class Ridge(nn.Module):
    """A linear forecast from the window."""

    affine = True
    weight: Tensor

    def __init__(self, config: Config, channels: int, context: int, horizon: int) -> None:
        super().__init__()
        self.across_channels = config.across_channels
        width = channels if config.across_channels else 1
        # The cost of the solution grows with the cube of the inputs, and old rows say little one by one.
        lags = min(context, max(config.inputs // width, 2)) if config.across_channels else context
        self.averaged = context - lags + 1
        if (rows := max(lags, horizon)) * width > MOST_INPUTS:
            raise ConfigError(
                f"`linear` takes at most {MOST_INPUTS} inputs, not {rows} rows of {width} channels. "
                "Use a shorter --window or --horizon, fewer channels, or --set across_channels=false."
            )
        self.register_buffer("weight", torch.zeros(lags * width, horizon * width))

    def anchor(self, window: Tensor) -> Tensor | float:
        return 0.0 if self.across_channels else window.mean(dim=1, keepdim=True)

    def rows(self, series: Tensor) -> Tensor:
        """[batch, length, channels] as rows of the regression."""
        return series.flatten(1) if self.across_channels else series.transpose(1, 2).flatten(0, 1)

    def inputs(self, past: Tensor) -> Tensor:
        """`rows`, with the oldest steps averaged into one."""
        if self.averaged > 1:
            past = torch.cat(
                [past[:, : self.averaged].mean(dim=1, keepdim=True), past[:, self.averaged :]], 1
            )
        return self.rows(past)

    def forward(self, window: Tensor) -> Tensor:
        if self.across_channels:
            return (self.inputs(window) @ self.weight).unflatten(1, (-1, window.shape[2]))
        anchor = self.anchor(window)
        return ((window - anchor).transpose(1, 2) @ self.weight).transpose(1, 2) + anchor
