"""How urgent each event is: as a word for people, and as the numeral of its mark."""

from typing import Literal

from edgets_runtime.alarms import events
from edgets_runtime.alarms.events import DATA_QUALITY, Event

Priority = Literal["1", "2", "3", "data"]

ALARMS = ("1", "2", "3")

_RECORDS = (
    "prediction",
    "jump_accepted",
    "jump_rejected",
    "blast",
    "blast_withdrawn",
    "baseline",
    "retired",
    "engine_changed",
)
_BY_KIND: dict[str, events.Priority] = {"red": "urgent", "yellow": "medium"}
_NUMERALS: dict[events.Priority, Priority] = {"urgent": "1", "high": "2", "medium": "3", "low": "3"}


def alarm_priority(event: Event) -> events.Priority | None:
    """An alarm's priority, even if it was stored with none. None for an event that is no alarm.

    A kind that is not known here is an alarm, so that it cannot go unseen.
    """
    if event.priority:
        return event.priority
    if event.kind in DATA_QUALITY or event.kind in (*_RECORDS, "step") or not event.engine:
        return None
    if event.kind == "lost":  # a moving point of a slope: one priority above its last level's
        return "urgent" if event.details.get("level", 0) > 1 else "high"
    return _BY_KIND.get(event.kind, "high")


def priority_of(event: Event) -> Priority | None:
    """The numeral of an alarm, `data` for a doubt about the data or the monitor, and None for a record."""
    if priority := alarm_priority(event):
        return _NUMERALS[priority]
    return None if event.kind in _RECORDS else "data"
