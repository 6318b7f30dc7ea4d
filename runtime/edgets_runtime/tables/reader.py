"""Read the files that engineers have.

    files -> cells -> times and numbers -> roles -> UTC -> time order -> a column a tag -> tables

Each file is parsed once, into a spool that spills to disk. So every choice rests on all of the data, and
every refusal comes before the first row, whether the data is read whole or in chunks.
"""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import tzinfo

import msgspec
import numpy as np

from edgets_runtime.core.channels import matching
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.progress import Progress
from edgets_runtime.core.roles import Roles, missing_numbers, parse_range
from edgets_runtime.core.signals import Sensor, in_other_unit
from edgets_runtime.core.units import split_name
from edgets_runtime.core.words import is_state
from edgets_runtime.core.zones import find_zone
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import (
    FILE,
    LABEL,
    NUMBER,
    STREAM,
    TEXT,
    TIME,
    VALUES,
    Block,
    Spool,
    length,
    resized,
)
from edgets_runtime.tables.conform import conform, in_utc, retimed, text_of, with_dates
from edgets_runtime.tables.junk import Filter, Spread
from edgets_runtime.tables.lab import Lab
from edgets_runtime.tables.layout.columns import Planner
from edgets_runtime.tables.layout.long_format import Tags
from edgets_runtime.tables.layout.quality import good_qualities, named_qualities
from edgets_runtime.tables.layout.scan import Scan
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.sources import Input, bare_name, list_inputs
from edgets_runtime.tables.table import Data, Table
from edgets_runtime.tables.times.clocks import mend_clocks
from edgets_runtime.tables.times.fit import HEAVILY_SHUFFLED, measure
from edgets_runtime.tables.times.ordering import Steps, in_time_order, refuse_mixed_streams, side_by_side

# Why an option changes nothing, if the reading never found a use for it.
_IDLE_OPTIONS = {
    "separator": "the data is split in that way anyway, or is not delimited text",
    "header_row": "that header is found anyway, or the format names its own columns",
    "skip_rows": "those rows are empty",
    "comment": "no line starts with it, or such lines are skipped anyway",
    "columns": "the columns have those names already",
    "time_format": "the data has no times",
    "timezone": "the data has no times without a zone",
    "date_order": "no date can be read in more than one way",
    "decimal": "no number can be read in more than one way",
    "encoding": "the data is plain ASCII, marks its own encoding, or is not text",
    "sheet": "the data is not a workbook with several sheets",
    "missing": "no cell holds it",
    "valid_range": "every reading is within it",
    "good_quality": "the data has no column of quality. Name one with --quality-column",
}


def read_table(
    data: Data,
    roles: Roles | None = None,
    *,
    remembered: Roles | None = None,
    channels: Sequence[str] = (),
    sensors: Sequence[Sensor] | None = None,
) -> Table:
    """Read a file, a folder, a pandas DataFrame, or several of them into one table.

    Args:
        data: CSV and other delimited text, JSON Lines, xlsx or Parquet. A file with a row for each
            batch is joined to the others by the stream column. A DataFrame may have its times in the index.
        roles: What the user says about the data. A column that is named must be there.
        remembered: An engine's roles. Each applies where `roles` has none and the data allows.
        channels: Columns that are channels whatever they look like. They get the spelling given here.
        sensors: The inputs of the engines that the data is for, which are channels too. The reader then
            leaves codes, ranges and units to those engines, and never searches the rows for them.

    Raises:
        DataError: The data cannot be read, or can be read in more than one way.
    """
    with ExitStack() as stack:
        reading = _Reading(data, roles or Roles(), remembered or Roles(), channels, sensors, stack)
        return reading.table(reading.read().whole())


def iter_table(
    data: Data,
    roles: Roles | None = None,
    *,
    remembered: Roles | None = None,
    channels: Sequence[str] = (),
    sensors: Sequence[Sensor] | None = None,
    chunk_rows: int = 20_000,
) -> Iterator[Table]:
    """Yield the rows of `read_table` in chunks, in bounded memory. The first chunk has all the notes."""
    if chunk_rows < 1:
        raise ValueError("chunk_rows must be at least 1")
    with ExitStack() as stack:
        reading = _Reading(data, roles or Roles(), remembered or Roles(), channels, sensors, stack)
        yield from map(reading.table, resized(reading.read(), chunk_rows))


