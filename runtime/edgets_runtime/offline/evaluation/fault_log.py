"""Read a file of time ranges, as a maintenance log has them, with the table reader's own parts."""

import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edgets_runtime.core.errors import DataError
from edgets_runtime.core.roles import Layout, Roles
from edgets_runtime.offline.evaluation.machines import Machines
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import TIME
from edgets_runtime.tables.formats.cells import Body, is_datum
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.sources import list_files, open_source
from edgets_runtime.tables.step import DAY
from edgets_runtime.tables.table import Table
from edgets_runtime.tables.times.dates import DoubtfulDates
from edgets_runtime.tables.times.finding import find_times
from edgets_runtime.tables.times.reading import DOUBTFUL, NO_TIME, ZONED
from edgets_runtime.tables.times.stamps import parse_stamp
from edgets_runtime.tables.writer import safe_cell
from edgets_runtime.tables.zones import find_zone, to_utc

_WHAT = r"(actual|fault|failure|event|outage|downtime|alarm)?(date)?(time)?"
_WHEN = r"(at|on)?(date)?(time)?(stamp)?"
_START = re.compile(rf"{_WHAT}(start(ed)?|begin|began|from|since|onset|von|beginn|début|inicio|desde){_WHEN}")
_END = re.compile(rf"{_WHAT}(end(ed)?|stop(ped)?|to|until|finish(ed)?|cleared|bis|ende|fin|hasta){_WHEN}")
_MOMENT = re.compile(rf"{names.TIME.pattern}|(failure|failed|event){_WHEN}|timeoffailure")
_LENGTH = re.compile(r"(duration|downtime|length|hours|minutes)(s|sec|min|h|hours|minutes)?")
_DESCRIPTION = re.compile(r"description|cause|reason|type|event|problem|comments?|notes?|remarks?")
_PART = re.compile(r"(failed|faulty)?(part|component|subsystem|assembly|sensor|channel)s?(name)?")
_TOTALS = re.compile(r"(grand|sub)?(totals?|sum|summe|gesamt|count|average|mean)\b.{0,40}", re.IGNORECASE)
_OPEN = ("", "-", "open", "ongoing")
_MIDNIGHT = "00:00:00"
_EXAMPLE = "Give it a header such as `start,end,label`, and times like 2024-01-31 14:30."


class Entry(NamedTuple):
    """One fault of a log. Times are seconds since 1970.

    Attributes:
        stream: None for an entry that holds for all of the data's streams.
        part: What failed, if the log has a column for that.
    """

    stream: str | None
    start: float
    end: float
    label: str
    part: str | None = None


def read_beside_log(read: Callable[[Roles], Table], roles: Roles) -> Table:
    """Read the data that goes with a log. `--stream-column` may name a column that only the log has."""
    try:
        return read(roles)
    except DataError as error:
        if f"no column {roles.stream_column!r} for --stream-column" not in str(error):
            raise
    return read(replace(roles, stream_column=None))


def read_fault_log(
    path: Path, given: Roles, found: Roles, notes: Notes, machines: Machines | None = None
) -> list[Entry]:
    """Read a maintenance log's entries.

    `given` are the user's options, and `found` the roles with which the data was read.

    If the data is of one of the log's `machines`, only its entries are returned.
    """
    if list_files(path, notes) != [path]:
        raise DataError(f"--labels takes one file, and {path} is a folder.")
    header, numbers, cells = _read_cells(path, found, notes)
    if not len(cells):
        notes.add(f"{path.name} has no entries, so nothing is labelled as a fault.")
        return []
    starts, ends, used = _read_ranges(path, header, numbers, cells, given, found, notes)
    spare: dict[str, list[str]] = {}  # the columns that have no use yet
    for index in [index for index in range(len(header)) if index not in used and any(cells[:, index])]:
        name = header[index] if header[index] not in ("", *spare) else f"column {index + 1}"
        spare[name] = [names.stream_name(cell) for cell in cells[:, index]]

    def take(name: str | None) -> list[str]:
        return [""] * len(cells) if name is None else spare.pop(name)

    if given.stream_column and not (found.stream_column or _called(header, given.stream_column)):
        raise names.absent_column("--stream-column", given.stream_column, header, f"Like the data, {path}")
    column = _called(spare, given.stream_column) or _called(spare, found.stream_column)
    streams = take(column)
    labels = take(_called(spare, found.label_column, names.LABEL, _DESCRIPTION))
    labels = [each[1:] if safe_cell(each[1:]) == each else each for each in labels]  # as edgets exports them
    part, known = _called(spare, None, _PART), machines or Machines()
    if column is None:  # a file may be named after a part, but a stream is a machine
        column = known.find_column({key: own for key, own in spare.items() if known.streams or key != part})
        streams = take(column)
    parts = take(None if part == column else part)
    if spare:
        notes.add(f"Columns of {path.name} that are not used: {names.listed(spare, len(spare))}.")
    entries = [
        Entry(stream or None, start, end, label or "fault", part or None)
        for stream, start, end, label, part in zip(streams, starts, ends, labels, parts, strict=True)
    ]
    return _of_the_data(entries, path, column, machines, notes) if machines else entries


