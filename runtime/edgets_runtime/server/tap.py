"""`edgets tap`: show what a site's sources receive and what comes of it, beside a running server."""

import difflib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from edgets_runtime.connectors import connector_type
from edgets_runtime.connectors.feed.tags import Route
from edgets_runtime.connectors.formats.compression import expanded
from edgets_runtime.connectors.ports import Intake
from edgets_runtime.connectors.readings import Bad, listed, time_text
from edgets_runtime.core.errors import DataError
from edgets_runtime.monitor import Assignment
from edgets_runtime.samples.sample import Reply, Sample
from edgets_runtime.site.schema import Site
from edgets_runtime.store.durable import DurableMonitor

_SHOWN_BYTES, _SHOWN_ROWS, _SHOWN_TAGS, _SHOWN_STREAMS = 300, 10, 20, 20
_MOST_STREAMS, _MOST_TAGS = 20_000, 1000  # that the summary remembers
_SUMMARY_SECONDS = 3.0

Write = Callable[[str], object]


def tap_site(
    site: Site, engines: Sequence[Assignment], write: Write, *, seconds: float | None, rebirth: bool
) -> None:
    """Run the site's sources, with no sink and no state directory, for `seconds` or until interrupted."""
    monitor = DurableMonitor(engines, rules=site.rules)
    lock = threading.Lock()

    def write_whole(text: str) -> None:
        with lock:
            write(text)

    taps = [
        SourceTap(monitor, connector_type(config).key(config), write_whole, rebirth)
        for config in site.sources
    ]
    sources = [
        connector_type(config)(config, tap.port) for config, tap in zip(site.sources, taps, strict=True)
    ]
    for source in sources:
        source.start()
    end = time.monotonic() + (seconds or float("inf"))
    try:
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, _SUMMARY_SECONDS))
            for tap in taps:
                tap.summarise(final=False)
    finally:
        for source in sources:
            source.stopping.set()
        for source, tap in zip(sources, taps, strict=True):
            source.join(time.monotonic() + 5)
            tap.summarise(final=True)
        monitor.close()


class SourceTap:
    """Writes out one source's messages, and remembers which tags and channels have found each other."""

    def __init__(self, monitor: DurableMonitor, key: str, write: Write, rebirth: bool) -> None:
        self.port = Intake(monitor, key, self)
        self.rebirth = rebirth
        self._write = write
        self._messages = 0
        self._fed: dict[str, set[str]] = {}  # by stream: its channels that a tag feeds
        self._unread: dict[str, dict[str, None]] = {}  # by stream: its tags that no engine reads
        self._summary: list[str] = []

    def received(self, label: str, content: object, routed: Sequence[tuple[int, Sequence[Route]]]) -> None:
        self._messages += 1
        lines = [f"{label}  {_shown(content)}"]
        for number, (when, routes) in enumerate(routed):
            streams: dict[str, list[str]] = {}
            for route in routes:
                streams.setdefault(route.stream, []).append(self._note(route))
            for stream, readings in streams.items() if number < _SHOWN_ROWS else ():
                more = f", and {len(readings) - _SHOWN_TAGS} more" if len(readings) > _SHOWN_TAGS else ""
                lines.append(
                    f"  read     {stream} {time_text(when)}  {', '.join(readings[:_SHOWN_TAGS])}{more}"
                )
        if len(routed) > _SHOWN_ROWS:
            lines.append(f"  read     {len(routed) - _SHOWN_ROWS} more rows")
        self._say(lines)

    def answered(self, sample: Sample, reply: Reply) -> None:
        parts = [reply.status, *([f"missing {listed(reply.missing)}"] if reply.missing else [])]
        for engine, result in reply.results.items():
            numbers = [
                f"{key} {value:.3g}" for key, value in result.items() if isinstance(value, int | float)
            ]
            parts.append(f"{engine}: {', '.join(numbers) or 'scored'}")
        self._say([f"  became   {sample.stream} {time_text(sample.time)}  {'; '.join(parts)}"])

    def refused(self, problem: str) -> None:
        self._say([f"  problem  {problem}"])

    def summarise(self, *, final: bool) -> None:
        """List the tags and channels that are left over: whenever the list changes, and at the end."""
        lines = [line for stream in list(self._fed)[:_MOST_STREAMS] for line in self._left_over(stream)]
        if len(lines) > 3 * _SHOWN_STREAMS and not final:
            lines[3 * _SHOWN_STREAMS :] = ["  and more, which are listed at the end"]
        if final and not lines:
            unfed = f"  no tag feeds {listed(self.port.channels, 100)}"
            lines = ["  every tag is read, and every channel is fed" if self._fed else unfed]
        if lines and (final or lines != self._summary):
            self._say([f"after {self._messages} messages", *lines])
        self._summary = lines

    def _left_over(self, stream: str) -> Iterator[str]:
        unread = list(self._unread[stream])
        unfed = [name for name in self.port.channels_of(stream) if name not in self._fed[stream]]
        if unread:
            yield f"  {stream}: no engine reads {listed(unread, 100)}"
        if unfed:
            yield f"  {stream}: no tag feeds {listed(unfed, 100)}"
        for channel in unfed:
            if tag := likely_match(channel, unread):
                yield f'  {stream}: likely match, for [sources.tags]: "{tag}" = "{channel}"'

    def _note(self, route: Route) -> str:
        """Remember where a tag went, and return that in words."""
        channel = self.port.channel(route.stream, route.channel)
        if route.stream in self._fed or len(self._fed) < _MOST_STREAMS:
            unread, fed = self._unread.setdefault(route.stream, {}), self._fed.setdefault(route.stream, set())
            if channel:
                fed.add(channel)
            elif len(unread) < _MOST_TAGS:
                unread[route.tag] = None
        value = f"bad ({route.value.reason})" if isinstance(route.value, Bad) else f"{route.value!s:.40}"
        name = route.tag if channel in (None, route.tag) else f"{route.tag} -> {channel}"
        return f"{name} = {value}" + ("" if channel else " (not read)")

    def _say(self, lines: list[str]) -> None:
        """Print lines. A sender's text must not reach the terminal as control codes."""
        plain = ("".join(each if each.isprintable() else " " for each in line) for line in lines)
        self._write("\n".join(f"{self.port.key}: {line}" for line in plain))


def likely_match(channel: str, tags: Sequence[str]) -> str | None:
    """The tag that is most like the channel's name, whole or in its last part.

    >>> likely_match("flow", ["Line1.Pump7.Speed", "Line1.Pump7.FlowRate"])
    'Line1.Pump7.FlowRate'
    """

    def likeness(tag: str) -> float:
        wanted, whole = _letters(channel), _letters(tag)
        last = _letters(tag.replace("/", ".").replace("=", ".").rpartition(".")[2])
        ratio = max(difflib.SequenceMatcher(None, wanted, part).ratio() for part in (whole, last))
        return ratio + 0.5 * (len(wanted) > 2 and wanted in whole)

    best = max(tags, key=likeness, default=None)
    return best if best and likeness(best) >= 0.6 else None


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name[-100:].casefold()))


def _shown(content: object) -> str:
    if not isinstance(content, bytes):
        return str(content)
    with suppress(DataError):
        content = expanded(content)
    more = f"... ({len(content)} bytes)" if len(content) > _SHOWN_BYTES else ""
    return content[:_SHOWN_BYTES].decode(errors="replace") + more
