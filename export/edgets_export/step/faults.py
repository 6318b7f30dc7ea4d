"""Made-up streams on which a step graph is checked: real validation windows, with troubles laid over them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edgets_runtime.alarms.rules import alarm_delays
from edgets_runtime.core.arrays import Array, Floats, Integers
from edgets_runtime.core.running import RunningRules
from edgets_runtime.core.signals import Rate, Schedule
from edgets_runtime.streams.calendar import Timetable
from edgets_runtime.streams.rates import HOUR
from edgets_runtime.tasks.detect.limits import Limits
from edgets_runtime.tasks.detect.runner import Detect

_MOST = 4  # sensors, parts or rules, for each kind of trouble
_STEPS = 60  # that a trouble and the recovery each last, beyond the window, the settling and the delays
_MOST_STEPS = 400
_START = 1_774_569_600  # 2026-03-27, two days before the clocks change in Europe

_Change = Callable[[Floats], Floats]  # from some inputs' healthy rows to what they read in trouble


class Trials(NamedTuple):
    """Streams of one length, each named by its trouble.

    Attributes:
        samples: [rows, streams, inputs], in raw units.
        times: [rows, streams], in seconds since 1970.
    """

    names: list[str]
    samples: Floats
    times: Floats


def make_trials(runner: Detect, windows: Array, seed: int) -> Trials:
    """Lay troubles over validation windows.

    `windows` are the run's examples, as the engine's graph takes them.
    """
    return _Troubles(runner, windows, np.random.default_rng(seed)).trials()


class _Troubles:
    """Makes a stream for each trial. Each stream is well at first, then in trouble, and then well again."""

    def __init__(self, runner: Detect, windows: Array, random: np.random.Generator) -> None:
        manifest, details = self._manifest, self._details = runner.manifest, runner.details
        self._runner, self._windows, self._random = runner, windows, random
        lead = manifest.window + details.settle
        span = min(lead + max(alarm_delays(runner.rules, manifest.step)) + _STEPS, _MOST_STEPS)
        self._during, self._length = slice(lead + 5, lead + 5 + span), lead + 5 + 2 * span
        # By each channel that a sample can move, the input that does. A counter holds its rate until the end.
        inputs = manifest.input_names
        counters = {each.name: each.counter for each in manifest.derived if isinstance(each, Rate)}
        sources = {channel: counters.get(name, name) for channel, name in enumerate(manifest.names)}
        self._inputs = {channel: inputs.index(name) for channel, name in sources.items() if name in inputs}
        self._counters = [inputs.index(name) for name in counters.values()]
        self._numbers = [at for at, name in enumerate(inputs) if name not in manifest.roles.categorical]

    def trials(self) -> Trials:
        names, streams, starts = [], [], []
        for name, columns, change in self._troubles():
            window = self._windows[self._random.integers(len(self._windows))] + self._runner.offsets
            rows = self._healthy(window)
            rows[self._during, columns] = change(rows[self._during, columns])
            names.append(name)
            streams.append(self._counted(rows))
            starts.append(self._start(window))
        times = np.add.outer(np.arange(self._length) * self._manifest.step / 1e6, starts)
        return Trials(names, np.stack(streams, axis=1), times)

    def _troubles(self) -> Iterator[tuple[str, list[int], _Change]]:
        """The name of each, the inputs that it changes, and how."""
        details, names, inputs = self._details, self._manifest.names, self._inputs
        sizes = np.minimum(details.limits[-1], details.sensitivity)
        sizes = np.where(np.isfinite(sizes), sizes, details.scale) * self._random.uniform(0.9, 1.1)
        sensors = [each for each in inputs if each not in (*details.conditions, *details.unwatched)]
        conditions = [each for each in details.conditions if inputs.get(each) in self._numbers]
        ramp = np.linspace(0, 1, self._during.stop - self._during.start)[:, None]

        yield "no fault", [], _plus(0)
        yield "a silence", self._numbers, _plus(np.nan)
        yield "every reading at 0", self._numbers, _set(0)
        for number, channel in enumerate(self._some(sensors)):
            name, own, size = names[channel], [inputs[channel]], sizes[channel] * (-1) ** number
            yield f"a small step of {name}", own, _plus(4 * size)
            yield f"a large step of {name}", own, _plus(-50 * size)
            yield f"a drift of {name}", own, _plus(20 * size * ramp)
            yield f"noise on {name}", own, _plus(20 * size * self._random.normal(size=ramp.shape))
            yield f"a fault of {name}, which then dies", own, _plus(np.where(ramp < 0.5, 30 * size, np.nan))
        if pair := self._some(sensors)[:2]:
            columns, second = [inputs[each] for each in pair], np.array([0, 0.5])[: len(pair)]
            yield "a second fault", columns, _plus(30 * sizes[pair] * (ramp >= second))
            yield "a fault beside a dead sensor", columns, _plus(30 * sizes[pair] * [1, np.nan][: len(pair)])
        for channel in self._some(sensors)[:1] + self._some(conditions)[:1]:
            name, own = names[channel], [inputs[channel]]
            yield f"{name} frozen", own, lambda rows: rows[:1]
            yield f"{name} at a code for no reading", own, _set(-9999)
            yield f"{name} far out of range", own, _plus(10 * details.scale[channel])
        for part in details.parts[:_MOST]:
            members = [each for each in part.channels if each in inputs]
            shifts = (
                np.take(details.scale, members)
                * 10
                * max(sizes[each] / details.scale[each] for each in part.channels)
            )
            columns, signs = [inputs[each] for each in members], (-1) ** np.arange(len(members))
            yield f"a fault of {part.name}", columns, _plus(shifts)
            yield f"opposed shifts in {part.name}", columns, _plus(shifts * signs)
        yield from self._stops()
        yield from self._limits()

    def _stops(self) -> Iterator[tuple[str, list[int], _Change]]:
        details, inputs = self._details, self._inputs
        telltales = {inputs[at]: low - (high - low) for at, low, high in details.telltales if at in inputs}
        for text in [*details.running, *(rule for part in details.parts for rule in part.running)][:_MOST]:
            rule = RunningRules([text], self._manifest.names, details.factors)
            [at], channel = rule.channels, self._manifest.channels[rule.channels[0]]
            width = channel.high - channel.low
            tries = np.array([0, 1, channel.low - 2 * width, channel.high + 2 * width])
            breaking = tries[rule.broken(np.outer(tries, np.ones(len(details.scale))))]
            if at in inputs and len(breaking):
                stopped = telltales | {inputs[at]: breaking[0]}
                yield f"a stop by {text}", list(stopped), _set(list(stopped.values()))
                yield f"{text} broken while running", [inputs[at]], _set(breaking[0])

    def _limits(self) -> Iterator[tuple[str, list[int], _Change]]:
        stage = self._runner.arrays.task["limits"]
        assert isinstance(stage, Limits)
        for sign, side, limits in zip((-1, 1), ("low", "high"), stage.limits, strict=True):
            for channel in self._some([each for each in self._inputs if np.isfinite(limits[each])]):
                beyond = limits[channel] + sign * self._details.scale[channel]
                name = f"{self._manifest.names[channel]} beyond its {side} limit"
                yield name, [self._inputs[channel]], _set(beyond)

    def _some(self, channels: list[int]) -> list[int]:
        return channels[:: -(-len(channels) // _MOST) or 1]

    def _healthy(self, window: Floats) -> Floats:
        """The window, forward and backward in turn. An input that is no channel stays in its middle."""
        last = max(len(window) - 1, 1)
        places = np.abs((np.arange(self._length) + last) % (2 * last) - last).clip(max=len(window) - 1)
        middles = [((each.low or 0) + (each.high or 0)) / 2 for each in self._manifest.inputs]
        rows = np.tile(middles, (self._length, 1))
        rows[:, list(self._inputs.values())] = window[places][:, list(self._inputs)]
        return rows

    def _counted(self, rows: Floats) -> Floats:
        """Turn rates into counters, as exact as a gateway's float32 is."""
        rates = rows[:, self._counters]
        counts = np.nancumsum(rates * self._manifest.step / HOUR, axis=0).astype(np.float32)
        rows[:, self._counters] = np.where(np.isnan(rates), np.nan, counts)
        return rows

    def _start(self, window: Floats) -> int:
        """A time at which the engine's calendar fits the window."""
        times: Integers = _START + 3600 * np.arange(7 * 24)
        misfit = np.zeros(len(times))
        for step in self._manifest.derived:
            if isinstance(step, Schedule) and step.name in self._manifest.names:
                misfit += np.abs(
                    Timetable(step)(times * 10**6) - window[0, self._manifest.names.index(step.name)]
                )
        return int(times[misfit.argmin()])


def _plus(change: ArrayLike) -> _Change:
    return lambda rows: rows + np.asarray(change, float)


def _set(value: ArrayLike) -> _Change:
    return lambda rows: np.asarray(value, float)
