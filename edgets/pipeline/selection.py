"""`--model auto`: train the models that fit the task, and keep the best."""

import dataclasses
import logging
import tempfile
import time
from pathlib import Path

from msgspec.structs import replace

from edgets.models import AUTO, find_model
from edgets.pipeline.requests import CANDIDATES
from edgets.pipeline.runs import save_run
from edgets.pipeline.signals import prepared
from edgets.pipeline.train import run_training
from edgets.pipeline.trials import make_trial
from edgets.tasks import find_task
from edgets.tasks.run import Run
from edgets.training.request import Request
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)

_BUDGET = 300.0
_MARGIN = 0.02  # by which a slower model must win: less is within the noise of one validation part


def train_and_save(request: Request, table: Table) -> Path:
    """Train the model that was named, or choose one. Return the folder of its run."""
    request, table = prepared(request, table)
    save_run(
        select_model(request, table) if request.model == AUTO else run_training(request, table), request.out
    )
    return request.out


def select_model(request: Request, table: Table) -> Run:
    task = request.task or "detect"
    names, settings = CANDIDATES[task], share_settings(request, task)
    deadline = time.monotonic() + (request.budget or _BUDGET)
    results: dict[str, float | str] = {}
    kept, trial, best = None, None, 0.0

    for position, name in enumerate(names):
        left = deadline - time.monotonic()
        if kept and left <= 0:
            results[name] = "not tried: the budget was spent"
            continue
        log.info("Trying %s.", name)
        with tempfile.TemporaryDirectory() as folder:
            own = dataclasses.replace(
                request, model=name, task=task, settings=settings[name], budget=None, out=Path(folder)
            )
            try:
                run = run_training(own, table, time.monotonic() + left / (len(names) - position))
            except (ConfigError, DataError) as error:
                if kept is None and name == names[-1]:
                    raise
                results[name] = f"not trained: {error}"
                continue
        trial = trial or make_trial(run, table, own)
        results[name] = result = trial.judge(run)
        if kept is None or (
            result > best * (1 + _MARGIN) if trial.higher_is_better else result < best * (1 - _MARGIN)
        ):
            kept, best = run, result

    assert kept is not None
    assert trial is not None
    reason = f"Kept {kept.record.model}: by {trial.measure}, no slower model beat it by {_MARGIN:.0%}"
    reason += "." if kept.record.model == names[0] else ", and it beat the cheaper ones."
    for name, outcome in results.items():
        log.info("  %-12s  %s", name, outcome if isinstance(outcome, str) else f"{outcome:.4f}")
    log.info("%s", reason)
    manifest = kept.record.manifest
    provenance = manifest.provenance | {"selection": {"reason": reason, "results": results}}
    return dataclasses.replace(
        kept, record=replace(kept.record, manifest=replace(manifest, provenance=provenance))
    )


def share_settings(request: Request, task: str) -> dict[str, dict[str, object]]:
    """Each `--set` goes to the models that have it."""
    shared = {}
    for name in CANDIDATES[task]:
        known = {
            *find_task(task).settings.__struct_fields__,
            *find_model(name).configure(task, request.preset).__struct_fields__,
        }
        shared[name] = {key: value for key, value in request.settings.items() if key in known}
    if unknown := [key for key in request.settings if not any(key in own for own in shared.values())]:
        raise ConfigError(f"None of {', '.join(shared)} has the setting {unknown[0]!r}.")
    return shared
