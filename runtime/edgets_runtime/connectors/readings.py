"""What every source makes of its messages, whatever the protocol."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from edgets_runtime.core.clock import to_datetime, to_text

LONGEST_NAME = 1000  # characters of a tag, with the names of the objects or templates that hold it
_LONGEST_UNIT = 40


@dataclass(frozen=True, slots=True)
class Bad:
    """Stands in for a value that must not be used.

    Attributes:
        doubtful: The sender did not plainly call the value bad, so the site's settings may be at fault.
    """

    reason: str
    doubtful: bool = False


@dataclass(frozen=True, slots=True)
class Measured:
    """A value whose sender stated its unit."""

    value: object
    unit: str


def measured(value: object, unit: object) -> object:
    """The value with its unit, if `unit` is one."""
    return Measured(value, unit[:_LONGEST_UNIT]) if unit and isinstance(unit, str) else value


@dataclass(slots=True)
class Readings:
    """Values of one stream at one time.

    Attributes:
        time: In microseconds since 1970.
        values: By tag as a source makes them, and by channel once they are routed.
        origin: Who sent them, such as a topic. Two origins that feed one channel are two assets.
        age: `current` if the protocol says that they are the tags' present values, `history` if it says
            that they are not, and None if only their time tells.
        set_at: By tag, the time that a value itself bears, where `time` is another. 0 if that is not known.
            A lab value goes by it.
    """

    stream: str
    time: int
    values: dict[str, Any]
    origin: str = ""
    age: Literal["current", "history"] | None = None
    set_at: dict[str, int] | None = None


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message to people, cut short if there are many."""
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(f"{name:.60}" for name in unique[:most]) + more


def time_text(time: int) -> str:
    return to_text(to_datetime(time))
