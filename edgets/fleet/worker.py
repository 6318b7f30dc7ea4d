"""What runs on a worker. It shares no files with the driver: bytes come in, and bytes go back."""

import io
import logging
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import edgets
from edgets.fleet.folder import Facts
from edgets.fleet.readings import Readings, Sisters
from edgets_runtime.core.errors import ConfigError, EdgetsError
from edgets_runtime.engines.onnx_file import read_onnx
from edgets_runtime.offline.feeding import tally
from edgets_runtime.offline.output import write_csv
from edgets_runtime.offline.scoring import Scoring

Work = Callable[..., tuple[bytes, Facts]]


@dataclass(frozen=True)
class Made:
    output: bytes
    facts: Facts
    notes: tuple[str, ...]


def attempt(work: Work, driver_version: str, *arguments: object) -> Made | str:
    """Do one asset's work in a scratch folder. Return what it made, or why it failed."""
    warnings, started = BufferingHandler(capacity=10**6), time.monotonic()
    warnings.setLevel(logging.WARNING)
    warnings.addFilter(lambda record: record.name.startswith("edgets"))
    logging.root.addHandler(warnings)
    try:
        if (own := version("edgets")) != driver_version:
            raise ConfigError(f"A node has edgets {own}, not {driver_version}. Install the same on each.")
        with tempfile.TemporaryDirectory() as scratch:
            output, facts = work(Path(scratch), *arguments)
    except EdgetsError as error:
        return str(error)
    except Exception as error:  # a fault of ours on one asset must not stop the others
        return f"{type(error).__name__}: {error}"
    finally:
        logging.root.removeHandler(warnings)
    notes = dict.fromkeys(record.getMessage() for record in warnings.buffer)
    return Made(output, facts | {"seconds": round(time.monotonic() - started, 1)}, tuple(notes))


def train_asset(
    scratch: Path, readings: Readings | Sisters, options: Mapping[str, Any]
) -> tuple[bytes, Facts]:
    from edgets.pipeline.requests import unattended
    from edgets.pipeline.selection import train_and_save  # here, since scoring needs no torch
    from edgets.pipeline.thinning import thinned
    from edgets.pipeline.train import report_roles

    request, table = unattended(options, scratch / "run"), readings.table()
    report_roles(table, request)
    run = train_and_save(request, thinned(request, table))
    engine = read_onnx(edgets.export(run=run, out=scratch / "engine.onnx"))
    manifest = engine.manifest
    facts: Facts = {"model": manifest.provenance["model"], "rows": len(table)}
    if manifest.thresholds:
        facts["threshold"] = round(manifest.thresholds.score, 3)
    return engine.content, facts | {
        "channels": len(manifest.names),
        "channel_names": ";".join(manifest.names),
    }


def score_asset(
    scratch: Path, readings: Readings, asset: str, name: str, content: bytes, rules: Mapping[str, object]
) -> tuple[bytes, Facts]:
    (scratch / name).write_bytes(content)
    engine, out = edgets.load_engine(scratch / name, device="cpu"), io.StringIO()
    table = readings.table(engine.manifest.roles, engine.manifest.inputs)
    scoring = Scoring([engine], rules, asset)
    write_csv(scoring, [table], out)
    facts: Facts = {
        "rows": len(table),
        "scored": scoring.statuses["ok"],
        "events": tally(scoring.events) or "none",
    }
    return out.getvalue().encode(), facts
