"""Get a report from a running server, or make one from files of readings."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from urllib.parse import urlencode

from edgets_runtime.core.clock import to_text
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import Engine
from edgets_runtime.monitor import Assignment
from edgets_runtime.offline.client import Client
from edgets_runtime.offline.feeding import Feeder, check_fit, check_units
from edgets_runtime.offline.scoring import DEFAULT_STREAM, tables_for
from edgets_runtime.reports.machines import Report, build_report
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.recorder import History


def from_server(client: Client, hours: float, end: datetime | None) -> Report:
    """Fetch a report.

    With no `end` it ends now, unless no reading is that recent. Then it ends at the newest.
    """

    def ask(end: datetime | None) -> Report:
        query = urlencode({"hours": hours} | ({"end": to_text(end)} if end else {}))
        return client.get(f"/v1/report?{query}", Report)

    report = ask(end)
    return ask(report.newest) if not end and report.newest and report.newest < report.start else report


def from_files(
    engine: Engine,
    data: Sequence[Path],
    roles: Roles,
    rules: Mapping[str, object],
    hours: float,
    end: datetime | None,
) -> Report:
    """Score files, and report on them. It ends at `end`, or at the last reading."""
    if engine.manifest.task == "risk":
        raise ConfigError(f"{engine.name} watches slopes. Name a machine's --engine.")
    monitor = DurableMonitor([Assignment(engine)], rules=rules)
    [engine] = monitor.engines
    feeder = Feeder(DEFAULT_STREAM, engine.manifest.step_seconds)
    with tempfile.TemporaryDirectory() as folder, closing(History(Path(folder))) as history:
        monitor.on_results.append(history.record)
        for table in tables_for([engine], data, roles):
            check_fit(table, engine.name, engine.manifest.needed, engine.manifest.step_seconds)
            check_units(table, engine.manifest.inputs)
            for batch in feeder.batch(table).parts():
                monitor.score(batch.alone())
        newest = max((state["time"] for state in monitor.streams()), default=None)
        return build_report(monitor, history, hours, end=end or newest)
