"""Replay two detectors on the same rows, and say whether the second is worse."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edgets.retraining.box import as_table
from edgets.retraining.sorting import Sorted, memory, runs_of
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Flags, Floats, Indices
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.clock import parse_time
from edgets_runtime.engines.engine import Engine
from edgets_runtime.monitor import Monitor
from edgets_runtime.offline.feeding import Feeder
from edgets_runtime.streams.deriving import without_deriving
from edgets_runtime.tasks.detect.anomalies import KIND
from edgets_runtime.tasks.detect.legacy import todays_form
from edgets_runtime.tasks.detect.rules import DetectRules, Tolerances

_MONTH = 30 * 86_400 * 10**6
_SIZES = (3, -6)  # of the planted faults, in the tighter of the two engines' tolerances
_MEMORIES = 4  # for which a planted fault lasts. It grows during the first quarter of that.
_CAUGHT = 0.25  # how much more of its last half must be in alarm than without it
_SAME_SHARE = 0.01  # two shares of time that differ by less are the same


class Figure(NamedTuple):
    """One line of the comparison. `better` is 1 if more is better, -1 if less is, and 0 if nobody knows."""

    name: str
    old: float
    new: float
    better: int
    format: str
    slack: float = 0

    @property
    def is_worse(self) -> bool:
        return bool((self.old - self.new) * self.better > self.slack)


class Comparison(NamedTuple):
    figures: list[Figure]
    objections: list[str]

    def lines(self) -> Iterator[str]:
        width = max(len(each.name) for each in self.figures)
        yield f"{'':{width}}  {'old':>10}  {'new':>10}"
        for each in self.figures:
            old, new = each.format.format(each.old), each.format.format(each.new)
            yield f"{each.name:{width}}  {old:>10}  {new:>10}{'  worse' * each.is_worse}"


class Replay(NamedTuple):
    """What one engine made of a stream's rows.

    `scored` and `alarm` have an entry for each row, and `starts` the first row of each alarm.
    """

    scored: Flags
    alarm: Flags
    starts: Indices
    standing: set[str]  # the channels of the alarms that are open at the end


def compare(old: Engine, new: Engine, streams: Sequence[Sorted], rules: Mapping[str, object]) -> Comparison:
    rules = {name: value for name, value in rules.items() if name != "latching"}  # nobody acknowledges here
    judged = [each.held_out & ~each.near_fault for each in streams]
    rows = max(1, sum(int(each.sum()) for each in judged))
    confirmed, others = (
        [runs_of(getattr(each, kind)) for each in streams] for kind in ("confirmed", "unconfirmed")
    )
    standing, false = [each.standing for each in streams], [each.false_alarms for each in streams]

    def measure(engine: Engine) -> list[float]:
        replays = [_replay(engine, rules, each, slice(None), each.values_for(engine)) for each in streams]
        own = list(zip(replays, judged, strict=True))
        ends = [
            each.standing if one.readings.on_box[-1] else set()
            for each, one in zip(replays, streams, strict=True)
        ]
        now = list(zip(ends, standing, strict=True))
        return [
            sum(where[each.starts].sum() for each, where in own) * _MONTH / (rows * old.manifest.step),
            sum(each.alarm[where].sum() for each, where in own) / rows,
            sum(each.scored[where].sum() for each, where in own) / rows,
            _alarmed(replays, confirmed),
            _alarmed(replays, others),
            _alarmed(replays, false),
            sum(not end.isdisjoint(alarm) for end, alarms in now for alarm in alarms),
            sum(bool(end.difference(*alarms)) for end, alarms in now),
        ]

    planted = np.reshape(list(_planted(old, new, streams, rules)), (-1, 2))
    alarms, in_alarm, scored, caught, again, repeated, kept, raised = zip(
        measure(old), measure(new), strict=True
    )
    figures = [
        Figure("Alarms in 30 days", *alarms, -1, "{:.1f}"),
        Figure("Time in alarm", *in_alarm, -1, "{:.1%}", _SAME_SHARE),
        Figure("Rows scored", *scored, 1, "{:.1%}", _SAME_SHARE),
        Figure("Confirmed faults caught", *caught, 1, f"{{}} of {sum(map(len, confirmed))}"),
        Figure(
            "Planted faults caught",
            planted[:, 0].sum(),
            planted[:, 1].sum(),
            1,
            f"{{:.0f}} of {len(planted)}",
        ),
        Figure("Open alarms kept", *kept, 1, f"{{}} of {sum(map(len, standing))}"),
        Figure("New alarms at the end", *raised, -1, "{}"),
        Figure("Unconfirmed alarms repeated", *again, 0, f"{{}} of {sum(map(len, others))}"),
    ]
    if count := sum(map(len, false)):
        figures.append(Figure("False alarms repeated", *repeated, -1, f"{{}} of {count}"))
    objections = [f"it is worse in {each.name.lower()}" for each in figures if each.is_worse]
    if not planted.any():
        objections.append("neither engine caught a planted fault, so the history is too short to judge by")
    return Comparison(figures, objections)


def _planted(
    old: Engine, new: Engine, streams: Sequence[Sorted], rules: Mapping[str, object]
) -> Iterator[list[bool]]:
    """For a ramp of each size on each watched channel, whether each engine caught it. Streams take turns."""
    engines, length = (old, new), _MEMORIES * max(memory(old.manifest), memory(new.manifest))
    stretches = [(each, _longest(each.held_out & each.normal, length)) for each in streams]
    longest = max(rows.stop - rows.start for _, rows in stretches)
    stretches = [(each, rows) for each, rows in stretches if 0 < longest <= 2 * (rows.stop - rows.start)]
    faults = [(channel, size * each) for channel, each in _tolerances(engines).items() for size in _SIZES]
    for turn, (stream, rows) in enumerate(stretches[: len(faults)]):
        values = [stream.values_for(engine)[rows] for engine in engines]
        plain = [
            _replay(engine, rules, stream, rows, own) for engine, own in zip(engines, values, strict=True)
        ]
        age = np.linspace(0, 1, rows.stop - rows.start)
        late = (age >= 0.5) & (plain[0].scored | plain[1].scored)
        for channel, size in faults[turn :: len(stretches)] if late.any() else ():
            ramp = np.zeros(values[0].shape)
            ramp[:, channel] = size * np.minimum(age * _MEMORIES, 1)
            yield [
                _replay(engine, rules, stream, rows, own + ramp).alarm[late].mean() - base.alarm[late].mean()
                >= _CAUGHT
                for engine, own, base in zip(engines, values, plain, strict=True)
            ]


def _tolerances(engines: Sequence[Engine]) -> dict[int, float]:
    """By the number of each watched channel, the tighter of their tolerances."""
    details = [todays_form(each).details for each in engines]
    tighter, new = (
        np.min([np.minimum(each.limits[-1], each.sensitivity) for each in details], axis=0),
        details[-1],
    )
    least = Tolerances.of(DetectRules(), ChannelIndex(engines[-1].manifest.names), new).least[0]
    return {
        number: each for number, each in enumerate(np.maximum(tighter, least).tolist()) if np.isfinite(each)
    }


def _replay(
    engine: Engine, rules: Mapping[str, object], stream: Sorted, rows: slice, values: Floats
) -> Replay:
    name, times, events = stream.readings.name, stream.readings.times[rows], dict[str, Event]()
    monitor = Monitor(
        without_deriving(engine), rules=rules, on_event=lambda event: events.update({event.id: event})
    )
    table = as_table({name: (times, values, stream.readings.modes[rows])}, engine.manifest)
    scored, alarm = np.zeros((2, len(times)), bool)
    for batch in Feeder(name, engine.manifest.step_seconds).batch(table).parts():
        for results in monitor.score(batch.alone()).results:
            if results.fields is not None:
                places = np.searchsorted(times, results.times[results.scored]).clip(max=len(times) - 1)
                scored[places], alarm[places] = True, results.found.alarm
    alarms = [each for each in events.values() if each.kind == KIND]
    starts = np.searchsorted(times, [parse_time(each.start) for each in alarms]).clip(max=len(times) - 1)
    return Replay(
        scored, alarm, starts, {name for each in alarms if each.end is None for name in each.channels}
    )


def _alarmed(replays: Sequence[Replay], runs: Sequence[Sequence[slice]]) -> int:
    return sum(bool(each.alarm[run].any()) for each, own in zip(replays, runs, strict=True) for run in own)


def _longest(rows: Flags, most: int) -> slice:
    run = max(runs_of(rows), key=lambda each: each.stop - each.start, default=slice(0, 0))
    return slice(run.start, min(run.stop, run.start + most))
