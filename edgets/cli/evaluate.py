import logging
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import click
from msgspec.structs import replace

from edgets.cli._options import (
    PATH,
    DataCommand,
    device_option,
    roles_options,
    rules_option,
    threads_option,
)
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.files import write_whole
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import Engine, load_engine

log = logging.getLogger(__name__)


@click.command("evaluate", cls=DataCommand)
@click.option("--engine", type=PATH, required=True)
@click.option("--data", type=PATH, multiple=True, help="Files or folders of readings. [the history]")
@click.argument("more_data", type=PATH, nargs=-1, metavar="")
@click.option("--state-dir", type=PATH, help="Take the labels, and with no --data the readings, from here.")
@click.option("--labels", type=PATH, help="A file of time ranges, with the columns start, end and label.")
@click.option(
    "--labels-for", metavar="NAME", help="What that file calls the data's machine. [its file's name]"
)
@click.option(
    "--tolerance",
    type=float,
    metavar="SECONDS",
    help="How far from a label an alarm still counts. [the window]",
)
@click.option("--json", "in_json", is_flag=True, help="Print JSON.")
@click.option("--report", type=PATH, help="Also write this HTML file, with charts.")
@rules_option
@device_option
@threads_option
@roles_options
def command(
    engine: Path,
    data: Sequence[Path],
    more_data: Sequence[Path],
    state_dir: Path | None,
    labels: Path | None,
    labels_for: str | None,
    tolerance: float | None,
    in_json: bool,
    report: Path | None,
    rules: dict[str, str],
    device: str,
    threads: int,
    roles: Roles,
) -> None:
    """Measure an engine on a file or on a box's history, beside a simple baseline."""
    from edgets_runtime.offline.evaluation.findings import as_json, as_text
    from edgets_runtime.offline.evaluation.report import render_report
    from edgets_runtime.offline.evaluation.run import evaluate
    from edgets_runtime.streams.deriving import without_deriving

    if not (data or (state_dir and not more_data)):
        raise click.UsageError("Missing option '--data'.")
    data = [*data, *more_data]
    if tolerance is not None and not 0 <= tolerance <= 1e9:
        raise ConfigError("--tolerance is a number of seconds, from 0 to 1e9.")
    if report and report.resolve() in [path.resolve() for path in (engine, *data, labels) if path]:
        raise ConfigError(f"--report would overwrite the input {report}. Name another file.")
    loaded = load_engine(engine, device=device, threads=threads)
    with tempfile.TemporaryDirectory() as folder:
        if state_dir and not (labels or roles.label_column):
            labels = _box_labels(state_dir, Path(folder, "labels.csv"))
        if state_dir and not data:
            loaded, data = (
                without_deriving(loaded),
                [_box_readings(state_dir, loaded, Path(folder, "history.csv"))],
            )
            roles = replace(roles, time_column="time", stream_column="stream")
        evaluation = evaluate(
            loaded,
            data,
            roles,
            labels=labels,
            labels_for=labels_for,
            rules=rules,
            tolerance=tolerance,
            brief=not (in_json or report),
        )
    for note in evaluation.notes:
        log.info("%s", note)
    if report:
        write_whole(report, render_report(evaluation, data))
        log.info("Wrote %s.", report)
    click.echo(as_json(*evaluation) if in_json else as_text(evaluation.trial, evaluation.findings))


def _box_labels(state_dir: Path, path: Path) -> Path | None:
    from edgets_runtime.offline.labels import write_labels

    with path.open("w", encoding="utf-8", newline="") as file:
        count = write_labels(state_dir, file)
    if not count:
        log.warning("Nobody has labelled an alarm in %s yet.", state_dir)
        return None
    log.info("%s has %d labels. A fault that nobody labelled counts as normal running.", state_dir, count)
    return path


def _box_readings(state_dir: Path, engine: Engine, path: Path) -> Path:
    """Of the streams that an engine of this name has watched, or else of all that have its channels."""
    from edgets_runtime.offline.history import write_history
    from edgets_runtime.store.history.reader import EARLIEST, LATEST, HistoryReader

    with (
        closing(HistoryReader.open(state_dir)) as history,
        path.open("w", encoding="utf-8", newline="") as file,
    ):
        known, wanted = history.streams(), set(engine.manifest.names)
        fitting = [name for name, own in known.items() if wanted <= {each.name for each in own}]
        streams = [name for name in fitting if any(each.engine == engine.name for each in known[name])]
        if not (
            fitting and write_history(history, file, streams or fitting, EARLIEST, LATEST, results=False)
        ):
            raise DataError(f"{state_dir} has no rows with the channels of {engine.name}. Give --data.")
    return path
