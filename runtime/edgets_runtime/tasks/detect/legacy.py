"""Turn an engine or a stored state of an earlier release into today's form, so that all are judged alike.

Release 90df62b gave only a quick score. Such an engine has one subject, the whole stream, and needs whole
windows of all its channels. Release 350be40 added `expected`, which estimates each channel from all the
others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.alarms.rules import alarm_delays
from edgets_runtime.core.arrays import Flags, Floats, product, some
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays, Manifest, Tensor
from edgets_runtime.streams.column_events import ColumnEvents
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.anomalies import KIND, Watch
from edgets_runtime.tasks.detect.attribution import TOP, Attribution
from edgets_runtime.tasks.detect.details import SHORT_SPAN, SLACK, Details
from edgets_runtime.tasks.detect.isolation import Evidence
from edgets_runtime.tasks.detect.rules import DetectRules
from edgets_runtime.tasks.old_state import upgraded_delay

State = dict[str, Any]

_PROBE = 30  # standard deviations, a shift that plainly outweighs a window's own score
_SATURATED = 1e6  # standard deviations, beyond which the graph reads no further


class Form(NamedTuple):
    """An engine as today's runner takes it.

    Attributes:
        unmixing: [channels, channels], from the readings less `expected` to the residuals, for an engine
            that has no output `residuals`.
    """

    details: Details
    unmixing: Floats | None = None

    def residuals(self, readings: Floats, outputs: Arrays, offsets: Floats) -> Floats:
        """The residuals, [rows, channels]. `offsets` are the channels' own, which `centre` lacks."""
        if self.unmixing is None:
            return outputs["residuals"].astype(np.float64)
        reach, centre = _SATURATED * np.array(self.details.scale), offsets + self.details.centre
        return product(
            readings.clip(centre - reach, centre + reach) - outputs.get("expected", 0), self.unmixing
        )


def todays_form(engine: Engine) -> Form:
    manifest, stored = engine.manifest, engine.manifest.details
    if "covariances" in stored:
        return Form(msgspec.convert(stored, Details))
    count = len(manifest.channels)
    if not stored:
        same, never = Tensor.of(np.eye(count)), (np.inf,) * count
        details = Details(
            centre=(0,) * count,
            scale=(1,) * count,
            precision=same,
            longest_rests=(None,) * count,
            resolution=(0,) * count,
            spans=(SHORT_SPAN, manifest.window),
            covariances=(same, same),
            limits=(never, never),
            sensitivity=never,
        )
        return Form(details, np.zeros((count, count)))

    details = msgspec.convert(stored, Details)
    scale, watched = np.array(details.scale), ~np.isin(range(count), details.conditions)
    coupling = msgspec.convert(stored["coupling"], Tensor).array() + np.diag(~watched)
    covariance = Tensor.of(np.linalg.inv(details.precision.array()) + np.diag(watched * SLACK**2))
    # The short average takes over the shifts that the quick score used to hold alone.
    short = np.maximum(_quick_limits(engine, details), details.band)
    details = msgspec.structs.replace(
        details,
        resolution=(0,) * count,
        spans=(SHORT_SPAN, details.spans[-1]),
        covariances=(covariance, covariance),
        sensitivity=tuple(short.tolist()),
        limits=(tuple(short.tolist()), tuple(np.minimum(short, details.limits[-1]).tolist())),
    )
    return Form(details, np.linalg.inv(coupling) * watched * scale / scale[:, None])


def _quick_limits(engine: Engine, details: Details) -> Floats:
    """The lasting shift of each channel that alone brings the quick score to its threshold."""
    manifest, shifts = engine.manifest, _PROBE * np.array(details.scale)
    assert manifest.thresholds is not None
    rows = np.diag(shifts) + details.centre + [channel.offset for channel in manifest.channels]
    scores = np.concatenate([engine.run(np.tile(row, (1, manifest.window, 1)))["score"] for row in rows])
    return np.asarray(shifts * manifest.thresholds.score / np.maximum(scores, 1e-6))


