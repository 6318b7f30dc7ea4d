"""What an evaluation finds, and how it is put into words and JSON."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone, tzinfo
from typing import Any, Literal, NamedTuple

import msgspec

from edgets_runtime.core.clock import to_text
from edgets_runtime.offline.evaluation.trial import Trial
from edgets_runtime.pages.charts import Chart
from edgets_runtime.pages.comparison import Comparison
from edgets_runtime.tables.zones import find_zone

FORMAT_VERSION = 1

# A `setting` is a number that a person may type back in, and so is not rounded.
Kind = Literal["text", "count", "number", "setting", "share", "duration", "time"]


class Field(NamedTuple):
    """A figure or a column of a table. `key` is its name in JSON."""

    key: str
    title: str
    kind: Kind = "number"


class Figure(NamedTuple):
    """One figure, for the engine and for the baseline. It is None where the data does not define it."""

    field: Field
    engine: float | None
    baseline: float | None = None


def figures(fields: Sequence[Field], engine: dict[str, Any], baseline: dict[str, Any]) -> list[Figure]:
    """Those of `fields` that `engine` has."""
    return [Figure(each, engine[each.key], baseline.get(each.key)) for each in fields if each.key in engine]


@dataclass(frozen=True)
class ReportTable:
    """A table. In a report, a row with a `stream` leads to its charts, and to its `start` and `end`.

    Attributes:
        printed: It is short, and belongs on the terminal too.
    """

    key: str
    title: str
    fields: Sequence[Field]
    rows: Sequence[dict[str, Any]]
    caption: str = ""
    printed: bool = False


class Span(msgspec.Struct):
    """An event, or with no priority a label."""

    start: float
    end: float | None
    priority: str | None = None


class View(msgspec.Struct, kw_only=True):
    """The charts of one stream.

    Attributes:
        trials: The alarms at each row of the table `thresholds`.
        zoom: What is shown at first.
    """

    charts: list[Chart]
    spans: list[Span] = []
    trials: list[list[Span]] = []
    zoom: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Findings:
    """All that one task's evaluation has to show.

    Attributes:
        baseline, method: Its name, and a sentence on what it does.
        streams: Those that can be viewed, the most telling first.
        view: From a stream, and the most points that a line may have.
        charts: Of all streams together.
        comparisons: Of each sensor on all streams, for a detector.
        verdict: What the figures come to, in a few sentences. The first is the headline.
    """

    baseline: str
    method: str
    figures: list[Figure]
    tables: list[ReportTable]
    streams: list[str]
    view: Callable[[str, int], View]
    charts: list[Chart] = field(default_factory=list)
    comparisons: Sequence[Comparison] = ()
    verdict: Sequence[str] = ()


STREAM, START, END = (
    Field("stream", "Stream", "text"),
    Field("start", "Start", "time"),
    Field("end", "End", "time"),
)
LABEL = Field("label", "Label", "text")


class Wording:
    """Writes values for people, with times in the data's own zone."""

    def __init__(self, trial: Trial) -> None:
        self._timed = trial.timed
        self.zone: tzinfo = find_zone(trial.table.roles.timezone or "UTC")

    def __call__(self, value: Any, kind: Kind) -> str:
        if value is None:
            return "-"
        if kind == "text":
            return (
                ", ".join(value) if isinstance(value, tuple) else {True: "yes", False: "no"}.get(value, value)
            )
        if kind == "time":
            return (
                f"{datetime.fromtimestamp(value, self.zone):%Y-%m-%d %H:%M:%S}"
                if self._timed
                else f"row {value:.0f}"
            )
        if kind == "duration":
            units = ((86_400, "d"), (3600, "h"), (60, "min")) if self._timed else ()
            size, unit = next(
                (each for each in units if abs(value) >= 2 * each[0]), (1, "s" if self._timed else "rows")
            )
            return f"{round(value / size, 1):g} {unit}"
        if kind == "setting":
            return f"{value:.7g}"
        if kind == "share":
            return "<0.1%" if 0 < value < 0.0005 else f"{value:.1%}"
        if kind == "count" or 1000 <= abs(value) < 1e12:
            return f"{value:,.0f}"
        return f"{value:#.3g}".rstrip(".") if value else "0"

    def cells(self, table: ReportTable, most: int | None = None) -> list[list[str]]:
        return [[self(row.get(each.key), each.kind) for each in table.fields] for row in table.rows[:most]]

    def figures(self, findings: Findings) -> list[list[str]]:
        return [
            [each.title, self(own, each.kind), self(other, each.kind)]
            for each, own, other in findings.figures
        ]


def headline(trial: Trial) -> str:
    streams = f" in {len(trial.series):,} streams" if len(trial.series) > 1 else ""
    scored = f"{trial.statuses['ok']:,} {'batches' if trial.manifest.task == 'regress' else 'of them'} scored"
    return f"{trial.engine.name} ({trial.manifest.task}) on {len(trial.table):,} rows{streams}, {scored}"


def as_text(trial: Trial, findings: Findings) -> str:
    wording = Wording(trial)
    parts = [
        headline(trial),
        _aligned([["", trial.engine.name, findings.baseline], *wording.figures(findings)]),
    ]
    parts += [
        f"{table.title}\n{_aligned([[each.title for each in table.fields], *wording.cells(table)])}"
        for table in findings.tables
        if table.printed
    ]
    verdict = ["\n".join(map(_printable, findings.verdict))] if findings.verdict else []
    return "\n\n".join([*parts, f"Baseline: {findings.method}", *verdict])


def as_json(trial: Trial, findings: Findings, notes: Sequence[str]) -> bytes:
    def plain(value: Any, kind: Kind) -> Any:
        if value is None or kind == "text":
            return value
        if kind == "time" and trial.timed:
            return to_text(datetime.fromtimestamp(value, timezone.utc))
        return round(value) if kind in ("count", "time") and math.isfinite(value) else float(value)

    document = {
        "format_version": FORMAT_VERSION,
        "engine": trial.engine.name,
        "engine_hash": trial.engine.sha256,
        "task": trial.manifest.task,
        "rows": len(trial.table),
        "statuses": trial.statuses,
        "time_unit": "seconds" if trial.timed else "rows",
        "tolerance": trial.tolerance,
        "verdict": findings.verdict,
        "metrics": {each.key: plain(value, each.kind) for each, value, _ in findings.figures},
        "baseline": {
            "name": findings.baseline,
            "metrics": {each.key: plain(value, each.kind) for each, _, value in findings.figures},
        },
        "tables": {
            table.key: [
                {each.key: plain(row.get(each.key), each.kind) for each in table.fields} for row in table.rows
            ]
            for table in findings.tables
        },
        "notes": notes,
    }
    return msgspec.json.format(msgspec.json.encode(document))


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def _aligned(rows: list[list[str]]) -> str:
    rows = [[*map(_printable, row)] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)
