"""Turn the graph's outputs into a detector's results and anomalies, and apply a person's acceptances."""

import logging
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import Event
from edgets_runtime.alarms.thresholds import DriftingThreshold
from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, either, if_any, some
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.errors import ConfigError, EngineError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.streams.rows import Rows
from edgets_runtime.streams.state import Streams
from edgets_runtime.tasks.detect import legacy
from edgets_runtime.tasks.detect.acceptance import Acceptances, Proposal
from edgets_runtime.tasks.detect.anomalies import KIND, Anomalies, Watch
from edgets_runtime.tasks.detect.availability import Available
from edgets_runtime.tasks.detect.company import Company
from edgets_runtime.tasks.detect.isolation import Isolation, Quick
from edgets_runtime.tasks.detect.rules import DetectRules, Tolerances
from edgets_runtime.tasks.detect.sisters import Sisters
from edgets_runtime.tasks.detect.subjects import Subjects
from edgets_runtime.tasks.windowed import in_row_order

log = logging.getLogger(__name__)

# While the window holds estimated channels, the quick score may be too high. The excess grows with their
# share of all channels, and is `_EXCESS` once that share is `_MANY`.
_EXCESS, _MANY = 0.5, 1 / 8


class Lacks(NamedTuple):
    """What some rows lack: see `Available` and `Watch`. An `unsound` window gives no quick score."""

    unsound: Flags | None
    interrupted: Flags | None
    out: Flags | None
    stale: Flags | None
    frozen: Flags | None
    unfamiliar: Flags | None

    @classmethod
    def of(cls, available: Available, short: Flags, interrupted: Flags | None) -> "Lacks":
        """Gather what the rows lack. `short` marks the rows that have no whole window yet."""
        unsound = either(either(if_any(short), available.spoiled), available.unfamiliar)
        return cls(
            unsound, interrupted, available.out, available.stale, available.frozen, available.unfamiliar
        )

    def take(self, rows: Indices) -> "Lacks":
        return Lacks(*(None if each is None else if_any(each[rows]) for each in self))