class WholeStream(ColumnEvents):
    """In place of `Anomalies`, for an engine of 90df62b.

    Its one event names the channels with most blame so far.
    """

    stored = {"delays": "delays", "peak": "_peak", "energy": "_energy"}
    unstored = ("_unseen", "_told")

    def __init__(self, manifest: Manifest, rules: DetectRules, events: Sequence[OpenEvents]) -> None:
        super().__init__(KIND, [""], events, *alarm_delays(rules, manifest.step), rules.latching)
        self._attribution, count = Attribution(manifest.names), len(manifest.channels)
        self._clearing = 1 - rules.deadband
        # Since the score went over: its highest, and the sum of each channel's squared blame.
        self._peak, self._energy = np.zeros(1), np.zeros((1, count))
        self._told = np.zeros((1, 1 + min(TOP, count)))  # the peak and the channels that the event has

    def columns_of(self, event: Event) -> list[int]:
        return [0]

    def follow(self, slot: int, time: int) -> None:
        was_open = bool(self.open(slot))
        super().follow(slot, time)
        if was_open and not self.open(slot):
            self._peak[slot] = self._energy[slot] = 0

    def update(self, rows: Rows, evidence: Evidence, watch: Watch, changes: Changes) -> Flags:
        by, levels = rows.by, evidence.levels.max(axis=1)
        raises, clears = levels > 1, levels <= self._clearing
        if not (some(raises) or some(self._peak.take(by.streams))) and self.delays.idle(by):
            return self.latched(rows)
        cells = by.cells(np.ones((len(rows), 1), bool), np.ones((len(by.streams), 1), bool))
        cause = self.switch(rows, cells, raises, clears, watch.interrupted)
        alarm, over = self.conclude(rows, cells, cause, changes), np.where(cause.was_on, ~clears, raises)
        peaks = by.accumulate(np.maximum, watch.scores * over, self._peak, ~(over | alarm))
        energy = by.accumulate(
            np.add, np.square(evidence.blame * over[:, None], dtype=float), self._energy, ~(over | alarm)
        )
        ranks = self._attribution.rank(np.sqrt(energy))
        facts = np.column_stack([peaks, ranks]) * (over & cause.on)[:, None]
        news = over & cause.on & (facts != by.previous(facts, self._told)).any(axis=1)
        for (_, order, slot, since, peak), names in zip(
            rows.at(news, cause.since, peaks), self._attribution.name(ranks[news]), strict=True
        ):
            changes.add(order, self._tell, slot, since, peak, tuple(names))
        return alarm

    def _tell(self, slot: int, since: int, peak: float, channels: tuple[str, ...]) -> None:
        if found := self.open(slot):
            self.events[slot].revise(found[0][0], channels=channels, peak=max(peak, found[0][1].peak or 0))
        else:
            self.events[slot].raise_(KIND, since, channels=channels, peak=peak)


def alarm_of_version_3(old: State) -> State:
    """From one stream's alarm in a state directory of version 1 or 2."""
    energy = 0 if old["energy"] is None else old["energy"]
    return {
        "delays": upgraded_delay(old["delay"]),
        "drifting": old["drifting"],
        "peak": old["peak"],
        "energy": energy,
    }


def state_of_version_4(old: State, new: State, form: Form, sha256: str) -> State:
    """Version 3 had one alarm for each stream. `new` is the detector's state for as many new streams."""
    alarm, judge = old["alarm"], new["judge"] | {"quick": old["alarm"]["drifting"]}
    state = new | old | {"judge": judge, "engine": old.get("engine", sha256)}
    if "behaviour" not in old:
        if "energy" not in judge["anomalies"]:  # an engine of a later release has come since
            return state | {"engine": None}
        delays = {key: np.reshape(each, (-1, 1)) for key, each in alarm["delays"].items()}
        judge["anomalies"] = alarm | {"delays": delays}
        return state
    means, before = old["behaviour"]["averages"]["means"][:, -1], old["availability"]
    for span in ("short", "long"):
        judge["isolation"][span]["means"] = means if form.unmixing is None else product(means, form.unmixing)
    standstill = new["availability"]["standstill"] | {key: before[key] for key in ("stopped", "after_stop")}
    kept = {key: before[key] for key in ("after_stale", "after_unfamiliar", "unwatched", "unfamiliar")}
    return state | {"availability": kept | {"standstill": standstill}, "unmatched": True}
