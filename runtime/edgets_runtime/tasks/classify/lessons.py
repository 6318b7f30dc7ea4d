"""A lesson is a few windows with a label. This is what lessons do to a classifier's prototypes."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edgets_runtime.core.errors import DataError
from edgets_runtime.core.labels import NORMAL_LABELS
from edgets_runtime.engines.manifest import Count
from edgets_runtime.tasks.classify.prototypes import UNKNOWN, Classes, Classifier, Prototype, widened

MAX_LABEL_LENGTH = 100
_UNTRAINED = 1.15  # the embedding was not shaped for a taught class, so it scatters more than a trained one
_MARGIN = 1.3  # times the lesson's own scatter


class Lesson(msgspec.Struct, frozen=True, kw_only=True):
    """A fault that was taught after training, summed up from its windows.

    Attributes:
        source: The files, or the event, that the windows came from.
        time: When it was taught from files, or when its event began.
        centre, scatter: Their mean embedding, and their root mean square distance from it.
    """

    number: int = 0
    label: str
    source: str
    time: datetime
    windows: Count
    centre: tuple[float, ...]
    scatter: Annotated[float, msgspec.Meta(ge=0)]


def summarise(embeddings: NDArray[np.floating]) -> tuple[NDArray[np.float64], float]:
    """The centre and the scatter of [windows, width]."""
    centre = embeddings.mean(axis=0, dtype=np.float64)
    return centre, float(np.sqrt(np.square(embeddings - centre).sum(axis=1).mean()))


def checked_label(label: str, known: Iterable[str]) -> str:
    """Check a label, and spell it as its class already is, so that letter case cannot split a fault."""
    label = label.strip()
    if not (0 < len(label) <= MAX_LABEL_LENGTH and label.isprintable()):
        raise DataError(f"A label is printable text of 1 to {MAX_LABEL_LENGTH} characters.")
    if label.casefold() in (UNKNOWN, *NORMAL_LABELS):
        raise DataError(
            f"{label!r} names no fault, so it cannot be taught. Give a harmless alarm a name of its own, "
            "such as 'start-up'."
        )
    return next((each for each in known if each.casefold() == label.casefold()), label)


def with_lessons(classes: Classes, lessons: Iterable[Lesson]) -> list[Prototype]:
    """A lesson that is named rightly already moves its prototype. Any other gets a prototype of its own.

    Averaging a correction into a class of a thousand windows would correct nothing, and the mean of two
    different looks of one fault is like neither.
    """
    prototypes = list(classes.prototypes)
    for lesson in lessons:
        centre = np.array(lesson.centre)
        nearest = Classifier(prototypes, classes.temperature).nearest(centre)
        distance = float(np.linalg.norm(centre - nearest.centre))
        # A new window is further from the mean than those that made it.
        scatter = lesson.scatter * lesson.windows / max(1, lesson.windows - 1)
        if nearest.label == lesson.label and distance <= nearest.reach:
            windows = nearest.windows + lesson.windows
            mean = np.average([nearest.centre, centre], axis=0, weights=[nearest.windows, lesson.windows])
            reach = max(nearest.reach, float(np.hypot(np.linalg.norm(mean - centre), scatter)))
            moved = replace(nearest, centre=tuple(mean.tolist()), windows=windows, reach=reach)
            prototypes[prototypes.index(nearest)] = moved
        else:
            others = (each.centre for each in prototypes if each.label != lesson.label)
            gap = min((math.dist(lesson.centre, other) for other in others), default=0.0)
            reach = widened(max(_UNTRAINED * classes.reach, _MARGIN * scatter), gap)
            prototypes.append(
                Prototype(label=lesson.label, centre=lesson.centre, windows=lesson.windows, reach=reach)
            )
    return prototypes
