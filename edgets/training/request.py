"""What the user asked of `edgets train`, checked before any data is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from edgets.training.checkpoint import checkpoints_in
from edgets_runtime.core.errors import ConfigError, RunError
from edgets_runtime.core.formula import split_definition
from edgets_runtime.core.running import split_rule
from edgets_runtime.core.signals import Angle, Computed, Derived, Rate, Sensor
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.offline.evaluation.fault_log import Entry
from edgets_runtime.streams.deriving import Deriving, formulas_of

PRESETS = ("edge", "paper")
SAMPLINGS = ("means", "snapshots")


@dataclass(frozen=True)
class Signals:
    """What the history showed of the inputs, and how channels were derived from them. See `Manifest`.

    Attributes:
        sources: By derived channel, the channels that it is made from.
    """

    sensors: tuple[Sensor, ...] = ()
    derived: tuple[Derived, ...] = ()
    sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    means: bool | None = None

    @classmethod
    def of(cls, manifest: Manifest) -> "Signals":
        """Those of an engine, to train it again on rows that it has derived already."""
        columns = Deriving(manifest).columns.names
        sources = {
            name: tuple(columns[at] for at in each.sources)
            for name, each in formulas_of(manifest, columns).items()
        }
        for step in manifest.derived:
            source = (
                step.counter if isinstance(step, Rate) else step.follows if isinstance(step, Angle) else None
            )
            sources[step.name] = (*sources.get(step.name, ()), *filter(None, [source]))
        return cls(manifest.sensors, manifest.derived, sources, manifest.means)

    @property
    def computed(self) -> dict[str, set[str]]:
        """By computed channel, all that it is a formula of. Neither side is evidence about the other."""
        found: dict[str, set[str]] = {}
        for name in (step.name for step in self.derived if isinstance(step, Computed)):
            found[name] = {each for source in self.sources[name] for each in (source, *found.get(source, ()))}
        return found


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `edgets.train`, less the data.

    Attributes:
        labels: The entries of that file.
        rules: Those of the asset file, which the engine stores.
        lab_delay: Seconds, or a duration such as "4h".
        ignore: What the reader could not leave out: patterns, and columns that a formula reads.
        signals: Set once the data has been read.
    """

    model: str
    out: Path
    task: str | None
    window: int | None
    horizon: int | None
    validation: float
    preset: str
    settings: Mapping[str, object]
    budget: float | None
    seed: int
    from_run: Path | None
    device: str
    resume: bool
    progress: bool
    condition: tuple[str, ...] = ()
    running: tuple[str, ...] = ()
    part: tuple[str, ...] = ()
    watch: tuple[str, ...] = ()
    labels: tuple[Entry, ...] = ()
    compute: tuple[str, ...] = ()
    angle: tuple[str, ...] = ()
    counter: tuple[str, ...] = ()
    calendar: bool = False
    sampling: str | None = None
    rules: Mapping[str, object] = field(default_factory=dict)
    sisters: bool = False
    lab_delay: str | float | None = None
    state_dir: Path | None = None
    ignore: tuple[str, ...] = ()
    signals: Signals = Signals()

    def __post_init__(self) -> None:
        for rule in self.running:
            split_rule(rule)
        for definition in self.compute:
            split_definition(definition)
        if self.sampling not in (None, *SAMPLINGS):
            raise ConfigError(f"--sampling is {' or '.join(SAMPLINGS)}, not {self.sampling!r}.")
        if self.preset not in PRESETS:
            raise ConfigError(f"The preset is {' or '.join(PRESETS)}, not {self.preset!r}.")
        if not 0 < self.validation < 1:
            raise ConfigError("--validation is the share of rows held out, between 0 and 1, such as 0.2.")
        if not 0 <= self.seed < 2**32:
            raise ConfigError(f"The seed is a whole number from 0 to {2**32 - 1}.")
        if self.out.exists() and not self.out.is_dir():
            raise ConfigError(f"{self.out} is a file. --out names the folder of the run.")
        if self.resume and not checkpoints_in(self.out):
            raise RunError(f"There is nothing to resume in {self.out}. Leave --resume out.")
