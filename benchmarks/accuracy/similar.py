"""How often the most alike labelled alarm has the right label, beside what `proto` calls the same alarm.

One detector serves the past and the new streams, as sisters. Each past fault's highest alarm gets its label,
and `proto` trains on those faults. The planted faults are simulated, and so is the Tennessee Eastman process.
"""

import dataclasses
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import edgets
from benchmarks.accuracy import _tep
from benchmarks.accuracy._service import Record, Told, records
from benchmarks.common import Figure, Options, rows
from edgets_runtime.alarms.events import Event
from edgets_runtime.engines.engine import Engine
from edgets_runtime.offline.feeding import Feeder
from edgets_runtime.tables.table import Table

_LATER = np.timedelta64(20 * 365, "D")
_TEP_ONSET, _TEP_ASKED = 160, (40, 80, 160, 320, 480, 640, 800)  # rows, and rows into a fault
_PAST_COPIES, _NEW_COPIES = (
    ("1", "3"),
    ("5", "7"),
)  # each a copy with large faults of parts, and one with small


class Case(NamedTuple):
    """A fault from `start`, as it stands at `asked`. Its alarms are those on `channels`, or any with None."""

    label: str
    start: np.datetime64
    asked: np.datetime64
    channels: set[str] | None = None


class Stream(NamedTuple):
    table: Table
    cases: list[Case]


def run(options: Options) -> Iterator[Figure]:
    for model in options.choose("linear"):
        if model == "proto":
            continue
        yield from _figures("TEP faults", model, _on_tep(options, model))
        answers = [each for record in records() for each in _on_record(options, model, record)]
        yield from _figures("Planted faults of parts", model, answers)


def _figures(name: str, model: str, answers: Sequence[tuple[str | None, ...]]) -> Iterator[Figure]:
    """Each answer is the true label, or None for a fault that is new, and then what each method said."""
    known, new = ([each for each in answers if bool(each[0]) == seen] for seen in (True, False))
    for column, method in enumerate(("similar alarms", "proto"), 1):
        right = np.mean([each[column] == each[0] for each in known])
        wrong = np.mean([each[column] not in (each[0], None) for each in known])
        result = f"{right:.0%} right, {wrong:.0%} wrong, of {len(known)}"
        if new:
            result += f"; {sum(bool(each[column]) for each in new)} of {len(new)} new faults get an old name"
        yield name, f"{model}, {method}", result


def _on_tep(options: Options, model: str) -> list[tuple[str | None, ...]]:
    def timed(table: Table, run: str, first: np.datetime64) -> Table:
        own = rows(table, table.streams == run)
        return dataclasses.replace(own, times=first + np.arange(len(own)) * np.timedelta64(180, "s"))

    normal, train, test = map(_tep.read, ("normal_train", "faults_train", "test"))
    first, past, new = np.datetime64("2000-01-01", "us"), [], []
    for fault in _tep.FAULTS:
        table = timed(train, f"d{int(fault[3:]):02d}", first)
        past.append(Stream(table, [Case(fault, first, table.times[-1])]))
        table = timed(test, f"d{int(fault[3:]):02d}_te", first + _LATER)
        times = table.times[_TEP_ONSET:]
        new.append(Stream(table, [Case(fault, times[0], times[each - 1]) for each in _TEP_ASKED]))
    return _answers(options, options.engine(model, timed(normal, "d00", first), task="detect"), past, new)


def _on_record(options: Options, model: str, record: Record) -> list[tuple[str | None, ...]]:
    """A fault's label is its channels, with their directions."""
    streams: dict[str, Stream] = {}
    tables: list[Table] = []

    def keep(table: Table) -> Told:
        tables.append(table)
        return Told(np.zeros(0, bool), [])

    for fault, _ in record.planted("named_faults", keep):
        later = _LATER * (fault.copy in _NEW_COPIES)
        table = dataclasses.replace(tables[-1], times=tables[-1].times + later)
        label = " ".join(
            f"{name[-40:]}{'+' if size > 0 else '-'}" for name, size in sorted(fault.sizes.items())
        )
        case = Case(label[-100:], fault.start + later, fault.end + later, set(fault.sizes))
        streams.setdefault(fault.copy, Stream(table, [])).cases.append(case)
    detector = options.engine(model, record.training, task="detect", condition=record.conditions)
    return _answers(
        options, detector, *([streams[copy] for copy in own] for own in (_PAST_COPIES, _NEW_COPIES))
    )


def _answers(
    options: Options, detector: Engine, past: Sequence[Stream], new: Sequence[Stream]
) -> list[tuple[str | None, ...]]:
    """For each new fault that has an alarm."""
    monitor, log = edgets.Monitor(detector), ["start,end,stream,label"]
    for number, stream in enumerate(past):
        for case, alarm in list(_alarms(monitor, f"past-{number}", stream)):
            monitor.label(alarm.id, case.label)
    known = {each.label for each in monitor.labels()}
    log += [f"{each.start},{each.end or ''},{each.stream},{each.label}" for each in monitor.labels()]

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "log.csv").write_text("\n".join(log))
        table = dataclasses.replace(
            past[0].table,
            values=np.concatenate([each.table.values for each in past]),
            times=np.concatenate([each.table.times for each in past]),
            streams=np.array([f"past-{n}" for n, each in enumerate(past) for _ in each.table.times], object),
        )
        labels = Path(folder, "log.csv")
        run = edgets.train("proto", table, labels=labels, out=folder, seed=options.seed, progress=False)
        both = edgets.Monitor([detector, edgets.export(run=run, out=run / "proto.onnx")])

    answers = []
    for number, stream in enumerate(new):
        pairs = zip(*(_alarms(each, f"new-{number}", stream) for each in (monitor, both)), strict=True)
        for (case, alarm), (_, named) in pairs:
            alike = next((each.label for each in monitor.similar(alarm.id) if each.label), None)
            guess = None if named.label == "unknown" else named.label
            answers.append((case.label if case.label in known else None, alike, guess))
    return answers


def _alarms(monitor: edgets.Monitor, name: str, stream: Stream) -> Iterator[tuple[Case, Event]]:
    """Push the rows up to each case, and yield the highest alarm that began in it. Then push the rest."""
    table, done = dataclasses.replace(stream.table, streams=None), 0
    for case in (*sorted(stream.cases, key=lambda each: each.asked), None):
        end = int(table.times.searchsorted(case.asked, "right")) if case else len(table)
        for batch in Feeder(name, None).batch(rows(table, slice(done, end))).parts() if end > done else ():
            monitor.score(batch.alone())
        done = max(done, end)
        own = [
            each
            for each in (monitor.events()[0] if case else ())
            if (each.kind, each.stream) == ("anomaly", name)
            and np.datetime64(each.start.replace(tzinfo=None)) >= case.start
            and (case.channels is None or each.channels[0] in case.channels)
        ]
        if case and own:
            yield case, max(own, key=lambda each: each.peak or 0)
