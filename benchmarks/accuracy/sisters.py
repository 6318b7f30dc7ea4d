"""A new machine, which commissions itself under an engine that was trained on the others of its kind."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.accuracy._service import DAY, Record, records, served
from benchmarks.accuracy.service import by_name
from benchmarks.common import Figure, Options
from edgets_runtime.tables.table import Table

_KINDS = ("heating", "wind")
_COUNTED_FROM = 21 * DAY
_FIGURES = "named {:.1%} / {:.1%} / {:.1%} / {:.1%}; {:.2f} strays; {:.2f} alarms in 30 days; {:.1%} in alarm"


def run(options: Options) -> Iterator[Figure]:
    kinds = [[each for each in records() if each.name.startswith(kind)] for kind in _KINDS]
    for model in options.choose("linear", "dbdp", "gin"):
        figures = []
        for family in kinds:
            for new in family:
                figures.append(measure(options, model, new, [each for each in family if each is not new]))
                yield f"{new.name} as a new sister", model, _FIGURES.format(*figures[-1])
        yield f"Sisters, mean of {len(figures)} records", model, _FIGURES.format(*np.mean(figures, axis=0))


def measure(options: Options, model: str, new: Record, others: Sequence[Record]) -> list[float]:
    engine = options.engine(model, together(others), task="detect", condition=new.conditions, sisters=True)
    score = partial(served, engine)
    clean = score(new.test)
    return [*by_name(new, score, clean, new.test.times[0] + _COUNTED_FROM), *new.false_alarms(clean)]


def together(machines: Sequence[Record]) -> Table:
    """Their training rows, as one table with a stream for each."""
    tables = [each.training for each in machines]
    return dataclasses.replace(
        tables[0],
        times=np.concatenate([each.times for each in tables]),
        values=np.concatenate([each.values for each in tables]),
        streams=np.repeat([each.name for each in machines], [len(each) for each in tables]),
    )
