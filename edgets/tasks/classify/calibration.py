"""Finish a classifier whose network is trained: its prototypes, their reach, and the temperature."""

import logging

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from edgets.tasks.classify.data import LabelledJob
from edgets_runtime.tasks.classify.prototypes import (
    UNKNOWN,
    Classes,
    Classifier,
    Prototype,
    squared_distances,
    widened,
)

log = logging.getLogger(__name__)

_MOST_WINDOWS = 512  # of each class
_COVERED = 0.95  # of a class's held-out windows
_MARGIN = 1.15  # times the distance that covers them
_LEAST_REACH = 0.5  # distances are about 1, so this binds only where held-out rows repeat the others
_TEMPERATURES = np.geomspace(0.02, 2, 41)  # times the typical squared distance within a class
_MISLABELLED = 0.01  # so that a few hopeless windows do not flatten every confidence


@torch.no_grad()
def find_classes(network: nn.Module, job: LabelledJob) -> Classes:
    """Work out each class's prototype and reach.

    Held-out windows are measured against prototypes that they had no part in. Then all windows count.
    """

    def embed(ends: Tensor) -> NDArray[np.float64]:
        windows = job.windows(ends)
        batches = windows.spread(_MOST_WINDOWS).split(256)
        return np.asarray(torch.cat([network(windows[batch]) for batch in batches]).double().numpy())

    splits = job.classes.values()
    centres = np.stack([embed(split.training).mean(axis=0) for split in splits])
    held_out = [embed(split.held_out) for split in splits]
    distances = [squared_distances(embeddings, centres) for embeddings in held_out]
    own = np.array([np.quantile(each[:, index], _COVERED) ** 0.5 for index, each in enumerate(distances)])
    typical = max(float(np.median(own)), _LEAST_REACH)
    temperature = _fit_temperature(distances, typical**2 * _TEMPERATURES)
    gaps = np.sqrt(np.sort(squared_distances(centres, centres), axis=1)[:, 1])
    # A few held-out windows may lie close by luck, so no class gets less than the typical reach.
    reaches = list(map(widened, _MARGIN * np.maximum(own, typical), gaps))

    def prototypes(centres: NDArray[np.float64]) -> tuple[Prototype, ...]:
        return tuple(
            Prototype(
                label=label, centre=tuple(centre.tolist()), windows=len(split.every), reach=float(reach)
            )
            for (label, split), centre, reach in zip(job.classes.items(), centres, reaches, strict=True)
        )

    _report(Classifier(prototypes(centres), temperature), dict(zip(job.classes, held_out, strict=True)))
    final = np.stack([embed(split.every).mean(axis=0) for split in splits])
    return Classes(
        prototypes=prototypes(final.round(6)),
        temperature=temperature,
        reach=_MARGIN * typical,
        every_window=False,
    )


def _fit_temperature(distances: list[NDArray[np.float64]], candidates: NDArray[np.float64]) -> float:
    """Choose the softmax temperature under which the true classes are likeliest.

    `distances` has [windows, classes] for each class. Each class counts alike.
    """

    def likelihood(temperature: float) -> float:
        total = 0.0
        for index, each in enumerate(distances):
            odds = np.exp((each.min(axis=1, keepdims=True) - each) / temperature)
            total += np.log(odds[:, index] / odds.sum(axis=1) + _MISLABELLED / len(distances)).mean()
        return total

    return float(max(candidates, key=likelihood))


def _report(classifier: Classifier, held_out: dict[str, NDArray[np.float64]]) -> None:
    log.info("Held-out windows of each class, and what they were taken for:")
    width = max(map(len, held_out))
    for label, embeddings in held_out.items():
        named = [naming.label for naming in classifier.name(embeddings)]
        right, unknown = named.count(label) / len(named), named.count(UNKNOWN) / len(named)
        log.info(
            "  %s  %4d  %3.0f%% right  %3.0f%% unknown",
            label.ljust(width),
            len(named),
            100 * right,
            100 * unknown,
        )
