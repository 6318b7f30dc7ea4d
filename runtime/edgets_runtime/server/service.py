"""A whole site: the monitor, its sources and sinks, and their upkeep."""

import logging
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import Event, describe_event
from edgets_runtime.connectors import connector_type
from edgets_runtime.connectors.ports import Console
from edgets_runtime.core.errors import ConfigError, EdgetsError, NotFoundError
from edgets_runtime.engines.builtin import is_builtin
from edgets_runtime.monitor import Assignment
from edgets_runtime.reports.machines import build_report
from edgets_runtime.server.checking import check_site
from edgets_runtime.server.connector_set import ConnectorSet
from edgets_runtime.server.deployment import Deployment, Outcome
from edgets_runtime.server.reloading import Reloader, SiteFile, reusing
from edgets_runtime.site.schema import Site
from edgets_runtime.store.copy import copy_as_it_is
from edgets_runtime.store.database import FILE_NAME
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.recorder import History

log = logging.getLogger(__name__)

_RELOADABLE = ("format_version", "rules", "engines", "sources", "sinks", "expected_streams")
_FIRST_SAMPLE_SECONDS = 50
_NO_SAMPLES = "No stream is being watched, since no usable sample has come. Check where the gateways send."


class Service:
    """What `edgets serve` runs behind its routes."""

    def __init__(
        self, site: Site, mistakes: list[str] | None = None, site_file: SiteFile | None = None
    ) -> None:
        """`mistakes` are those found in reading the site, to be reported with the rest."""
        self._first_site = self._site = site
        self._site_file = site_file
        self._reloaders = [Reloader(entry) for entry in site.engines]
        self.monitor = open_monitor(site, check_site(site, mistakes or []), _log_event)
        for loss in self.monitor.losses:
            log.warning("This start is not as the last one. %s", loss)
        self.monitor.announce_engines("at a restart", Action.now("replace", None, None))
        self.history = History(site.state_dir, site.history)
        self.monitor.on_results.append(self.history.record)
        self.report = partial(build_report, self.monitor, self.history)
        self._connectors = ConnectorSet(site, self.monitor, Console(site.server.console_url, self.report))
        self._changing = threading.Lock()  # held while a reload or the stop is under way
        self._loading = threading.Lock()  # held while engines are loaded, so that changes take turns
        self._stopping = threading.Event()
        self.serves_inference = False  # once a client has sent it whole windows, which need no streams
        self._in_use_at = time.monotonic()
        if site.sources and not site.state_dir:
            log.warning("There is no --state-dir, so a restart loses windows, alarms and unsent events.")

    def start(self) -> None:
        self._connectors.start()
        threading.Thread(target=self._keep_reloading, name="reloader", daemon=True).start()

    def tick(self, now: float | None = None) -> None:
        """Call it about once a second. `now` is by `time.monotonic`."""
        self.monitor.tick()
        if loss := self.history.tend():
            self.monitor.notice("history", "damaged", loss)
        self.monitor.notice("history", "degraded", self.history.problem)
        now = now or time.monotonic()
        self._connectors.report(now)
        self._report_no_samples(now)

    def status(self) -> dict[str, Any]:
        status = self.monitor.status()
        sources = [each.describe() for each in self._connectors.sources]
        sinks = [each.describe() for each in self._connectors.sinks]
        down = any(not each["connected"] for each in (*sources, *sinks))
        unwell = down or status["notices"] or status["unwatched"]["count"]
        return {"status": "degraded" if unwell else "ok", **status, "sources": sources, "sinks": sinks}

    def change_engine(self, name: str, how: Callable[[Deployment], Outcome]) -> Outcome:
        """Deploy or roll back the engine of this name. The monitor goes on scoring meanwhile."""
        with self._loading:
            files = {
                each.entry.path.stem: each for each in self._reloaders if not is_builtin(each.entry.path)
            }
            if name not in files:
                raise NotFoundError(
                    f"There is no engine file {name!r:.60}. There are: {', '.join(files) or 'none'}."
                )
            return how(Deployment(self.monitor, self.history, files[name]))

    def stop(self) -> None:
        """Stop taking samples, give the sinks that are up time to catch up, and write a checkpoint."""
        self._stopping.set()
        with self._changing:
            self._connectors.stop()
        with closing(self.history):
            self.monitor.close()

    def _report_no_samples(self, now: float) -> None:
        """Raise `no_data` on a box that nothing has reached.

        Sources and expected streams have their own notices. This one is for a site that lists neither.
        """
        listed = self._site.sources or self._site.expected_streams
        if listed or self.serves_inference or any(runner.streams for runner in self.monitor.runners):
            self._in_use_at = now
        idle = now - self._in_use_at > _FIRST_SAMPLE_SECONDS
        self.monitor.notice("box", "no_data", _NO_SAMPLES if idle else None)

    def _keep_reloading(self) -> None:
        while not self._stopping.wait(1):
            with self._loading:
                self._check_files()

    def _check_files(self) -> None:
        for reloader in self._reloaders:
            reloader.check(self.monitor)
        if self._site_file and self._site_file.take_request():
            try:
                self._reload(self._site_file)
            except Exception as error:  # whatever is wrong with the file, the old site must go on
                reason = str(error) if isinstance(error, EdgetsError) else repr(error)
                problem = f"{reason}\nThe settings from before stay in force."
                self.monitor.notice("site", "reload_failed", problem)

    def _reload(self, site_file: SiteFile) -> None:
        mistakes: list[str] = []
        site = site_file.read(mistakes)
        reloaders = [Reloader(entry) for entry in site.engines]
        # Loading and the self-tests run here, while the old site goes on.
        engines = reusing(check_site(site, mistakes), self.monitor.engines, site, self._site)
        with self._changing:
            if self._stopping.is_set():
                return
            with self._connectors.changing_to(site):
                self.monitor.reconfigure(engines, site.rules, _sink_keys(site), site.expected_streams)
            self.monitor.announce_engines("as the site was reloaded", Action.now("replace", None, None))
        for subject in ("site", *(entry.path.stem for entry in self._site.engines)):
            self.monitor.notice(subject, "reload_failed", None)
        self._site, self._reloaders = site, reloaders

        fixed = (key for key in Site.__struct_fields__ if key not in _RELOADABLE)
        waiting = ", ".join(
            f"`{key}`" for key in fixed if getattr(site, key) != getattr(self._first_site, key)
        )
        self.monitor.notice(
            "site", "restart_needed", f"Only a restart changes {waiting}." if waiting else None
        )
        for loss in self.monitor.losses:
            log.warning("The reloaded site is not as the last one. %s", loss)
        log.info("The site was reloaded.")


