"""Du and Duan 2021, "Finder: A novel approach of change point detection for multivariate time series"."""

import msgspec
import torch
from torch import Tensor, nn

from edgets.models.finder.classifier import Classifier, tracks
from edgets.models.finder.config import Config
from edgets.models.finder.importance import Importance
from edgets.models.finder.predictor import Predictor
from edgets.models.finder.rows import Rows
from edgets.tasks.changepoint.task import Sizes
from edgets.tasks.model import Shape
from edgets.training.windows import Windows
from edgets_runtime.core.errors import ConfigError

_CONTEXTS_AT_ONCE, _TRACKS_AT_ONCE = 2048, 256


class Finder(nn.Module):
    """Predicts each target, and tells a change from its errors.

    Figure 1. The window's last `steps` rows are predicted (eq. 1 to 21), and the errors classified.
    """

    def __init__(self, config: Config, shape: Shape) -> None:
        super().__init__()
        sizes = msgspec.convert(shape.details, Sizes)
        self.rows = Rows(config, shape.channels, shape.window, sizes)
        self.predictor = Predictor(config, self.rows.widths)
        self.classifier = Classifier(len(sizes.targets), config.filters, shape.horizon)
        self.importance = Importance(self.rows, shape.channels, shape.horizon)
        self.steps = shape.window - self.predictor.length + 1
        if self.steps < 2 * shape.horizon:
            raise ConfigError(
                f"A context of {config.context} needs a --window of at least {2 * config.context + 2} rows."
            )

    def forward(self, scaled: Tensor, observed: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the last row's scaled `prediction`, `onset` and `importance`, as `ChangeFinder` has them."""
        rows = self.rows(scaled, observed, calendar)
        contexts = rows.unfold(1, self.predictor.length, 1).transpose(2, 3)  # [batch, steps, length, columns]
        predicted = self.predictor(contexts.flatten(0, 1))
        predictions = predicted.value.unflatten(0, (-1, self.steps))
        read = observed[:, -self.steps :, self.rows.targets]
        tracked = tracks(rows[:, -self.steps :], predictions, read, self.predictor.spread)
        importance = self.importance(contexts, predicted, self.rows, self.predictor)
        return predictions[:, -1], self._onset(tracked), importance

    def track(self, scaled: Tensor, observed: Tensor, calendar: Tensor) -> Tensor:
        """The classifier's inputs.

        [rows, targets, 4] for a whole series. Rows too early in their run are wrong, and in no window.
        """
        predictor, rows = self.predictor, self.rows(scaled[None], observed[None], calendar[None])[0]
        padded = torch.cat([rows[:1].expand(predictor.length - 1, -1), rows])
        contexts = padded.unfold(0, predictor.length, 1).transpose(1, 2)
        predictions = torch.cat([predictor(part).value for part in contexts.split(_CONTEXTS_AT_ONCE)])
        return tracks(rows, predictions, observed[:, self.rows.targets], predictor.spread)

    def probabilities(self, scaled: Tensor, observed: Tensor, calendar: Tensor, ends: Tensor) -> Tensor:
        """[ends, targets], of a recent change, for the windows of a whole series that end at those rows.

        Each row is predicted once, where `forward` would predict it again for every window that it is in.
        """
        windows = Windows(self.track(scaled, observed, calendar).flatten(1), ends, self.steps)
        parts = torch.arange(len(ends)).split(_TRACKS_AT_ONCE // len(self.rows.targets) + 1)
        return torch.cat([self._onset(windows[part].unflatten(2, (-1, 4))).sum(dim=2) for part in parts])

    def _onset(self, tracked: Tensor) -> Tensor:
        """From [batch, steps, targets, 4] to [batch, targets, reach]."""
        habits = self.classifier.habits.expand(tracked.shape[0], -1, -1, -1)
        chances = self.classifier(tracked.transpose(1, 2).flatten(0, 1), habits.flatten(0, 1)).softmax(dim=1)
        return chances[:, : self.classifier.reach].unflatten(0, (-1, tracked.shape[2]))
