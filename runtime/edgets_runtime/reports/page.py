"""A report as one HTML file. It has no script, so that it can be mailed, and opened anywhere."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, tzinfo
from html import escape
from pathlib import Path
from typing import TypeVar

from edgets_runtime.alarms.events import Event
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.pages.sentences import sentence_of
from edgets_runtime.reports.machines import Deed, Drift, Machine, Report
from edgets_runtime.reports.words import advice_of, duration_text, name_of, time_left, time_text

T = TypeVar("T")

_MOST_ROWS = 500  # of a table
_WELL_WATCHED = 0.9
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
# By heading, the class that gives a column its width. The others share what is left.
_WIDTHS = {
    **dict.fromkeys(("Started", "Ended", "When"), "time"),
    **dict.fromkeys(("Priority", "Times"), "short"),
    **dict.fromkeys(("Machine", "Who", "Where"), "name"),
}
_DONE = {
    "acknowledge": "Acknowledged",
    "accept": "Accepted as normal",
    "undo_accept": "Undid the acceptance",
    "shelve": "Shelved",
    "unshelve": "Ended the shelving",
    "label": "Labelled",
    "commission": "Started again",
    "deploy": "Deployed",
    "rollback": "Rolled back",
    "replace": "Replaced the file",
}


def headline(report: Report, zone: tzinfo) -> list[str]:
    """The report in a few sentences, for the top of its page and for a message."""
    waiting = sum(not each.acknowledged for each in report.open)
    lines = [
        f"From {time_text(report.start, zone)} to {time_text(report.end, zone)}.",
        f"Alarms: {len(report.open)} open ({waiting} not acknowledged), "
        f"{len(report.new)} new, {len(report.ended)} ended.",
    ]
    if shares := [each.watched for each in report.machines if each.watched is not None]:
        poor = sum(each < _WELL_WATCHED for each in shares)
        new = sum(each.commissioning > 0 for each in report.machines)
        lines.append(
            f"Machines: {len(report.machines)}, watched for {sum(shares) / len(shares):.0%} of the time."
            + f" Watched for under {_WELL_WATCHED:.0%}: {poor}." * bool(poor)
            + f" In commissioning, and so not watched for slow faults: {new}." * bool(new)
            + f" Drifting sensors: {len(report.drifts)}."
        )
    return [*filter(None, [_staleness(report, zone)]), *lines]


def report_page(report: Report, zone: tzinfo) -> bytes:
    title = escape(f"Machine report: {report.site}" if report.site else "Machine report")
    stale = _staleness(report, zone)
    lines = (f"<p{' class=warning' * (line == stale)}>{escape(line)}</p>" for line in headline(report, zone))
    body = "\n".join([*lines, *_sections(report, zone)])
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{Path(__file__).with_suffix(".css").read_text(encoding="utf-8")}</style>
<h1>{title}</h1>
{body}
<p class="note">Written at {time_text(report.written, zone)}.</p>
</html>
""".encode(errors="replace")


def _staleness(report: Report, zone: tzinfo) -> str | None:
    """A warning if the readings are old, so that the report cannot pass for today's."""
    if report.newest is None:
        return "No stream has sent a reading."
    if (age := report.written - report.newest) > report.end - report.start:
        when = time_text(report.newest, zone)
        return f"The newest reading is {duration_text(age.total_seconds())} old, from {when}."
    return None


def _sections(report: Report, zone: tzinfo) -> Iterator[str]:
    def at(time: datetime | None) -> str:
        return f"{time.astimezone(zone):%Y-%m-%d %H:%M}" if time else "open"

    def alarms(title: str, events: Sequence[Event]) -> str:
        return _table(
            title,
            events,
            ("Priority", "Machine", "Alarm", "Started", "Ended"),
            lambda each: (alarm_priority(each), each.stream, _finding(each), at(each.start), at(each.end)),
        )

    yield _table(
        "Open alarms",
        report.open,
        ("Priority", "Machine", "Alarm", "Started"),
        lambda each: (alarm_priority(each), each.stream, _standing(each), at(each.start)),
    )
    yield _table(
        "Open problems with the data or the box",
        report.troubles,
        ("Where", "Problem", "Started"),
        lambda each: (each.stream, _finding(each), at(each.start)),
    )
    yield _table(
        "Time watched",
        report.machines,
        ("Machine", "Watched", "Standing still", "New alarms", "New data problems"),
        lambda each: (each.stream, _watched(each), _share(each.stopped), each.alarms, each.troubles),
        "A machine is watched while it can raise an alarm, or is known to stand still.",
    )
    yield _table(
        "Drifting sensors",
        report.drifts,
        ("Machine", "Sensor", "Reading less expected"),
        lambda each: (each.stream, each.channel, _drift(each)),
        "These moved steadily away from their expected values, whether or not that raised an alarm.",
    )
    yield _table(
        "Most frequent alarms",
        report.recurrences,
        ("Machine", "Alarm", "Times", "In alarm for"),
        lambda each: (each.stream, each.name, each.count, duration_text(each.seconds)),
        "Those that started more than once.",
    )
    yield alarms("New alarms", report.new)
    yield alarms("Ended alarms", report.ended)
    yield _table(
        "Who did what",
        report.deeds,
        ("When", "Who", "Where", "What", "Comment"),
        lambda each: (at(each.time), each.by or "no name given", each.stream, _deed(each), each.comment),
    )


def _table(
    title: str,
    entries: Sequence[T],
    headings: Sequence[str],
    cells: Callable[[T], Sequence[object]],
    note: str = "",
) -> str:
    """One section. Every cell is escaped here."""
    parts = [f"<h2>{title} ({len(entries)})</h2>"]
    if not entries:
        return f"{parts[0]}<p>None.</p>"
    header = "".join(f'<th class="{_WIDTHS.get(each, "")}">{each}</th>' for each in headings)
    parts += [f'<p class="note">{note}</p>' * bool(note), f"<table><thead><tr>{header}</tr></thead>"]
    for entry in entries[:_MOST_ROWS]:
        row = "".join(f"<td>{escape('' if each is None else str(each))}</td>" for each in cells(entry))
        parts.append(f"<tr>{row}</tr>")
    parts.append("</table>")
    if len(entries) > _MOST_ROWS:
        parts.append(f"<p>And {len(entries) - _MOST_ROWS} more.</p>")
    return "\n".join(parts)


def _finding(event: Event) -> str:
    return f"{name_of(event)}. {sentence_of(event)}"


def _standing(event: Event) -> str:
    left, advice = time_left(event), advice_of(event)
    state = ("Acknowledged." if event.acknowledged else "Not acknowledged.") + " Shelved." * event.shelved
    return "\n".join(filter(None, [_finding(event), left and f"Time left: {left}.", advice, state]))


def _deed(deed: Deed) -> str:
    done = _DONE.get(deed.action) or deed.action.replace("_", " ").capitalize()
    return f"{done}: {deed.about}" if deed.about else done


def _share(share: float | None) -> str:
    return "not measured" if share is None else f"{share:.1%}"


def _watched(machine: Machine) -> str:
    partly = f" ({_share(machine.commissioning)} in commissioning)" * (machine.commissioning > 0)
    return _share(machine.watched) + partly


def _drift(drift: Drift) -> str:
    if drift.first is None or drift.last is None:
        return "It stayed outside the range of training."
    decimals = max(0, 2 - int(f"{drift.last:e}".partition("e")[2]))
    return f"From {drift.first:+,.{decimals}f} to {drift.last:+,.{decimals}f} {drift.unit or ''}".strip()
