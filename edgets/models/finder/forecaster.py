"""Finder's forecast of several steps (section 3.1), for the `forecast` task."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from edgets.models.finder.config import Config
from edgets.models.finder.fusion import FusionNetwork, squash
from edgets.tasks.forecast.known import ForecastJob, split_examples
from edgets.tasks.model import Shape
from edgets.training.job import WILD
from edgets.training.least_squares import moments, solve_ridge
from edgets.training.loop import Objective, optimise
from edgets.training.windows import Windows
from edgets_runtime.core.errors import ConfigError

_MOST_INPUTS = 4096  # of the ridge regression across channels
_LEAST_SPREAD = 1e-4
_HARMONICS = 4  # of each cycle: enough for the rough shape of a day's shifts


class Forecaster(FusionNetwork):
    """From [batch, window, channels] to [batch, horizon, channels]. The network works on the targets alone.

    It reads the related series over a whole horizon of rows. So a column that holds a plan for `horizon`
    steps later gives it a known input for each step of the forecast. The calendar is the last row's, from
    which that of each later step follows.

    Attributes:
        across: The ridge weights from those rows of every channel, and the calendar, to every output.
        own: [channels, window, horizon], the ridge weights of each channel's own window, for what is left.
        spread: [horizon, targets], the size of the errors that the ridge regressions leave.
    """

    across: Tensor
    own: Tensor
    spread: Tensor
    places: Tensor
    frequencies: Tensor
    long_means: Tensor
    recent_means: Tensor

    def __init__(self, config: Config, shape: Shape) -> None:
        channels, horizon = shape.channels, shape.horizon
        targets = list(shape.details.get("targets", range(channels)))
        read = list(range(channels)) if config.related else targets
        steps, rows = min(config.context, shape.window), min(max(config.context, horizon), shape.window)
        if config.highway and config.related and max(rows, horizon) * channels > _MOST_INPUTS:
            raise ConfigError(
                f"`finder` forecasts at most {_MOST_INPUTS} values, not {max(rows, horizon)} rows of "
                f"{channels} channels. Shorten --horizon, --ignore some, or --set related=false."
            )
        turns = shape.details.get("turns", ())
        cycles = torch.eye(len(turns))[:, [index for index, turn in enumerate(turns) if turn]]
        frequencies = (cycles[..., None] * torch.arange(1, _HARMONICS + 1)).flatten(1)  # [cycles, waves / 2]
        waves = 2 * frequencies.shape[1]
        sizes = {"history": 2 * len(targets), "related": len(read), "external": len(read) + waves}
        super().__init__(config, steps, **sizes, outputs=horizon * len(targets))
        self.targets, self.read, self.rows, self.steps, self.horizon = targets, read, rows, steps, horizon
        self.reads_all = config.related
        self.is_across = config.highway and (config.related or waves > 0)
        size = (config.related * rows * channels + waves, horizon * channels) if self.is_across else (1, 1)
        self.register_buffer("across", torch.zeros(size))
        self.register_buffer("own", torch.zeros(channels, shape.window, horizon))
        self.register_buffer("spread", torch.ones(horizon, len(targets)))
        self.register_buffer("frequencies", 2 * math.pi * frequencies, persistent=False)
        self.register_buffer("places", torch.eye(channels)[targets], persistent=False)
        # The LSTMs take `steps` steps, so longer stretches are averaged in that many parts.
        for name, length in (("long_means", shape.window), ("recent_means", rows)):
            means = functional.adaptive_avg_pool1d(torch.eye(length), steps).T  # [steps, length]
            self.register_buffer(name, means.contiguous(), persistent=False)

    def forward(self, window: Tensor, calendar: Tensor | None = None) -> Tensor:
        if not self.has_layers:
            return self.linear(window, calendar)
        past = window[..., self.targets] - window[:, -1:, self.targets]
        history = torch.cat([self.long_means @ past, past[:, -self.steps :]], dim=2)
        related = self.recent_means @ window[:, -self.rows :, self.read]
        waves = [each[:, None].expand(-1, self.steps, -1) for each in self._waves(calendar)]
        learned = self.fuse(history, related, torch.cat([squash(related), *waves], dim=2))[0]
        return (
            self.linear(window, calendar)
            + (learned.unflatten(1, (self.horizon, -1)) * self.spread) @ self.places
        )

    def linear(self, window: Tensor, calendar: Tensor | None = None) -> Tensor:
        """The last reading, and what the two ridge regressions add to it."""
        last = window[:, -1:]
        forecast = last + ((window - last).permute(2, 0, 1) @ self.own).permute(1, 2, 0)
        if self.is_across:
            forecast = forecast + (self.regressors(window, calendar) @ self.across).unflatten(
                1, (self.horizon, -1)
            )
        return forecast

    def regressors(self, window: Tensor, calendar: Tensor | None = None) -> Tensor:
        """The inputs of `across`."""
        recent = [window[:, -self.rows :].flatten(1)] if self.reads_all else []
        return torch.cat([*recent, *self._waves(calendar)], dim=1)

    def _waves(self, calendar: Tensor | None) -> list[Tensor]:
        if calendar is None:
            return []
        angles = calendar @ self.frequencies
        return [angles.sin(), angles.cos()]


def fit_forecaster(network: Forecaster, config: Config, shape: Shape, job: ForecastJob) -> None:
    training, validation = job.examples(shape)
    _fit_highway(network, config, shape, (training, validation))
    if not network.has_layers:
        return

    def error(windows: Tensor) -> Tensor:
        inputs, future = split_examples(windows, shape)
        errors = (network(**inputs) - future)[..., network.targets] / network.spread
        return functional.huber_loss(errors, torch.zeros_like(errors), delta=3.0)

    optimise(
        network, Objective(training, validation, lambda windows, epoch: error(windows), error), config, job
    )


@torch.no_grad()
def _fit_highway(network: Forecaster, config: Config, shape: Shape, parts: tuple[Windows, Windows]) -> None:
    """Fit the ridge regressions that come before the network.

    Each regression is fitted to the errors that are left. With no highway, only `spread` is set.
    """

    def with_errors(windows: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        inputs, future = split_examples(windows.clamp(-WILD, WILD), shape)
        return inputs, future - network.linear(**inputs)

    def across(windows: Tensor) -> tuple[Tensor, Tensor]:
        inputs, errors = with_errors(windows)
        return network.regressors(**inputs), errors.flatten(1)

    def own(windows: Tensor) -> tuple[Tensor, Tensor]:
        inputs, errors = with_errors(windows)
        past = inputs["window"]
        return (past - past[:, -1:]).permute(2, 0, 1), errors.permute(2, 0, 1)

    network.across.zero_()
    network.own.zero_()
    if network.is_across:
        network.across.copy_(solve_ridge(moments(parts[0], across), moments(parts[1], across)))
    if config.highway:
        trained, held_out = (zip(*moments(part, own), strict=True) for part in parts)
        network.own.copy_(torch.stack([solve_ridge(*each) for each in zip(trained, held_out, strict=True)]))
    errors = with_errors(parts[0][parts[0].spread(2048)])[1][..., network.targets]
    network.spread.copy_((1.25 * errors.abs().mean(dim=0)).clamp(min=_LEAST_SPREAD))
