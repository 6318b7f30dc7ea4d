"""Take an engine that was sent to the box: test it, put its file in place, and keep the one before."""

import tempfile
from contextlib import closing
from glob import escape
from pathlib import Path

import msgspec

from edgets_runtime.alarms.actions import Action
from edgets_runtime.core.errors import ConfigError, EdgetsError, EngineError
from edgets_runtime.core.files import write_whole
from edgets_runtime.engines.builder import write_plan
from edgets_runtime.engines.engine import Engine, load_engine
from edgets_runtime.engines.onnx_file import read_onnx
from edgets_runtime.engines.plan_file import info_path, read_engine
from edgets_runtime.server.rehearsal import rehearse
from edgets_runtime.server.reloading import Reloader
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.reader import HistoryReader

MAX_ENGINE = 128 * 2**20  # bytes. A `linear` detector of 1,000 channels has about half of that.


class Outcome(msgspec.Struct, kw_only=True):
    """What became of an engine that was sent.

    Attributes:
        changed: It has taken over. If not, it has `objections`, or was in service already.
        serving, streams, rows: Of the `serving` streams, `streams` were replayed, with `rows` rows in all.
        losses: What the change ended or dropped, as it does if the engines' channels or windows differ.
    """

    name: str
    old_hash: str
    new_hash: str
    changed: bool = False
    serving: int = 0
    streams: int = 0
    rows: int = 0
    objections: list[str] = []
    losses: list[str] = []


class Deployment:
    """One change of one engine. Its file is the record of what is served, so a restart loads the same."""

    def __init__(self, monitor: DurableMonitor, history: HistoryReader, reloader: Reloader) -> None:
        self._monitor, self._history, self._reloader = monitor, history, reloader
        self._path = reloader.entry.path
        [self._old] = [each for each in monitor.engines if each.name == self._path.stem]

    def deploy(self, content: bytes, action: Action, *, force: bool) -> Outcome:
        """Test an engine, and put it into service.

        `force` overrules the replay's objections, but never the self-test.
        """
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{self._old.name}.onnx")
            path.write_bytes(content)
            with closing(self._tested(path)) as engine:
                outcome = Outcome(name=engine.name, old_hash=self._old.sha256, new_hash=engine.sha256)
                if engine.sha256 == self._old.sha256:
                    return outcome
                self._monitor.check_channels(engine)
                found = rehearse(self._monitor, self._history, engine)
            outcome = msgspec.structs.replace(
                outcome, **found._asdict(), changed=force or not found.objections
            )
            if outcome.changed:
                overruled = f", against {len(found.objections)} of the replay's findings" * bool(
                    found.objections
                )
                self._take_over(path, action, f"in a deployment{overruled}", forced=bool(overruled))
                outcome.losses = self._monitor.losses
        return outcome

    def roll_back(self, action: Action) -> Outcome:
        """Put the engine before back into service.

        It is not replayed: going back must be able to end the alarms of an engine that was forced in.
        """
        if not (path := self._before(self._old.sha256)).exists():
            raise ConfigError(
                f"The {self._old.name} in service was not deployed, so no earlier one was kept."
            )
        new_hash = self._take_over(path, action, "in a rollback")
        old, losses = self._old, self._monitor.losses
        return Outcome(name=old.name, old_hash=old.sha256, new_hash=new_hash, changed=True, losses=losses)

    def _tested(self, path: Path) -> Engine:
        """On the CPU, which leaves a GPU's memory to the engines in service."""
        try:
            return load_engine(path, device="cpu")
        except EngineError as error:
            raise ConfigError(str(error).replace(str(path), "The engine that was sent")) from error

    def _before(self, sha256: str) -> Path:
        """Where the engine is kept that the one with this hash replaced."""
        return self._path.with_name(f"{self._path.stem}.before-{sha256[:12]}.onnx")

    def _take_over(self, source: Path, action: Action, how: str, **details: object) -> str:
        """Return the new engine's hash. If it raises, the old engine and its files are as they were."""
        path, new = self._path, read_onnx(source)
        old, plan = read_engine(path)
        if old.sha256 != self._old.sha256:
            raise ConfigError(f"{path} on the box is not the engine in service. Mend that file first.")
        files = {each: each.read_bytes() for each in ([path, info_path(path), old.path] if plan else [path])}
        kept = self._before(new.sha256)
        try:
            write_whole(kept, old.content)
        except OSError as error:
            raise ConfigError(
                f"The box cannot write in {path.parent}: {error.strerror}. "
                "Keep its engines in a folder that it can write, such as the state directory."
            ) from error
        try:
            if plan:
                write_plan(new, path, plan.info.max_batch, plan.info.workspace_mib)
            else:
                write_whole(path, new.content)
            self._reloader.load(self._monitor)
        except (EdgetsError, OSError) as error:
            kept.unlink()
            for file, content in files.items():
                if file.read_bytes() != content:
                    write_whole(file, content)
            self._reloader.pass_over()
            raise ConfigError(f"The engine before it stays in service. {error}") from error
        self._monitor.announce_engines(how + f", by {action.by}" * bool(action.by), action, **details)
        for earlier in set(path.parent.glob(f"{escape(path.stem)}.before-{'?' * 12}.onnx")) - {kept}:
            earlier.unlink()
        return new.sha256
