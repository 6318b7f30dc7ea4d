"""The results of a detector's streams that are under the threshold, with no event open."""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.blocks import Indices
from edgets_runtime.clock import to_datetime
from edgets_runtime.replies import each_as_json, each_escaped
from edgets_runtime.samples import Reply
from edgets_runtime.tasks.attribution import Attribution
from edgets_runtime.tasks.base import Result


class Calm(NamedTuple):
    """`ranks` are those of `Attribution.rank`."""

    engine: str
    threshold: float
    attribution: Attribution
    streams: Sequence[str]
    times: NDArray[np.int64]
    scores: NDArray[np.float32]
    ranks: Indices

    def results(self) -> list[Result]:
        threshold = self.threshold
        return [
            {"score": score, "alarm": False, "top_channels": top, "threshold": threshold}
            for score, top in zip(self.scores.tolist(), self.attribution.name(self.ranks), strict=True)
        ]

    def as_objects(self) -> list[Reply]:
        engine, times = self.engine, map(to_datetime, self.times.tolist())
        return [
            Reply(stream, time, "ok", {engine: result})
            for stream, time, result in zip(self.streams, times, self.results(), strict=True)
        ]

    def as_json(self) -> list[str]:
        """What encoding `as_objects` would give, but far quicker. Every piece is JSON already."""
        engine, threshold = each_as_json([self.engine, self.threshold])
        starts = np.flatnonzero(np.append(True, self.times[1:] != self.times[:-1]))  # a scan shares its time
        up_to_score = [
            f'","time":{time},"status":"ok","results":{{{engine}:{{"score":'
            for time in each_as_json(map(to_datetime, self.times[starts].tolist()))
        ]
        pieces = (
            repeat('{"stream":"'),
            each_escaped(self.streams),
            np.array(up_to_score, object).repeat(np.diff(starts, append=len(self.times))).tolist(),
            each_as_json(self.scores.tolist()),
            repeat(',"alarm":false,"top_channels":['),
            *self.attribution.as_json(self.ranks),
            repeat(f'],"threshold":{threshold}}}}}}}'),
        )
        return list(map("".join, zip(*pieces, strict=False)))
