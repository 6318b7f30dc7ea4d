"""The steps of `edgets retrain`, up to the comparison."""

import logging
import tempfile
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from edgets.models import find_model
from edgets.pipeline.requests import unattended
from edgets.pipeline.train import run_training
from edgets.retraining.box import Readings, as_table, numeric_channels, read_box, with_pace_of, with_table
from edgets.retraining.comparison import Comparison, compare
from edgets.retraining.sorting import Sorted, sort_rows
from edgets.tasks import find_task
from edgets.tasks.detect.history import LEAST_ROWS, find_counters
from edgets.training.labels import logged_rows, read_labels
from edgets.training.request import Signals
from edgets_export.engine import export_engine
from edgets_runtime.core.arrays import Flags
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.offline.evaluation.fault_log import read_beside_log
from edgets_runtime.offline.evaluation.machines import Machines
from edgets_runtime.offline.feeding import read_for
from edgets_runtime.tasks.detect.acceptance import KEPT, LEARNED, total_shift

log = logging.getLogger(__name__)


def retrain(
    old: Engine,
    state_dir: Path,
    out: Path,
    data: Sequence[Path],
    labels: Path | None,
    start: int,
    roles: Roles,
    labels_for: str | None = None,
) -> Comparison:
    """Write the new engine to `out`. `start` is the earliest time of the box's history, in microseconds."""
    manifest, options = old.manifest, training_options(old)
    rules, streams = read_box(state_dir, old, start)
    if data:
        read = partial(read_for, old, data)
        table = read_beside_log(read, roles) if labels else read(roles)
        for note in (*table.notes, *table.problems):
            log.warning("%s", note)
        streams = with_table(streams, table, manifest)
    logged = _logged(streams, labels, labels_for, roles, manifest)
    rows = [sort_rows(each, own, old) for each, own in zip(streams, logged, strict=True)]
    _report(rows, manifest)
    _train(old, options, rows, out)
    log.info("Replaying both engines.")
    with closing(load_engine(out, device="cpu")) as new:
        return compare(old, new, rows, rules)


def training_options(engine: Engine) -> dict[str, Any]:
    """Those that it was trained with. The window is fixed, so that a server's streams carry over."""
    manifest, provenance = engine.manifest, engine.manifest.provenance
    if manifest.task != "detect":
        raise ConfigError(
            f"{engine.name} does {manifest.task}, and `retrain` is for detectors. "
            "Write the box's readings with `edgets history`, and give them to `edgets train`."
        )
    if "model" not in provenance:
        raise ConfigError(f"{engine.name} does not say how it was trained. Use `edgets train`.")
    options = provenance.get("options")
    if options is None:  # the first release stored all settings, and not which of them had been given
        config = find_model(provenance["model"]).configure("detect", "edge")
        defaults = msgspec.to_builtins(find_task("detect").settings) | msgspec.to_builtins(config)
        given = {
            key: value for key, value in provenance["settings"].items() if defaults.get(key, value) != value
        }
        options = {"task": "detect", "horizon": None, "validation": 0.2, "preset": "edge", "settings": given}
    return options | {
        "model": provenance["model"],
        "seed": provenance["seed"],
        "budget": None,
        "window": manifest.window,
        **{key: tuple(options.get(key, ())) for key in ("condition", "running", "part", "watch")},
    }


def _logged(
    streams: Sequence[Readings], labels: Path | None, labels_for: str | None, roles: Roles, manifest: Manifest
) -> list[Flags]:
    """For each stream, the rows that the log covers, with the lead before each entry."""
    if labels is None:
        return [np.zeros(len(each.times), bool) for each in streams]
    table = as_table({each.name: (each.times, each.values, each.modes) for each in streams}, manifest)
    lead_days = manifest.provenance["settings"].get("lead_days")
    machines = Machines([each.name for each in streams], named=labels_for)
    within, lead = logged_rows(table, read_labels(labels, roles, manifest.roles, machines), lead_days)
    return np.split(within | lead, np.cumsum([len(each.times) for each in streams])[:-1])


def _report(streams: Sequence[Sorted], manifest: Manifest) -> None:
    rows = sum(len(each.normal) for each in streams)
    on_box = sum(each.readings.on_box.sum() for each in streams)
    training = sum((each.normal & ~each.held_out).sum() for each in streams)
    log.info("Rows: %d from the box and %d from --data. Streams: %d.", on_box, rows - on_box, len(streams))
    log.info(
        "Accepted alarms taken in: %d. Leaving out %d rows in or near other alarms and faults, "
        "and %d to compare on.",
        sum(len(each.accepted) for each in streams),
        sum((~each.normal).sum() for each in streams),
        sum((each.normal & each.held_out).sum() for each in streams),
    )
    if false := sum(len(each.false_alarms) for each in streams):
        log.info("Alarms that are learned as normal, being labelled false: %d.", false)
    if training < LEAST_ROWS:
        raise DataError(
            f"Only {training} rows are left to train on. Accept the alarms that are no fault, "
            "wait for more history, or give --data."
        )
    if training < (before := manifest.provenance["rows"]) / 2:
        log.warning(
            "The old engine had %d rows, and the new one has %d. It may not know every load and season, "
            "which the comparison cannot show. Add the earlier history with --data.",
            *(before, training),
        )


def _train(old: Engine, options: dict[str, Any], streams: Sequence[Sorted], out: Path) -> None:
    manifest = old.manifest
    # An engine has one normal. If it serves several streams, each keeps its own acceptances in force.
    shared = len(streams) > 1
    kept = [each for stream in streams for each in stream.accepted if shared and each.holds_for(old)]
    rows = {}
    for stream in streams:
        readings, used = stream.readings, stream.normal & ~stream.held_out
        shift = total_shift((each for each in stream.accepted if each in kept), numeric_channels(manifest))
        rows[readings.name] = readings.times[used], stream.values[used] - shift, readings.modes[used]
    table = as_table(rows, manifest)
    if find_counters(table, list(range(len(table.channels)))):  # the channels must stay as they are
        options = options | {"settings": options["settings"] | {"keep_counters": True}}
    with tempfile.TemporaryDirectory() as folder:
        run = run_training(unattended(options | {"signals": Signals.of(manifest)}, Path(folder)), table)

    new = run.record.manifest
    if lost := [name for name in manifest.names if name not in new.names]:
        raise DataError(f"The history has too few readings of {', '.join(lost)}. Give more with --data.")
    if new.step != manifest.step:
        raise DataError(
            f"Most rows are {new.step / 1e6:g} s apart, but {old.name} reads one every "
            f"{manifest.step / 1e6:g} s. Give --data at that step."
        )
    provenance = new.provenance | {
        "retrained_from": old.sha256,
        KEPT: [each.id for each in kept],
        LEARNED: [each.id for stream in streams for each in stream.accepted if each not in kept],
    }
    new = replace(new, channels=with_pace_of(manifest, new), roles=manifest.roles, provenance=provenance)
    export_engine(run.module, run.examples, new, out, "onnx", manifest.precision)
