"""Work on the readings of many points at once, and on many readings of one.

A reading depends on the one before it, so only different points can go through the screen together. They are
a wave. Motion depends on nothing but a copy of the history, so it is measured for many waves together.
"""

from collections import defaultdict

import numpy as np

from edgets_runtime.tasks.risk.assessment import Sight, assess, look_at
from edgets_runtime.tasks.risk.axes import Axes
from edgets_runtime.tasks.risk.displacement import Snapshot, course_of, smooth_origins, snapshot_of
from edgets_runtime.tasks.risk.history import BLOCKS
from edgets_runtime.tasks.risk.motion import motions_of
from edgets_runtime.tasks.risk.network import Network
from edgets_runtime.tasks.risk.point import DAY, LEAST_READINGS
from edgets_runtime.tasks.risk.screen import Screened, screen_all
from edgets_runtime.tasks.risk.state import PointState
from edgets_runtime.tasks.risk.turns import Turn

_AT_ONCE = 512  # turns; more would not stay in the processor's cache


class Waves:
    """Turns go in with `add`, and come out of `finish` in the same order, with their assessments."""

    def __init__(self, axes: Axes, network: Network | None, periods: list[float]) -> None:
        """`periods` are those, in days, that the site has a limit on movement for."""
        self._axes, self._network, self._periods = axes, network, periods
        self._turns: list[Turn] = []
        self._wave: dict[PointState, Turn] = {}
        # By the number of axes: the turns whose motion is yet to be measured, and each wave's snapshots.
        self._seen: defaultdict[int, list[tuple[Turn, Sight]]] = defaultdict(list)
        self._snapshots: defaultdict[int, list[list[Snapshot]]] = defaultdict(list)

    @property
    def full(self) -> bool:
        return len(self._turns) >= _AT_ONCE

    def catch_up(self, state: PointState) -> None:
        """Call this before a point's state is read or changed."""
        if state in self._wave:
            self._pass_wave()

    def add(self, turn: Turn, *, assessed: bool = True) -> None:
        if len(self._wave) >= _AT_ONCE:  # one round of references may release a whole scan
            self._pass_wave()
        self._turns.append(turn)
        if assessed:
            self._wave[turn.state] = turn

    def finish(self) -> list[Turn]:
        self._pass_wave()
        for count in list(self._seen):
            self._measure(count)
        turns, self._turns = self._turns, []
        return turns

    def _pass_wave(self) -> None:
        turns, self._wave = list(self._wave.values()), {}
        if read := [turn for turn in turns if turn.value]:
            self._screen(read)
        slots: defaultdict[int, list[list[int]]] = defaultdict(list)
        for turn in turns:
            sight, screen = look_at(turn.state), turn.state.point.screen
            if screen.count >= LEAST_READINGS:
                self._seen[len(screen.slots)].append((turn, sight))
                slots[len(screen.slots)].append(screen.slots)
            else:
                turn.assessment = assess(turn.state, sight, None)
        for count, own in slots.items():
            self._snapshots[count].append([snapshot_of(self._axes, axis) for axis in np.array(own).T])
            if len(self._seen[count]) >= _AT_ONCE:
                self._measure(count)

    def _screen(self, turns: list[Turn]) -> None:
        screens = [turn.state.point.screen for turn in turns]
        jumped = screen_all(screens, [turn.time / DAY for turn in turns], [turn.value for turn in turns])
        new = []
        for place, turn in enumerate(turns):
            point, screened = turn.state.point, jumped.get(place)
            self._follow_up(turn, screened)
            if len(turn.value) > 1 and point.baseline is None and point.screen.count <= BLOCKS:
                new += point.screen.slots
        if new:
            smooth_origins(self._axes, np.array(new))

    def _follow_up(self, turn: Turn, screened: Screened | None) -> None:
        """Note a reading's jumps, and set its status.

        `screened` is None for a reading that was simply accepted.
        """
        point, network = turn.state.point, self._network
        point.jumps.overdue = False
        if screened:
            point.jumps.add(screened.jumps)
            turn.jumps = [jump for jump in screened.jumps if jump.kind != "movement"]
        elif point.jumps.undecided:
            point.follow_rise()
        if network and point.network:
            point.network.add(turn.time, screened.accepted if screened else [point.screen.newest])
            overdue = point.network.overdue(turn.time, point.interval or 0)
            turn.missing = tuple(dict.fromkeys(overdue + turn.missing))
            turn.stuck, turn.slot = point.unchanged >= network.stuck_after, network.submit(point)
        else:
            turn.stuck = point.rests_too_long
        if turn.reply:
            turn.reply.missing += turn.missing
            turn.reply.status = "ok" if point.screen.count >= LEAST_READINGS else "warming_up"

    def _measure(self, count: int) -> None:
        seen, waves = self._seen.pop(count), self._snapshots.pop(count)
        axes = [course_of(_joined(snapshots)) for snapshots in zip(*waves, strict=True)]
        now, interval = np.array([(sight.time, sight.interval) for _, sight in seen]).T / DAY
        motions = motions_of(axes, now, interval, [sight.steps for _, sight in seen], self._periods)
        for (turn, sight), motion in zip(seen, motions, strict=True):
            turn.assessment = assess(turn.state, sight, motion)


def _joined(snapshots: tuple[Snapshot, ...]) -> Snapshot:
    if len(snapshots) == 1:
        return snapshots[0]
    return {key: np.concatenate([each[key] for each in snapshots]) for key in snapshots[0]}
