"""Check a request against the model that it names."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from edgets.models import AUTO, find_model
from edgets.training.lab_delay import lab_delay_of
from edgets.training.request import Request
from edgets_runtime.alarms.rules import parse_rules, refuse_unknown_rules
from edgets_runtime.core.errors import ConfigError

# What `auto` tries for each task, cheapest first. The other tasks have one model each.
CANDIDATES = {
    "detect": ("linear", "dbdp", "gin", "fra"),
    "forecast": ("linear", "dbdp", "dbdpc", "fusionformer"),
}
ON_A_GRID = ("changepoint", "classify", "detect", "estimate", "forecast")  # the others have uneven rows


def task_of(request: Request) -> str:
    return request.task or ("detect" if request.model == AUTO else find_model(request.model).tasks[0])


def checked(request: Request) -> Request:
    tasks = tuple(CANDIDATES) if request.model == AUTO else find_model(request.model).tasks
    if request.model == AUTO and (request.resume or request.from_run):
        raise ConfigError("--resume and --from go with a named model, not with auto.")
    if request.budget is not None and not (request.model == AUTO and request.budget > 0):
        raise ConfigError("--budget is a number of seconds above 0, and goes with --model auto.")
    if request.task not in (None, *tasks):
        raise ConfigError(f"{request.model} does {' or '.join(tasks)}, not {request.task}.")
    task = task_of(request)
    for_detectors = (
        request.condition,
        request.part,
        request.watch,
        request.labels,
        request.calendar,
        request.sisters,
    )
    if any(for_detectors) and task != "detect":
        raise ConfigError(
            "--condition, --part, --watch, --sisters, --calendar and --labels go with --task detect."
        )
    if request.running and task not in ("detect", "estimate"):
        raise ConfigError("--running and its rules go with --task detect or --task estimate.")
    if task == "estimate":
        lab_delay_of(request)
    elif request.lab_delay is not None:
        raise ConfigError("--lab-delay goes with --task estimate, which linear and fusformer do.")
    if any((request.compute, request.angle, request.counter, request.sampling)) and task not in ON_A_GRID:
        raise ConfigError(
            f"--compute, --angle, --counter and --sampling need rows on a grid, which {task} has not."
        )
    if request.rules:
        kind = import_module(f"edgets_runtime.tasks.{task}.runner").RUNNER.rules_type
        refuse_unknown_rules(request.rules, [kind])
        parse_rules(request.rules, kind)
    return request


def unattended(options: Mapping[str, Any], out: Path) -> Request:
    """A fresh training on the CPU with no progress bar, from the `options` that shape a model."""
    return checked(Request(out=out, from_run=None, device="cpu", resume=False, progress=False, **options))
