"""How every detector turns its network's expectations into a score."""

import msgspec
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from edgets.tasks.detect.expectation import Expectation, Sizes
from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.scaler import LIMIT, Scaler
from edgets_export.affine import Fold, fold_affine
from edgets_runtime.engines.manifest import Arrays, Manifest

_TERMS = 3


def root_mean_squares(terms: Tensor) -> tuple[Tensor, Tensor]:
    """Of [batch, terms, channels]: over all, and for each channel."""
    energy = terms.square().mean(dim=1)
    return energy.mean(dim=1).sqrt(), energy.sqrt()


def _outputs(
    energy: Tensor,
    window: Tensor,
    level: Tensor,
    last: Tensor,
    scaler: Scaler,
    expectation: Expectation | None,
) -> tuple[Tensor, ...]:
    """All but `window` are [batch, channels].

    Args:
        energy: The mean square of each channel's whitened terms.
        level, last: The mean of the window's last rows, and its very last, both scaled.
    """
    total = energy.mean(dim=1, keepdim=True)
    if expectation is None:
        return total.squeeze(1).sqrt(), energy.sqrt()
    # Whitening favours channels in tight relations. One that has left its usual range altogether is the
    # likelier cause, so the score is shared out toward it. The score itself stays as it is.
    excess = expectation.excess(level).square()
    channels = energy.shape[1]
    shared = (energy + total * channels * excess) / (1 + excess.sum(dim=1, keepdim=True))
    return total.squeeze(1).sqrt(), shared.sqrt(), *expectation(window, scaler, last)


class Detector(EngineModule):
    """Three signed terms for each channel, whitened so that each is about 1 on normal data.

    The mean residual over the last steps finds small lasting errors, as noise cancels in it. The last
    residual finds spikes and added noise. The level finds a fault that has filled the window, which a
    network that follows its input no longer sees.

    Those make the quick score. The runtime looks for shifts too, from the output `residuals`.

    A network may have two attributes: `affine`, if export can fold it, and `condition_network`, which builds
    the `ConditionNetwork` that improves on ridge's baselines.
    """

    whitening: Tensor

    def __init__(self, network: nn.Module, shape: Shape) -> None:
        super().__init__(network, shape)
        self.shape = shape
        self.register_buffer("whitening", torch.eye(shape.channels).repeat(_TERMS, 1, 1))
        self.expectation: Expectation | None = None
        if shape.details:
            sizes = msgspec.convert(shape.details, Sizes)
            self.expectation = Expectation(shape, sizes, getattr(network, "condition_network", None))
        added = ("expected", "residuals")[: bool(shape.details) + shape.details.get("residuals", False)]
        self.outputs = ("score", "channel_scores", *added)

    def terms(self, scaled: Tensor) -> Tensor:
        """[batch, terms, channels], before whitening."""
        recent = scaled[:, -self.shape.horizon :]
        residual = recent - self.network(scaled)
        return torch.stack([residual.mean(dim=1), residual[:, -1], recent.mean(dim=1)], dim=1)

    def whiten(self, terms: Tensor) -> Tensor:
        return (terms.transpose(0, 1) @ self.whitening).transpose(0, 1)

    def forward(self, window: Tensor) -> tuple[Tensor, ...]:
        scaled = self.scaler(window)
        energy = self.whiten(self.terms(scaled)).square().mean(dim=1)
        level = scaled[:, -self.shape.horizon :].mean(dim=1)
        return _outputs(energy, window, level, scaled[:, -1], self.scaler, self.expectation)

    def units(self) -> dict[str, Tensor]:
        return dict.fromkeys(("expected", "residuals"), self.scaler.scale)

    def tuned(self) -> nn.Module:
        if not getattr(self.network, "affine", False):
            return self
        shape = (self.shape.window, self.shape.channels)
        fold = fold_affine(lambda scaled: self.whiten(self.terms(scaled)) / _TERMS**0.5, shape)
        return FoldedDetector(self.scaler, fold, self.shape, self.expectation)

    def alarm_levels(self, outputs: Arrays, manifest: Manifest) -> NDArray[np.floating] | None:
        assert manifest.thresholds is not None
        return np.asarray(outputs["score"] / manifest.thresholds.score)


class FoldedDetector(nn.Module):
    """With an affine network, everything between scaling and squaring folds into a few matrix products.

    `fold` gives terms whose squares add up to their mean square.
    """

    filters: Tensor | None
    centre: Tensor
    scale: Tensor

    def __init__(self, scaler: Scaler, fold: Fold, shape: Shape, expectation: Expectation | None) -> None:
        super().__init__()
        self.scaler, self.terms, self.expectation, self.shape = scaler, fold.terms, expectation, shape
        filters, ages = fold.filters, torch.arange(shape.window).flip(0)
        if filters is not None:  # two more give the level and the last row, for next to nothing
            filters = torch.cat([filters, torch.stack([(ages < shape.horizon) / shape.horizon, ages == 0])])
        # As a convolution, which onnxruntime runs quicker than a small product for each window.
        self.register_buffer("filters", None if filters is None else filters[:, None, :, None])
        # Both are tiled, since onnxruntime broadcasts slowly along a short axis.
        self.register_buffer("centre", scaler.centre.repeat(shape.window))
        self.register_buffer("scale", scaler.scale.repeat(shape.window if filters is None else len(filters)))
        # Filters leave fewer numbers to scale. A window within the scaler's limit stays within this one.
        self.limit = LIMIT if filters is None else LIMIT * shape.window**0.5

    def forward(self, window: Tensor) -> tuple[Tensor, ...]:
        centred, channels = window.flatten(1) - self.centre, self.shape.channels
        if self.filters is not None:
            centred = functional.conv2d(centred.view_as(window[:, None]), self.filters).flatten(1)
        scaled = (centred / self.scale).clamp(-self.limit, self.limit)
        if self.filters is None:
            level = scaled.view_as(window)[:, -self.shape.horizon :].mean(dim=1)
            last = scaled[:, -channels:]
        else:
            scaled, level, last = scaled.split([len(self.scale) - 2 * channels, channels, channels], dim=1)
        first, *others = self.terms(scaled)
        # As `root_mean_squares`, but onnxruntime adds far quicker than it reduces along a short axis.
        energy = sum((term * term for term in others), first * first)
        return _outputs(energy, window, level, last, self.scaler, self.expectation)
