"""All that a windowed task knows of its streams, and the slot in which each stream has it."""

from collections.abc import Callable, Collection, Sequence
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from edgets_runtime.alarms.events import BLIND
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.alarms.rules import Rules, in_steps
from edgets_runtime.core.arrays import Flags, Indices
from edgets_runtime.core.codec import StreamArrays, required
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.deriving import Deriving
from edgets_runtime.streams.holding import Holding
from edgets_runtime.streams.quality import Quality
from edgets_runtime.streams.rows import Grid
from edgets_runtime.streams.timeline import Timeline
from edgets_runtime.streams.windows import Runs, Windows

_STALLED_SECONDS = 30


class Streams(StreamArrays):
    """The stages before the engine, with their state for each of one engine's streams.

    Attributes:
        names, events: By slot.
        heard_at: When each last delivered something usable, by the monitor's clock. Infinite for a free slot.
        unscored: How many rows each has had since its last result.
        task: The arrays that its task adds, by their stored keys.
    """

    stored = {
        "timeline": "timeline",
        "holding": "holding",
        "deriving": "deriving",
        "quality": "quality",
        "runs": "runs",
        "windows": "windows",
        "heard_at": "heard_at",
        "unscored": "unscored",
    }
    unstored = ("names", "shelved", "_stalled_at")

    def __init__(
        self, manifest: Manifest, rules: Rules, windows: Windows, gives_up: bool, silence: float
    ) -> None:
        self.deriving = Deriving(manifest)
        grid = self.grid = Grid(
            self.deriving.wide,
            in_steps(rules.lateness, manifest.step, 2),
            rules.reorder,
            gives_up,
            silence,
            averages=bool(manifest.means if rules.average is None else rules.average),
        )
        # What the columns of the stages up to `deriving` stand for.
        self._signals = (
            msgspec.json.encode([self.deriving.wide.names, manifest.derived]) if manifest.derived else b""
        )
        self.slots: dict[str, int] = {}
        self.events: list[OpenEvents] = []
        self.names = np.empty(1, object)
        self.shelved = np.zeros(1, bool)
        self.heard_at = np.full(1, np.inf)
        self._stalled_at = np.full(1, np.inf)
        self.unscored = np.zeros(1, np.int64)
        self.timeline, self.holding = Timeline(grid), Holding(grid.hold, grid.sparse)
        self.runs, self.windows = Runs(), windows
        self.quality = Quality(manifest, in_steps(rules.drift_after, manifest.step, 600), self.events)
        self.task: dict[str, StreamArrays] = {}
        self._free: list[int] = []

    def find(self, streams: Sequence[str]) -> Indices:
        """The slot of each stream, or -1."""
        return np.fromiter(map(self.slots.get, streams, repeat(-1)), np.intp, len(streams))

    def add(self, events: OpenEvents) -> int:
        slot = self._free.pop() if self._free else len(self.events)
        if slot == len(self.names) - 1:
            self.reserve(max(1, 2 * slot))
        self.events[slot : slot + 1] = [events]
        self.names[slot], self.slots[events.stream] = events.stream, slot
        return slot

    def remove(self, stream: str) -> None:
        self._free.append(self.slots.pop(stream))
        self.clear(self._free[-1])

    def find_stalled(self, now: float, stalled: Flags) -> list[int]:
        """The slots that have been `stalled` at every look for a while, and of which nothing says so yet."""
        self._stalled_at = np.where(
            stalled & ~self.timeline.silent, np.minimum(self._stalled_at, now), np.inf
        )
        slots = np.flatnonzero(now - self._stalled_at > _STALLED_SECONDS).tolist()
        return [slot for slot in slots if self.events[slot].open.keys().isdisjoint(BLIND)]

    def adopt(self, slot: int, kinds: Collection[str]) -> None:
        self.timeline.silent[slot], self.timeline.irregular[slot] = "silent" in kinds, True
        super().adopt(slot, kinds)
        for part in self.task.values():
            part.adopt(slot, kinds)

    def reserve(self, slots: int) -> None:
        super().reserve(slots)
        for part in self.task.values():
            part.reserve(slots)

    def clear(self, slot: int) -> None:
        super().clear(slot)
        for part in self.task.values():
            part.clear(slot)

    def state(self, slots: Indices) -> dict[str, Any]:
        own = {
            "streams": self.names[slots].tolist(),
            "events": [self.events[slot] for slot in slots.tolist()],
            "signals": self._signals,
        }
        return super().state(slots) | own | {key: part.state(slots) for key, part in self.task.items()}

    def load(self, state: dict[str, Any], open_stream: Callable[[str], OpenEvents]) -> Indices:
        """Add the streams of a stored `state`, and return their slots."""
        slots = np.array([self.add(open_stream(name)) for name in required(state, "streams", self)])
        for slot, stored in zip(slots.tolist(), required(state, "events", self), strict=True):
            events = self.events[slot]
            events.restore(stored)
            self.shelved[slot], self.timeline.silent[slot] = events.shelved, "silent" in events.open
        self.restore(slots, self._refitted(state, len(slots)))
        for key, part in self.task.items():
            part.restore(slots, required(state, key, self))
        return slots

    def with_signals(self, name: str, state: dict[str, Any]) -> dict[str, Any]:
        """The migration to version 4, which can average a step and derive channels."""
        for waiting in filter(None, state["timeline"]["waiting"]):
            waiting["steps"] = [step | {"counts": None} for step in waiting["steps"]]
        return state | {"signals": b"", "deriving": self.deriving.state(np.full(len(state["streams"]), -1))}

    def _refitted(self, state: dict[str, Any], count: int) -> dict[str, Any]:
        """Fit stored state to this engine.

        If the engine before derived its channels in another way, the windows start again.
        """
        if required(state, "signals", self) == self._signals:
            return state
        new = super().state(np.full(count, -1))
        by_channel = {key: new["timeline"][key] for key in ("stamps", "unsent", "waiting")}
        return (
            state
            | {key: new[key] for key in ("holding", "deriving", "runs")}
            | {"timeline": state["timeline"] | by_channel}
        )
