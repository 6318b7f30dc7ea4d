"""From residuals and the quick score to each channel's level: how strongly it calls for an alarm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgets_runtime.alarms.delays import Lingering
from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, either, if_any, some
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.relations import NEAR, Relations, Shifts
from edgets_runtime.tasks.detect.rules import Tolerances

_PLAIN = 1.25  # a level of the short average
_EXPLAINS = 0.5  # of the quick score's level, which a shift's own must reach to be its cause
_DOUBTS = (4.5, 1.75)  # see `Relations`. The long average's covariance is larger than its own spread.
_LARGEST_PART = (
    3  # sensors. A larger learned part mostly follows the load, and would hide its sensors' faults.
)


class Quick(NamedTuple):
    """The graph's quick score, as a `level` over its threshold: [rows]. `blame` is [rows, channels]."""

    level: Array
    blame: Array


class Evidence(NamedTuple):
    """What each row says of each channel. All but the last are [rows, channels].

    Attributes:
        levels: Over 1 where the channel calls for an alarm.
        blame: Highest for the channels behind the row's highest level.
        residuals: The reading, less what the conditions and the sound channels say that it should be.
        lasting: The long average is near its limit, which keeps an alarm on for a while.
        slow: The shifts by the long average.
        shifts: A suspect's averaged residual, and 0 for the others. None if there is no suspect.
        now: Like a level, but it only keeps an alarm on: the readings are still beyond the tolerance.
            It is worked out on demand, as a quiet stream has no use for it.
        highest: [rows], the quick score's level, or a suspect's if that is higher.
    """

    levels: Floats
    blame: Array
    residuals: Floats
    lasting: Flags
    slow: Floats
    shifts: Floats | None
    now: Callable[[], Floats]
    highest: Floats


class Average(StreamArrays):
    """An exponential average of the residuals, in which noise cancels and a fault does not.

    It moves with each step that is watched, and stands still through gaps and stops.

    Attributes:
        shifts: For each stream, those of the newest row's suspects.
    """

    stored = {"means": "means", "shifts": "shifts"}

    def __init__(self, details: Details, number: int, limits: Floats) -> None:
        parts = [each.channels for each in details.parts if each.named or len(each.channels) <= _LARGEST_PART]
        covariance = details.covariances[number].array().astype(np.float64)
        self.limits, self.rate = limits.copy(), -1 / details.spans[number]
        self.limits[list(details.conditions)] = np.inf
        self.relations = Relations(covariance, np.array(details.scale), self.limits, parts, _DOUBTS[number])
        self.means, self.shifts = np.zeros((2, 1, len(limits)))

    def update(self, by: ByStream, steps: Integers, residuals: Floats, out: Flags | None) -> Shifts:
        means = by.average(residuals, -np.expm1(steps * self.rate)[:, None], self.means)
        found = self.relations.isolate(means, out)
        if found.suspects is None:
            self.shifts[by.entries] = 0
        else:
            by.store(found.sizes * found.suspects, self.shifts)
        return found


