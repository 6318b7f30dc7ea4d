"""The alarms that people have accepted as a stream's new normal."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Floats, Indices
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.streams.quality import Drift

ACCEPTANCES = "acceptances"  # their key in a runner's stored state
KEPT = "keeps_acceptances"  # in a retrained engine's provenance: the ids of those that it has not learned
LEARNED = "learned_acceptances"  # likewise, those that it takes as normal


class Acceptance(msgspec.Struct, frozen=True, kw_only=True):
    """A person's decision that the shift behind one alarm is normal from now on.

    Attributes:
        id, subject: Those of the alarm's event.
        state: It is `superseded` while another engine serves the stream, as it measures from this one.
        start, end: Of the alarm, by the stream's clock. The acceptance holds from `end` on.
        until: When it was undone, by the stream's clock.
        shifts: By channel, how far normal has moved, in the channel's units.
        time, by, comment: As in `Action`.
    """

    id: str
    stream: str
    subject: str | None = None
    engine: str
    engine_hash: str
    state: Literal["in_force", "superseded", "undone"] = "in_force"
    start: datetime
    end: datetime
    until: datetime | None = None
    shifts: dict[str, float]
    time: datetime
    by: str | None = None
    comment: str | None = None
    undone: Action | None = None

    def holds_for(self, engine: Engine) -> bool:
        kept = engine.manifest.provenance.get(KEPT, ())
        return self.undone is None and (self.engine_hash == engine.sha256 or self.id in kept)


class Proposal(msgspec.Struct, frozen=True):
    """What accepting an alarm would take as normal, by channel."""

    subject: str | None
    shifts: dict[str, float]
    units: dict[str, str | None]


def total_shift(acceptances: Iterable[Acceptance], channels: Sequence[str]) -> Floats:
    """The sum of these acceptances' shifts: [channels]."""
    shifts = [[each.shifts.get(name, 0.0) for name in channels] for each in acceptances]
    return np.asarray(np.reshape(shifts, (-1, len(channels))).sum(axis=0))


class Acceptances(StreamArrays):
    """Each stream's acceptances, oldest first.

    They outlast a change of engine, so that they hold again if their own engine is put back.

    Attributes:
        offsets: [channels] for each stream: by how much its normal readings lie above the engine's. That is
            the sum of those in force, less any that the engine has learned although they were undone.
    """

    unstored = ("_lists", "offsets")

    def __init__(self, engine: Engine, drift: Drift) -> None:
        self._engine, self._drift = engine, drift
        self._learned = engine.manifest.provenance.get(LEARNED, ())
        self.offsets = np.zeros((1, len(engine.manifest.channels)))
        self._lists = np.empty(1, object)
        self._lists[0] = ()

    def __getitem__(self, slot: int) -> tuple[Acceptance, ...]:
        found: tuple[Acceptance, ...] = self._lists[slot]
        return found

    def add(self, slot: int, event: Event, shifts: dict[str, float], now: datetime) -> None:
        """Record an acceptance. The event's last action says who asked for it."""
        action = event.actions[-1]
        acceptance = Acceptance(
            id=event.id,
            stream=event.stream,
            subject=event.subject,
            engine=self._engine.name,
            engine_hash=self._engine.sha256,
            start=event.start,
            end=max(event.start, now),
            shifts=shifts,
            time=action.time,
            by=action.by,
            comment=action.comment,
        )
        self._set(slot, [*self[slot], acceptance])

    def undo(self, slot: int, acceptance: Acceptance, now: datetime, action: Action) -> Acceptance:
        """The averages go on, so that the alarm of another fault is not interrupted."""
        if acceptance.state == "undone":
            raise ConfigError("This acceptance has been undone already.")
        if acceptance.state == "superseded" and acceptance.id not in self._learned:
            raise ConfigError(
                "This acceptance was made with an earlier engine, and has no effect on the one in service. "
                "If that one has learned the accepted state, put the earlier engine back first."
            )
        undone = replace(acceptance, state="undone", until=now, undone=action)
        self._set(slot, [undone if each.id == acceptance.id else each for each in self[slot]])
        return undone

    def state(self, slots: Indices) -> dict[str, Any]:
        return {"lists": self._lists[slots].tolist()}

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        for slot, own in zip(slots.tolist(), _lists_in(state), strict=True):
            if own:
                self._set(slot, own)

    def _set(self, slot: int, acceptances: Iterable[Acceptance]) -> None:
        engine = self._engine
        self._lists[slot] = tuple(
            each
            if each.undone
            else replace(each, state="in_force" if each.holds_for(engine) else "superseded")
            for each in acceptances
        )
        in_force = (each for each in self[slot] if each.state == "in_force")
        unlearned = (each for each in self[slot] if each.undone and each.id in self._learned)
        names = engine.manifest.names
        self.offsets[slot] = self._drift.shifts[slot] = total_shift(in_force, names) - total_shift(
            unlearned, names
        )


def stored_acceptances(parts: Iterable[Mapping[str, Any]]) -> list[Acceptance]:
    """Those in the parts of a runner's checkpoint."""
    return [
        each for part in parts if ACCEPTANCES in part for own in _lists_in(part[ACCEPTANCES]) for each in own
    ]


def _lists_in(state: Mapping[str, Any]) -> list[list[Acceptance]]:
    return msgspec.convert(state["lists"], list[list[Acceptance]])