class _Reading:
    """One call of the reader, with what it has found out so far."""

    def __init__(
        self,
        data: Data,
        roles: Roles,
        remembered: Roles,
        channels: Sequence[str],
        sensors: Sequence[Sensor] | None,
        stack: ExitStack,
    ) -> None:
        if sensors is not None:
            channels = [*channels, *(sensor.name for sensor in sensors)]
            words = tuple(each for each in remembered.missing if not missing_numbers([each]))
            remembered = msgspec.structs.replace(remembered, missing=words, valid_range=())
        self._sensors = sensors
        self._states = {names.key(sensor.name): sensor.states for sensor in sensors or ()}
        self._filters: dict[str, Filter] = {}
        self._notes = Notes()
        self._lab = Lab(list_inputs(data, self._notes), roles, remembered, self._notes)
        self._asked, self._given, self._remembered, self._stack = roles, self._lab.roles, remembered, stack
        named = (roles.target, *(roles.static or remembered.static), *channels)
        self._expected = {names.key(name): name for name in named if name}
        self._categorical = {names.key(name): name for name in roles.categorical or remembered.categorical}
        self._scan = Scan(self._given, remembered, set(self._expected), self._states, self._notes)
        self._ranges = roles.valid_range or remembered.valid_range
        self._rows_left: Counter[str] = Counter()
        self._problems: list[str] = []

    def read(self) -> Spool:
        spool = self._parse()
        for block in spool.columns(STREAM, TIME if self._scan.time_columns else FILE):
            self._rows_left.update(_rows_by_stream(block))
        self._lab.check(self._rows_left)
        known = {*self._channels, ""}
        for channel, _, _ in map(parse_range, self._given.valid_range):
            if names.key(channel) not in known | set(map(names.key, self._lab.channels)):
                raise names.absent_column("--valid-range", channel, self._channels.values())
        self._name_channels()
        for option, reason in _IDLE_OPTIONS.items():
            if getattr(self._asked, option) not in (None, ()) and option not in self._notes.options_used:
                self._notes.add(f"--{option.replace('_', '-')} changes nothing: {reason}.")
        return spool

    def _parse(self) -> Spool:
        given, remembered, scan, notes = self._given, self._remembered, self._scan, self._notes
        zone_name = given.timezone or remembered.timezone
        zone = find_zone(zone_name) if zone_name else None
        files = _stream_names(self._lab.readings)
        parsed = self._spool(block for path, name in files.items() for block in scan.read(path, name))
        year_first = bool(remembered.layout and remembered.layout.year_before_month_name)
        for_names = "ymd" if year_first else "dmy" if remembered.time_column else None  # as in 21MAR10
        midnights = scan.dates.settle(given.date_order, remembered.date_order, notes, for_names)
        exchanged = [name for name, each in scan.half_converted.items() if each.is_exchanged(midnights)]

        def dated() -> Iterator[Block]:
            return with_dates(parsed, midnights, exchanged, Notes())

        plan = self._plan = Planner(scan, given, remembered, set(self._expected), dated, notes).plan()
        self._channels = {key: scan.tallies[key].name for key in plan.channels}
        self._units = {key: scan.tallies[key].unit for key in plan.channels}
        self._columns = {name: plan.descriptions[key] for key, name in scan.column_names.items()}
        self._good_qualities = self._find_good_qualities(parsed)
        self._note_unread()
        files_are_streams = len(files) > 1 and not scan.time_columns and not plan.stream
        if files_are_streams:
            notes.add("The files have no times, so each is a stream of its own.")
        self._worded = {key for key in plan.channels if scan.tallies[key].states}
        blocks = conform(
            with_dates(parsed, midnights, exchanged, notes),
            plan,
            filters=[]
            if plan.tag
            else [self._filter(key, scan.tallies[key].spread) for key in plan.channels],
            stateless=[key for key, states in self._states.items() if not states],
            good_qualities=self._good_qualities,
            files_are_streams=files_are_streams,
            notes=notes,
        )
        spool = self._spool(blocks, parsed)
        if not scan.time_columns:
            return spool
        spool = self._check_clocks(spool, zone)
        return self._widen(spool) if plan.tag else self._order(spool)

    def _filter(self, key: str, spread: Spread) -> Filter:
        searched = spread if self._sensors is None else None
        self._filters[key] = Filter(self._channels[key], searched, self._ranges, self._notes)
        return self._filters[key]

    def _name_channels(self) -> None:
        """Give each channel the spelling that is expected of it, and the unit that `--unit` states."""
        absent = [each for each in self._sensors or () if names.key(each.name) not in self._channels]
        for key, name in self._channels.items():
            if key not in self._expected and (sensor := in_other_unit(name, absent)):
                absent.remove(sensor)
                self._units[key], name = split_name(name)[1], sensor.name
            self._channels[key] = self._expected.get(key, name)
        for pattern, _, unit in (each.rpartition("=") for each in self._asked.unit):
            meant = matching(pattern.strip(), list(self._channels.values()), "--unit")
            self._units |= {key: unit.strip() for key, name in self._channels.items() if name in meant}

    def _note_unread(self) -> None:
        for key, name in self._channels.items():
            if not all(key in columns for columns in self._scan.column_sets):
                self._notes.count("Channels that some of the files lack", 1, name)
            unread = self._scan.tallies[key].unread.most_common()
            unread = [(word, count) for word, count in unread if not (self._plan.tag and is_state(word))]
            examples = ", ".join(word for word, _ in unread[:4])
            self._notes.count(f"Cells of {name!r} read as missing", sum(n for _, n in unread), examples)

    def _find_good_qualities(self, parsed: Spool) -> set[str]:
        if not (keys := [key for key in (self._plan.quality, *self._plan.channel_qualities.values()) if key]):
            return set()
        cells: Counter[str] = Counter()
        for block in parsed.columns(FILE, *(kind + key for key in keys for kind in (NUMBER, TEXT))):
            for key in keys:
                cells.update(text_of(block, key).tolist())
        usual = self._remembered.layout.good_quality if self._remembered.layout else ()
        if self._remembered.good_quality and not self._given.good_quality:
            return named_qualities(cells, self._remembered.good_quality)
        return good_qualities(
            cells, self._scan.column_names[keys[0]], self._given.good_quality, usual, self._notes
        )

    def _check_clocks(self, spool: Spool, zone: tzinfo | None) -> Spool:
        """Mend what the order of the rows shows, put times in UTC, and judge what is left to sort."""
        clocks = (STREAM, f"{TEXT}{self._plan.tag}")
        if not (steps := Steps(spool, (FILE, *clocks))).one_way:
            times, groups = steps.load()
            if ((mended := mend_clocks(times, groups, self._notes)) != times).any():
                spool = self._spool(retimed(spool, mended), spool)
        if zone:
            spool = self._spool(in_utc(spool, clocks, zone, self._notes), spool)
        if not steps.one_way:
            times, groups = Steps(spool, (FILE, *clocks)).load()
            if (shuffled := measure(times, groups).shuffled) > HEAVILY_SHUFFLED and shuffled * len(
                times
            ) > 10:
                self._problems.append(
                    f"Sorting by time gave {shuffled:.0%} of the rows a new neighbour, so the times may be "
                    "misread, or several assets mixed. Check --date-order, --time-format and "
                    "--stream-column. If the rows were only saved in no order, sort the file."
                )
        return spool

    def _spool(self, blocks: Iterable[Block], source: Spool | None = None) -> Spool:
        """Keep blocks, and free the spool that they came from."""
        spool = self._stack.enter_context(closing(Spool()))
        progress = Progress("Reading")  # a pass over a spool tells its own
        for block in blocks:
            spool.append(block)
            if not source:
                progress.advance(length(block))
        if source:
            source.close()
        return spool

    def _order(self, spool: Spool) -> Spool:
        steps = Steps(spool)
        columns_differ = len(self._scan.column_sets) > 1
        if steps.back > steps.forward:
            self._notes.add("The rows run from newest to oldest, and were turned round.")
        else:
            self._notes.count(
                "Places where time runs backwards, mended by sorting", steps.back, steps.first_back
            )
        if steps.back or (columns_differ and steps.repeats):
            blocks = in_time_order(spool, newest_first=steps.back > steps.forward)
            spool = self._spool(map(side_by_side, blocks) if columns_differ else blocks, spool)
            steps = Steps(spool)
        if steps.repeats:
            refuse_mixed_streams(spool, self._text_columns())
            self._notes.add(
                f"Rows with the same time as the row before, all kept: {steps.repeats:,}. Several assets "
                "need --stream-column, several tags --tag-column, and clocks that "
                "go back in autumn need --timezone."
            )
        return spool

    def _widen(self, spool: Spool) -> Spool:
        steps = Steps(spool)
        spool = self._spool(in_time_order(spool, newest_first=steps.back > steps.forward), spool)
        refuse_mixed_streams(spool, self._text_columns(), self._plan.tag)
        tags = Tags(spool, self._plan, self._notes)
        for name in self._given.ignore:
            if names.key(name) not in tags.names | self._scan.column_names:
                raise names.absent_column("--ignore", name, [*self._columns, *tags.names.values()])
        ignored = set(map(names.key, self._given.ignore)) or set(
            map(names.key, self._remembered.ignore)
        ) - set(self._expected)
        self._channels, self._units, self._worded = {}, tags.units, tags.states
        for key, name in tags.names.items():
            if key in ignored:
                role = "ignored"
            elif key not in self._expected and names.says(key, names.LABEL):
                role = "ignored: a label"
            elif key not in self._expected and not (key and tags.readings[key]):
                role = "ignored: no readings" if key else "ignored: no tag name"
                self._notes.count("Tags left out for having no name or no readings", 1, name)
            else:
                role, self._channels[key] = "channel", name
            self._columns.setdefault(name, role)
        if not self._channels:
            raise DataError(f"No tag has readings to use. The tags are: {names.listed(tags.names.values())}.")
        filters = [self._filter(key, tags.spreads[key]) for key in self._channels]
        return self._spool(tags.widen(spool, list(self._channels), filters), spool)

    def _text_columns(self) -> dict[str, str]:
        return {key: self._categorical.get(key, self._scan.column_names[key]) for key in self._plan.text}

    def table(self, block: Block) -> Table:
        channels = self._channels
        for flag, name in (("--target", self._given.target), *(("--static", n) for n in self._given.static)):
            if name and names.key(name) not in channels:
                raise names.absent_column(flag, name, list(self._columns))
        counts = _rows_by_stream(block)
        self._rows_left.subtract(counts)
        table = Table(
            channels=tuple(channels.values()),
            values=np.ascontiguousarray(block[VALUES]),
            times=block[TIME].view("datetime64[us]") if TIME in block else None,
            streams=block.get(STREAM),
            labels=block.get(LABEL),
            text={
                name: block[TEXT + key] for key, name in self._text_columns().items() if TEXT + key in block
            },
            units={name: self._units[key] for key, name in channels.items() if self._units.get(key)},
            codes={name: codes for key, name in channels.items() if (codes := self._filters[key].codes)},
            states=frozenset(name for key, name in channels.items() if key in self._worded),
            roles=self._roles(),
            columns=self._columns,
            notes=self._notes.take(),
            problems=tuple(self._problems),
            continuing=frozenset(stream for stream in counts if self._rows_left[stream]),
        )
        return _with_named_roles(self._lab.join(table))

    def _roles(self) -> Roles:
        given, remembered = msgspec.structs.asdict(self._asked), msgspec.structs.asdict(self._remembered)
        scan, plan = self._scan, self._plan

        def name(key: str | None) -> str | None:
            return scan.column_names.get(key or "")

        layout = msgspec.structs.replace(
            scan.layout,
            year_before_month_name=scan.dates.year_before_month_name,
            tag_column=name(plan.tag),
            value_columns=tuple(scan.column_names[key] for key in plan.channels) if plan.tag else (),
            quality_column=name(plan.quality),
            channel_qualities=tuple(
                (scan.column_names[channel], scan.column_names[key])
                for channel, key in plan.channel_qualities.items()
            ),
            good_quality=tuple(sorted({*self._given.good_quality, *self._good_qualities} - {""})),
            stream_column=name(plan.stream),
        )
        return msgspec.structs.replace(
            Roles(**{field: given[field] or remembered[field] for field in given}),
            header_row=self._asked.header_row,
            time_column=next(iter(scan.time_columns.values()), None),
            stream_column=name(plan.stream),
            label_column=name(plan.label),
            date_order=self._given.date_order or scan.dates.order or self._remembered.date_order,
            layout=layout,
        )


def _rows_by_stream(block: Block) -> Counter[str]:
    return Counter(block[STREAM].tolist() if STREAM in block else {"": length(block)})


def _with_named_roles(table: Table) -> Table:
    """Show the target and the statics as such among the columns."""
    roles = {names.key(name): "static" for name in table.roles.static}
    if table.roles.target:
        roles[names.key(table.roles.target)] = "target"
    columns = {
        name: roles.get(names.key(name), role) if role.startswith("channel") else role
        for name, role in table.columns.items()
    }
    return dataclasses.replace(table, columns=columns)


def _stream_names(files: list[Input]) -> dict[Input, str]:
    """Call each file by its bare name, or by its path if two would be called the same."""
    short = {path: bare_name(path) for path in files}
    return (
        short
        if len(set(short.values())) == len(files)
        else {path: str(path).replace(os.sep, "/") for path in files}
    )
