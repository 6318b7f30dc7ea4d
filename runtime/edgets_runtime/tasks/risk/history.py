"""Each axis's past, averaged over 1, 2, 4, ... readings, so that it holds minutes and months in little room.

The newest block is last. A scale that is not yet full starts with NaN, which fails every comparison.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers
from edgets_runtime.core.codec import StreamArrays

BLOCKS = 24
SCALES = 14
MEASURED = 8  # blocks, after which a scale's own noise is believed
RECENT = 73  # rows that every record has room for

_LONGEST_BLOCK = 60.0  # days, so that the history holds several rainy seasons
_SAME_HOUR = 3 / 24  # how far a daily cycle may shift from one day to the next
_PLACES = np.arange(BLOCKS)


def pick(values: Array, places: Array) -> Array:
    """From the last axis of `values`, the entry at each of `places`."""
    flat = values.reshape(-1, values.shape[-1])
    return np.asarray(flat[np.arange(len(flat)), places.ravel()].reshape(places.shape))


def kinks_of(times: Floats, positions: Floats) -> Floats:
    """How far each position lies from the line through its two neighbours."""
    share = (times[:, 1:-1] - times[:, :-2]) / (times[:, 2:] - times[:, :-2])
    return np.abs(positions[:, 1:-1] - positions[:, :-2] - share * (positions[:, 2:] - positions[:, :-2]))


def noise_of(sorted_kinks: Floats, count: Integers) -> Floats:
    """The standard deviation of white noise that has such kinks. Steady movement and spikes do not count."""
    return np.where(count > 0, 1.21 * pick(sorted_kinks, np.maximum(count, 0) // 2), np.inf)


@dataclass(frozen=True)
class Scale:
    """The last means of blocks of readings, for any array of scales. It is indexed as that array is.

    Attributes:
        times, positions: [..., BLOCKS].
        count: Of all the blocks that it has had.
        noise: Of one block's position. It takes in whatever wanders at this scale, such as the air.
        reading_noise: Of one reading, when the last block ended.
    """

    times: Floats
    positions: Floats
    count: Integers
    noise: Floats
    reading_noise: Floats

    def __getitem__(self, index: Any) -> "Scale":
        parts = (self.times, self.positions, self.count, self.noise, self.reading_noise)
        return Scale(*(part[index] for part in parts))

    @cached_property
    def first(self) -> Integers:
        """The place of the oldest block."""
        return np.minimum(np.maximum(BLOCKS - self.count, 0), BLOCKS - 1)

    @cached_property
    def oldest(self) -> Floats:
        return pick(self.times, self.first)

    @cached_property
    def spacing(self) -> Floats:
        """The mean time between blocks."""
        return (self.times[..., -1] - self.oldest) / np.maximum(BLOCKS - 1 - self.first, 1)

    @cached_property
    def velocities(self) -> Floats:
        """The velocity between each block and the next: [..., BLOCKS - 1]."""
        return np.diff(self.positions) / np.diff(self.times)

    @cached_property
    def latest(self) -> Floats:
        return self.velocity(-1)

    @cached_property
    def latest_error(self) -> Floats:
        return self.error(-1)

    def velocity(self, place: int) -> Floats:
        """Up to the block at `place`, which counts from the end."""
        return (self.positions[..., place] - self.positions[..., place - 1]) / self.span(place)

    def error(self, place: int) -> Floats:
        """The standard error of that velocity."""
        return np.asarray(2**0.5 * self.noise / self.span(place))

    def span(self, place: int) -> Floats:
        return self.times[..., place] - self.times[..., place - 1]

    def middle(self, place: int) -> Floats:
        """The time that it belongs to."""
        return (self.times[..., place] + self.times[..., place - 1]) / 2

    def place_of(self, time: Floats) -> Integers:
        """Of the first block at or after `time`."""
        return np.asarray(BLOCKS - (self.times >= time[..., None]).sum(axis=-1))

    def position_at(self, time: Floats) -> Floats:
        before = np.minimum(np.maximum(self.place_of(time) - 1, self.first), BLOCKS - 2)
        since, position = pick(self.times, before), pick(self.positions, before)
        velocity = (pick(self.positions, before + 1) - position) / (pick(self.times, before + 1) - since)
        return np.asarray(position + velocity * (time - since))


class Record(NamedTuple):
    """Each history as one series, oldest first: single readings at its end, and ever longer means before.

    Attributes:
        times, positions, noises: [histories, rows]. Unused rows come first, at the time of the first used
            one, with infinite noise.
        length: [histories], how many rows are used.
    """

    times: Floats
    positions: Floats
    noises: Floats
    length: Integers

    def take(self, rows: Indices) -> "Record":
        return Record._make(part[rows] for part in self)

    def at(self, moments: Floats) -> tuple[Floats, Floats]:
        """The positions and their noises at `moments`, [histories, any]."""
        both = self.positions + 1j * np.where(np.isinf(self.noises), 0, self.noises)  # one search for two
        rows = zip(moments, self.times, both, self.length.tolist(), strict=True)
        found = np.array([np.interp(at, times[-used:], values[-used:]) for at, times, values, used in rows])
        return found.real, found.imag


@dataclass(frozen=True)
class Past:
    """A copy of some histories, to read from.

    Attributes:
        scales: [histories, depths]. The first holds single readings, and each further one the means of pairs
            of the one before.
        start: The time of the first reading.
    """

    scales: Scale
    start: Floats

    @cached_property
    def rows(self) -> Indices:
        return np.arange(len(self.start))

    @cached_property
    def depths(self) -> Indices:
        return np.arange(self.scales.count.shape[1])

    @cached_property
    def readings(self) -> Scale:
        return self.scales[:, 0]

    @cached_property
    def now(self) -> Floats:
        """The time of the newest reading."""
        return self.readings.times[:, -1]

    def reaching(self, rows: Indices, time: Floats, finest: Indices | None = None) -> Indices:
        """The finest depth that goes back to `time`, or else the one that goes back furthest."""
        oldest = np.where(self.scales.count > 1, self.scales.oldest, np.inf)[rows]
        if finest is not None:
            oldest = np.where(self.depths < finest[..., None], np.inf, oldest)
        return np.asarray(np.maximum(oldest, time[..., None]).argmin(axis=-1))

    def position_at(self, time: Floats) -> Floats:
        return self.scales[self.rows, self.reaching(self.rows, time)].position_at(time)

    def record(self) -> Record:
        scales = self.scales
        dropped = np.maximum(scales.count - BLOCKS, 0)
        has_next = np.roll(scales.count, -1, axis=1) * (self.depths < self.depths[-1]) > 0
        first = scales.first + dropped % 2 * has_next  # the next scale has whole pairs
        # Each scale gives the blocks that are older than all of the finer ones', until one has dropped none.
        reached = np.where(dropped > 0, pick(scales.times, first), -np.inf)
        until = np.roll(np.minimum.accumulate(reached, axis=1), 1, axis=1)
        until[:, 0] = np.inf
        given = ((scales.times < until[..., None]) & (first[..., None] <= _PLACES))[:, ::-1]
        believed = np.maximum.accumulate((scales.count >= MEASURED) * self.depths, axis=1)

        sizes = given.sum(axis=2)
        count = sizes.sum(axis=1)
        width = max(int(count.max()), RECENT)
        used = np.arange(width) >= width - count[:, None]
        times, positions, noises = np.zeros(used.shape), np.zeros(used.shape), np.full(used.shape, np.inf)
        times[used], positions[used] = scales.times[:, ::-1][given], scales.positions[:, ::-1][given]
        noises[used] = scales.noise[self.rows[:, None], believed][:, ::-1].repeat(sizes.ravel())
        return Record(np.where(used, times, pick(times, width - count)[:, None]), positions, noises, count)

    def typical_speed(self) -> Floats:
        """The mean speed, either way, on the longest scale that has a few blocks."""
        scale = self.scales[self.rows, ((self.scales.count >= MEASURED) * self.depths).max(axis=1)]
        return np.asarray(np.nansum(np.abs(scale.velocities), axis=1) / (BLOCKS - 1 - scale.first))

    def is_daily(self, rows: Indices, depths: Indices) -> Flags:
        """Whether the point moved half as fast as it now does at this hour of the last two days."""
        if not len(rows):
            return np.zeros(0, bool)
        rows, depths = rows[:, None], depths[:, None]
        earlier = self.scales.middle(-1)[rows, depths] - np.array([1, 2])  # [rows, days]
        then = self.scales[rows, self.reaching(rows, earlier - _SAME_HOUR, depths)]
        first, last = then.place_of(earlier - _SAME_HOUR) - 1, then.place_of(earlier + _SAME_HOUR)
        within = (first[..., None] <= _PLACES[:-2]) & (last[..., None] > _PLACES[:-2])
        alike = then.velocities[..., :-1] / self.scales.latest[rows, depths][..., None] > 0.5
        return np.asarray((within & alike).any(axis=(1, 2)))


def along(axes: Sequence[Past], direction: Floats) -> Past:
    """The movement along unit vectors, [axes, points], from the histories of the positions' axes."""
    scales, weights = [axis.scales for axis in axes], direction[:, :, None]

    def combined(noises: list[Floats]) -> Floats:
        return np.asarray(np.hypot.reduce(np.where(weights == 0, 0, noises * weights)))

    projected = Scale(
        scales[0].times,
        np.add.reduce(weights[..., None] * [scale.positions for scale in scales]),
        scales[0].count,
        combined([scale.noise for scale in scales]),
        combined([scale.reading_noise for scale in scales]),
    )
    return Past(projected, axes[0].start)


