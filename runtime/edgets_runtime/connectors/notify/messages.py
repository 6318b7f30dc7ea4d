"""The words of a message. They are plain text here: `addresses` gives them each service's markup."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal, NamedTuple
from urllib.parse import urlencode

from edgets_runtime.alarms.events import PRIORITIES, Event
from edgets_runtime.connectors.notify.agenda import Item
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.pages.sentences import sentence_of
from edgets_runtime.reports.machines import Report
from edgets_runtime.reports.page import headline, report_page
from edgets_runtime.reports.words import advice_of, name_of, time_left, time_text

_LISTED = 20  # events in a summary
_LEADS = {
    "worsened": "Worse",
    "unacknowledged": "Not acknowledged",
    "unwatched": "Not being watched",
    "ended": "Ended",
}

Tone = Literal["info", "warning", "failure"]  # Apprise's names, from which a chat takes its colour


class Message(NamedTuple):
    """One message for people. `page` is an HTML file, for services that take attachments."""

    title: str
    lines: Sequence[str]
    link: str
    tone: Tone = "info"
    page: bytes | None = None


@dataclass(frozen=True)
class Writer:
    """Writes the messages of one site. `console` is the console's address."""

    site: str | None
    console: str
    zone: tzinfo

    def about(self, items: Sequence[Item]) -> Message:
        """One event in full, or a summary of several, of which the most urgent come first."""
        return self._single(items[0]) if len(items) == 1 else self._summary(items)

    def report(self, report: Report, period: str) -> Message:
        lines = [*headline(report, self.zone), *self._listed([Item(each, "started") for each in report.open])]
        title = self._titled(f"{period.capitalize()} report")
        return Message(title, lines, self._link(), page=report_page(report, self.zone))

    def test(self, sink: str) -> Message:
        lines = [f"This is a test of the sink {sink}. Nothing is wrong.", "Its messages will link here:"]
        return Message(self._titled("Test message"), lines, self._link())

    def _single(self, item: Item) -> Message:
        event = item.event
        facts = {
            "Site": self.site,
            "Machine" if event.engine or event.kind == "absent" else "Concerns": event.stream,
            "Part": event.subject,
            "Priority": alarm_priority(event),
            "Time left": time_left(event),
            "Advice": advice_of(event),
            "Started": time_text(event.start, self.zone),
            "Ended": event.end and time_text(event.end, self.zone),
            "Acknowledged": _acknowledgement(event),
        }
        lines = [sentence_of(event), *(f"{name}: {value}" for name, value in facts.items() if value)]
        link = self._link(stream=event.stream, event=event.id)
        return Message(self._titled(_heading(item)), [*filter(None, lines)], link, _tone([item]))

    def _summary(self, items: Sequence[Item]) -> Message:
        counts = Counter(map(_group, items))
        groups = (*reversed(PRIORITIES), "not being watched", "other", "ended")
        tally = ", ".join(f"{counts[group]} {group}" for group in groups if counts[group])
        title = self._titled(f"{len(items)} events: {tally}")
        return Message(title, self._listed(items), self._link(page="events"), _tone(items))

    def _listed(self, items: Sequence[Item]) -> list[str]:
        lines = []
        for item in items[:_LISTED]:
            left = time_left(item.event)
            lines.append(f"{_heading(item)}. {sentence_of(item.event)}" + f" Time left: {left}." * bool(left))
        return lines + [f"And {len(items) - _LISTED} more."] * (len(items) > _LISTED)

    def _titled(self, title: str) -> str:
        return f"[{self.site or 'edgets'}] {title}"

    def _link(self, **query: str) -> str:
        return f"{self.console.rstrip('/')}/" + f"?{urlencode(query)}" * bool(query)


def _heading(item: Item) -> str:
    """A message's first line. It says the most, as a text message may be cut short."""
    event, priority = item.event, alarm_priority(item.event)
    lead = _LEADS.get(item.reason) or ("Started and ended" if event.end and priority else None)
    heading = f"{event.stream}: {name_of(event)}" + f" ({priority})" * bool(priority)
    return f"{lead}: {heading}" if lead else heading


def _group(item: Item) -> str:
    if item.event.end is not None:
        return "ended"
    return "not being watched" if item.reason == "unwatched" else alarm_priority(item.event) or "other"


def _tone(items: Sequence[Item]) -> Tone:
    groups = set(map(_group, items))
    return "failure" if "urgent" in groups else "info" if groups == {"ended"} else "warning"


def _acknowledgement(event: Event) -> str | None:
    names = [action.by for action in event.actions if action.action == "acknowledge" and action.by]
    return (f"by {names[-1]}" if names else "yes") if event.acknowledged else None
