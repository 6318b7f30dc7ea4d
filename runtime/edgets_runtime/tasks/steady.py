"""Score a detector's steady streams as arrays, touching no object of any one stream."""

import math
from collections.abc import Iterable, Mapping, Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

from edgets_runtime.blocks import Block, Indices
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.streams.convoy import Convoy
from edgets_runtime.streams.windows import SlidingWindows, grown
from edgets_runtime.tasks.attribution import TOP, Attribution
from edgets_runtime.tasks.calm import Calm
from edgets_runtime.tasks.windowed import WindowWatch

# The most windows in a batch. A network's activations must stay in the processor's cache, while an engine
# that is quick spends much of a small batch on the call itself.
_BATCH, _QUICK_BATCH = 64, 160
_QUICK_SECONDS = 30e-6  # a window


class Step(NamedTuple):
    """What became of the rows of a block that kept their streams steady.

    Attributes:
        places: Theirs, in the block that was offered.
        scored: The places in `block` of those with a whole window. `outputs` are of these alone.
    """

    places: Indices
    block: Block
    seats: Indices
    scored: Indices
    outputs: Arrays


class Steady:
    """A `Convoy`, with its streams' windows and the rest of what their watches would hold."""

    def __init__(
        self,
        engine: Engine,
        watches: Mapping[str, WindowWatch],
        convoy: Convoy,
        attribution: Attribution,
        threshold: float,
    ) -> None:
        self.riding = convoy.riding
        self.seats = convoy.seats
        self._engine, self._watches, self._convoy = engine, watches, convoy
        self._attribution, self._threshold = attribution, threshold
        self._window = np.empty((engine.manifest.window, len(engine.manifest.channels)))
        self._windows = SlidingWindows(*self._window.shape)
        self._batch = _BATCH
        self._behind = np.zeros(0, bool)  # whether the watch lacks what follows
        self._heard_at = np.zeros(0)
        self._scores = np.zeros(0, np.float32)
        self._ranks = np.zeros((0, TOP), np.intp)

    def admit(self, stream: str) -> int | None:
        watch = self._watches[stream]
        if len(self._watches) > len(self._scores):
            self._reserve(max(len(self._watches), 2 * len(self._scores)))
        if (seat := self._convoy.admit(stream, watch)) is None:
            return None
        watch.ring.copy_to(self._window)
        self._windows[seat] = self._engine.narrow(self._window)
        return seat

    def refresh(self, streams: Iterable[str]) -> None:
        """Give these streams' watches their newest times and results."""
        riding = self.riding
        behind = [stream for stream in streams if stream in riding and self._behind[riding[stream]]]
        if not behind:
            return
        seats = self.seats(behind)
        self._behind[seats] = False
        calm, heard, full = self.calm(behind, seats), self._heard_at[seats], self._convoy.full(seats)
        for index, (stream, result) in enumerate(zip(behind, calm.results(), strict=True)):
            watch = self._watches[stream]
            watch.time, watch.heard_at = calm.times.item(index), heard.item(index)
            watch.result = result if full[index] else None

    def settle(self, stream: str) -> None:
        """Bring the whole of a stream's watch up to date."""
        if stream in self.riding:
            self.refresh([stream])
            self._convoy.settle(self.riding[stream])

    def release(self, stream: str) -> None:
        """Call this before changing a watch."""
        if stream in self.riding:
            self.settle(stream)
            del self.riding[stream]

    def advance(self, block: Block, seats: Indices, now: float) -> Step | None:
        """Offer each stream's next row. None if no row is taken."""
        places = self._convoy.advance(seats, block.times, block.values)
        if not len(places):
            return None
        block, seats = block.part(places), seats[places]
        self._windows.append(seats, self._engine.narrow(block.values))
        self._behind[seats], self._heard_at[seats] = True, now
        scored = np.flatnonzero(self._convoy.full(seats))
        return Step(places, block, seats, scored, self._score(seats[scored]) if len(scored) else {})

    def calm(self, streams: Sequence[str], seats: Indices) -> Calm:
        """The newest results of these riders, as they would be with no alarm."""
        newest = self._convoy.newest(seats), self._scores[seats], self._ranks.take(seats, axis=0)
        return Calm(self._engine.name, self._threshold, self._attribution, streams, *newest)

    def _reserve(self, seats: int) -> None:
        self._convoy.reserve(seats)
        self._windows.reserve(seats)
        self._heard_at, self._scores = grown(self._heard_at, seats), grown(self._scores, seats)
        self._behind, self._ranks = grown(self._behind, seats), grown(self._ranks, seats)

    def _score(self, seats: Indices) -> Arrays:
        size = math.ceil(len(seats) / math.ceil(len(seats) / self._batch))  # alike, so that none is tiny
        started = perf_counter()
        batches = [
            self._engine.run_narrowed(self._windows[seats[start : start + size]])
            for start in range(0, len(seats), size)
        ]
        self._batch = _QUICK_BATCH if perf_counter() - started < _QUICK_SECONDS * len(seats) else _BATCH
        outputs = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        self._scores[seats] = outputs["score"]
        self._ranks[seats] = self._attribution.rank(outputs["channel_scores"])
        return outputs