class Isolation(StreamArrays):
    """A short average finds large shifts at once, and a long one finds small shifts within a day or two.

    The graph's quick score is a second witness. While it is over its threshold, a shift that is large enough
    to have caused that counts too. If there is none, it shows a spike, added noise or a broken rhythm, and
    goes to the channel that the graph blames most.

    Args:
        window: For so many steps after a shift has gone, it is still in the graph's window.
        stretch: What the engine's own limits are multiplied by.
    """

    stored = {
        "short": "short",
        "long": "long",
        "presence": "_presence",
        "chief": "_chief",
        "recent": "_recent",
    }

    def __init__(self, details: Details, tolerances: Tolerances, window: int, stretch: float = 1) -> None:
        short, long, sensitivity = np.array([*details.limits, details.sensitivity]) * stretch
        # A wide tolerance does not stop its channel from being a suspect, or its neighbours would be blamed.
        self.short = Average(details, 0, np.minimum(short, sensitivity))
        self.long = Average(details, 1, np.fmin(long, tolerances.given))
        self._alone = np.divide(sensitivity, short, out=np.ones(len(short)), where=sensitivity < short)
        # Noise swings the short average about its limit, so an alarm holds down to half of that.
        self._least, self._holding = tolerances.least, np.minimum(self.long.limits, self.short.limits / 2)
        # Mostly the limits are the wider ones, and the least that may raise an alarm then caps no average.
        self._capping = some(self._least > np.minimum(self.short.limits, self.long.limits))
        self.tolerances = np.where(
            np.isnan(tolerances.given), np.minimum(long, sensitivity), tolerances.given
        )
        self._presence = np.ones((1, len(long)))  # the share of the long average that each was read in
        self._chief, self._recent = np.zeros(1, np.intp), Lingering(window)  # the last shift behind the score

    def update(
        self,
        by: ByStream,
        steps: Integers,
        residuals: Floats,
        out: Flags | None,
        quick: Quick,
        own: Floats | None = None,
    ) -> Evidence:
        """Take in new rows, and give each channel's evidence of a fault.

        `residuals` are from the baselines, and `out` marks the channels that have no good reading. `own`,
        [rows, 2, channels], is the least sudden and lasting change that may alarm on the row's sister.
        """
        short = self.short.update(by, steps, self._without(residuals, out, out), out)
        own_short, own_long = (None, None) if own is None else (own[:, 0], own[:, 1])
        witnessed = np.minimum(np.maximum(quick.level[:, None], short.levels * self._alone), short.levels)
        witnessed = witnessed if own_short is None else _capped(witnessed, short.sizes, own_short)
        # A fault that is plain at once stays out of the long average, so that its alarm ends when it does.
        gross = None if short.suspects is None else witnessed > _PLAIN
        long = self.long.update(
            by, steps, self._without(residuals, either(out, gross), either(out, short.suspects)), out
        )
        suspects = either(short.suspects, long.suspects)
        residuals = self.short.relations.unexplained(residuals, either(out, suspects))

        lasting = self._tolerated(long.levels, long.sizes, own_long)
        levels = np.maximum(self._tolerated(witnessed, short.sizes, None), lasting)
        rows, (chiefs, explained) = np.arange(len(levels)), self._chiefs(by, steps, short, quick)
        sizes, shifts = residuals[rows, chiefs], None
        if suspects is not None:
            shifts = np.where(long.levels > witnessed, long.sizes, short.sizes) * suspects
            sizes = np.where(suspects[rows, chiefs], short.sizes[rows, chiefs], sizes)
        sudden = _capped(quick.level, sizes, self._least_toward(sizes[:, None], own_short)[rows, chiefs])
        levels[rows, chiefs] = np.maximum(levels[rows, chiefs], sudden)
        if out is not None:
            levels[out] = 0

        def now() -> Floats:
            shifted = self._tolerated(np.abs(short.sizes) / self._holding, short.sizes, own_long)
            # A score that no shift explains moves from channel to channel, and none of those has recovered.
            likely = 2 * quick.blame > quick.blame[rows, chiefs, None]
            return np.asarray(np.maximum(shifted, (sudden * ~explained)[:, None] * likely))

        blame = quick.blame
        highest = sudden if out is None else sudden * ~out[rows, chiefs]
        if suspects is not None:
            highest = np.maximum(highest, (levels * suspects).max(axis=1))
            blamed = levels > NEAR
            blame = np.where((blamed & suspects).any(axis=1, keepdims=True), levels * blamed, blame)
        lasts = lasting > NEAR * self._present(by, steps, out)
        return Evidence(levels, blame, residuals, lasts, long.sizes, shifts, now, highest)

    def present_shifts(self, slot: int, courses: Floats) -> Floats:
        """[channels]: the means of their `courses`, unless the short average shows a further change."""
        short = self.short.shifts[slot]
        return np.where((short != 0) & (np.abs(short - courses) > self.short.limits / 2), short, courses)

    def take_off(self, slot: int, channels: list[int]) -> None:
        """Forget these channels' shifts, which have become normal."""
        out = np.isin(np.arange(self._presence.shape[1]), channels)[None]
        for average in (self.short, self.long):
            found = average.relations.unexplained(average.means[[slot]], out | (average.shifts[slot] != 0))
            average.means[slot, channels] -= found[0, channels]
            average.shifts[slot, channels] = 0

    def rebase(self, slot: int, offsets: Floats, channels: Flags) -> None:
        """Move the averages onto new offsets.

        These channels' residuals are lower by `offsets` from now on, which was their mean so far.
        """
        self.short.means[slot] -= offsets
        self.long.means[slot, channels] = 0

    def _chiefs(self, by: ByStream, steps: Integers, short: Shifts, quick: Quick) -> tuple[Indices, Flags]:
        """The channel that each row's quick score goes to, and whether that is for a shift in the window."""
        blamed = strongest = quick.blame.argmax(axis=1)
        explains = np.zeros(len(by), bool)
        if short.suspects is not None:
            strengths = short.levels * short.suspects
            explains = strengths.max(axis=1) > _EXPLAINS * np.maximum(quick.level, 1)
            strongest = strengths.argmax(axis=1)
        if (recent := self._recent.update(by, steps, if_any(explains))) is None:
            return blamed, explains
        return np.where(recent, by.latest(explains, strongest, self._chief), blamed), recent

    def _without(self, residuals: Floats, unwanted: Flags | None, left_out: Flags | None) -> Floats:
        """The residuals, with the `unwanted` ones estimated from the channels that are not `left_out`."""
        if unwanted is None or not some(unwanted):
            return residuals
        known = np.where(unwanted, 0, residuals)
        return np.asarray(known - self.short.relations.unexplained(known, left_out) * unwanted)

    def _present(self, by: ByStream, steps: Integers, out: Flags | None) -> Floats | float:
        """A long average that an outage has drained must not read as a recovery."""
        if out is None and not some(by.read(self._presence) < 0.999):
            return 1.0
        read = np.ones((len(by), 1)) if out is None else ~out
        return by.average(read, -np.expm1(steps * self.long.rate)[:, None], self._presence)

    def _tolerated(self, levels: Floats, sizes: Floats, own: Floats | None) -> Floats:
        """The levels of an average whose shifts have these `sizes`, as far as they may raise an alarm."""
        capping = self._capping or own is not None
        return _capped(levels, sizes, self._least_toward(sizes, own)) if capping else levels

    def _least_toward(self, sizes: Floats, own: Floats | None) -> Floats:
        """[rows, channels]: the least change that may raise an alarm, on the side of each of `sizes`."""
        least = np.where(sizes > 0, self._least[1], self._least[0])
        return np.asarray(least if own is None else np.maximum(least, own))


def _capped(levels: Array, sizes: Floats, least: Floats) -> Floats:
    """Cap each level at its shift over the `least` that may raise an alarm, where that is not 0."""
    bounded = least > 0
    return np.where(bounded, np.minimum(levels, np.abs(sizes) / np.where(bounded, least, 1)), levels)
