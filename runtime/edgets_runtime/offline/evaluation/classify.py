"""A classifier against labelled windows, beside the commonest class."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.errors import DataError
from edgets_runtime.offline.evaluation import metrics
from edgets_runtime.offline.evaluation.findings import Field, Findings, ReportTable, View, figures
from edgets_runtime.offline.evaluation.metrics import ratio
from edgets_runtime.offline.evaluation.trial import Series, Trial
from edgets_runtime.offline.evaluation.views import gap_of, label_spans, signals
from edgets_runtime.pages.charts import Floats, Line, chart
from edgets_runtime.tasks.classify.lesson_store import LessonStore
from edgets_runtime.tasks.classify.prototypes import NORMAL, UNKNOWN

Codes = NDArray[np.intp]

_WINDOWS = Field("windows", "Windows judged", "count")
_FIELDS = (
    Field("accuracy", "Accuracy", "share"),
    Field("macro_f1", "F1, mean over classes"),
    Field("unknown_rate", "Called unknown", "share"),
    _WINDOWS,
)


def evaluate(trial: Trial) -> Findings:
    if not trial.labelled:
        raise DataError("A classifier is judged against labels. Give --label-column or --labels.")
    lesson_store = LessonStore(trial.engine)
    classes = [*lesson_store.classifier().labels, UNKNOWN]
    results = trial.gather(lambda batch: ([*map(classes.index, batch.found.label)], batch.found.confidence))
    truths = {series: _truth(trial, series, each[0], classes) for series, each in results.items()}
    truth = np.concatenate(list(truths.values()))
    named = np.concatenate([each[1] for each in results.values()]).astype(np.intp)[truth >= 0]
    trial.notes.count("Windows left out for spanning two labels", int((truth < 0).sum()))
    truth = truth[truth >= 0]
    if not len(truth):
        raise DataError(
            f"No label lasts for the engine's window of {trial.manifest.window} steps. Give longer ones."
        )

    trained: Counter[str] = Counter()
    for prototype in lesson_store.classes.prototypes:
        trained[prototype.label] += prototype.windows
    [(commonest, _)] = trained.most_common(1)

    def view(stream: str, most: int) -> View:
        series = trial.series[stream]
        times, codes, confidence = results[series]
        options: dict[str, Any] = {"gap": gap_of(trial, series), "most": most}
        lines = (
            Line("labelled", np.where(truths[series] < 0, np.nan, truths[series]), "band"),
            Line("named", codes, "points"),
        )
        return View(
            charts=[
                chart(
                    "Class", times, *lines, ticks=tuple(classes), range=(-0.5, len(classes) - 0.5), **options
                ),
                chart("Confidence", times, Line("confidence", confidence), range=(0, 1.05), **options),
                *signals(trial, series, most),
            ],
            spans=label_spans(series),
        )

    mistakes = {
        series.name: ((each >= 0) & (each != results[series][1])).sum() for series, each in truths.items()
    }
    return Findings(
        baseline="commonest class",
        method=f"every window is called {commonest}, the commonest class in training.",
        figures=figures(
            _FIELDS,
            _judge(truth, named, classes),
            _judge(truth, np.full_like(truth, classes.index(commonest)), classes),
        ),
        tables=_tables(truth, named, classes),
        streams=sorted(mistakes, key=lambda name: -mistakes[name]),
        view=view,
    )


def _truth(trial: Trial, series: Series, times: Floats, classes: list[str]) -> Codes:
    """The class of the window that ends at each time, or -1 if its rows have more than one label."""
    codes = {label.casefold(): code for code, label in enumerate(classes)}
    labels = np.array([(label or NORMAL).casefold() for label in series.labels.tolist()], object)
    for label in sorted(set(labels) - codes.keys()):
        trial.notes.add(f"{trial.engine.name} has no class {label!r}, so the right name for it is {UNKNOWN}.")
    stretches = np.append(0, labels[1:] != labels[:-1]).cumsum()
    firsts = np.searchsorted(series.times, times - (trial.manifest.window - 0.5) * trial.step)
    lasts = np.searchsorted(series.times, times, side="right") - 1
    own = np.array([codes.get(label, codes[UNKNOWN]) for label in labels[lasts]])
    return np.where(stretches[firsts] == stretches[lasts], own, -1)


def _judge(truth: Codes, named: Codes, classes: list[str]) -> dict[str, Any]:
    return {
        "accuracy": (truth == named).mean(),
        "macro_f1": np.mean([metrics.f1(truth == code, named == code) or 0 for code in np.unique(truth)]),
        "unknown_rate": (named == classes.index(UNKNOWN)).mean(),
        "windows": len(truth),
    }


def _tables(truth: Codes, named: Codes, classes: list[str]) -> list[ReportTable]:
    matrix = np.bincount(truth * len(classes) + named, minlength=len(classes) ** 2).reshape(len(classes), -1)
    present = np.unique(truth).tolist()
    label = Field("label", "Labelled", "text")
    rows = [
        {
            "label": classes[code],
            "windows": matrix[code].sum(),
            "recall": ratio(matrix[code, code], matrix[code].sum()),
            "precision": ratio(matrix[code, code], matrix[:, code].sum()),
        }
        for code in present
    ]
    columns = [Field(f"named {name}", name, "count") for name in classes]
    counts = [
        {"label": classes[code]}
        | {each.key: count for each, count in zip(columns, matrix[code], strict=True)}
        for code in present
    ]
    shares = Field("recall", "Recall", "share"), Field("precision", "Precision", "share")
    return [
        ReportTable("classes", "By class", (label, _WINDOWS, *shares), rows, printed=True),
        ReportTable(
            "confusion",
            "Confusion matrix",
            (label, *columns),
            counts,
            "A row for each label, and a column for each name that the engine gave.",
        ),
    ]
