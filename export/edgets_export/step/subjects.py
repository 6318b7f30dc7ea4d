"""Which sensor or part each alarm is about. The runtime keeps that in events, and a graph in an array."""

from typing import Any

import numpy as np

from edgets_export.step.state import State
from edgets_export.step.traced import repeat
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.anomalies import WORSE, Anomalies, Seen, Watch
from edgets_runtime.tasks.detect.isolation import Evidence
from edgets_runtime.tasks.detect.runner import Detect
from edgets_runtime.tasks.detect.subjects import RISING, Subjects, quorum

_NONE = -1  # in the place of a subject's number


class SubjectAlarms:
    """Stands in for `Anomalies`. That still decides, and this is the twin of how it opens and ends events.

    Attributes:
        names: The subjects: each channel, and then each part.
        members: [subjects, channels].
        levels, unknown: [channels], as in `Evidence` and `Watch`, of the row that was traced.
    """

    def __init__(self, runner: Detect, anomalies: Anomalies, state: State) -> None:
        names, details = runner.manifest.names, runner.details
        subjects, channels = Subjects(names, details.parts, runner.rules), np.arange(len(names))
        self.names = (*names, *(part.name for part in subjects.parts))
        groups = [*channels, *(part.channels for part in subjects.parts)]
        self.members = np.array([np.isin(channels, each) for each in groups])
        self._shares, self._counts = np.reshape([quorum(part) for part in subjects.parts], (-1, 2)).T
        self._named = np.array([part.named for part in subjects.parts], bool)
        self._mates = np.array([np.isin(channels, list(subjects.mates(each))) for each in channels.tolist()])
        self._twins = np.array([channels == subjects.twin(each) for each in channels.tolist()])
        self._anomalies, self._scale = anomalies, np.array(details.scale)
        self._owners = state.add("owners", np.full(len(names), _NONE))  # the subject whose alarm covers each
        self.levels: Any = None
        self.unknown: Any = None

    def update(self, rows: Rows, evidence: Evidence, watch: Watch, _: object) -> None:
        decision = self._anomalies.decide(rows, evidence, watch)
        assert decision is not None
        seen: Any = Seen(**decision.fields)  # type: ignore[arg-type]
        self.levels = evidence.levels[0]
        shift, course = np.abs(seen.shift), np.abs(seen.trend[:, 0])
        sizes = np.where(shift > 0, np.maximum(shift, course), np.abs(seen.residual)) / self._scale

        def tell_next(owners: Any, news: Any) -> tuple[Any, ...]:
            chief = (np.where(news, sizes, -1).argmax() == np.arange(len(news))) & news
            active = seen.told | (seen.age > 0)
            return (news & ~chief).any(), self._tell(owners, chief, seen, active), news & ~chief

        owners, _ = repeat(tell_next, seen.told.any(), self._owners, seen.told, most=len(self._scale))
        still_on = ((owners[:, None] == owners) & decision.activity.on).any(axis=1)
        self._owners[:] = np.where(still_on, owners, _NONE)
        self.unknown = np.zeros(len(self._scale), bool) if watch.unknown is None else watch.unknown[0]

    def on(self) -> Any:
        """[subjects], whether each is in alarm."""
        return (self._owners == np.arange(len(self.names))[:, None]).any(axis=1)

    def _tell(self, owners: Any, chief: Any, seen: Any, active: Any) -> Any:
        """The owners, once the news of the channel that `chief` marks has been told."""

        def own(values: Any) -> Any:
            return np.where(chief, values, 0).sum().astype(values.dtype)

        owned, worse, alone = owners != _NONE, own(seen.worse), chief.argmax()
        rest = active & owned & ~chief & (owners == own(owners))
        runs_away = worse & rest.any() & (np.where(rest, seen.growth, 0).max() < WORSE / 2)
        homeless = chief & (~owned | runs_away)

        together = (chief @ self._mates) & (np.abs(seen.age - own(seen.age)) <= own(seen.reach)) & ~worse
        replaced = (chief @ self._twins) & (seen.shift == 0) & (seen.trend[:, 0] * own(seen.shift) < 0)
        hosts = active & owned & (together | replaced)
        opens = homeless.any() & ~hosts.any() & (own(seen.started) | worse)

        subject, covered = self._subject(chief, seen.shift / self._scale, owned)
        taken = (owners == subject).any()
        subject, covered = np.where(taken, alone, subject), np.where(taken, chief, covered)
        joined = np.where(homeless, np.where(hosts.any(), owners[hosts.argmax()], _NONE), owners)
        return np.where(opens & covered, subject, np.where(opens & (owners == subject), _NONE, joined))

    def _subject(self, chief: Any, shifts: Any, owned: Any) -> tuple[Any, Any]:
        """As `Subjects.of`: the number of a new fault's subject, and the marks of its channels."""
        if not len(self._counts):
            return chief.argmax(), chief
        own = np.where(chief, shifts, 0).sum()
        free = self.members[len(chief) :] & ~owned
        moved = free & (shifts * own > self._shares[:, None] * own * own)
        involved = moved | (free & self._named[:, None] & (self.levels > RISING))
        fits = (moved & chief).any(axis=1) & (involved.sum(axis=1) >= self._counts)
        return (
            np.where(fits.any(), len(chief) + fits.argmax(), chief.argmax()),
            np.where(fits.any(), moved[fits.argmax()], chief),
        )
