"""Put a person's label on an alarm, and let a classifier learn from it if one is served."""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from edgets_runtime.alarms.events import Event, EventLog
from edgets_runtime.core.errors import DataError, EdgetsError
from edgets_runtime.core.labels import checked_label
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.tasks.base import TaskRunner


def give_label(event: Event, label: str, log: EventLog, runners: Sequence[TaskRunner]) -> dict[str, Any]:
    """Return the reply of `Monitor.label`. The last of the event's actions is this labelling.

    The label stands even if nothing could be taught, and `not_taught` then says why.
    """
    if alarm_priority(event) is None:
        raise DataError(f"Only an alarm can be labelled, and this event is of the kind {event.kind}.")
    label = checked_label(label, (each.label or "" for each in log.labelled.values()))
    reply = dict.fromkeys(("engine", "lesson", "windows", "not_taught")) | {"event": event.id, "label": label}
    for runner in runners:
        try:
            if lesson := runner.label(event, label):
                reply |= lesson | {"not_taught": None}
                break
        except EdgetsError as error:
            reply["not_taught"] = str(error)

    *earlier, action = event.actions
    actions = (*earlier, replace(action, details={"label": reply["label"]}))
    fields = {"label": reply["label"], "confidence": None, "actions": actions}
    if holder := next((runner for runner in runners if runner.holds(event)), None):
        events = holder.streams[event.stream]
        events.amend(events.find(event.id) or event.kind, **fields)
    else:
        log.announce(replace(event, **fields))
    return reply
