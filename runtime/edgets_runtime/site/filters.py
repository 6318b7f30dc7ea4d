"""A sink's `filter`: which events, results and states it gets."""

import difflib
from fnmatch import fnmatchcase

import msgspec

from edgets_runtime.alarms.events import DATA_QUALITY, PRIORITIES, Event, Priority
from edgets_runtime.pages.priorities import alarm_priority

# A misspelt kind would keep every alarm from a sink, so a filter may name only these.
KINDS = DATA_QUALITY.union(
    ("anomaly", "limit", "change", "prediction", "unlike_sisters"),
    ("yellow", "orange", "red", "lost", "step", "reference_moved"),
    ("jump_accepted", "jump_rejected", "blast", "blast_withdrawn", "baseline", "retired"),
    ("disconnected", "refusing", "no_data", "stream_clash", "absent_tags", "unreadable_file", "undelivered"),
    ("degraded", "reload_failed", "restart_needed", "absent", "stream_limit", "fallback", "engine_changed"),
    ("damaged", "wrong_clock", "backlog_dropped", "streams_retired"),
)


class Filter(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An event passes if it meets each key that is given. `streams` are shell patterns."""

    kinds: tuple[str, ...] | None = None
    min_priority: Priority | None = None
    streams: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for kind in self.kinds or ():
            if kind not in KINDS:
                close = difflib.get_close_matches(kind, KINDS, 1)
                hint = f"did you mean `{close[0]}`?" if close else f"there are {', '.join(sorted(KINDS))}"
                raise ValueError(f"no event has the kind {kind!r}; {hint}")

    def has_stream(self, stream: str) -> bool:
        return self.streams is None or any(fnmatchcase(stream, pattern) for pattern in self.streams)

    def passes(self, event: Event, priority: Priority | None = None) -> bool:
        """Whether the sink gets this event. `priority` stands in for that of an event that is no alarm."""
        if self.kinds is not None and event.kind not in self.kinds:
            return False
        if self.min_priority and rank(alarm_priority(event) or priority) < rank(self.min_priority):
            return False
        # A notice about the box concerns every stream. `absent` alone is about the one that it names.
        about_box = not event.engine and event.kind != "absent"
        return about_box or self.has_stream(event.stream)


def rank(priority: Priority | None) -> int:
    """From 0 for no priority to 4 for `urgent`."""
    return PRIORITIES.index(priority) + 1 if priority else 0
