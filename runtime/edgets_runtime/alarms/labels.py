"""The maintenance log: what people said that alarms were."""

from collections.abc import Iterable
from datetime import datetime

import msgspec

from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.events import Event


class LabelledAlarm(msgspec.Struct, frozen=True, kw_only=True):
    """One entry of the maintenance log: an alarm, with the newest label that a person gave it.

    Attributes:
        label: The name of a fault, `sensor fault` or `false alarm`.
        part: The alarm's subject.
        labelled: When the label was given, by the box's clock.
        event: The alarm's id.
    """

    start: datetime
    end: datetime | None
    stream: str
    label: str
    part: str | None
    comment: str | None
    by: str | None
    labelled: datetime
    event: str


def maintenance_log(events: Iterable[Event]) -> list[LabelledAlarm]:
    """Those of `events` that a person has labelled, oldest first. A classifier's guess is no label."""
    entries = [
        LabelledAlarm(
            start=event.start,
            end=event.end,
            stream=event.stream,
            label=action.details["label"],
            part=event.subject,
            comment=action.comment,
            by=action.by,
            labelled=action.time,
            event=event.id,
        )
        for event in events
        if (action := last_label(event.actions))
    ]
    return sorted(entries, key=lambda each: (each.start, each.stream, each.event))
