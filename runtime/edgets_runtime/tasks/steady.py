"""Score a detector's steady streams as arrays, touching no object of any one stream."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.blocks import Block, Indices
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.streams.convoy import Convoy
from edgets_runtime.streams.windows import SlidingWindows, grown
from edgets_runtime.tasks.attribution import Attribution
from edgets_runtime.tasks.base import Result
from edgets_runtime.tasks.windowed import WindowWatch

_BATCH = 64  # so that the windows stay in the processor's cache


class Step(NamedTuple):
    """What became of the rows of a block that kept their streams steady.

    Attributes:
        places: Theirs, in the block that was offered.
        full: Whether each has a whole window. If not, its outputs are NaN.
        results: Each as it would be with no alarm.
    """

    places: Indices
    block: Block
    full: NDArray[np.bool_]
    outputs: Arrays
    results: list[Result]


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
        self._behind = np.zeros(0, bool)  # whether the watch lacks what follows
        self._heard_at = np.zeros(0)
        self._scores = np.zeros(0, np.float32)
        self._ranks = np.zeros((0, attribution.most), np.intp)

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
        results = self._results(self._scores[seats], self._ranks[seats])
        times, heard, full = self._convoy.newest(seats), self._heard_at[seats], self._convoy.full(seats)
        for index, stream in enumerate(behind):
            watch = self._watches[stream]
            watch.time, watch.heard_at = times.item(index), heard.item(index)
            watch.result = results[index] if full[index] else None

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
        full = self._convoy.full(seats)
        outputs = self._run(seats, np.flatnonzero(full))
        scores, ranks = outputs["score"], self._attribution.rank(outputs["channel_scores"])
        self._behind[seats], self._heard_at[seats] = True, now
        self._scores[seats], self._ranks[seats] = scores, ranks
        return Step(places, block, full, outputs, self._results(scores, ranks))

    def _reserve(self, seats: int) -> None:
        self._convoy.reserve(seats)
        self._windows.reserve(seats)
        self._heard_at, self._scores = grown(self._heard_at, seats), grown(self._scores, seats)
        self._behind, self._ranks = grown(self._behind, seats), grown(self._ranks, seats)

    def _run(self, seats: Indices, rows: Indices) -> Arrays:
        shapes = {"score": (len(seats),), "channel_scores": (len(seats), self._window.shape[1])}
        outputs = {name: np.full(shape, np.nan, np.float32) for name, shape in shapes.items()}
        for start in range(0, len(rows), _BATCH):
            some = rows[start : start + _BATCH]
            found = self._engine.run_narrowed(self._windows[seats[some]])
            for name, output in outputs.items():
                output[some] = found[name]
        return outputs

    def _results(self, scores: NDArray[np.float32], ranks: Indices) -> list[Result]:
        threshold = self._threshold
        return [
            {"score": score, "alarm": False, "top_channels": top, "threshold": threshold}
            for score, top in zip(scores.tolist(), self._attribution.name(ranks), strict=True)
        ]
