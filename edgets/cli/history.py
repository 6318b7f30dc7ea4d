import logging
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import click

from edgets.cli._options import PATH
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.files import replacing

log = logging.getLogger(__name__)


@click.command("history")
@click.option("--state-dir", type=PATH, required=True, help="That of `serve`, which may be running.")
@click.option("--out", type=PATH, help="The CSV file to write. [standard output]")
@click.option("--stream", "streams", multiple=True, help="Repeat for more. [all]")
@click.option("--start", metavar="TIME", help="The earliest time, as 2026-01-01 or 2026-01-01T06:00:00Z.")
@click.option("--end", metavar="TIME", help="The latest time.")
@click.option("--results", is_flag=True, help="Add expected values, scores, levels and statuses.")
@click.option("--labels", is_flag=True, help="Write the labelled alarms instead, as a maintenance log.")
def command(
    state_dir: Path,
    out: Path | None,
    streams: tuple[str, ...],
    start: str | None,
    end: str | None,
    results: bool,
    labels: bool,
) -> None:
    """Write the readings that a server has kept, a row for each sample, or its labels."""
    from edgets_runtime.offline.history import write_history
    from edgets_runtime.offline.labels import write_labels
    from edgets_runtime.store.history.reader import HistoryReader, time_range

    if out and out.suffix.lower() in {".db", ".tail", ".spool", ".xlsx", ".parquet", ".gz", ".zip", ".jsonl"}:
        raise ConfigError(f"The history is written as CSV, and {out.name} would not be taken for it.")
    if labels and results:
        raise ConfigError("--results adds to the readings, and does not go with --labels.")
    with ExitStack() as stack:
        file = sys.stdout
        if out:
            file = stack.enter_context(
                stack.enter_context(replacing(out)).open("w", encoding="utf-8", newline="")
            )
        if labels:
            what, count = "labels", write_labels(state_dir, file, streams, *time_range(start, end))
        else:
            history = stack.enter_context(closing(HistoryReader.open(state_dir)))
            what, count = (
                "rows",
                write_history(history, file, streams, *time_range(start, end), results=results),
            )
        if not count:
            raise DataError(f"{state_dir} has no {what}{' in that range' if start or end else ' yet'}.")
    log.info("Wrote %s %s.", f"{count:,}", what)