def _called(columns: Collection[str], name: str | None, *meanings: re.Pattern[str]) -> str | None:
    """The column of this name, or else the first whose name has one of these meanings."""
    found = [each for each in columns if name and names.key(each) == names.key(name)]
    found += [each for meaning in meanings for each in columns if names.says(each, meaning)]
    return found[0] if found else None


def _of_the_data(
    entries: list[Entry], path: Path, column: str | None, machines: Machines, notes: Notes
) -> list[Entry]:
    if column is None:
        if machines.named:
            raise DataError(f"No column of {path} has {machines.named!r}, which --labels-for names.")
        notes.add(
            f"No column of {path.name} names a machine, so each label is taken to hold for all the data."
        )
        return entries
    logged = list({names.key(each.stream): each.stream for each in entries if each.stream}.values())
    if (own := machines.choose(logged, f"{column!r} of {path.name}")) is None:
        notes.add(f"The column {column!r} of {path.name} says which stream each label is for.")
        return entries
    kept = [each._replace(stream=None) for each in entries if names.key(each.stream or own) == names.key(own)]
    notes.add(
        f"The data is taken to be of {own!r} in the column {column!r} of {path.name} (--labels-for), "
        f"which has {len(kept)} of its {len(entries)} labels."
    )
    return kept


def _read_ranges(
    path: Path,
    header: list[str],
    numbers: list[int],
    cells: NDArray[np.object_],
    given: Roles,
    found: Roles,
    notes: Notes,
) -> tuple[list[float], list[float], list[int]]:
    """The start and the end of each entry, and the columns that they came from."""

    def called(meaning: re.Pattern[str]) -> list[int]:
        return [index for index, name in enumerate(header) if names.says(name, meaning)]

    starts, ends = called(_START) or called(_MOMENT), called(_END)
    if not ends and called(_LENGTH):
        raise DataError(f"{path} gives the length of each fault. Add a column `end`, with the time.")
    others = (index for index in range(len(header)) if index not in starts)
    if not ends and (timed := [index for index in others if any(map(parse_stamp, cells[:, index]))]):
        raise DataError(
            f"{path}: {header[timed[0]]!r} holds times. Call it `end` if it is that, or delete it."
        )
    days = [index for index in called(_MOMENT) if index not in starts]
    start = _joined(path, header, cells, starts, None if not days else cells[:, days[0]])
    end = _joined(path, header, cells, ends, _dates_in(start)) if ends else start
    is_open = np.array([cell.casefold() in _OPEN for cell in end])

    columns = {header[starts[0]]: start, header[(ends or starts)[0]]: np.where(is_open, start, end)}
    first, last = _read_times(path, columns, numbers, given, found, notes)
    # A date with no time of day means all of that day. An end with no date may lie after midnight.
    whole_days = np.array([_is_date(cell) for cell in end])
    notes.count("Labels that end on a date with no time, and so take in that day", int(whole_days.sum()))
    last = last + whole_days * (DAY - 1)
    if ends:
        last += DAY * (
            (last < first) & np.array([_is_clock(cell) for cell in cells[:, ends[0]]]) & (len(ends) == 1)
        )
    if (backwards := np.flatnonzero(last < first)).size:
        row = backwards[0]
        raise DataError(
            f"{path}, row {numbers[row]}: the end {end[row]!r} is before the start {start[row]!r}."
        )
    notes.count("Labels with no end, taken to last until the end of the data", int(is_open.sum()))
    needs_day = all(any(map(_is_clock, cells[:, index])) for index in starts)
    used = starts + ends + days[:needs_day]
    return (first / 1e6).tolist(), np.where(is_open, np.inf, last / 1e6).tolist(), used


def _read_cells(path: Path, found: Roles, notes: Notes) -> tuple[list[str], list[int], NDArray[np.object_]]:
    """The header, and the number and the cells of each entry. A log is short, so none is skipped."""
    with open_source(path, Roles(), Roles(encoding=found.encoding), notes) as source:
        lines = [*([source.header] if source.header else []), *source.rows]
    rows = {number: [" ".join(cell.split()) for cell in line] for number, line in enumerate(lines, 1)}
    clocks = {cell.partition(" ")[2] for row in rows.values() for cell in row if parse_stamp(cell)}
    if source.typed and clocks == {_MIDNIGHT}:  # a workbook gives each plain date a midnight
        rows = {number: [cell.removesuffix(f" {_MIDNIGHT}") for cell in row] for number, row in rows.items()}
    top = next((number for number, row in rows.items() if _is_header(row)), None)
    if top is None:
        raise DataError(f"{path} has no column of start times. {_EXAMPLE}")
    header = rows[top]
    body = {
        number: row
        for number, row in rows.items()
        if number > top
        and any(row)
        and row != header
        and not (row[0].startswith("#") and not any(map(is_datum, row)))
    }
    for number in [number for number, row in body.items() if _is_totals(row)]:
        notes.count(
            "Rows of totals in the log, which were passed over", 1, next(filter(None, body.pop(number)))
        )
    if long := [number for number, row in body.items() if any(row[len(header) :])]:
        raise DataError(f"{path}, row {long[0]} has more cells than the header. Put quotes round its text.")
    cells = [(row + [""] * len(header))[: len(header)] for row in body.values()]
    return header, list(body), np.array(cells, dtype=object).reshape(-1, len(header))


