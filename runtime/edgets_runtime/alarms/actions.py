"""What people did about an event or a stream: who, when and why."""

from datetime import datetime
from typing import Any

import msgspec

from edgets_runtime.core.clock import to_datetime, wall_time
from edgets_runtime.core.errors import ConfigError

MAX_BY, MAX_COMMENT = 100, 2000  # characters
MAX_ACTIONS = 100  # of one event or stream


class Action(msgspec.Struct, frozen=True, kw_only=True):
    """A record of what a person did about an event or a stream.

    Attributes:
        action: `acknowledge`, `shelve`, `unshelve`, `label`, `accept`, `undo_accept`, `commission` or
            `retire`.
        time: By the box's clock.
        by: The name that the person gave. Nothing checks it.
        details: The `seconds` of a shelving, the `label` that was given, or the `shifts` that were accepted.
    """

    action: str
    time: datetime
    by: str | None = None
    comment: str | None = None
    details: dict[str, Any] = {}

    @classmethod
    def now(cls, action: str, by: str | None, comment: str | None, **details: Any) -> "Action":
        by, comment = _checked("by", by, MAX_BY), _checked("comment", comment, MAX_COMMENT)
        return cls(action=action, time=to_datetime(wall_time()), by=by, comment=comment, details=details)

    def after(self, earlier: tuple["Action", ...]) -> tuple["Action", ...]:
        """A trail with this at its end. A full one keeps its label, and the entry that says who was first."""
        if len(earlier) < MAX_ACTIONS:
            return (*earlier, self)
        dropped = 2 if earlier[1] is last_label(earlier) else 1
        return (*earlier[:dropped], *earlier[dropped + 1 :], self)


def last_label(trail: tuple[Action, ...]) -> Action | None:
    """The labelling that stands, if a person has labelled the event."""
    return next((each for each in reversed(trail) if each.action == "label"), None)


def _checked(name: str, text: object, longest: int) -> str | None:
    if text is None:
        return None
    if not isinstance(text, str) or len(text) > longest:
        raise ConfigError(f"`{name}` is text of at most {longest} characters.")
    return text.encode(errors="replace").decode().strip() or None  # half of a surrogate pair cannot be stored
