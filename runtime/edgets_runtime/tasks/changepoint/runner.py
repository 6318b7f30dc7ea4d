"""The `changepoint` task: a prediction of each watched channel, and one event for each change in it."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import EventLog
from edgets_runtime.alarms.rules import Rules
from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, objects, some
from edgets_runtime.core.categories import UNSEEN, level_of
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.cycles import phases
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.results import DOUBTS, Result, ResultBatch
from edgets_runtime.streams.quality import Checked
from edgets_runtime.streams.rows import Rows
from edgets_runtime.streams.windows import Windows
from edgets_runtime.tasks.changepoint.alarm import ChangeAlarm
from edgets_runtime.tasks.changepoint.observing import Details, Observer, unobserved
from edgets_runtime.tasks.windowed import Scored, WindowRunner


class ChangeRules(Rules, frozen=True, kw_only=True):
    """A change finder's rules.

    The on-delay is fixed: a probability lasts only a few steps, so a long one would hide every change.

    Attributes:
        change_threshold: Replaces the engine's threshold for `probability`.
        latching: An alarm stays until it is acknowledged.
    """

    change_threshold: Annotated[float, msgspec.Meta(gt=0, lt=1)] | None = None
    latching: bool = False


class ChangePoints(NamedTuple):
    """A change finder's results for a batch, as columns.

    Attributes:
        predictions: [results, targets].
        likeliest: The target that is most likely to have changed.
        probability: NaN if no target was read in the last steps.
        began: When the open event's change began, if `alarm`.
        importance: [results, channels], for the likeliest target. An older engine's has no columns.
    """

    predictions: Floats
    likeliest: Indices
    probability: Floats
    alarm: Flags
    began: Integers
    importance: Floats

    @property
    def prediction(self) -> Floats:
        return self.predictions[np.arange(len(self.likeliest)), self.likeliest]


class ChangePoint(WindowRunner[ChangePoints]):
    rules_type = ChangeRules

    def __init__(self, engine: Engine, rules: ChangeRules, log: EventLog) -> None:
        super().__init__(engine, rules, log)
        manifest = self.manifest
        details = msgspec.convert(manifest.details, Details)
        self.targets = details.targets
        self.threshold = rules.change_threshold or details.threshold
        self.formats = {name: ".10g" for name in self.columns if "prediction" in name} | {
            "probability": ".7g"
        }
        self._observer = Observer(manifest, details)
        self._alarm = ChangeAlarm(manifest, self.targets, self.threshold, rules.latching, self.arrays.events)
        self.arrays.task |= {"observer": self._observer, "alarm": self._alarm}
        self._codes = {manifest.names.index(factor.name): factor.codes() for factor in details.factors}

    @property
    def columns(self) -> Sequence[str]:
        several = (
            ["channel", *(f"prediction_{name}" for name in self.targets)] if len(self.targets) > 1 else []
        )
        return ("prediction", "probability", "alarm", "change_time", *several)

    def new_windows(self) -> Windows:
        return Windows(self.manifest.window, 2 * len(self.manifest.channels) + 1, np.float64, unobserved)

    def check(self, name: str, cell: object) -> None:
        super().check(name, cell)
        level_of(name, cell)

    def readings(self, batch: SampleBatch) -> tuple[Array, Flags | None]:
        return batch.coded_readings(self.channels, self._codes)

    def usable(self, rows: Rows, checked: Checked) -> Flags | None:
        return self._observer.usable(rows)

    def entries(self, rows: Rows, checked: Checked) -> Array:
        return self._observer.entries(rows)

    def run(self, windows: Array) -> Arrays:
        """Besides the engine's outputs: `blind` if no target was read lately, and those rows' `seconds`."""
        (values, observed), seconds = np.split(windows[:, :, :-1], 2, axis=2), windows[:, ::-1, -1]
        outputs = self.engine.run(values, observed=observed.astype(np.int32), calendar=phases(seconds[:, 0]))
        ages = outputs["onset"].shape[2]
        blind = ~observed[:, -ages:, self._observer.targets].any(axis=(1, 2))
        outputs.setdefault("importance", outputs["onset"][:, :, :0])  # an older engine has none
        return outputs | {"blind": np.asarray(blind), "seconds": seconds[:, :ages]}

    def judge(self, scored: Scored, changes: Changes) -> ChangePoints:
        onset, probability, alarm, began = self._alarm.update(scored, changes)
        predictions = scored.outputs["prediction"] + self.offsets[self._observer.targets]
        likeliest = onset.sum(axis=2).argmax(axis=1)
        importance = scored.outputs["importance"][np.arange(len(likeliest)), likeliest]
        return ChangePoints(predictions, likeliest, probability, alarm, began, importance)

    def add_doubts(self, results: ResultBatch[ChangePoints]) -> None:
        codes = results.readings[results.scored][:, list(self._codes)]
        if some(unseen := (np.nan_to_num(codes, nan=UNSEEN) == UNSEEN).any(axis=1)):
            if results.doubts is None:
                results.doubts = np.zeros((len(unseen), len(DOUBTS)), bool)
            results.doubts[:, DOUBTS.index("unseen_category")] = unseen

    def follow_events(self, slot: int) -> None:
        self._alarm.follow_event(slot, self.arrays.timeline.time.item(slot))

    def refitted(self, windows: Array, shift: Array) -> Array:
        return windows  # they are in raw units

    def upgraded(self, old: dict[str, Any]) -> dict[str, Any]:
        count = len(self.manifest.channels)
        before, newest = (np.nan if entry is None else entry[:count] for entry in old["ring"]["last"])
        return {"observer": {"newest": newest, "before": before}, "alarm": ChangeAlarm.upgraded(old["judge"])}

    def as_dicts(self, fields: ChangePoints) -> list[Result]:
        results = []
        for predictions, likeliest, probability, alarm, began, importance in zip(
            *(each.tolist() for each in fields), strict=True
        ):
            result: Result = {
                "prediction": predictions[likeliest],
                "probability": None if np.isnan(probability) else probability,
                "alarm": alarm,
                "change_time": to_datetime(began) if alarm else None,
                "threshold": self.threshold,
            }
            if importance:
                result["importance"] = dict(zip(self.channels.names, importance, strict=True))
            if len(self.targets) > 1:
                result["channel"] = self.targets[likeliest]
                result["predictions"] = dict(zip(self.targets, predictions, strict=True))
            results.append(result)
        return results

    def table(self, results: ResultBatch[ChangePoints], timed: bool) -> Iterator[Array]:
        fields = results.found
        yield from (fields.prediction, fields.probability, fields.alarm)
        yield np.where(fields.alarm, fields.began.astype("datetime64[us]"), np.datetime64("NaT"))
        if len(self.targets) > 1:
            yield objects(self.targets)[fields.likeliest]
            yield from fields.predictions.T


RUNNER = ChangePoint
