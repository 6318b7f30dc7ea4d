"""Sort a window's channels by role, and bridge their missing readings."""

import math

import torch
from torch import Tensor, nn

from edgets.models.finder.config import Config
from edgets.tasks.changepoint.task import Sizes


class Rows(nn.Module):
    """Makes rows of the targets, the drivers and the factors, in that order. Each uses no later row.

    The drivers are the related series, and each target as they and the factors alone explain it. The factors
    are sines and cosines of the calendar, and one-hot categories. Training sets the buffers by regression.
    """

    cycles: Tensor
    imputation: Tensor
    explanation: Tensor

    def __init__(self, config: Config, channels: int, window: int, sizes: Sizes) -> None:
        super().__init__()
        numeric = channels - len(sizes.levels)
        self.window, self.targets = window, list(sizes.targets)
        self.related = [index for index in range(numeric) if config.related and index not in sizes.targets]
        self.levels = dict(enumerate(sizes.levels, start=numeric)) if config.factors else {}
        targets, related = len(self.targets), len(self.related)
        factors = 2 * len(sizes.turns) + sum(self.levels.values()) + 1
        self.widths = [targets, targets + related, factors]
        # An unused cycle is zeroed, not dropped, or the graph would lose an input that the runtime gives.
        used = torch.tensor([float(config.factors and turn > 0) for turn in sizes.turns])
        self.register_buffer("cycles", used.repeat(2), persistent=False)
        self.register_buffer("imputation", torch.zeros(related + 1, related))
        self.register_buffer("explanation", torch.zeros(related + factors, targets))

    def forward(self, scaled: Tensor, observed: Tensor, calendar: Tensor) -> Tensor:
        related, factors = self.related_series(scaled, observed), self.factors(scaled, calendar)
        explained = torch.cat([*related, factors], dim=2) @ self.explanation
        targets = self._bridged(scaled[..., self.targets], observed[..., self.targets], explained)
        return torch.cat([targets, explained, *related, factors], dim=2)

    def related_series(self, scaled: Tensor, observed: Tensor) -> list[Tensor]:
        """One tensor, or none if there are no such series, since a graph cannot hold an empty one."""
        if not self.related:
            return []
        values, read = scaled[..., self.related], observed[..., self.related]
        estimate = values @ self.imputation[:-1] + self.imputation[-1]
        return [self._bridged(values, read, estimate)]

    def factors(self, scaled: Tensor, calendar: Tensor) -> Tensor:
        """Encode the calendar and the categories.

        The last is always 1. An unseen category, 0, has no one-hot code, and so has no effect.
        """
        angles = 2 * math.pi * calendar
        parts = [torch.cat([angles.sin(), angles.cos()], dim=2) * self.cycles]
        for channel, levels in self.levels.items():
            codes = torch.arange(1, levels + 1, device=scaled.device)
            parts.append((1 - (scaled[..., channel, None] - codes).abs()).relu())
        return torch.cat([*parts, torch.ones_like(scaled[..., :1])], dim=2)

    def _bridged(self, held: Tensor, read: Tensor, estimate: Tensor) -> Tensor:
        """Move each held value by as much as its estimate has moved since it was read."""
        anchor, known = estimate, read.float()
        for power in range((self.window - 1).bit_length()):  # a forward fill that doubles its reach
            anchor = known * anchor + (1 - known) * _delayed(anchor, 2**power)
            known = torch.maximum(known, _delayed(known, 2**power))
        return held + (estimate - anchor)


def _delayed(rows: Tensor, steps: int) -> Tensor:
    return torch.cat([rows[:, :1].expand(-1, steps, -1), rows[:, :-steps]], dim=1)
