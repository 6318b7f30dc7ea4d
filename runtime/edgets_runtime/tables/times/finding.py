"""Find the columns that give the time, and their format, by trying them on the first rows."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.errors import DataError
from edgets_runtime.core.roles import Layout, Roles
from edgets_runtime.tables import names
from edgets_runtime.tables.blocks import TIME
from edgets_runtime.tables.formats.cells import Body
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.numbers import is_number
from edgets_runtime.tables.step import DAY
from edgets_runtime.tables.times.fit import Fit, measure
from edgets_runtime.tables.times.reading import (
    AUTO,
    CLOCK,
    COUNTS,
    DOUBTFUL,
    ELAPSED,
    NO_TIME,
    PARTS,
    PERIOD,
    PERIOD_END,
    TimeReader,
    as_numbers,
    sample_of,
)
from edgets_runtime.tables.times.stamps import parse_stamp, read_date

_UNITS = {"s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "hr": "hours", "d": "days"}
_UNITS |= {name: name for name in ELAPSED}
# The names of the columns of a calendar, as a `stem`. The second "mm" of a header is the minute.
_CALENDAR = {
    "%Y": re.compile(r"year|yr|y{2,4}"),
    "%m": re.compile(r"month|mon?|mm"),
    "%d": re.compile(r"day|dy|dd"),
    "%j": re.compile(r"doy|dayofyear|[jy]day|julian(day)?"),
    "%H": re.compile(r"hours?|hr|hh"),
    "%M": re.compile(r"minutes?|min|mn|mm"),
    "%S": re.compile(r"seconds?|sec|ss"),
    "ms": re.compile(r"ms|msec|milli\w*"),
}
_CLOCKS = [
    *(["%H"], ["%H%M"], ["%H%M%S"], ["days"], [CLOCK], ["%M"], ["%S"], ["ms"], ["us"]),
    *(["%H", "%M"], ["%H%M", "%S"], ["%M", "%S"], ["%H", "%M", "%S"]),
]
_DIGIT_DATES = ("%y%m%d", "%m%d%y", "%d%m%y", "%m%d%Y", "%d%m%Y", "%Y%j")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?")
_THIS_AGE = (30 * 365 * DAY, 80 * 365 * DAY)  # 2000 to 2050, in which no two ways to count overlap
_SEARCHED = 30  # leading columns, in which a time is sought whatever they are called
_DATE, _STAMP, _NUMBER, _TEXT = "date", "date and clock", "number", "text"


class Form(NamedTuple):
    """Columns, and the format in which they are read."""

    columns: tuple[int, ...]
    text: str


def find_times(
    body: Body, roles: Roles, remembered: Roles, taken: Collection[str], notes: Notes
) -> TimeReader | None:
    """`taken` are the keys of the columns that have another role."""
    search = _Search(body, taken, roles.date_order, bool(roles.timezone or remembered.timezone))
    form = search.given(roles) or search.recalled(remembered) or search.found(remembered.time_columns)
    if form is None:
        return None
    reader, name = search.reader(form), body.columns[form.columns[0]]
    notes.used("time_format")
    notes.used("date_order", search.used_date_order)
    if reader.heading_zone:
        notes.add(f"Times are in {reader.heading_zone}, as their heading says.")
    if form.text == CLOCK:
        notes.add(f"{name!r} has times of day but no dates. The first day is taken as 1970-01-01.")
    elif form.text == PERIOD:
        notes.add("Each row is a period, such as 06:00-06:30, and has the time of its start.")
    elif roles.time_format is None and form.text in COUNTS:
        mend = " If that is wrong, use --time-format." if form.text == "seconds" else ""
        notes.add(f"{name!r} is read as {COUNTS[form.text].meaning}.{mend}")
    return reader


class _Search:
    def __init__(self, body: Body, taken: Collection[str], date_order: str | None, zone_given: bool) -> None:
        self._body, self._cells, self._names = body, body.first, body.columns
        self._date_order, self._zone_given, self.used_date_order = date_order, zone_given, False
        self._free = [index for index, name in enumerate(body.columns) if names.key(name) not in taken]
        self._kinds = [_kind(column) for column in body.first]

    def reader(self, form: Form) -> TimeReader:
        headings = " ".join(f"{self._names[index]} {self._body.units[index]}" for index in form.columns)
        return TimeReader(form.columns, form.text, headings, self._zone_given)

    def given(self, roles: Roles) -> Form | None:
        columns = self._positions(roles.time_columns)
        if not roles.time_format:
            return self._as_given(columns) if columns else None
        # The format may run over the next columns, as a date and a clock do.
        starts = columns[:1] or [i for i in self._free if i < _SEARCHED or self._about_time(i)]
        spans = [(*range(i, i + n),) for i in starts for n in range(1, len(roles.time_format.split()) + 1)]
        spans = [columns] if len(columns) > 1 else [span for span in spans if span[-1] < len(self._names)]
        fits = {f: fit for span in spans if (fit := self._fit(f := Form(span, roles.time_format), 0.5))}
        if not fits:
            index = next((i for i in starts if self._about_time(i) or self._kinds[i] != _NUMBER), starts[0])
            example = " ".join(self._cells[i][0] for i in columns or [index])
            raise DataError(
                f"--time-format {roles.time_format!r} does not fit the times, such as {example!r}. Check it, "
                "and name their columns with --time-column."
            )
        return max(fits, key=lambda f: (fits[f].forward > 0.9, self._about_time(f.columns[0]), fits[f].even))

    def recalled(self, remembered: Roles) -> Form | None:
        """An engine's format applies if it fits, unless the file shows its own."""
        layout = remembered.layout or Layout()
        columns = self._positions(layout.time_columns)
        if not columns or not layout.time_format or not set(columns) <= set(self._free):
            return None
        if len(columns) == 1 and self._kinds[columns[0]] == _NUMBER:
            guessed = not remembered.time_format and layout.time_format in (*ELAPSED, "excel")
            if guessed or (layout.time_format in COUNTS and self._count(columns[0]).startswith("unix")):
                return None
        form = Form(columns, layout.time_format)
        return form if self._fit(form, 0.5) else None

    def found(self, usual: Sequence[str]) -> Form | None:
        """Names give the order in which columns are tried. One that stands still yields to one that runs."""
        if (columns := self._positions(usual)) and set(columns) <= set(self._free):
            return self._from(columns[0])
        named = [i for i in self._free if names.says(self._names[i], names.TIME) and self._kinds[i]]
        dated = [i for i in self._free if self._kinds[i] in (_DATE, _STAMP)]
        if not dated and (calendar := self._calendar()) and set(named) <= set(calendar.columns):
            return calendar

        def rank(index: int) -> tuple[int, bool]:
            if index in dated:  # dates beat numbers, unless their column has a name such as "Installed"
                return (0 if index in named else 1 if self._about_time(index) else 3), False
            whole_date = "date" in names.key(self._names[index])
            return (2 if self._kinds[index] == _NUMBER else 4), not whole_date

        if not (candidates := sorted({*named, *dated}, key=lambda index: (rank(index), index))):
            return self._unnamed()
        first = self._from(candidates[0])
        distinct = (self._fit(first) or _NO_FIT).distinct
        for index in candidates[1:4]:
            few = distinct <= 2 and (first.columns[0] not in named or self._about_time(index))
            coarser = first.columns[0] not in named and self._kinds[index] == _NUMBER
            # No stopwatch starts at a year, so such numbers count from a day that is not known.
            unknown = index in dated and first.text in ELAPSED and (self._times(first) > 365 * DAY).all()
            if index not in first.columns and self._kinds[index] != _TEXT and (few or coarser or unknown):
                fit = self._fit(other := self._from(index)) or _NO_FIT
                if fit.forward > 0.9 and (unknown or fit.distinct > 2 * distinct + 2):
                    return other
        return first

    def _as_given(self, columns: tuple[int, ...]) -> Form:
        if len(columns) == 1:
            return self._from(columns[0])
        self._free = list(columns)
        if set((form := self._calendar(columns[0], given=True) or self._from(columns[0])).columns) == set(
            columns
        ):
            return form
        lead = form.text.split(" ")[0]
        options = [
            Form(columns, " ".join([lead, *parts])) for parts in _CLOCKS if len(parts) == len(columns) - 1
        ]
        if lead not in ELAPSED and (fits := {form: fit for form in options if (fit := self._fit(form))}):
            return max(fits, key=lambda option: fits[option].even)
        raise self._unreadable(columns)

    def _from(self, index: int) -> Form:
        """The time that a column gives, with the columns that complete it."""
        kind = self._kinds[index]
        nearest = sorted((i for i in self._free if i != index), key=lambda other: abs(other - index - 0.1))
        clock = next((i for i in nearest if self._kinds[i] == CLOCK), None)
        if kind == CLOCK:
            days = [i for i in nearest if self._kinds[i] == _DATE or self._is_digit_date(i)]
            return self._from_date(days[0], index) if days else Form((index,), CLOCK)
        if kind == _DATE or self._is_digit_date(index):
            return self._from_date(index, clock)
        if kind == _STAMP:
            return self._with_clock(Form((index,), self._auto(index)))
        if kind == _NUMBER:
            return self._calendar(index) or Form((index,), self._count(index))
        raise self._unreadable((index,))

    def _from_date(self, day: int, clock: int | None) -> Form:
        if clock is not None and (self._kinds[day] == _DATE or self._count(day) == _COMPACT[8]):
            halves = [i for i in self._free if {*map(str.upper, sample_of(self._cells[i]))} in _HALVES]
            return self._with_clock(Form((day, clock, *halves[:1]), self._auto(clock)))
        if self._kinds[day] == _DATE:
            form = self._with_clock(Form((day,), AUTO))
            unread = [
                i for i in self._free if self._kinds[i] == _TEXT and self._looks_like_times(i, r"\d\D*\d")
            ]
            if unread and (self._fit(form) or _NO_FIT).repeats > 0.5:
                raise self._unreadable((day, unread[0]))
            return form
        forms = [
            Form((day, clock), f"{text} {CLOCK}")
            if clock is not None
            else self._with_clock(Form((day,), text))
            for text in self._digit_formats(day)
        ]
        fits = {form: fit for form in forms if (fit := self._fit(form, 0.98))}
        if not fits:
            return Form((day,), self._count(day))
        scores = {form: fit.forward * (1 + fit.covered) for form, fit in fits.items()}
        best = [form for form, score in scores.items() if score >= 0.95 * max(scores.values())]
        if len({self._times(form).tobytes() for form in best}) > 1 and best[0].text != "excel":
            choices = " or ".join(f"--time-format {form.text!r}" for form in best)
            raise DataError(
                f"The date {self._cells[day][0]} can be read in more than one way. Use {choices}."
            )
        return best[0]

    def _digit_formats(self, day: int) -> list[str]:
        stated = self._body.units[day].lower().replace("yyyy", "%Y")
        stated = stated.replace("yy", "%y").replace("mm", "%m").replace("dd", "%d")
        if stated in _DIGIT_DATES:  # by a units row that says MMDDYY
            return [stated]
        if (count := self._count(day)) not in (*ELAPSED, "excel"):
            return [count]
        if self._date_order and count != "excel":
            self.used_date_order = True
            return [text for text in _DIGIT_DATES if text.replace("%", "").lower() == self._date_order]
        return ["excel"] * (count == "excel") + list(_DIGIT_DATES)

    def _is_digit_date(self, index: int) -> bool:
        if self._kinds[index] != _NUMBER or not all(map(str.isdigit, sample_of(self._cells[index]))):
            return False
        dated = "dat" in names.stem(self._names[index]) and self._about_time(index)
        return self._count(index) == _COMPACT[8] or (
            dated and len(sample_of(self._cells[index])[0]) in range(5, 9)
        )

    def _auto(self, index: int) -> str:
        """06:00-06:30 is a period if its end moves, and else a time with an offset from UTC."""
        ends = {found[1] for cell in self._cells[index] if (found := PERIOD_END.search(cell.strip()))}
        return PERIOD if len(ends) > 2 or any(end[3:5] not in ("00", "30", "45") for end in ends) else AUTO

    def _calendar(self, year: int | None = None, given: bool = False) -> Form | None:
        """A year, then a month and a day or a day of the year, then a clock."""
        numeric = [index for index in self._free if self._kinds[index] == _NUMBER]
        named = {part: self._called(part) for part in ("%Y", "%m", "%d")}
        years = named["%Y"] or [
            i for i in numeric[:5] if not self._body.layout.header_row and self._is_year(i)
        ]
        if not (years if year is None else year in years or self._is_year(year)):
            return None
        year = years[0] if year is None else year
        lead = "%y" if len(self._cells[year][0].strip()) <= 2 else "%Y"
        if named["%m"] and named["%d"]:
            return self._with_clock(Form((year, named["%m"][0], named["%d"][0]), f"{lead} %m %d"), sure=True)
        if days := self._called("%j"):
            return self._with_clock(Form((year, days[0]), f"{lead} %j"), sure=True)
        following = numeric[numeric.index(year) + 1 :] if year in numeric else []
        options = [Form((year, *following[:2]), f"{lead} %m %d")] * (len(following) > 1)
        options += [Form((year, *following[:1]), f"{lead} {'%m' if named['%m'] else '%j'}")] * bool(following)
        # The month and the day may follow a day of the year.
        options += [Form((year, *following[1:3]), f"{lead} %m %d")] * (len(following) > 2)
        fits = {form: self._fit(form) for form in map(self._with_clock, filter(self._fit, options))}
        running = {
            form: fit
            for form, fit in fits.items()
            if fit and (given or (fit.forward > 0.8 and fit.even > 0.5))
        }
        return max(running, key=lambda form: (running[form].distinct, running[form].even), default=None)

    def _is_year(self, index: int) -> bool:
        return all(re.fullmatch(r"(19[5-9]|20\d)\d", cell) for cell in sample_of(self._cells[index]))

    def _called(self, part: str) -> list[int]:
        return [
            i for i in self._free if self._kinds[i] == _NUMBER and names.says(self._names[i], _CALENDAR[part])
        ]

    def _with_clock(self, form: Form, sure: bool = False) -> Form:
        """Add the columns that tell apart rows with the same time, such as an hour or milliseconds."""
        if (before := self._fit(form)) is None:
            return form
        if before.repeats < 0.3 and not sure:
            return self._with_steady_clock(form)
        unused = [i for i in self._free if i not in form.columns and self._kinds[i] in (_NUMBER, CLOCK)]
        called: dict[str, int] = {}
        for part in "%H", "%M", "%S", "ms":
            if columns := [index for index in self._called(part) if index in unused]:
                called[part] = columns[0]
        times = self._times(form)

        def extended(columns: Sequence[int], parts: Sequence[str]) -> Iterator[tuple[Form, Fit]]:
            if not parts or len(columns) != len(parts) or (times % PARTS[parts[0]][1]).any():
                return
            padded = max(
                (len(cell) for cell in sample_of(self._cells[columns[0]]) if cell.isdigit()), default=0
            )
            if padded <= len(parts[0]) or "%" not in parts[0]:  # 0005 is no hour
                longer = Form((*form.columns, *columns), " ".join([form.text, *parts]))
                if fit := self._fit(longer):
                    yield longer, fit

        by_name = [*extended([*called.values()], [*called])]
        if by_name and sure:
            return by_name[0][0]
        options = [(longer, fit) for longer, fit in by_name if fit.even >= 0.5]
        hinted = [index for index in unused if self._about_time(index) or index == called.get("%H")]
        for index, parts in product([*hinted[:3], max(form.columns) + 1], _CLOCKS):
            columns = [i for i in range(index, index + len(parts)) if i in unused]
            for longer, fit in extended(columns, parts):
                # Under another name, 1, 2, 3 may as well number the assets.
                nameless = not self._body.layout.header_row or self._names[index] in self._body.nameless
                plain = index in hinted or nameless or fit.covered > 0.95
                if plain and fit.forward > 0.8 and fit.even >= (0.5 if index in hinted else 0.8):
                    options.append((longer, fit))
        options = [(longer, fit) for longer, fit in options if fit.distinct > 1.4 * before.distinct]
        if not options:
            return self._with_steady_clock(form)
        return max(options, key=lambda each: (each[1].distinct, each[1].even))[0]

    def _with_steady_clock(self, form: Form) -> Form:
        """A daily reading may have a clock too. It tells no rows apart, so its name must say what it is."""
        index = max(form.columns) + 1
        if index not in self._free or self._kinds[index] != _NUMBER:
            return form
        digits = max(map(len, sample_of(self._cells[index])))
        if index in self._called("ms") and not as_numbers(self._cells[index]).any():
            part = "ms"
        elif re.fullmatch("time|hhmm(ss)?", names.stem(self._names[index])) and digits in range(3, 7):
            part = "%H%M" if digits < 5 else "%H%M%S"
        else:
            return form
        longer = Form((*form.columns, index), f"{form.text} {part}")
        return longer if self._fit(longer, 1) and not (self._times(form) % PARTS[part][1]).any() else form

    def _count(self, index: int) -> str:
        """The format of a column of numbers. The ways to count a date of our age differ in size."""
        cells, name = sample_of(self._cells[index]), self._names[index]
        cells = list(filter(is_number, cells))
        if cells and all(map(_COMPACT_DATE.fullmatch, cells)):
            return _COMPACT[len(cells[0])]
        numbers = as_numbers(self._cells[index])
        numbers = numbers[~np.isnan(numbers)]
        early = float(np.quantile(numbers, 0.1, method="higher")) if len(numbers) else 0.0
        unit = _UNITS.get(self._body.units[index].lower() or re.split(r"[_ ]", name.lower())[-1])
        named = ["matlab"] if re.search("datenum|matlab", name.lower()) else []
        for text in (*named, "dotnet-ticks", "filetime", "labview") if not unit else ():
            if _THIS_AGE[0] < (early - COUNTS[text].at_1970) * COUNTS[text].unit < _THIS_AGE[1]:
                return text
        for text in "unix-s", "unix-ms", "unix-us", "unix-ns":
            if 2e14 < early * COUNTS[text].unit < 5e15 and (not unit or ELAPSED[unit] == COUNTS[text].unit):
                return text
        if 25_569 < early < 73_000 and ("mjd" in name.lower() or not unit):
            return "mjd" if "mjd" in name.lower() else "excel"
        if 2.43e6 < early < 2.49e6 and unit in (None, "days") and re.search("jd|julian", name.lower()):
            return "jd"
        if not unit and early > 1900 and numbers.max() < 2100 and (numbers % 1).any():
            return "decimal-year"
        return unit or "seconds"

    def _unnamed(self) -> Form | None:
        """Numbers under a name that is not plainly that of a time must run like one."""
        for index in self._free:
            hinted = self._about_time(index)
            if self._kinds[index] == _TEXT and self._looks_like_times(index):
                raise self._unreadable((index,))
            if self._kinds[index] == CLOCK and index == self._free[0]:
                fit = self._fit(form := Form((index,), CLOCK)) or _NO_FIT
                if fit.forward > 0.99 and fit.even > 0.5:
                    return form
            if self._kinds[index] != _NUMBER or not (hinted or index in self._free[:3]):
                continue
            text = self._count(index)
            form = self._from(index) if self._is_digit_date(index) else Form((index,), text)
            fit = self._fit(form) or _NO_FIT
            steady = fit.forward > 0.99 and fit.even > 0.9 and fit.distinct >= 10
            if text in ELAPSED:
                numbers, unit = as_numbers(self._cells[index]), self._body.units[index]
                ramp = (numbers % 1).any() and (hinted or (numbers[0] == 0 and not unit))
                named = unit.lower() in _UNITS or names.stem(self._names[index]) in ELAPSED
                if index == self._free[0] and len(self._free) > 1 and steady and (ramp or named):
                    return form
            elif (hinted and fit.forward > 0.9) or (steady and text != "excel"):
                return form
        return None

    def _looks_like_times(self, index: int, if_so_named: str = r"\d\D+\d+\D+\d") -> bool:
        pattern = if_so_named if self._about_time(index) else r"(19|20)\d\d\D.*\d:\d\d"
        cells = sample_of(self._cells[index])
        return (
            sum(bool(re.search(pattern, cell)) for cell in cells) > 0.8 * len(cells) and len(set(cells)) > 1
        )

    def _about_time(self, index: int) -> bool:
        return names.mentions(self._names[index], names.ABOUT_TIME)

    def _positions(self, columns: Sequence[str]) -> tuple[int, ...]:
        """Empty unless the file has them all."""
        found = tuple(index for index in map(self._body.position, columns) if index is not None)
        return found if len(found) == len(columns) else ()

    def _times(self, form: Form) -> NDArray[np.int64]:
        """Those of the first rows that can be read. 01/02/2024 gets the order that fits most dates."""
        block = TimeReader(form.columns, form.text, zone_given=True).read(self._cells)
        times, dates = block[TIME], block.get(DOUBTFUL, np.array([""]))
        if distinct := set(dates.tolist()) - {""}:
            orders = [{date: read_date(date, order) for date in distinct} for order in ("dmy", "mdy", "ymd")]
            midnights = min(orders, key=lambda found: list(found.values()).count(None))
            times = np.where(times == NO_TIME, NO_TIME, times + [midnights.get(date) or 0 for date in dates])
        return np.asarray(times[times != NO_TIME])

    def _fit(self, form: Form, readable: float = 0.9) -> Fit | None:
        times = self._times(form)
        return measure(times) if len(times) >= max(readable * len(self._cells[0]), 1) else None

    def _unreadable(self, columns: Sequence[int]) -> DataError:
        texts = (" ".join(row) for row in zip(*(self._cells[index] for index in columns), strict=True))
        example = next((text for text in texts if text.strip() and not parse_stamp(text)), "")
        return DataError(
            f"Column {self._names[columns[0]]!r} holds {example[:60]!r}, which is not a time that edgets can "
            "read. Give its form with --time-format, as in '%d.%m.%Y %H:%M'. Or name another column with "
            "--time-column, or leave this one out with --ignore."
        )


_NO_FIT = measure(np.zeros(0, np.int64))
_HALVES = ({"AM"}, {"PM"}, {"AM", "PM"})


def _kind(column: NDArray[np.object_]) -> str:
    cells = sample_of(column)
    if sum(map(is_number, cells)) > len(cells) / 2:
        return _NUMBER
    stamps = [stamp for stamp in map(parse_stamp, cells) if stamp]
    if len(stamps) < len(cells) and all(
        re.fullmatch(r"[012]?\d([.-])[0-5]\d\1[0-5]\d", cell) for cell in cells
    ):
        return CLOCK  # 14.30.00
    if len(stamps) <= len(cells) / 2:
        return _TEXT if cells else ""
    if not any(stamp.has_date for stamp in stamps):
        return CLOCK
    return _STAMP if any(stamp.microseconds % DAY for stamp in stamps) else _DATE
