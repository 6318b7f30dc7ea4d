"""The labelled windows that a classifier learns from."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from edgets.tasks.classify.rows import window_ends
from edgets.training.job import Job
from edgets.training.series import Series
from edgets.training.windows import Windows
from edgets_runtime.core.errors import DataError

log = logging.getLogger(__name__)

_LEAST_TRAINING = 2  # windows of a class: a support and a query
LEAST_WINDOWS = _LEAST_TRAINING + 1


@dataclass(frozen=True)
class Split:
    """The last rows of one class's windows. `every` has those that overlap both other parts as well."""

    training: Tensor
    held_out: Tensor
    every: Tensor


@dataclass(frozen=True, kw_only=True)
class LabelledJob(Job):
    """What a classifier is trained from.

    Attributes:
        scaled: [rows, channels], all classes end to end, as the network sees them.
        usual: [channels], the best guess at a healthy plant's readings, scaled alike.
        parent: The network of the run that `--from` named.
    """

    scaled: Tensor
    usual: Tensor
    window: int
    classes: dict[str, Split]
    parent: nn.Module | None

    def windows(self, ends: Tensor) -> Windows:
        return Windows(self.scaled, ends, self.window)

    def by_class(self) -> tuple[list[Windows], list[Windows]]:
        """Training and validation windows, class by class."""
        splits = self.classes.values()
        return [self.windows(each.training) for each in splits], [
            self.windows(each.held_out) for each in splits
        ]

    def together(self) -> tuple[Windows, Windows]:
        """Training and validation windows of all classes."""
        training, held_out = zip(
            *((each.training, each.held_out) for each in self.classes.values()), strict=True
        )
        return self.windows(torch.cat(training)), self.windows(torch.cat(held_out))


def split_classes(rows: dict[str, Series], window: int, validation: float) -> dict[str, Split]:
    """Hold out the last windows of each class. Rows count through all classes, laid end to end."""
    every, start = {}, 0
    for label, series in rows.items():
        every[label] = torch.from_numpy(start + window_ends(series, window))
        start += len(series)

    classes = {
        label: _split(each, window, validation) for label, each in every.items() if len(each) >= LEAST_WINDOWS
    }
    if len(classes) < 2:
        found = ", ".join(f"{label} {len(each)}" for label, each in list(every.items())[:20])
        raise DataError(
            f"A classifier needs two classes with at least {LEAST_WINDOWS} windows each. A window is "
            f"{window} unbroken rows with one label, and the data has: {found or 'none'}. "
            "Give more data, or a shorter --window."
        )
    if short := [label for label in every if label not in classes]:
        log.warning(
            "Left out, with fewer than %d windows of %d rows: %s. Use a shorter --window, or `edgets teach`.",
            *(LEAST_WINDOWS, window, ", ".join(short)),
        )
    if close := [label for label, each in classes.items() if each.held_out[0] - each.training[-1] < window]:
        log.warning(
            "Too few rows to hold any out whole: %s. Expect `unknown` for these more often than is right.",
            ", ".join(close),
        )
    return classes


def _split(ends: Tensor, window: int, validation: float) -> Split:
    first = min(max(len(ends) - round(len(ends) * validation), _LEAST_TRAINING), len(ends) - 1)
    apart = ends[ends <= ends[first] - window]  # these share no row with a held-out window
    return Split(apart if len(apart) >= _LEAST_TRAINING else ends[:first], ends[first:], ends)
