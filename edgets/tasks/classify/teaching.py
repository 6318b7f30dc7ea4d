"""Teach a loaded classifier from a labelled table. It needs no torch."""

import logging
from collections import Counter
from datetime import datetime, timezone

import numpy as np
from numpy.typing import NDArray

from edgets.tasks.classify.rows import rows_by_class, window_ends
from edgets.training.series import Series
from edgets_runtime.core.errors import DataError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.offline.feeding import check_fit, tally
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.classify.lesson_store import LessonStore
from edgets_runtime.tasks.classify.lessons import Lesson, embed, lesson_from
from edgets_runtime.tasks.classify.prototypes import NORMAL

log = logging.getLogger(__name__)

_MOST_WINDOWS = 256  # of each label, evenly spaced


def teach(engine: Engine, table: Table, source: str) -> list[Lesson]:
    """Store one lesson for each fault that `table` names: all of them, or none."""
    manifest = engine.manifest
    lesson_store = LessonStore(engine)
    check_fit(table, engine.name, manifest.names, manifest.step_seconds)
    faults = {label: series for label, series in rows_by_class(table, manifest).items() if label != NORMAL}
    if not faults:
        raise DataError("No row is labelled as a fault, so there is nothing to teach.")
    if short := [label for label, series in faults.items() if not len(window_ends(series, manifest.window))]:
        raise DataError(
            f"{engine.name} needs {manifest.window} unbroken rows with one label and all channels, and there "
            f"are none for: {', '.join(short)}. Give more of those rows, or take them out."
        )

    before, now = lesson_store.classifier(), datetime.now(timezone.utc).replace(microsecond=0)
    windows = {label: _windows(manifest, series) for label, series in faults.items()}
    added = lesson_store.add(
        [lesson_from(engine, each, label, source, now) for label, each in windows.items()]
    )

    after = lesson_store.classifier()
    for lesson, each in zip(added, windows.values(), strict=True):
        embeddings = embed(engine, each)
        was, are = (tally(Counter(each.label for each in one.name(embeddings))) for one in (before, after))
        log.info("The windows of %s were named: %s. Now: %s.", lesson.label, was, are)
    log.info("Stored in %s. A running server takes it up by itself.", lesson_store.path)
    return added


def _windows(manifest: Manifest, series: Series) -> NDArray[np.floating]:
    """The windows to teach from: [windows, rows, channels], in the readings' units."""
    ends = window_ends(series, manifest.window)
    ends = ends[np.linspace(0, len(ends) - 1, min(len(ends), _MOST_WINDOWS)).round().astype(int)]
    offsets = np.array([channel.offset for channel in manifest.channels])
    return np.asarray(series.values[ends[:, None] + np.arange(1 - manifest.window, 1)] + offsets)