def open_monitor(
    site: Site, engines: Sequence[Assignment], on_event: Callable[[Event], object] | None = None
) -> DurableMonitor:
    return DurableMonitor(
        engines,
        rules=site.rules,
        on_event=on_event,
        state_dir=site.state_dir,
        retention=site.retention,
        sinks=_sink_keys(site),
        expected=site.expected_streams,
        site=site.name,
    )


def rehearse_start(site: Site, engines: Sequence[Assignment]) -> list[str]:
    """What a start would end or drop. It runs on a copy of the store, which a server may be using."""
    if site.state_dir is None or not (site.state_dir / FILE_NAME).exists():
        return []
    with tempfile.TemporaryDirectory() as folder:
        try:
            copy_as_it_is(site.state_dir, Path(folder))
        except OSError as error:
            raise ConfigError(
                f"Cannot copy {error.filename} to try a start on it: {error.strerror}."
            ) from error
        monitor = open_monitor(replace(site, state_dir=Path(folder)), engines)
        monitor.close()
    return monitor.losses


def _sink_keys(site: Site) -> list[str]:
    return [connector_type(sink).key(sink) for sink in site.sinks]


def _log_event(event: Event) -> None:
    level = logging.WARNING if not event.engine and event.end is None else logging.INFO
    log.log(level, "%s", describe_event(event), extra={"event": event})
