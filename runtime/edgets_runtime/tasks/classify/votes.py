"""What a classifier has seen of one event."""

from collections import defaultdict
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from edgets_runtime.core.arrays import Array, Indices, Integers
from edgets_runtime.core.codec import StreamArrays, required
from edgets_runtime.tasks.classify.lessons import MOST_EXAMPLES
from edgets_runtime.tasks.classify.prototypes import NORMAL, UNKNOWN, Naming

_EARLY = 0.01  # the most weight for a window that reaches back before the event
_RECENT = 0.1
_SPACING = 1.2  # an example is kept once the event is so many times as old as at the last


class _Vote(msgspec.Struct, frozen=True):
    weight: float
    label: str
    confidence: float
    age: int = 0


class Votes(msgspec.Struct, kw_only=True):
    """The votes of an event's windows, and a few of those windows, from which it can be taught.

    An alarm's first windows are mostly of the time before the fault, and its last are partly of the time
    after. Both look like no class. So early votes count for little, and so do recent ones, until a vote a
    whole window later shows that they were not the last.

    Attributes:
        event: Its id.
        engine_hash: Of the classifier. Votes do not carry over to one that replaces it.
        rows: How many of the classifier's rows the event had lasted when it was last looked at.
        step: The stream's step, as `OpenVotes` counts them, up to which `rows` has counted.
        settled: Another classifier has named the event, so these votes do not.
        votes: Of all but the recent: by label, the sum of weights and that of weight times confidence.
        examples: Windows in float32, less `offsets`, each after the event's age in rows.
        total, energy: What earlier releases kept in their place: weighted sums of embeddings and squares.
    """

    event: str
    engine_hash: str
    window: int
    rows: int = 0
    step: int = 0
    settled: bool = False
    recent: list[_Vote] = []
    votes: dict[str, tuple[float, float]] = {}
    examples: list[tuple[int, bytes]] = []
    offsets: tuple[float, ...] = ()
    total: list[float] = []
    energy: float = 0.0

    @property
    def empty(self) -> bool:
        return not (self.recent or self.votes)

    @property
    def long_enough(self) -> bool:
        """For a window to be mostly of the event."""
        return self.rows >= self.window / 2

    def add(self, naming: Naming, window: Array, steps: int) -> None:
        """The vote counts for the `steps` since the last."""
        weight = steps * (1.0 if self.rows >= self.window else _EARLY * (self.rows / self.window) ** 4)
        self.recent.append(_Vote(weight, naming.label, naming.confidence or 0.0, self.rows))
        while self.recent[0].age <= self.rows - self.window:
            vote = self.recent.pop(0)
            total, support = self.votes.get(vote.label, (0.0, 0.0))
            self.votes[vote.label] = (total + vote.weight, support + vote.weight * vote.confidence)
        if self.long_enough and not (self.examples and self.rows < _SPACING * self.examples[-1][0]):
            self.examples = [*self.examples[1 - MOST_EXAMPLES :], (self.rows, window.astype("<f4").tobytes())]

    def verdict(self) -> Naming:
        """The label with the most votes. Windows that voted otherwise lower its confidence.

        It is never `normal`: the detector saw something, and a fault that the classifier cannot tell from
        normal running must not be waved through.
        """
        weights = defaultdict(float, {label: weight for label, (weight, _) in self.votes.items()})
        support = defaultdict(float, {label: each for label, (_, each) in self.votes.items()})
        for vote in self.recent:
            weights[vote.label] += _RECENT * vote.weight
            support[vote.label] += _RECENT * vote.weight * vote.confidence
        label = max(weights, key=weights.__getitem__)
        if label in (NORMAL, UNKNOWN) or not self.long_enough:
            return Naming(UNKNOWN, None)
        return Naming(label, round(support[label] / sum(weights.values()), 4))

    def closed(self) -> "Votes":
        """A copy with only what teaching needs."""
        return replace(self, recent=[], examples=self._best_examples())

    def windows(self) -> Array:
        """[windows, rows, channels] in the readings' units: those that show the event best."""
        found = [np.frombuffer(each, "<f4").reshape(self.window, -1) for _, each in self._best_examples()]
        return np.array(found, np.float64) + self.offsets

    def summary(self) -> tuple[int, tuple[float, ...], float]:
        """Of an event with no `examples`: how many windows it is worth, and their centre and scatter."""
        weight = sum(each for each, _ in self.votes.values())
        centre = np.array(self.total) / weight
        variance = self.energy / weight - float(np.square(centre).sum())
        return max(1, round(weight)), tuple(centre.tolist()), max(0.0, variance) ** 0.5

    def _best_examples(self) -> list[tuple[int, bytes]]:
        """Those wholly within the event, and if possible a whole window before the last vote."""
        whole = [each for each in self.examples if each[0] >= self.window]
        last = self.recent[-1].age if self.recent else np.inf
        return [each for each in whole if each[0] <= last - self.window] or whole or self.examples[-1:]


class OpenVotes(StreamArrays):
    """The votes that are still being cast.

    Attributes:
        steps: How many steps each stream's rows have covered.
        lasted: By detector, for how many steps each stream has been in alarm.
        votes: By slot, and then by detector, those of each open alarm.
    """

    stored = {"steps": "steps"}

    def __init__(self) -> None:
        self.steps = np.zeros(1, np.int64)
        self.lasted: defaultdict[str, Integers] = defaultdict(lambda: np.zeros_like(self.steps))
        self.votes: dict[int, dict[str, list[Votes]]] = {}

    def reserve(self, slots: int) -> None:
        super().reserve(slots)
        for name, lasted in self.lasted.items():
            self.lasted[name] = np.pad(lasted, (0, len(self.steps) - len(lasted)))

    def clear(self, slot: int) -> None:
        super().clear(slot)
        self.votes.pop(slot, None)
        for lasted in self.lasted.values():
            lasted[slot] = 0

    def state(self, slots: Indices) -> dict[str, Any]:
        return super().state(slots) | {
            "lasted": {name: lasted[slots] for name, lasted in self.lasted.items()},
            "votes": [self.votes.get(slot, {}) for slot in slots.tolist()],
        }

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        super().restore(slots, state)
        stored = msgspec.convert(required(state, "votes", self), list[dict[str, list[Votes]]])
        for slot, votes in zip(slots.tolist(), stored, strict=True):
            for name in votes:  # earlier releases stored no `lasted`
                self.votes[slot], self.lasted[name][slot] = votes, 1
        for name, lasted in state.get("lasted", {}).items():
            self.lasted[name][slots] = lasted
