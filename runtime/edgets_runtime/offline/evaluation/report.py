"""`--report`: an evaluation as one page that opens offline."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgets_runtime.offline.evaluation.comparison import for_a_report
from edgets_runtime.offline.evaluation.findings import ReportTable, Wording, headline
from edgets_runtime.offline.evaluation.run import Evaluation
from edgets_runtime.offline.evaluation.views import MAX_CHANNELS
from edgets_runtime.pages.comparison import COMPARISON
from edgets_runtime.pages.page import build_page
from edgets_runtime.tables import names

MAX_STREAMS = 60
MAX_ROWS = 1000  # of a table
_POINTS = 30_000  # on the x axis, shared among the streams


def render_report(evaluation: Evaluation, data: Sequence[Path]) -> bytes:
    trial, findings, notes = evaluation
    wording, streams = Wording(trial), findings.streams[:MAX_STREAMS]
    most = max(1000, _POINTS // max(len(streams), 1))
    if len(findings.streams) > len(streams):
        notes += (f"Of {len(findings.streams):,} streams, the {len(streams)} with most to show have charts.",)
    if len(trial.manifest.channels) > MAX_CHANNELS:
        notes += (f"Each stream shows {MAX_CHANNELS} channels, starting with those behind its alarms.",)
    if any(len(trial.series[stream].times) > most for stream in streams):
        notes += (f"Long lines are thinned to {most:,} points or fewer, which keep the extremes.",)
    compared = for_a_report(findings.comparisons, findings.streams)
    if len(compared) < len(findings.comparisons):
        notes += (f"The machines are compared on the {len(compared)} sensors in which they differ most.",)

    zone = str(wording.zone).removeprefix("UTC") or "UTC"  # a browser takes +08:00, but not UTC+08:00
    engine = "{hash:.12}, {precision}, {backend} on {device}".format_map(trial.engine.describe())
    content = {
        "title": headline(trial),
        "source": f"{names.listed(path.name for path in data)}. Engine {engine}.",
        "zone": zone if trial.timed else None,
        "verdict": findings.verdict,
        "figures": [["", trial.engine.name, findings.baseline], *wording.figures(findings)],
        "method": f"Baseline: {findings.method}",
        "notes": notes,
        "tables": [_table(table, wording) for table in findings.tables if table.rows],
        "charts": findings.charts,
        "comparisons": compared,
        "views": [[stream, findings.view(stream, most)] for stream in streams],
    }
    return build_page(
        f"{trial.engine.name}: evaluation",
        Path(__file__).with_name("report"),
        shared=COMPARISON,
        data=content,
    ).html


def _table(table: ReportTable, wording: Wording) -> dict[str, Any]:
    more = f" These are the first {MAX_ROWS:,} of {len(table.rows):,}; --json has all." * (
        len(table.rows) > MAX_ROWS
    )
    links = [
        {key: float(row[key]) for key in ("start", "end", "threshold") if row.get(key) is not None}
        | {key: row[key] for key in ("stream", "channel", "in_use") if key in row}
        for row in table.rows[:MAX_ROWS]
    ]
    return {
        "key": table.key,
        "title": table.title,
        "caption": table.caption + more,
        "columns": [
            {"title": each.title, "style": each.kind if each.kind in ("text", "time") else "numeric"}
            for each in table.fields
        ],
        "cells": wording.cells(table, MAX_ROWS),
        "links": links,
    }
