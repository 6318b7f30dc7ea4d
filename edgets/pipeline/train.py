"""The steps of `edgets train` that are the same for every task."""

import hashlib
import logging
import math
from importlib.metadata import version

import msgspec
import numpy as np
import torch

from edgets.models import find_model
from edgets.pipeline.runs import load_run
from edgets.pipeline.signals import with_signals
from edgets.tasks import find_task
from edgets.tasks.base import Setup
from edgets.tasks.run import Record, Run
from edgets.training.checkpoint import FILE_NAME, Checkpoint
from edgets.training.device import choose_device
from edgets.training.job import Job
from edgets.training.request import Request
from edgets.training.settings import override
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)

_SIGNAL_OPTIONS = ("compute", "angle", "counter", "calendar", "sampling", "rules", "sisters")


def run_training(request: Request, table: Table, deadline: float = math.inf) -> Run:
    """Train, and return the run unsaved. Only a first epoch starts after `deadline`, a monotonic time."""
    model = find_model(request.model)
    task_name = request.task or model.tasks[0]
    task = find_task(task_name)
    settings, config = override([task.settings, model.configure(task_name, request.preset)], request.settings)

    with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to use or reseed
        parent = load_run(request.from_run) if request.from_run else None

    chosen = msgspec.to_builtins(settings) | msgspec.to_builtins(config)
    provenance = {
        "model": request.model,
        "edgets": version("edgets"),
        "torch": str(torch.__version__),
        "seed": request.seed,
        "from": parent.record.weights_sha256 if parent else None,
        "rows": len(table),
        "data_sha256": _digest(table),
        "settings": chosen,
    }
    recipe = [
        provenance,
        table.roles.without_layout(),
        task_name,
        request.window,
        request.horizon,
        request.validation,
    ]
    recipe += [*request.condition, *request.running, *request.part, *request.watch, *request.labels]
    recipe += filter(None, [request.lab_delay, request.sisters])
    fingerprint = hashlib.sha256(msgspec.json.encode(recipe)).hexdigest()
    # With these and the manifest's roles, `edgets.train(model, data, seed=seed, **options)` trains it again.
    provenance["options"] = {
        "task": task_name,
        "window": request.window,
        "horizon": request.horizon,
        "validation": request.validation,
        "preset": request.preset,
        "settings": {key: chosen[key] for key in request.settings},
        "condition": request.condition,
        "running": request.running,
        "part": request.part,
        "watch": request.watch,
        **({} if request.lab_delay is None else {"lab_delay": request.lab_delay}),
        **{name: getattr(request, name) for name in _SIGNAL_OPTIONS if getattr(request, name)},
    }
    job = Job(
        seed=request.seed,
        device=choose_device(request.device),
        checkpoint=Checkpoint(request.out / FILE_NAME, fingerprint, request.resume),
        progress=request.progress,
        deadline=deadline,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(request.seed)
        setup = Setup(
            request=request,
            task=task_name,
            model=model,
            config=config,
            settings=settings,
            parent=parent,
            job=job,
        )
        trained = task.train(table, setup)

    record = Record(
        model=request.model,
        config=msgspec.to_builtins(config),
        shape=trained.shape,
        manifest=msgspec.structs.replace(with_signals(trained.manifest, request), provenance=provenance),
        history=job.history,
    )
    return Run(record, trained.module, trained.examples)


def _digest(table: Table) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(table.values).data)
    if table.times is not None:
        digest.update(table.times.tobytes())
    for column in (table.streams, table.labels, *table.text.values()):
        digest.update(msgspec.json.encode(None if column is None else column.tolist()))
    return digest.hexdigest()


def report_roles(table: Table, request: Request | None = None) -> None:
    width = max(map(len, table.columns), default=0)
    for column, role in table.columns.items():
        log.info("  %s  %s", column.ljust(width), role)
    for note in table.notes:
        if not (request and request.calendar and note.startswith("--timezone changes nothing")):
            log.warning("%s", note)
    for problem in table.problems:
        log.warning("The data may not be fit to train on. %s", problem)
