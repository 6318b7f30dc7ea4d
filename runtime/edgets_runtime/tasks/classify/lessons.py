"""A lesson is a few windows with a label. This is what lessons do to a classifier's prototypes."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace

from edgets_runtime.core.arrays import Array
from edgets_runtime.core.errors import DataError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Count
from edgets_runtime.tasks.classify.prototypes import Classes, Classifier, Prototype, widened

MOST_EXAMPLES = 8  # windows that a lesson keeps
_UNTRAINED = 1.15  # the embedding was not shaped for a taught class, so it scatters more than a trained one
_MARGIN = 1.3  # times the lesson's own scatter


class Examples(msgspec.Struct, frozen=True, kw_only=True):
    """Some of a lesson's windows, from which another export can learn it.

    Attributes:
        step: Between two rows, in microseconds.
        readings: [windows, rows, channels] in float64.
    """

    channels: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    step: int
    rows: Count
    readings: Annotated[bytes, msgspec.Meta(min_length=1)]

    def __post_init__(self) -> None:
        if len(self.readings) % (8 * self.rows * len(self.channels)):
            raise ValueError("a lesson's readings do not fill its windows")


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
    examples: Examples | None = None


def lesson_from(engine: Engine, windows: Array, label: str, source: str, time: datetime) -> Lesson:
    """Make a lesson of labelled windows.

    `windows` are [windows, rows, channels], in the readings' units. A few are kept with the lesson.
    """
    embeddings = embed(engine, windows)
    centre = embeddings.mean(axis=0, dtype=np.float64)
    kept = windows[np.linspace(0, len(windows) - 1, min(len(windows), MOST_EXAMPLES)).round().astype(int)]
    return Lesson(
        label=label,
        source=source,
        time=time,
        windows=len(windows),
        centre=tuple(centre.tolist()),
        scatter=float(np.sqrt(np.square(embeddings - centre).sum(axis=1).mean())),
        examples=Examples(
            channels=engine.manifest.names,
            step=engine.manifest.step,
            rows=engine.manifest.window,
            readings=kept.astype("<f8").tobytes(),
        ),
    )


def embed(engine: Engine, windows: Array) -> Array:
    embeddings = engine.run(windows)["embedding"]
    if not np.isfinite(embeddings).all():
        raise DataError(f"{engine.name} gave an embedding that is not a number. Check these rows' readings.")
    return embeddings


def carried_over(lesson: Lesson, engine: Engine) -> Lesson:
    """The lesson as another engine sees its examples. `DataError` says why it cannot see them."""
    examples, manifest = lesson.examples, engine.manifest
    if examples is None:
        raise DataError("an earlier release kept none of its windows")
    if absent := [name for name in manifest.names if name not in examples.channels]:
        raise DataError(f"it has no readings of {', '.join(absent)}")
    if manifest.window > examples.rows or manifest.step != examples.step:
        raise DataError("its windows are shorter than this engine's, or have another step")
    windows = np.frombuffer(examples.readings, "<f8").reshape(-1, examples.rows, len(examples.channels))
    windows = windows[:, -manifest.window :, [*map(examples.channels.index, manifest.names)]]
    anew = lesson_from(engine, windows, lesson.label, lesson.source, lesson.time)
    return replace(anew, number=lesson.number, examples=examples)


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
