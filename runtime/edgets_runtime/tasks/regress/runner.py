"""The `regress` task: one prediction for each batch, when it ends."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets_runtime.alarms.events import Event, EventLog, event_id
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.alarms.rules import Rules
from edgets_runtime.core.categories import FactorIndex, level_of
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.errors import DataError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.gathering import ColumnKind
from edgets_runtime.samples.results import Result
from edgets_runtime.samples.sample import Reply, Sample, Status
from edgets_runtime.tasks.per_stream import PerStreamRunner, StreamState
from edgets_runtime.tasks.regress.production_batch import (
    END_MARKER,
    LEAST_ROWS,
    Details,
    Encoded,
    ProductionBatch,
    Record,
    encode,
)

KIND = "prediction"
_AT_ONCE = 128  # batches, in one call of the engine
_REMEMBERED = 1000  # ended batches, so that a sample sent twice does not open one again
_MARKS = {"1": True, "true": True, "0": False, "false": False, "": False}


class Reading(NamedTuple):
    values: NDArray[np.float64] | None
    covariates: dict[str, object]
    ends: bool


class BatchState(StreamState):
    stored = {**StreamState.stored, "batch": "batch"}

    def __init__(self, events: OpenEvents) -> None:
        super().__init__(events)
        self.batch = ProductionBatch()


class _Ended(NamedTuple):
    """A batch that waits for the engine. One that timed out has no reply, and one too short no record."""

    state: BatchState
    record: Record | None
    reply: Reply | None


class Regress(PerStreamRunner[BatchState]):
    """Gathers batches, and predicts each as it ends.

    A stream is watched only while its batch is open. The rule `silence` is the time-out.
    """

    columns = ("prediction", "lower", "upper")
    formats = dict.fromkeys(columns, ".7g")
    stored = {"ended": "_ended"}

    def __init__(self, engine: Engine, rules: Rules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        self._details = msgspec.convert(self.manifest.details, Details)
        layout = self._details.layout
        self._static_names = [span.name for span in layout.statics]
        self._statics = ChannelIndex(self._static_names) if layout.statics else None
        self._factors = FactorIndex(layout.factors)
        self._ended: dict[str, list[int]] = {}  # the first and last time of each stream's last batch
        self._queue: list[_Ended] = []

    @classmethod
    def inputs(cls, engine: Engine) -> Sequence[str]:
        roles = engine.manifest.roles
        return (*engine.manifest.names, *roles.static, *roles.categorical, END_MARKER)

    def reads(self, name: str) -> ColumnKind:
        return "text" if name == END_MARKER else super().reads(name)

    def new_state(self, events: OpenEvents) -> BatchState:
        return BatchState(events)

    def read(self, values: Mapping[str, Any]) -> Reading | None:
        channels, statics = self.channels.read(values), self._statics.read(values) if self._statics else None
        covariates: dict[str, object] = dict(self._factors.read(values))
        if statics is not None:
            numbers = zip(self._static_names, statics[0].tolist(), strict=True)
            covariates |= {name: number for name, number in numbers if np.isfinite(number)}
        if channels is None and not covariates and END_MARKER not in values:
            return None
        return Reading(None if channels is None else channels[0], covariates, _ends(values.get(END_MARKER)))

    def accept(self, sample: Sample, reading: Reading, reply: Reply, now: float) -> Status:
        if (span := self._ended.get(sample.stream)) and sample.time <= span[1]:
            return "duplicate" if sample.time >= span[0] else "late"
        if reading.values is None and not reading.covariates and sample.stream not in self.states:
            return "duplicate"  # a marker alone, with no batch to end
        state = self.state_of(sample.stream)
        new = state.batch.add(sample.time, reading.values, reading.covariates)
        if new:
            state.time = sample.time
            state.heard(sample.time, now)
        if reading.ends:
            self._end(state, reply)
            return "ok"
        return "pending" if new or reading.values is None else "duplicate"

    def went_silent(self, states: Sequence[BatchState]) -> None:
        for state in states:
            self._end(state, None)
        self.drain()

    def drain(self) -> None:
        queue, self._queue = self._queue, []
        results = iter(self._predict([each.record for each in queue if each.record]))
        for state, record, reply in queue:
            span = (record.start, record.end) if record else (state.time, state.time)
            if result := record and next(results):
                state.publish(result | {"ended_by": "marker" if reply else "time-out"})
                assert state.result is not None
                self._announce(state, KIND, *span, state.result)
                if reply:
                    reply.results[self.engine.name] = state.result
                continue
            problem = (
                "the output is not a number" if record else f"it has under {LEAST_ROWS} rows of readings"
            )
            self._announce(state, "unscored", *span, {"problem": problem})
            if reply:
                reply.error = f"{self.engine.name} cannot predict this batch: {problem}"

    def cells(self, result: Result, time: datetime | int) -> Iterator[Sequence[object]]:
        yield [result[column] for column in self.columns]

    def _end(self, state: BatchState, reply: Reply | None) -> None:
        stream = state.events.stream
        self.forget(stream)
        record = state.batch.record() if len(state.batch) >= LEAST_ROWS else None
        if record:
            self._ended.pop(stream, None)
            self._ended[stream] = [record.start, record.end]
            if len(self._ended) > _REMEMBERED:
                del self._ended[next(iter(self._ended))]
        self._queue.append(_Ended(state, record, reply))
        if len(self._queue) == _AT_ONCE:
            self.drain()

    def _predict(self, records: list[Record]) -> list[Result | None]:
        if not records:
            return []
        encoded = [encode(record, self._details.layout, self.manifest.window) for record in records]
        outputs = self.engine.run(
            **{name: np.stack([each.inputs[name] for each in encoded]) for name in encoded[0].inputs}
        )
        return list(map(self._result, encoded, outputs["prediction"].tolist(), outputs["attention"]))

    def _result(self, batch: Encoded, prediction: float, attention: NDArray[np.float32]) -> Result | None:
        if not np.isfinite([prediction, *attention]).all():
            return None
        result: Result = {
            "prediction": prediction,
            "lower": prediction - self._details.margin,
            "upper": prediction + self._details.margin,
            "coverage": self._details.coverage,
            "attention": attention[-batch.steps :].tolist(),
            "step_seconds": batch.stride,
        }
        if batch.doubts:
            result |= {"quality": sorted(batch.doubts), "doubts": batch.doubts}
        return result

    def _announce(self, state: BatchState, kind: str, start: int, end: int, details: Result) -> None:
        """Announce a batch's end.

        The event is over as it is made, so it is announced once, and the stream can be forgotten.
        """
        stream = state.events.stream
        event = Event(
            id=event_id(self.engine.name, stream, kind, start, self.log.site),
            site=self.log.site,
            stream=stream,
            kind=kind,
            start=to_datetime(start),
            end=to_datetime(end),
            details=details,
            engine=self.engine.name,
            engine_hash=self.engine.sha256,
            shelved=state.events.shelved,
        )
        self.log.announce(event)


def _ends(marker: object) -> bool:
    ends = _MARKS.get(level_of(END_MARKER, marker))
    if ends is None:
        raise DataError(f"{END_MARKER} is true or false, or 1 or 0, not {marker!r:.40}")
    return ends


RUNNER = Regress
