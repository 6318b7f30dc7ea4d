"""What a detector's manifest says of normal behaviour, beside its graph."""

import msgspec

from edgets_runtime.core.categories import Factor
from edgets_runtime.engines.manifest import Tensor

Numbers = tuple[float, ...]  # one for each channel

SHORT_SPAN = 4.0  # steps
SLACK = (
    0.1  # standard deviations, by which any sensor may stray from the others, however tight their relation
)


class Part(msgspec.Struct, frozen=True, kw_only=True):
    """Sensors that one fault moves together.

    Attributes:
        named: A person named it. Otherwise it was learned from the history.
        running: The rules that all hold while it runs, if it can stand by while the machine goes on.
    """

    name: str
    channels: tuple[int, ...]
    named: bool = False
    running: tuple[str, ...] = ()


class Sister(msgspec.Struct, frozen=True, kw_only=True):
    """One of the like machines that an engine was trained on.

    Attributes:
        name: That of its stream.
        offsets: By how much its normal readings lie above the engine's baselines.
        tolerances: The least lasting change that raises an alarm on it.
    """

    name: str
    offsets: Numbers
    tolerances: Numbers


class Family(msgspec.Struct, frozen=True, kw_only=True):
    """The machines of a sister engine, and what holds for any other.

    Attributes:
        commissioning_days: Of running, over which a new machine's offsets are learned.
        tolerances, sudden: The least lasting change that raises an alarm on it from then on, and the least
            that does so at once.
    """

    machines: tuple[Sister, ...]
    commissioning_days: float
    tolerances: Numbers
    sudden: Numbers


class Details(msgspec.Struct, frozen=True, kw_only=True):
    """All that the runtime judges by. Numbers are in their channel's units, unless stated.

    A channel's *baseline* is what the conditions alone say that it should read, and its *residual* is its
    reading less that.

    Attributes:
        conditions: The channels that explain the others, and are never blamed.
        unwatched: The other channels that raise no alarm, since `--watch` does not name them.
        factors: The conditions that are categorical. Their channels hold codes.
        running: The rules that all hold while the machine runs.
        settle: The steps after a start that are not scored.
        telltales: For each channel that shows a standstill, the range that it has while the machine runs.
        most_running: The largest share of the telltales that is in those ranges at a true standstill.
        centre, scale: The mean, less the channel's offset, and the standard deviation.
        precision: [channels, channels], the inverse covariance of the scaled readings.
        familiar: The Mahalanobis distance of the conditions, beyond which they are unlike any in training.
        longest_rests: The most steps for which each channel stood still. None if it rests by nature.
        resolution: The smallest change that each sensor can show.
        band: Half the width of the normal band, which held 99% of the history's readings.
        spans: The time constants of the short and the long average of the residuals, in steps.
        covariances: For each span, that of the scaled averages: [channels, channels].
        limits: For each span, the shift of each channel that raises an alarm. The last are the tolerances.
        sensitivity: The lasting shift of each channel that alone brings the quick score to its threshold.
        neighbours: By name, each channel's strongest edges in the model's sensor graph, if it has one.
        sisters: Set by `--sisters`. The long average's `limits` are then the least of any machine.
    """

    conditions: tuple[int, ...] = ()
    unwatched: tuple[int, ...] = ()
    parts: tuple[Part, ...] = ()
    factors: tuple[Factor, ...] = ()
    running: tuple[str, ...] = ()
    settle: int = 0
    telltales: tuple[tuple[int, float, float], ...] = ()
    most_running: float = 1
    centre: Numbers
    scale: Numbers
    precision: Tensor
    familiar: float = 0
    longest_rests: tuple[int | None, ...]
    resolution: Numbers = ()
    band: Numbers = ()
    spans: tuple[float, ...] = ()
    covariances: tuple[Tensor, ...] = ()
    limits: tuple[Numbers, ...] = ()
    sensitivity: Numbers = ()
    neighbours: dict[str, dict[str, float]] = {}
    sisters: Family | None = None