def _is_totals(row: Sequence[str]) -> bool:
    """An entry such as "Total loss of oil" has a date, and a row of totals has none."""
    dated = any(stamp and (stamp.dated or stamp.doubtful) for stamp in map(parse_stamp, row))
    return (
        not dated
        and not any(re.fullmatch(r"\d{9,}", cell) for cell in row)
        and any(map(_TOTALS.fullmatch, row))
    )


def _is_header(row: Sequence[str]) -> bool:
    timed = any(names.says(cell, _START) or names.says(cell, _MOMENT) for cell in row)
    return timed and not any(map(is_datum, row))


def _joined(
    path: Path,
    header: list[str],
    cells: NDArray[np.object_],
    columns: list[int],
    days: NDArray[np.object_] | None,
) -> NDArray[np.object_]:
    """One text a row, from a column of times, a date and a clock, or a clock and `days`."""
    clocks = [index for index in columns if any(map(_is_clock, cells[:, index]))]
    others = [index for index in columns if index not in clocks]
    if len(clocks) > 1 or len(others) > 1:
        listed = names.listed(header[index] for index in columns)
        raise DataError(f"{path} has several columns that could be the same time: {listed}. {_EXAMPLE}")
    if not clocks:
        return cells[:, others[0]]
    days = cells[:, others[0]] if others else days
    if days is None:
        raise DataError(f"{path}: {header[clocks[0]]!r} has times of day, but no column has their dates.")
    pairs = zip(_dates_in(days), cells[:, clocks[0]], strict=True)
    return np.array(
        [f"{day} {clock}" if _is_clock(clock) else clock or (day if others else "") for day, clock in pairs],
        dtype=object,
    )


def _dates_in(texts: NDArray[np.object_]) -> NDArray[np.object_]:
    return np.array([re.sub(r"(?<![ T,])[ T,]+\d\d?:\d\d.*", "", text) for text in texts], dtype=object)


def _is_clock(cell: str) -> bool:
    stamp = parse_stamp(cell)
    return stamp is not None and not (stamp.dated or stamp.doubtful)


def _is_date(cell: str) -> bool:
    return parse_stamp(cell) is not None and not re.search(r":|\d[T_ -]\d{6}", cell)


def _read_times(
    path: Path,
    columns: dict[str, NDArray[np.object_]],
    numbers: list[int],
    given: Roles,
    found: Roles,
    notes: Notes,
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The first and the last of `columns`, in microseconds. All their dates settle the order together."""

    def check(name: str, unread: NDArray[np.bool_]) -> None:
        if unread.any():
            row = int(unread.argmax())
            raise DataError(
                f"{path}, row {numbers[row]}: {name} is {columns[name][row]!r:.60}, which is not a time. "
                "Write it like 2024-01-31 14:30, or delete the row."
            )

    dates, blocks = DoubtfulDates(), {}
    for name, texts in columns.items():
        check(name, np.array([not is_datum(text) for text in texts]))
        body = Body(
            [name], [names.unit_in(name)], set(), Layout(header_row=1), [texts], lambda wanted: iter(())
        )
        reader = find_times(body, Roles(time_column=name, timezone=found.timezone), Roles(), (), notes)
        assert reader is not None  # its column was named
        block = blocks[name] = reader.read([texts])
        check(name, block[TIME] == NO_TIME)
        # With no clocks, since a log's entries do not run on from day to day as readings do.
        dates.add(block.setdefault(DOUBTFUL, np.full(len(texts), "", object)), np.zeros(len(texts), np.int64))
    midnights = {"": 0} | dates.settle(given.date_order, found.date_order, notes)

    times = []
    for position, (name, block) in enumerate(blocks.items()):
        days = [midnights[date] for date in block[DOUBTFUL]]
        check(name, np.array([day is None for day in days]))
        time, local = block[TIME] + np.array(days), ~block[ZONED]
        if local.any():
            notes.add(
                f"Times in {path.name} that name no zone are read as {found.timezone or 'UTC'} (--timezone)."
            )
            # In the hour that repeats, a range takes in both passes.
            second_pass = np.full(local.sum(), position > 0)
            time[local] = to_utc(time[local], find_zone(found.timezone or "UTC"), second_pass, notes)
        times.append(time)
    return times[0], times[-1]
