"""The public functions. Each imports what it needs when called, so `import edgets` stays light."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edgets.models import AUTO
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.extras import needs_extra
from edgets_runtime.core.files import StrPath
from edgets_runtime.core.roles import parse_roles
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.tables.table import Data, Table

if TYPE_CHECKING:
    import pandas as pd


def read_table(data: Data, **roles: object) -> Table:
    """Read files, folders or pandas DataFrames of readings. A DataFrame may have its times in the index.

    Args:
        roles: The column options of the command line, such as `time_column="Date"` or `ignore=["Note"]`.
    """
    from edgets_runtime.tables import reader

    return reader.read_table(data, parse_roles(roles))


def train(
    model: str,
    data: Table | Data | None = None,
    *,
    out: StrPath | None = None,
    task: str | None = None,
    window: int | None = None,
    horizon: int | None = None,
    validation: float = 0.2,
    preset: str = "edge",
    settings: Mapping[str, object] | None = None,
    budget: float | None = None,
    seed: int = 0,
    from_run: StrPath | None = None,
    device: str = "auto",
    resume: bool = False,
    progress: bool = True,
    condition: str | Sequence[str] = (),
    running: str | Sequence[str] = (),
    part: str | Sequence[str] = (),
    watch: str | Sequence[str] = (),
    labels: StrPath | None = None,
    labels_for: str | None = None,
    compute: str | Sequence[str] = (),
    angle: str | Sequence[str] = (),
    counter: str | Sequence[str] = (),
    calendar: bool = False,
    sampling: str | None = None,
    rules: Mapping[str, object] | None = None,
    asset: StrPath | None = None,
    sisters: bool = False,
    lab_delay: str | float | None = None,
    state_dir: StrPath | None = None,
    **roles: object,
) -> Path:
    """Train a model, and return the folder of its run: `out`, or `runs/<model>`.

    The arguments are the options of `edgets train`, with `settings` for `--set` and `from_run` for `--from`.
    `rules` are stored in the engine, as those of an asset file are.
    """
    with needs_extra("train", "Training"):
        from edgets.pipeline.requests import checked
        from edgets.pipeline.selection import train_and_save
        from edgets.pipeline.thinning import thinned
        from edgets.pipeline.train import report_roles
        from edgets.retraining.classifier import is_for_classifier, train_classifier
        from edgets.training.asset import with_asset
        from edgets.training.labels import read_labels
        from edgets.training.request import Request
        from edgets_runtime.offline.evaluation.fault_log import read_beside_log
        from edgets_runtime.offline.evaluation.machines import Machines
        from edgets_runtime.tables import reader

    _refuse_roles_for_table(data, roles)
    meanings: dict[str, Any] = {
        "condition": condition,
        "running": running,
        "part": part,
        "watch": watch,
        "compute": compute,
        "angle": angle,
        "counter": counter,
        "calendar": calendar,
        "sampling": sampling,
        "rules": rules or {},
    }
    meanings, roles = with_asset(None if asset is None else Path(asset), meanings, roles)
    request = Request(
        model=model,
        out=Path("runs", model) if out is None else Path(out),
        task=task,
        window=window,
        horizon=horizon,
        validation=validation,
        preset=preset,
        settings=settings or {},
        budget=budget,
        seed=seed,
        from_run=None if from_run is None else Path(from_run),
        device=device,
        resume=resume,
        progress=progress,
        sisters=sisters,
        lab_delay=lab_delay,
        state_dir=None if state_dir is None else Path(state_dir),
        **meanings,
    )
    checked(request)
    _refuse_roles_for_table(data, {name: value for name, value in roles.items() if value})
    if labels_for and labels is None:
        raise ConfigError("--labels-for goes with --labels.")
    if data is None and state_dir is None:
        raise ConfigError("Give the readings to train on with --data.")
    given = parse_roles(roles)
    if is_for_classifier(request, labels):
        return train_classifier(request, data, given, None if labels is None else Path(labels), labels_for)
    assert data is not None
    if isinstance(data, Table):
        table = data
    else:
        read = partial(reader.read_table, data)
        table = read(given) if labels is None else read_beside_log(read, given)
    report_roles(table, request)
    if labels is not None:
        entries = read_labels(Path(labels), given, table.roles, Machines.of(table, data, labels_for))
        request = checked(replace(request, labels=entries))
    table = thinned(request, table)  # which frees the rest of a long history
    return train_and_save(request, table)


def export(
    model: str | None = None,
    *,
    run: StrPath | None = None,
    out: StrPath | None = None,
    format: str = "onnx",
    precision: str = "fp32",
    step: bool = False,
    rules: Mapping[str, object] | None = None,
    sister: str | None = None,
) -> Path:
    """Export the run in `run`, or in `runs/<model>`, and return the engine: `out`, or `<model>.<format>`.

    With the format "triton", `out` is the model repository, `model_repository` by default.
    The format "step" is a whole detector for a gateway, `<model>.step.onnx`, with its `rules` built in.
    `step` gives Triton that graph, as a sequence model. Of a sister engine, it is for the one `sister`.
    """
    with needs_extra("train", "Exporting"):
        from edgets.pipeline.runs import load_run
        from edgets_export.engine import export_engine

    if run is None:
        if model is None:
            raise ConfigError("Name the model with --model, or its run with --run.")
        run = Path("runs", model)
    trained = load_run(Path(run))
    if model not in (None, AUTO, trained.record.model):
        raise ConfigError(f"{run} holds a run of {trained.record.model}, not of {model}.")
    name = model or trained.record.model
    if format == "triton":
        path = Path("model_repository" if out is None else out)
        target = path / name
    else:
        suffix = "step.onnx" if format == "step" else format
        path = target = Path(f"{name}.{suffix}" if out is None else out)
    manifest = trained.record.manifest
    export_engine(trained.module, trained.examples, manifest, target, format, precision, step, rules, sister)
    return path


def score(
    engine: Engine | StrPath | Sequence[Engine | StrPath],
    data: Table | Data,
    *,
    rules: Mapping[str, object] | None = None,
    explain: bool = False,
    **roles: object,
) -> "pd.DataFrame":
    """Run a DataFrame or files through one or more engines, and return the columns of `edgets score`.

    Times are in UTC. A row with no result has missing values, and its `status` and `quality` say why.

    Args:
        rules: Delays, thresholds and limits, as for `Monitor`.
        roles: The column options of the command line. Without them, data is read as it was in training.
    """
    from edgets_runtime.offline.output import as_frame
    from edgets_runtime.offline.scoring import Scoring, tables_for

    given = [engine] if isinstance(engine, Engine | str | os.PathLike) else engine
    engines = [each if isinstance(each, Engine) else load_engine(each) for each in given]
    _refuse_roles_for_table(data, roles)
    scoring = Scoring(engines, rules or {}, explain=explain)
    watching = scoring.monitor.engines
    return as_frame(
        scoring, [data] if isinstance(data, Table) else tables_for(watching, data, parse_roles(roles))
    )


def _refuse_roles_for_table(data: Table | Data | None, roles: Mapping[str, object]) -> None:
    if isinstance(data, Table) and roles:
        raise ConfigError(f"A table has its roles already. Give {', '.join(roles)} to `read_table`.")