class Judge(StreamArrays):
    """The stages after the engine.

    Args:
        limits: [2, channels], the rules `low` and `high`, or NaN.
    """

    stored = {"quick": "_thresholds", "isolation": "_isolation", "anomalies": "anomalies"}

    def __init__(
        self,
        engine: Engine,
        form: legacy.Form,
        rules: DetectRules,
        arrays: Streams,
        subjects: Subjects,
        limits: Floats,
    ) -> None:
        manifest, details, events = engine.manifest, form.details, arrays.events
        if (trained := manifest.thresholds) is None:
            raise EngineError("This detector has no thresholds. Export it again.")
        self._engine, self._form, self._events = engine, form, events
        self.threshold, self._drifting = rules.threshold or trained.score, rules.threshold_mode == "drifting"
        self._thresholds = DriftingThreshold(self.threshold, trained.tail)
        self._channel_limits = np.array(trained.channels) if rules.threshold_mode == "channel" else None
        if not manifest.details and (rules.tolerance or rules.direction):
            log.warning(
                "%s has no expected values, so `tolerance` and `direction` do nothing for it.", engine.name
            )
            rules = replace(rules, tolerance={}, direction={})
        tolerances = Tolerances.of(rules, ChannelIndex(manifest.names), details)
        stretch = self.threshold / trained.score
        self._isolation = Isolation(details, tolerances, manifest.window, stretch)
        self.sisters = self.company = None
        if details.sisters:
            self.sisters = Sisters(
                manifest, details, rules, arrays, self._isolation, tolerances.given, stretch
            )
            self.company = Company(len(details.scale), details.spans[-1] * manifest.step)
        elif rules.commissioning_days:
            log.warning(
                "%s was not trained with --sisters, so `commissioning_days` does nothing.", engine.name
            )
        self.anomalies: Anomalies | legacy.WholeStream = (
            Anomalies(
                manifest, details, rules, events, subjects, self._isolation.tolerances, limits, self.company
            )
            if manifest.details
            else legacy.WholeStream(manifest, rules, events)
        )
        low, high = np.array([(each.low, each.high) for each in manifest.channels]).T
        self._bounds = [low - (high - low), high + (high - low)]  # of an expected value

    def update(self, rows: Rows, outputs: Arrays, lacks: Lacks, changes: Changes) -> dict[str, Array]:
        """The columns of the results.

        The `outputs` must also hold the `readings`, and any `accepted` shifts.
        """
        if self._drifting and not rows.by.single:  # each row moves the threshold of the next
            turns = []
            for turn in rows.by.turns():
                own = {name: each[turn] for name, each in outputs.items()}
                turns.append((turn, self.update(rows.take(turn), own, lacks.take(turn), changes)))
            return dict(in_row_order(turns))
        by, steps, unknown, readings = rows.by, rows.steps, lacks.out, outputs["readings"]
        if lacks.unfamiliar is not None:  # no baseline holds, so the averages and the alarms stand still
            steps = steps * ~lacks.unfamiliar
            unknown = either(np.broadcast_to(lacks.unfamiliar[:, None], readings.shape), unknown)
        thresholds = self._thresholds[by.slots]
        quick = self._quick(outputs, thresholds, lacks)
        tolerances = self.sisters.tolerances[by.slots] if self.sisters else None
        evidence = self._isolation.update(by, steps, outputs["residuals"], lacks.out, quick, tolerances)
        whole = isinstance(self.anomalies, legacy.WholeStream)
        scores = outputs["score"] if whole else (evidence.highest * thresholds).astype(np.float32)
        watch = Watch(scores, thresholds, lacks.interrupted, unknown, lacks.frozen)
        alarm = self.anomalies.update(rows, evidence, watch, changes)
        if self.sisters and self.company and isinstance(self.anomalies, Anomalies):
            known = np.ones(readings.shape, bool) if unknown is None else ~unknown
            settled = known & (self.sisters.left[by.slots, None] == 0)
            self.company.update(rows, steps, np.where(settled, evidence.slow, np.nan), changes)
            sound = np.where(known & (evidence.levels <= 1), outputs["residuals"], np.nan)
            self.sisters.learn(rows, steps, sound, self.anomalies, changes)
        if self._drifting:
            calm = ~self.anomalies.delays.on[by.slots].any(axis=1) & (quick.level > 0)
            self._thresholds.update(by.slots[calm], outputs["score"][calm])
        bounds = (
            [each + outputs["accepted"] for each in self._bounds] if "accepted" in outputs else self._bounds
        )
        expected = (readings - evidence.residuals).clip(*bounds)
        if conditions := self._form.details.conditions:
            expected[:, conditions] = readings[:, conditions]
        return {
            "score": scores,
            "alarm": alarm,
            "blame": evidence.blame,
            "threshold": thresholds,
            "expected": expected,
        }

    def proposal(self, slot: int, event: Event) -> Proposal:
        """What accepting this open event would take as normal."""
        if not isinstance(self.anomalies, Anomalies):
            raise ConfigError(
                f"{self._engine.name} is from an earlier release, and has no expected values to move. "
                "Train it again, as with `edgets retrain`."
            )
        channels = self.anomalies.columns_of(event)
        if not some(self.anomalies.delays.firmly_on(slot)[channels]):
            raise ConfigError(
                "The readings are normal again, so there is nothing to accept. Acknowledge the alarm."
            )
        sizes = self._isolation.present_shifts(slot, self.anomalies.course.residuals(slot))
        own = [(self._engine.manifest.channels[each], sizes.item(each)) for each in channels if sizes[each]]
        if not own:
            raise ConfigError("This engine has not yet scored the stream. Accept the alarm once it has.")
        return Proposal(
            event.subject, {each.name: size for each, size in own}, {each.name: each.unit for each, _ in own}
        )

    def accept(self, slot: int, event: Event, now: int, acceptances: Acceptances) -> None:
        """End this open event, and take the shifts behind it as normal. Other alarms go on."""
        shifts, events, (*earlier, action) = (
            self.proposal(slot, event).shifts,
            self._events[slot],
            event.actions,
        )
        assert isinstance(self.anomalies, Anomalies)
        acceptances.add(slot, event, shifts, to_datetime(now))
        actions = (*earlier, replace(action, details={"shifts": shifts}))
        events.end(events.find(event.id) or KIND, now, "accepted", acknowledged=True, actions=actions)
        self._isolation.take_off(slot, channels := self.anomalies.columns_of(event))
        self.anomalies.forget(slot, channels)

    def taken_over(self, old: dict[str, Any], times: Array) -> dict[str, Any]:
        """From another engine's stored state.

        Its averages measure from its own baselines, so only shifts last.
        """
        new = self.state(np.full(len(times), -1))
        for span in ("short", "long"):
            new["isolation"][span]["means"] = old["isolation"][span]["shifts"]
        return new | {"quick": old["quick"], "anomalies": new["anomalies"] | {"taken_over": times}}

    def _quick(self, outputs: Arrays, thresholds: Floats, lacks: Lacks) -> Quick:
        score, blame = outputs["score"], outputs["channel_scores"]
        if lacks.stale is not None:
            share = lacks.stale.mean(axis=1)
            blame = blame * ~lacks.stale / (1 + _EXCESS * np.minimum(share / _MANY, 1))[:, None]
            score = np.where(share > 0, np.sqrt(np.square(blame).mean(axis=1)), score)
        level = score / thresholds
        if self._channel_limits is not None:
            blame = blame / self._channel_limits
            level = blame.max(axis=1)
        return Quick(level if lacks.unsound is None else level * ~lacks.unsound, blame)
