"""A runner for each engine, and the way of a batch to those that watch its streams."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import translate
from functools import lru_cache

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.events import EventLog
from edgets_runtime.alarms.rules import parse_rules, refuse_unknown_rules
from edgets_runtime.core.arrays import some
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import ColumnKinds, unknown_channels
from edgets_runtime.samples.limits import MAX_STREAMS
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.sample import REJECTED
from edgets_runtime.streams.cleaning import Cleaning
from edgets_runtime.tasks import runner_type
from edgets_runtime.tasks.base import TaskRunner
from edgets_runtime.tasks.limits.engine import for_limits


@dataclass(frozen=True)
class Assignment:
    """An engine, with rules of its own, and shell patterns for the streams that it watches."""

    engine: Engine
    rules: Mapping[str, object] = field(default_factory=dict)
    streams: Sequence[str] = ()


def with_rules(assignments: Sequence[Assignment], rules: Mapping[str, object]) -> list[Assignment]:
    """Check that the engines can be served together, and give each the `rules` that are for all."""
    names = [each.engine.name for each in assignments]
    if not names or len(set(names)) < len(names):
        raise ConfigError(f"Give one or more engines, each with a file name of its own, not {names}.")
    refuse_unknown_rules(rules, (runner_type(each.engine).rules_type for each in assignments))
    merged = [replace(each, rules={**rules, **each.rules}) for each in assignments]
    return [
        replace(each, engine=for_limits(each.engine, each.rules))
        if each.engine.manifest.task == "limits"
        else each
        for each in merged
    ]


def overridden(defaults: Mapping[str, object], rules: Mapping[str, object]) -> dict[str, object]:
    """Lay `rules` over `defaults`. A table such as `high` is merged entry by entry.

    >>> overridden({"high": {"oil": 90, "air": 40}, "on_delay": 5}, {"high": {"Oil": 80}})
    {'high': {'air': 40, 'Oil': 80}, 'on_delay': 5}
    """
    merged = {**defaults, **rules}
    for key, own in rules.items():
        if isinstance(own, Mapping) and isinstance(usual := defaults.get(key), Mapping) and usual:
            index = ChannelIndex(list(usual))
            replaced = {index.find_typed(str(name)) for name in own}
            merged[key] = {name: usual[name] for at, name in enumerate(usual) if at not in replaced} | dict(
                own
            )
    return merged


class Dispatch:
    """Gives each batch to the engines that watch its streams, cleaned for each by what that engine knows.

    Attributes:
        runners: One for each of `assignments`. Those of `reuse` that have the same engine and rules go on.
        kinds: How the runners read each name in a sample's values.
    """

    def __init__(
        self, assignments: Sequence[Assignment], log: EventLog, reuse: Sequence[TaskRunner] = ()
    ) -> None:
        self.assignments = assignments
        known = {(runner.engine.name, runner.engine.sha256): runner for runner in reuse}
        self.runners: list[TaskRunner] = []
        for engine, settings in ((each.engine, each.rules) for each in assignments):
            kind, runner = runner_type(engine), known.get((engine.name, engine.sha256))
            rules = parse_rules(overridden(engine.manifest.rules, settings), kind.rules_type)
            same = runner is not None and runner.engine is engine and runner.rules == rules
            self.runners.append(runner if runner and same else kind(engine, rules, log))
        self._order = sorted(range(len(assignments)), key=lambda number: self.runners[number].follows)
        for number in self._order:
            self.runners[number].meet(self.runners)
        self._followers = [runner for runner in self.runners if runner.follows]
        self._routed = any(each.streams for each in assignments)
        self._route = _router([each.streams for each in assignments])
        self._cleanings = {runner: Cleaning(runner.manifest, runner.reads) for runner in self.runners}
        self._inputs = {runner: runner.manifest.input_names for runner in self.runners}
        wanted = dict.fromkeys(name for own in self._inputs.values() for name in own)
        self.kinds = ColumnKinds([each.reads for each in self._cleanings.values()], list(wanted))

    def runners_for(self, stream: str) -> list[TaskRunner]:
        """The runners whose patterns let them have this stream."""
        return [self.runners[number] for number in self._route(stream)]

    def process(self, batch: SampleBatch, now: float, replies: Replies) -> None:
        replies.samples.append(batch)
        changes, refused = Changes(), dict[int, str]()
        shares = [
            (runner, self._cleanings[runner].clean(share, refused, replies.dropped))
            for runner, share in self._shares(batch)
        ]
        for runner, share in shares if batch.text else ():
            refused = runner.refusals(share) | refused
        if refused:
            replies.errors |= refused
            shares = [(runner, share.without(refused)) for runner, share in shares]
        try:
            for runner, share in shares:
                runner.process(share, now, replies, changes)
        finally:  # the stages before an engine that fails have moved on, and the events must agree
            self._conclude(replies, changes)
        if some(untaken := replies.status.take(batch.places) == REJECTED):
            self._explain(batch.take(np.flatnonzero(untaken)), replies)

    def tick(self, now: float, replies: Replies) -> None:
        changes = Changes()
        for number in self._order:
            self.runners[number].tick(now, replies, changes)
        self._conclude(replies, changes)

    def _shares(self, batch: SampleBatch) -> list[tuple[TaskRunner, SampleBatch]]:
        """Each runner that may have any of these streams, with their samples."""
        if not self._routed:
            return [(self.runners[number], batch) for number in self._order]
        rows: defaultdict[int, list[int]] = defaultdict(list)
        for row, numbers in enumerate(map(self._route, batch.streams)):
            for number in numbers:
                rows[number].append(row)
        return [
            (self.runners[number], batch.take(np.array(rows[number])))
            for number in self._order
            if number in rows
        ]

    def _conclude(self, replies: Replies, changes: Changes) -> None:
        changes.apply()
        for runner in self._followers:
            runner.conclude(replies)

    def _explain(self, untaken: SampleBatch, replies: Replies) -> None:
        for place, sample in zip(untaken.places.tolist(), untaken, strict=True):
            wanted = (name for runner in self.runners_for(sample.stream) for name in self._inputs[runner])
            replies.errors.setdefault(place, unknown_channels(sample.values, dict.fromkeys(wanted)))


def _router(patterns: Sequence[Sequence[str]]) -> Callable[[str], tuple[int, ...]]:
    """From a stream to the numbers of the runners that may have it. A fleet has hundreds, so it remembers."""
    routes = [re.compile("|".join(map(translate, each))) for each in patterns]  # an empty one matches all

    @lru_cache(MAX_STREAMS)
    def route(stream: str) -> tuple[int, ...]:
        return tuple(number for number, pattern in enumerate(routes) if pattern.match(stream))

    return route
