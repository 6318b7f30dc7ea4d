"""Years of real running with simulated faults: which are named, and what else a person is told."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.accuracy._baselines import Shift
from benchmarks.accuracy._service import DAY, Record, Scorer, Told, records, served
from benchmarks.common import Figure, Options

KINDS = ("large sensor", "large part", "small sensor", "small part")
_CAUGHT = 0.25  # the least rise in the share of rows in alarm


def run(options: Options) -> Iterator[Figure]:
    all_records = list(records())
    for model in options.choose("shift", "linear", "dbdp", "gin"):
        for named, given in ((True, "conditions named"), (False, "no conditions")):
            figures = []
            for record in all_records:
                figures.append(measure(options, model, record, record.conditions if named else []))
                yield f"{record.name}, {given}", model, describe(figures[-1])
            yield (
                f"In service, mean of {len(figures)} records, {given}",
                model,
                describe(np.mean(figures, axis=0)),
            )


def measure(options: Options, model: str, record: Record, conditions: list[str]) -> list[float]:
    score: Scorer
    if model == "shift":
        score, accepted = Shift(record.training, conditions), np.nan
    else:
        score = partial(served, options.engine(model, record.training, task="detect", condition=conditions))
        accepted = record.false_alarms(score(record.test, 7 * DAY))[1]
    clean = score(record.test)
    (alarms, in_alarm), (*named, strays) = record.false_alarms(clean), by_name(record, score, clean)
    return [*named, alarms, strays, any_alarm(record, score, clean), in_alarm, accepted]


def by_name(record: Record, score: Scorer, clean: Told, since: np.datetime64 | None = None) -> list[float]:
    """The share of each of the `KINDS` of fault that is named, and the stray alarms that a fault adds."""
    named, strays = defaultdict(list), []
    for fault, told in record.planted("named_faults", score):
        if since is not None and fault.start < since:
            continue
        with_it, without = (
            np.bincount(
                [alarm.channel in fault.sizes for alarm in each.between(fault.start, fault.end)], minlength=2
            )
            for each in (told, clean)
        )
        named[fault.kind].append(with_it[1] > without[1])
        strays.append(max(with_it[0] - without[0], 0))
    return [*(float(np.mean(named[kind])) for kind in KINDS), float(np.mean(strays))]


def any_alarm(record: Record, score: Scorer, clean: Told) -> float:
    """The share of the faults whose last four days are plainly more in alarm than they were."""
    caught, times = [], record.test.times
    for fault, told in record.planted("planted_faults", score):
        held = (times >= fault.risen) & (times < fault.end)
        caught.append(held.any() and told.on[held].mean() - clean.on[held].mean() >= _CAUGHT)
    return float(np.mean(caught))


def describe(figures: Sequence[float]) -> str:
    *usual, accepted = figures
    text = "named {:.1%} / {:.1%} / {:.1%} / {:.1%}; {:.2f} alarms in 30 days; {:.2f} strays; "
    text += "any alarm {:.1%}; {:.1%} in alarm"
    return text.format(*usual) + ("" if np.isnan(accepted) else f", {accepted:.1%} with acceptance")
