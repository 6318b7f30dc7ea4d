"""When a machine stands still, and when one of its parts stands by."""

from typing import NamedTuple

import numpy as np

from edgets_runtime.alarms.delays import Lingering
from edgets_runtime.core.arrays import Flags, Floats, Integers, either, if_any, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.running import RunningRules
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.details import Details


class Rest(NamedTuple):
    """The rows that are stopped or settling, and the channels that stand by. Each is None if none is.

    Attributes:
        stopped: [rows].
        settling: [rows], stopped or just started.
        idle: [rows, channels], those of a part that stands by or has just started.
    """

    stopped: Flags | None = None
    settling: Flags | None = None
    idle: Flags | None = None

    @property
    def resting(self) -> Flags | None:
        """The channels that are idle or settling. It broadcasts to [rows, channels]."""
        return either(self.idle, None if self.settling is None else self.settling[:, None])


def share_running(values: Floats, telltales: Floats) -> Floats:
    """For each row, the share of the `Details.telltales` that read as they do while the machine runs."""
    others = values[:, telltales[:, 0].astype(np.intp)]
    return np.asarray(((others >= telltales[:, 1]) & (others <= telltales[:, 2])).mean(axis=1))


class Standstill(StreamArrays):
    """Follows stops and starts.

    A broken running rule is believed only if the other channels look as they did at the stops in training.

    A flow that falls under its rule while speed and current stay normal is a fault. Once that has lasted for
    as long as the machine takes to settle, its rows are judged like any others.

    Attributes:
        stopped: Whether each stream's machine stood still in its newest row.
        channels: Those that the machine's own rules read.
    """

    stored = {"stopped": "stopped", "after_stop": "_after_stop", "doubted": "_doubted", "standby": "_standby"}

    def __init__(self, manifest: Manifest, details: Details, settle: int) -> None:
        self._rules, self._settle = RunningRules(details.running, manifest.names, details.factors), settle
        self.channels = self._rules.channels
        parts = [each for each in details.parts if each.running]
        self._part_rules = [RunningRules(each.running, manifest.names, details.factors) for each in parts]
        self._members = np.array([np.isin(range(len(manifest.names)), each.channels) for each in parts])
        self._telltales, self._most_running = np.array(details.telltales), details.most_running
        self.stopped, self._after_stop = np.zeros(1, bool), Lingering(settle + manifest.window)
        self._window = manifest.window
        # In steps. A new stream's parts may have only just started.
        self._doubted, self._standby = np.zeros(1, np.int64), np.zeros((1, len(parts)), np.int64)

    def update(self, rows: Rows) -> Rest:
        if not (self.channels or self._part_rules):
            return Rest()
        by, values, idle = rows.by, rows.known(), None
        stopped = self._rules.broken(values)
        if len(self._telltales) and (some(stopped) or some(self._doubted.take(by.streams))):
            doubted = stopped & (share_running(values, self._telltales) > self._most_running)
            stopped &= by.count(rows.steps * doubted, self._doubted, ~doubted) <= self._settle
        by.store(stopped, self.stopped)
        if self._part_rules:
            off = np.stack([each.broken(values) for each in self._part_rules], axis=1) | stopped[:, None]
            idle = if_any(
                (by.count(rows.steps[:, None] * ~off, self._standby, off) <= self._settle) @ self._members
            )
        return Rest(
            if_any(stopped), self._after_stop.update(by, rows.steps, if_any(stopped), self._settle), idle
        )

    def starting(self, lengths: Integers) -> Flags:
        """By slot, whether a stream's machine is stopped, or its run of this length began as it settled."""
        return np.asarray(self._after_stop.since <= self._settle + np.minimum(lengths, self._window))
