"""The tasks that the runtime can serve. Each is a folder, whose `runner.py` has its `RUNNER`."""

from importlib import import_module

from edgets_runtime.core.errors import EngineError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.tasks.base import TaskRunner

TASKS = ("changepoint", "classify", "detect", "estimate", "forecast", "regress", "risk")


def runner_type(engine: Engine) -> type[TaskRunner]:
    if engine.manifest.task not in TASKS and not engine.builtin:
        raise EngineError(
            f"{engine.name} has the task {engine.manifest.task!r}, which is new. Upgrade edgets."
        )
    runner: type[TaskRunner] = import_module(f"{__name__}.{engine.manifest.task}.runner").RUNNER
    return runner
