"""Ridge regression on windows, solved in closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

from edgets.training.windows import Windows
from edgets_runtime.core.progress import tracked

Moments = tuple[Tensor, Tensor]  # XᵀX and XᵀY

_PENALTIES = [10.0**power for power in range(7)]
_MOST_WINDOWS = 50_000


def moments(windows: Windows, rows_of: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Moments:
    """Summed a batch at a time. `rows_of` turns a batch of windows into X and Y, [..., rows, columns]."""
    gram = cross = torch.zeros((), dtype=torch.float64)
    for indices in tracked(windows.spread(_MOST_WINDOWS).split(1024), "Fitting the regression"):
        inputs, outputs = (each.double() for each in rows_of(windows[indices]))
        gram, cross = gram + inputs.mT @ inputs, cross + inputs.mT @ outputs
    return gram, cross


def solve_ridge(training: Moments, validation: Moments, penalty: float | None = None) -> Tensor:
    """The weights, [inputs, outputs]. With no `penalty`, each output takes the best on `validation`."""
    (gram, cross), (held_gram, held_cross) = training, validation
    # Not by eigenvalues: with many constant channels, their solver can fail to converge.
    penalties, identity = _PENALTIES if penalty is None else [penalty], torch.eye(len(gram))
    weights = torch.stack([torch.linalg.solve(gram + each * identity, cross) for each in penalties])
    errors = (weights * (held_gram @ weights - 2 * held_cross)).sum(dim=1)  # less a constant
    return weights[errors.argmin(dim=0), :, torch.arange(cross.shape[1])].T