def past_of(state: dict[str, Array]) -> Past:
    """From `History.state`, without the scales that none of them has reached."""
    depths = int(state["count"].any(axis=0).sum())
    parts = (state[key][:, :depths] for key in ("times", "positions", "count", "noise", "reading_noise"))
    return Past(Scale(*map(np.ascontiguousarray, parts)), state["start"])


class History(StreamArrays):
    """The histories of all axes, with the arrays of `Past` and its `scales`."""

    stored = {key: key for key in ("times", "positions", "count", "noise", "reading_noise", "start")}

    def __init__(self) -> None:
        self.times, self.positions = np.full((2, 1, SCALES, BLOCKS), np.nan)
        self.noise, self.reading_noise = np.full((2, 1, SCALES), np.inf)
        self.count = np.zeros((1, SCALES), np.int64)
        self.start = np.full(1, np.nan)

    def past(self, slots: Indices) -> Past:
        return past_of(self.state(slots))

    def add(self, slots: Indices, time: Floats, position: Floats, noise: Floats, resolution: Floats) -> None:
        """Give each slot a reading. Averaging lessens `noise`, but cannot see beneath the `resolution`."""
        self.start[slots] = np.fmin(self.start[slots], time)
        for depth in range(SCALES):
            at = slots, depth
            times, positions = _appended(self.times[at], time), _appended(self.positions[at], position)
            count = self.count[at] + 1
            own = noise_of(np.sort(kinks_of(times, positions)), np.minimum(count, BLOCKS + 1) - 2)
            times, positions = times[:, 1:], positions[:, 1:]
            self.times[at], self.positions[at], self.count[at] = times, positions, count
            self.noise[at] = np.maximum(own, np.maximum(noise / 2 ** (depth / 2), resolution))
            self.reading_noise[at] = self.noise[slots, 0]

            paired = count % 2 == 0
            if depth > 1:
                paired &= Scale(times, positions, count, own, own).spacing <= _LONGEST_BLOCK
            if not len(slots := slots[paired]):
                return
            time, position = (time + times[:, -2])[paired] / 2, (position + positions[:, -2])[paired] / 2
            noise, resolution = noise[paired], resolution[paired]

    def take_off(self, slots: Indices, time: float, sizes: Floats) -> None:
        """Lower all readings from `time` on. A block that has some of them is lowered by their share."""
        scales = self.past(slots).scales
        readings = 2.0 ** np.arange(scales.count.shape[1])[:, None]
        width = np.where(scales.count > 1, scales.spacing, 2 * (scales.oldest - self.start[slots, None]))
        with np.errstate(all="ignore"):
            share = np.clip((scales.times - time) / width[..., None] + 0.5 + 0.5 / readings, 0, 1)
        share[:, 0] = scales.times[:, 0] >= time
        self.positions[slots, : len(readings)] -= share * sizes[:, None, None]


def _appended(blocks: Floats, newest: Floats) -> Floats:
    return np.concatenate([blocks, newest[:, None]], axis=1)
