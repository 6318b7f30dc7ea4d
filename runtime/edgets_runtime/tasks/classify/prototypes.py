"""Name an embedding by its nearest prototype: eq. 21, 22 and 24 of the GIN paper."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.errors import EngineError
from edgets_runtime.core.labels import UNKNOWN as UNKNOWN
from edgets_runtime.engines.manifest import Count, Manifest

NORMAL = "normal"  # the class of all rows whose label means that all was well

Positive = Annotated[float, msgspec.Meta(gt=0)]


class Prototype(msgspec.Struct, frozen=True, kw_only=True):
    """The mean embedding of `windows` windows. One further from it than `reach` is not of its class."""

    label: str
    centre: tuple[float, ...]
    windows: Count
    reach: Positive


class Classes(msgspec.Struct, frozen=True, kw_only=True):
    """A classifier's `Manifest.details`.

    Attributes:
        temperature: Squared distances are divided by this before the softmax.
        reach: That of a typical class, which a taught one gets at the least.
        every_window: The default of that rule. It is true for the engines of earlier releases.
    """

    prototypes: Annotated[tuple[Prototype, ...], msgspec.Meta(min_length=1)]
    temperature: Positive
    reach: Positive
    every_window: bool = True

    @classmethod
    def of(cls, manifest: Manifest) -> "Classes":
        if manifest.task != "classify":
            raise EngineError(
                f"This engine's task is {manifest.task}. Only a classifier, as proto, has classes."
            )
        try:
            return msgspec.convert(manifest.details, cls)
        except msgspec.ValidationError as error:
            raise EngineError(
                f"This classifier's prototypes are damaged: {error}. Export it again."
            ) from error


class Naming(NamedTuple):
    """What one window is called.

    `confidence` is the probability of `label` among the known classes, and None for `unknown`.
    """

    label: str
    confidence: float | None


def squared_distances(embeddings: NDArray[np.floating], centres: NDArray[np.float64]) -> NDArray[np.float64]:
    """Squared distances, [batch, centres]. A matrix product's rounding would depend on the batch."""
    return np.array([np.square(centres - embedding).sum(axis=1) for embedding in embeddings])


def widened(reach: float, gap: float) -> float:
    """The next case of a fault differs in size and load, so a class may use the room that it has.

    That is half of the `gap` to the nearest other class, and at most twice the `reach` that was measured.
    """
    return min(max(reach, gap / 2), 2 * reach)


class Classifier:
    """Names embeddings.

    A class may have several prototypes, and is as near as the nearest. `leeway` scales every reach.
    """

    def __init__(self, prototypes: Sequence[Prototype], temperature: float, leeway: float = 1.0) -> None:
        self.prototypes = sorted(prototypes, key=lambda each: each.label)
        labels = [each.label for each in self.prototypes]
        self.labels = list(dict.fromkeys(labels))
        self._firsts = [labels.index(label) for label in self.labels]
        self._centres = np.array([each.centre for each in self.prototypes])
        self._reaches = leeway * np.array([each.reach for each in self.prototypes])
        self._temperature = temperature

    def nearest(self, embedding: NDArray[np.floating]) -> Prototype:
        return self.prototypes[int(squared_distances(embedding[None], self._centres).argmin())]

    def name(self, embeddings: NDArray[np.floating]) -> list[Naming]:
        distances = squared_distances(embeddings, self._centres)
        nearest, least = distances.argmin(axis=1), distances.min(axis=1)
        by_class = np.minimum.reduceat(distances, self._firsts, axis=1)
        confidences = 1 / np.exp((least[:, None] - by_class) / self._temperature).sum(axis=1)
        within = np.sqrt(least) <= self._reaches[nearest]
        return [
            Naming(self.prototypes[index].label, round(confidence, 4)) if known else Naming(UNKNOWN, None)
            for index, confidence, known in zip(nearest.tolist(), confidences.tolist(), within, strict=True)
        ]
