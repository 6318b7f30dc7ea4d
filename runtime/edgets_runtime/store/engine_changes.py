"""How one set of engines differs from another, for the event that records it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

ENGINE_CHANGED = "engine_changed"


class EngineChange(NamedTuple):
    """One engine that was changed.

    `old` and `new` are hashes. One is None for an engine that was added or removed.
    """

    name: str
    old: str | None
    new: str | None

    def details(self, how: str) -> dict[str, object]:
        """The details of its event. `how` ends the sentence in them."""
        name, old, new = self.name, (self.old or "")[:12], (self.new or "")[:12]
        what = f"was changed from {old} to {new}"
        if not (old and new):
            what = f"({old}) was removed" if old else f"({new}) was added"
        return {"problem": f"The engine {name} {what} {how}.", "old_hash": self.old, "new_hash": self.new}


def changes_between(before: Mapping[str, str], now: Mapping[str, str]) -> Iterator[EngineChange]:
    """Compare two sets of engines.

    Each has the hashes by the engines' names. The same file under a new name is no change.
    """
    renamed = {before[name] for name in before.keys() - now} & {now[name] for name in now.keys() - before}
    for name in sorted(before.keys() | now):
        old, new = before.get(name), now.get(name)
        if old != new and ((old and new) or (old or new) not in renamed):
            yield EngineChange(name, old, new)
