"""The maintenance log as CSV, in the form that `--labels` reads."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import TextIO

from msgspec.structs import astuple

from edgets_runtime.alarms.labels import LabelledAlarm, maintenance_log
from edgets_runtime.core.clock import parse_time, to_text
from edgets_runtime.store.copy import read_store
from edgets_runtime.store.history.reader import EARLIEST, LATEST
from edgets_runtime.tables.writer import safe_cell


def write_labels(
    directory: Path, out: TextIO, streams: Sequence[str] = (), start: int = EARLIEST, end: int = LATEST
) -> int:
    """Write a state directory's labels of these streams, or of all, and return how many there were."""
    entries = [
        each
        for each in maintenance_log(read_store(directory).events)
        if (not streams or each.stream in streams)
        and parse_time(each.start) <= end
        and (each.end is None or parse_time(each.end) >= start)
    ]
    if entries:
        out.write(log_as_csv(entries))
    return len(entries)


def log_as_csv(entries: Iterable[LabelledAlarm]) -> str:
    """An alarm that is still open has no end."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(LabelledAlarm.__struct_fields__)
    for entry in entries:
        writer.writerow(
            to_text(cell) if isinstance(cell, datetime) else safe_cell(cell or "") for cell in astuple(entry)
        )
    return text.getvalue()
