"""Learn from the rules of `--running`: which rows ran, what a standstill looks like, and what stands by."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.running import RunningRules, split_rule
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.detect.standstill import share_running

log = logging.getLogger(__name__)

_TAIL = 0.001  # of the running rows, at each end, that a channel's range leaves out
_LONGEST_WARMING = 24  # steps
_LEAST_STOPPED = 10  # rows, to learn what a standstill looks like


class Telltales(NamedTuple):
    """How the other channels show a true standstill: `Details.telltales` and `Details.most_running`."""

    ranges: tuple[tuple[int, float, float], ...] = ()
    most_running: float = 1


def split_rules(
    rules: Sequence[str], channels: Sequence[str]
) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    """The machine's own rules, and by name those of each part. A channel's name may hold a colon too.

    >>> split_rules(["PI:flow > 20", "pump A: A current > 5"], ["PI:flow", "A current"])
    (('PI:flow > 20',), {'pump A': ['A current > 5']})
    """
    index, machine, parts = ChannelIndex(channels), [], dict[str, list[str]]()
    for rule in rules:
        name, colon, rest = (each.strip() for each in rule.partition(":"))
        if name and colon and index.find_typed(split_rule(rule)[0]) is None:
            parts.setdefault(name, []).append(rest)
        else:
            machine.append(rule)
    return tuple(machine), parts


def running_rows(table: Table, rules: RunningRules, settle: int) -> Flags:
    """The rows in which the rules hold, and have for `settle` steps.

    A missing reading counts as the last one.
    """
    running = _after(table, rules, True, settle) if rules.channels else np.ones(len(table), bool)
    if not running.any():
        raise DataError("No row is left once --running is applied. Check its rules against `edgets inspect`.")
    return running


def steps_to_warm(table: Table, rules: RunningRules) -> int:
    """How long after a usual start the channels that were far too low are at their running level."""
    on, starts = _after(table, rules, True, 0), list[Indices]()
    for rows in stream_rows(table).values():
        begun = np.flatnonzero(on[rows[1:]] & ~on[rows[:-1]]) + 1
        runs = (rows[first : first + _LONGEST_WARMING] for first in begun)
        starts += [run for run in runs if len(run) == _LONGEST_WARMING and on[run].all()]
    if not starts:
        return 0
    low, high = _ranges(table.values[on], 0.25)
    after = table.values[np.array(starts)]  # [starts, steps, channels]
    usual = np.median(np.where(np.isnan(after), low, after), axis=0)
    cold, far = usual < low, usual[0] < low - 2 * (high - low)
    steps = cold.cumprod(axis=0).sum(axis=0).max(where=far, initial=0)
    return int(1.5 * steps)  # which lets the last of the rise pass


def standby_parts(table: Table, name: str, rules: Sequence[str], on: Flags, off: Flags) -> list[str]:
    """The sensors of each standby part.

    If `--part` does not name them, they are those of its rules, and those that fall while it stands by.
    """
    index, falls = ChannelIndex(table.channels), np.zeros(len(table.channels), bool)
    if off.any() and on.any():
        falls = (table.values[off] < _ranges(table.values[on], 0.05)[0]).mean(axis=0) > 0.5
    own = [index.find_typed(split_rule(rule)[0]) for rule in rules]
    members = [each for at, each in enumerate(table.channels) if falls[at] or at in own]
    log.info("%s is taken to be %s. To choose its sensors, use --part.", name, ", ".join(members))
    return members


def telltales_of(
    table: Table, names: Sequence[str], rules: RunningRules, normal: Flags, settle: int
) -> Telltales:
    """The channels, but for the rules' own, that are out of their running range at most standstills.

    With no standstill in the history, one is doubted only if all channels are in their range.
    """
    if not rules.channels:
        return Telltales()
    table = dataclasses.replace(table, values=table.values[:, [table.channels.index(each) for each in names]])
    (low, high), stopped = (
        _ranges(table.values[normal], _TAIL),
        table.values[_after(table, rules, False, settle)],
    )
    known = len(stopped) >= _LEAST_STOPPED
    tells = ((stopped < low) | (stopped > high)).mean(axis=0) > 0.5 if known else np.ones(len(names), bool)
    ranges = tuple(
        (at, low.item(at), high.item(at)) for at in np.flatnonzero(tells).tolist() if at not in rules.channels
    )
    if not (ranges and known):
        return Telltales(ranges, 1 - 0.5 / len(names))
    return Telltales(
        ranges, max(0.5, float(np.quantile(share_running(stopped, np.array(ranges)), 1 - _TAIL)))
    )


def _ranges(values: Floats, tail: float) -> Floats:
    read = np.where(np.isfinite(values).any(axis=0), values, 0)
    return np.asarray(np.nanquantile(read, [tail, 1 - tail], axis=0))


def _after(table: Table, rules: RunningRules, holding: bool, steps: int) -> Flags:
    """The rows at which the rules have held, or have not, for more than so many steps."""
    found = np.zeros(len(table), bool)
    for rows in stream_rows(table).values():
        values, numbers = table.values[rows], np.arange(len(rows))
        for channel in rules.channels:
            values[:, channel] = values[
                np.maximum.accumulate(numbers * ~np.isnan(values[:, channel])), channel
            ]
        marked = rules.hold(values) if holding else rules.broken(values)
        found[rows] = numbers - np.maximum.accumulate(np.where(marked, -np.inf, numbers)) > steps
    return found
