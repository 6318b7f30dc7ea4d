"""Detectors on records with real trouble: oil wells, a wide process, two water systems and worn bearings."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import edgets
from benchmarks.accuracy._baselines import PlainLimit, RunningMedian
from benchmarks.accuracy._service import FOLDER, NEVER, Scorer, Told, months, served, stretches
from benchmarks.common import DATA, Figure, Options, rows
from edgets_runtime.core.labels import is_fault
from edgets_runtime.tables.table import Table

BASELINES = {"plain limit": PlainLimit, "running median": RunningMedian}
Trainer = Callable[..., Scorer]


def run(options: Options) -> Iterator[Figure]:
    for model in options.choose(*BASELINES, "linear", "dbdp", "gin"):
        for record in (wells, wide_process, waterworks, water_network, bearings):
            yield from ((name, model, result) for name, result in record(partial(train, options, model)))


def train(options: Options, model: str, table: Table, **training: Any) -> Scorer:
    if model in BASELINES:
        return BASELINES[model](table)
    return partial(served, options.engine(model, table, task="detect", **training))


def wells(train: Trainer) -> Iterator[tuple[str, str]]:
    """The first 60% of each record's normal rows train."""
    shares = []
    for path in sorted((DATA / "wells").iterdir()):
        table = edgets.read_table(path)
        normal, faulty = table.labels == "0", ~np.isin(table.labels, ("0", ""))
        cut = np.flatnonzero(normal)[int(0.6 * normal.sum())]
        on = train(rows(table, slice(cut)))(rows(table, slice(cut, None))).on
        shares.append((on[normal[cut:]].mean(), on[faulty[cut:]].mean()))
    false, caught = np.transpose(shares)
    good = np.count_nonzero((false < 0.05) & (caught > 0.25))
    yield "wells", f"{good} of {len(shares)} records; {false.mean():.1%} of normal rows in alarm"


def wide_process(train: Trainer) -> Iterator[tuple[str, str]]:
    """`tag100` is faulty for three hours, 30 hours after the end of training."""
    table = edgets.read_table(DATA / "process" / "wide_process.csv.gz")
    split, start, end = (
        np.datetime64(each) for each in ("2018-01-01", "2018-01-02T06:00", "2018-01-02T09:00")
    )
    training, test = (
        rows(table, table.times < split),
        rows(table, (table.times >= split) & (table.times <= end)),
    )
    score = train(training)
    told = score(test)
    named = any(alarm.channel == "tag100" for alarm in told.between(start, end))
    result = f"{len(told.between(split, start))} alarms before the fault; tag100 named in it: {named}"
    if isinstance(score, partial):
        explained = edgets.score(score.args[0], test, explain=True)
        expected = explained[[f"expected_{name}" for name in test.channels]].to_numpy(float)
        low, high = np.nanmin(training.values, axis=0), np.nanmax(training.values, axis=0)
        outside = np.maximum(expected - high, low - expected)[:, high > low] / (high - low)[high > low]
        result += f"; expected values at most {np.nanmax(outside):.2f} of the range outside it"
        on, before = train(training, watch="tag100")(test).on, test.times < start
        yield (
            "wide_process, --watch tag100",
            f"{on[~before].mean():.0%} of the fault; {on[before].mean():.1%} before it",
        )
    yield "wide_process", result


def waterworks(train: Trainer) -> Iterator[tuple[str, str]]:
    test, told, faults = _tested(train, "waterworks", "2016-11-08T08:00")
    times = np.append(test.times, NEVER)
    new = [bool(told.between(times[event.start], times[event.stop])) for event in stretches(faults)]
    false = sum(
        not faults[(test.times >= each.start) & (test.times <= each.end)].any() for each in told.alarms
    )
    yield (
        "waterworks",
        f"a new alarm in {sum(new)} of {len(new)} events; {false / months(test, len(test)):.1f} alarms in "
        "30 days "
        f"that touch none; {told.on.mean():.0%} in alarm",
    )


def water_network(train: Trainer) -> Iterator[tuple[str, str]]:
    _, told, faults = _tested(train, "water_network", "2016-01-01")
    caught = [told.on[attack].any() for attack in stretches(faults)]
    yield "water_network", f"caught {sum(caught)} of {len(caught)}; FAR {told.on[~faults].mean():.1%}"


def bearings(train: Trainer) -> Iterator[tuple[str, str]]:
    """The first 30% of each run to failure train."""
    for name in ("bearings_2", "bearings_3"):
        table = edgets.read_table(FOLDER / f"{name}.csv.gz")
        early = np.arange(len(table)) < 0.3 * len(table)
        told = train(rows(table, early))(test := rows(table, ~early))
        standing = min((each.start for each in told.alarms if each.end == NEVER), default=test.times[-1])
        hours = (test.times[-1] - standing) / np.timedelta64(1, "h")
        yield (
            name,
            f"{hours:.0f} hours of warning; {len(told.between(test.times[0], standing))} earlier alarms",
        )


def _tested(train: Trainer, name: str, split: str) -> tuple[Table, Told, Any]:
    """The rows after `split`, what is told of them, and which are labelled. Labelled rows do not train."""
    table = edgets.read_table(FOLDER / f"{name}.csv.gz")
    early, faults = table.times < np.datetime64(split), is_fault(table.labels)
    test = rows(table, ~early)
    return test, train(rows(table, early & ~faults))(test), faults[~early]
