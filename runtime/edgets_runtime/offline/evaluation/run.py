"""From files to findings."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, cast

from edgets_runtime.alarms.rules import parse_rules
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import Engine
from edgets_runtime.offline.evaluation.fault_log import read_beside_log, read_fault_log
from edgets_runtime.offline.evaluation.findings import Findings, Wording
from edgets_runtime.offline.evaluation.machines import Machines
from edgets_runtime.offline.evaluation.trial import Trial
from edgets_runtime.offline.evaluation.views import doubts_table
from edgets_runtime.offline.feeding import read_for
from edgets_runtime.offline.scoring import DEFAULT_STREAM
from edgets_runtime.offline.slopes import for_builtin
from edgets_runtime.tables.sources import bare_name
from edgets_runtime.tasks.risk.inputs import wanted_by
from edgets_runtime.tasks.risk.rules import RiskRules

_NEED_NO_LABELS = ("estimate", "forecast", "regress")


class Evaluation(NamedTuple):
    """A trial and what it found. `notes` say what was assumed or left out, by the reader too."""

    trial: Trial
    findings: Findings
    notes: tuple[str, ...]


def evaluate(
    engine: Engine,
    data: Sequence[Path],
    roles: Roles,
    *,
    labels: Path | None = None,
    labels_for: str | None = None,
    rules: Mapping[str, object] = {},
    tolerance: float | None = None,
    brief: bool = False,
) -> Evaluation:
    """Measure an engine on data.

    Each task is judged by the module of its name. The arguments are the options of `edgets evaluate`.

    `brief` leaves out the tables that are dear to make, and that only the JSON and the report show.
    """
    manifest = engine.manifest
    if manifest.task == "limits":
        raise ConfigError(f"{engine.path} has no model to evaluate. `edgets score` shows its alarms.")
    if labels and roles.label_column:
        raise ConfigError("Give the labels with --labels or with --label-column, not both.")
    if labels_for and not labels:
        raise ConfigError("--labels-for goes with --labels.")
    if "latching" in rules:
        raise ConfigError(
            "Nobody acknowledges alarms in a file, so a latched one would never end. Leave out `latching`."
        )
    read = partial(read_for, engine, data)
    table = read_beside_log(read, roles) if labels else read(roles)
    if engine.builtin:
        table = for_builtin(table, wanted_by(engine, cast(RiskRules, parse_rules(rules, RiskRules))))
    name = bare_name(data[0]) if len(data) == 1 else ""
    trial = Trial(
        engine,
        table,
        rules,
        tolerance,
        name if name.isprintable() and 0 < len(name) < 100 else DEFAULT_STREAM,
    )
    trial.brief = brief
    if labels:
        machines = Machines.of(table, data, labels_for)
        trial.label_by_log(read_fault_log(labels, roles, table.roles, trial.notes, machines))
    elif table.labels is not None:
        trial.label_by_column(table.labels)

    if manifest.task not in _NEED_NO_LABELS:
        source = labels.name if labels else f"the column {table.roles.label_column!r}"
        if not trial.labelled:
            trial.notes.add(
                "There are no labels, so alarms are only counted. Give --labels or --label-column."
            )
        elif manifest.task == "classify":
            trial.notes.add(f"Labels are from {source}.")
        else:
            length = Wording(trial)(trial.tolerance, "duration")
            trial.notes.add(f"Labels are from {source}, with a --tolerance of {length}.")
    findings: Findings = import_module(f"{__package__}.{manifest.task}").evaluate(trial)
    findings = dataclasses.replace(findings, tables=[*findings.tables, doubts_table(trial)])
    return Evaluation(trial, findings, (*table.notes, *trial.notes.take()))
