"""The rules that a site sets for its alarms and streams."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal

import msgspec

from edgets_runtime.core.errors import ConfigError

Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e9)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e30)]


class Rules(msgspec.Struct, frozen=True, kw_only=True):
    """The rules of every task. Times are in seconds, and None takes a default in steps of the engine's grid.

    Attributes:
        lateness: How long a row waits for its missing tags, in event time. Two steps.
        reorder: A whole row that comes after a skipped step waits for it too, as long as `lateness`.
        average: Samples that come faster than the step are averaged. True if the history was of means.
        drift_after: How long a channel may stay outside its training range. 600 steps.
        silence: How long a stream may deliver nothing usable, in arrival time. The engine's longest
            gap, and at least 30 s; 15 minutes for an engine trained with no times.
        retire_after: How long a stream with no open alarm may be silent before it is forgotten. For ever.
    """

    lateness: Seconds | None = None
    reorder: bool = False
    average: bool | None = None
    drift_after: Positive | None = None
    silence: Positive | None = None
    retire_after: Positive | None = None


class AlarmRules(Rules, frozen=True, kw_only=True):
    """The rules that turn a detector's scores into alarms.

    Attributes:
        on_delay: How long the score must stay over the threshold to raise an alarm. Two steps.
        off_delay: How long it must stay under the deadband to clear it. Five steps.
        deadband: The share of the threshold by which the score must fall below it.
        latching: An alarm stays until it is acknowledged.
        threshold: Replaces the engine's threshold for `score`.
        threshold_mode: One `fixed` limit on the score, a limit for each `channel`, or a `drifting` one.
    """

    on_delay: Seconds | None = None
    off_delay: Seconds | None = None
    deadband: Annotated[float, msgspec.Meta(ge=0, lt=1)] = 0.1
    latching: bool = False
    threshold: Positive | None = None
    threshold_mode: Literal["fixed", "channel", "drifting"] = "fixed"

    def __post_init__(self) -> None:
        if self.threshold is not None and self.threshold_mode == "channel":
            raise ValueError("`threshold` limits the whole score, so it cannot go with the mode `channel`")


def parse_rules(settings: Mapping[str, object], kind: type[Rules]) -> Rules:
    """Take those of `settings` that `kind` has. A value may be text, as on a command line."""
    try:
        return msgspec.convert(dict(settings), kind, strict=False)
    except msgspec.ValidationError as error:
        raise ConfigError(f"Bad rule: {error}.") from error


def refuse_unknown_rules(settings: Iterable[str], kinds: Iterable[type[Rules]]) -> None:
    known = sorted({name for kind in kinds for name in kind.__struct_fields__})
    if unknown := [name for name in settings if name not in known]:
        raise ConfigError(f"No engine here has the rule {unknown[0]!r}. The rules are {', '.join(known)}.")


def alarm_delays(rules: AlarmRules, step: int) -> tuple[int, int]:
    """The on-delay and the off-delay, in steps."""
    return in_steps(rules.on_delay, step, 2), in_steps(rules.off_delay, step, 5)


def in_steps(seconds: float | None, step: int, default: int) -> int:
    """Round `seconds` up to whole steps of `step` microseconds."""
    return default if seconds is None else math.ceil(round(seconds * 1e6) / step)
