"""Keep two assets from being merged into one stream."""

from dataclasses import dataclass, field

from edgets_runtime.connectors.readings import Readings

_STEPS = 3  # within which an origin counts as still sending
_LEAST_SECONDS = 5.0
_MOST_RIVALS = 100


@dataclass(slots=True)
class _Owner:
    origin: str
    time: int
    value: object
    heard_at: float
    rivals: dict[str, int] = field(default_factory=dict)  # other origins, and the last time of each


class Origins:
    """Remembers who feeds each channel of a stream, as only one sender may at a time.

    A new origin may take over, as when a topic is renamed. But two that report for the same time, or that
    take turns, are two assets under one name.
    """

    def __init__(self) -> None:
        self._owners: dict[tuple[str, str], _Owner] = {}
        self._tags: dict[tuple[str, str], tuple[str, ...]] = {}  # the last two that fed each channel

    def rival_tag(self, stream: str, channel: str, tag: str) -> str | None:
        """The other entry of `tags` with which this one takes turns at feeding the channel, if any."""
        recent = self._tags.get((stream, channel), ())
        if recent and recent[-1] == tag:
            return None
        self._tags[stream, channel] = (*recent[-1:], tag)
        return recent[-1] if tag in recent else None

    def rival(self, row: Readings, step: int, now: float) -> str | None:
        """The origin that already feeds one of the row's channels, if any. `step` is in microseconds."""
        found = None
        for channel, value in row.values.items():
            owner = self._owners.get((row.stream, channel))
            if owner is None or now - owner.heard_at > max(_LEAST_SECONDS, _STEPS * step / 1e6):
                self._owners[row.stream, channel] = _Owner(row.origin, row.time, value, now)
            elif owner.origin == row.origin:
                owner.time, owner.value, owner.heard_at = row.time, value, now
            elif (row.time, value) != (owner.time, owner.value):  # a copy from a standby gateway is harmless
                before = owner.rivals.get(row.origin)
                if row.time == owner.time or (before is not None and abs(row.time - before) <= _STEPS * step):
                    owner.rivals[row.origin], found = row.time, owner.origin
                else:
                    rivals = owner.rivals if len(owner.rivals) < _MOST_RIVALS else {}
                    rivals[owner.origin] = owner.time
                    self._owners[row.stream, channel] = _Owner(row.origin, row.time, value, now, rivals)
        return found
