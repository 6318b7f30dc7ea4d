"""Changes to a running server: an engine's file that is replaced, and a site file that is read again."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from edgets_runtime.alarms.actions import Action
from edgets_runtime.core.errors import EdgetsError
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.engines.plan_file import info_path
from edgets_runtime.monitor import Assignment
from edgets_runtime.site.schema import EngineEntry, Site
from edgets_runtime.store.durable import DurableMonitor

log = logging.getLogger(__name__)

Signature = list[tuple[int, int, int] | None]


class SiteFile:
    """A running server's site file. `read` gives the site as it stands, and adds its mistakes to a list."""

    def __init__(self, read: Callable[[list[str]], Site]) -> None:
        self.read = read
        self._requested = False

    def request_reload(self) -> None:
        """Ask for the file to be read again. It takes no lock, so a signal handler may call it."""
        self._requested = True

    def take_request(self) -> bool:
        if requested := self._requested:
            self._requested = False
        return requested


def reusing(
    loaded: Sequence[Assignment], serving: Sequence[Engine], new: Site, old: Site
) -> list[Assignment]:
    """The engines that were `loaded` for the new site, with those in service in place of their equals."""

    def identity(engine: Engine, entry: EngineEntry) -> tuple[object, ...]:
        return engine.sha256, entry.path, entry.device, entry.threads

    known = {identity(engine, entry): engine for engine, entry in zip(serving, old.engines, strict=True)}
    assignments = []
    for each, entry in zip(loaded, new.engines, strict=True):
        if same := known.get(identity(each.engine, entry)):
            each.engine.close()
        assignments.append(replace(each, engine=same or each.engine))
    return assignments


class Reloader:
    """Watches one engine's files. Make it before the first load, so that no change goes unseen."""

    def __init__(self, entry: EngineEntry) -> None:
        self.entry = entry
        self._seen = self._tried = self._signature()

    def check(self, monitor: DurableMonitor) -> None:
        """Put a changed engine file into service.

        A change counts once the files have stayed the same from one call to the next.
        """
        before, self._seen = self._seen, self._signature()
        if self._seen != before or self._seen == self._tried:
            return
        try:
            self.load(monitor)
        except EdgetsError as error:
            problem = f"{error} The engine before it stays in service."
            monitor.notice(self.entry.path.stem, "reload_failed", problem)
        else:
            owner = _owner_of(self.entry.path)
            how = "as its file was replaced" + f". The new file belongs to {owner}" * bool(owner)
            monitor.announce_engines(how, Action.now("replace", owner, None))

    def load(self, monitor: DurableMonitor) -> None:
        """Put the files into service as they are now."""
        self.pass_over()
        # Loading and the self-test run here, while the old engine goes on scoring.
        engine = load_engine(self.entry.path, device=self.entry.device, threads=self.entry.threads)
        monitor.replace_engine(engine)
        log.info("%s: now serving %s", engine.name, engine.sha256[:12])
        monitor.notice(self.entry.path.stem, "reload_failed", None)

    def pass_over(self) -> None:
        """Take the files as they are now for no change."""
        self._seen = self._tried = self._signature()

    def _signature(self) -> Signature:
        path = self.entry.path
        signature: Signature = []
        for file in (path, path.with_suffix(".onnx"), info_path(path)):
            try:
                status = file.stat()
                signature.append((status.st_ino, status.st_mtime_ns, status.st_size))
            except OSError:
                signature.append(None)
        return signature


def _owner_of(path: Path) -> str | None:
    """The account that owns a file, which is the best that is known of who put it there."""
    try:
        return path.owner()
    except (KeyError, NotImplementedError, OSError):
        return None
