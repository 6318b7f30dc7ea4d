"""A Sparkplug host application: it follows the edge nodes, and tells them that it is there."""

import time
from contextlib import suppress
from dataclasses import dataclass

import msgspec
from paho.mqtt.client import MQTTMessage

from edgets_runtime.connectors.feed.feed import FeedSettings
from edgets_runtime.connectors.formats.compression import TooLargeError
from edgets_runtime.connectors.mqtt.link import Link, Will, same_broker, tls_context
from edgets_runtime.connectors.readings import Readings
from edgets_runtime.connectors.source import Source
from edgets_runtime.connectors.sparkplug.payload import NAMESPACE, REBIRTH, decode, encode
from edgets_runtime.connectors.sparkplug.sessions import Message, Sessions
from edgets_runtime.core.clock import wall_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.limits import MAX_STREAMS
from edgets_runtime.site.schema import SparkplugSource

_KINDS = ("NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH")
_REBIRTH_SECONDS = (5.0, 60.0)  # between requests to one node: first and longest


@dataclass
class _Request:
    """A node that is, or was lately, being asked for a rebirth."""

    wanted: bool = True
    due: float = 0.0
    wait: float = 0.0


class HostApplication(Source[SparkplugSource]):
    """The source for Sparkplug B.

    Sparkplug has no stored sessions. After each connection, what is known of the nodes starts afresh.
    """

    @classmethod
    def check(cls, config: SparkplugSource) -> None:
        tls_context(config)

    def feed_settings(self) -> FeedSettings:
        config = self.config
        return FeedSettings(
            tags=config.tags,
            reorder_timeout=config.reorder_timeout,
            repeat=True,
            period=config.period,
            max_delay=config.max_delay,
            max_age=config.max_age,
            vouched=True,
        )

    def adopt(self, config: SparkplugSource) -> bool:
        old = self.config
        if same := same_broker(config, old) and (config.group, config.host_id) == (old.group, old.host_id):
            self.config = config
        return same

    def session(self) -> None:
        config, started = self.config, wall_time()
        self.feed.reconnected()
        self._requests: dict[str, _Request] = {}
        self._too_large: set[str] = set()  # nodes whose births cannot be read, so asking again is futile
        sessions, state = Sessions(self), f"{NAMESPACE}/STATE/{config.host_id}"
        will = Will(state, _state(False, started), retain=True) if config.host_id else None

        with Link(config, self.role, persistent=False, will=will, guest=bool(self.port.tap)) as link:
            link.subscribe(f"{NAMESPACE}/{config.group or '+'}/#")
            if link.will and config.group:
                link.subscribe(state)
            link.announce(_state(True, started))
            self.connected()
            inputs = self._inputs()
            while not self.stopping.is_set():
                messages, now = link.receive(0.2), time.monotonic()
                if self.refresh() and self._inputs() != inputs:
                    inputs = self._inputs()  # a tag that is read from now on may not change for days
                    self._requests |= {node: _Request() for node in sessions.nodes}
                for message in messages:
                    self._handle(sessions, message, now)
                sessions.expire(now - self.config.reorder_timeout)
                self.submit(alive_at=now)
                link.acknowledge(messages)
                if any(each.topic == state and _says_offline(each) for each in messages):
                    link.announce(_state(True, started))  # with the will's time, as the standard says
                if not self.port.tap or self.port.tap.rebirth:
                    self._ask_for_births(link, now)
            if link.will:
                link.will = link.will._replace(payload=_state(False, wall_time()))

    def heard(self, message: Message, readings: list[Readings]) -> None:
        if message.kind in ("NBIRTH", "NDEATH") and message.node in self._requests:
            self._requests[message.node].wanted = False
        for each in readings:
            if not each.time:
                each.time = wall_time()
                self.stamped_on_arrival(1)
        content = f"seq {message.payload.seq}, {len(message.payload.metrics)} metrics"
        if message.kind.endswith("BIRTH"):
            self.take(message.topic, content, readings)
        else:  # its birth has shown whether any engine reads this stream
            self.show(message.topic, content, readings)
            self.feed.add(readings, time.monotonic())

    def lost(self, stream: str, tags: list[str], *, reborn: bool) -> None:
        self.feed.lose(stream, tags, time.monotonic(), reborn=reborn)

    def confused(self, node: str, problem: str) -> None:
        passive = self.port.tap and not self.port.tap.rebirth
        self.health.refuse(f"{node} needs a rebirth: {problem}" + (". Pass --rebirth" if passive else ""))
        if node not in self._too_large and (node in self._requests or len(self._requests) < MAX_STREAMS):
            self._requests.setdefault(node, _Request()).wanted = True

    def _inputs(self) -> object:
        return self.config.tags, self.port.channels

    def _ask_for_births(self, link: Link, now: float) -> None:
        """Send the rebirth commands that are due.

        A command travels at QoS 0 and may be lost, so it is repeated until the birth comes.
        """
        first, longest = _REBIRTH_SECONDS
        for node, request in list(self._requests.items()):
            if request.wanted and now >= request.due:
                command = encode(wall_time() // 1000, None, [(REBIRTH, True)])
                link.publish(f"{NAMESPACE}/{node.replace('/', '/NCMD/')}", command, qos=0)
                request.wait = min(2 * request.wait or first, longest)
                request.due = now + request.wait
            elif not request.wanted and now >= request.due:
                del self._requests[node]

    def _handle(self, sessions: Sessions, message: MQTTMessage, now: float) -> None:
        levels = message.topic.split("/")
        if len(levels) < 4 or levels[2] not in _KINDS or len(levels) != (4 if levels[2][0] == "N" else 5):
            return
        _, group, kind, *names = levels
        node = f"{group}/{names[0]}"
        try:
            payload = decode(bytes(message.payload))
            sessions.handle(Message(message.topic, kind, node, "/".join([group, *names]), payload), now)
        except DataError as error:
            if isinstance(error, TooLargeError) and kind.endswith("BIRTH"):
                self._too_large.add(node)
                self._requests.pop(node, None)
            self.health.refuse(f"a message on {message.topic:.100} could not be read: {error}")


def _state(online: bool, time: int) -> bytes:
    return msgspec.json.encode({"online": online, "timestamp": time // 1000})


def _says_offline(message: MQTTMessage) -> bool:
    """A retained message predates this session's own."""
    with suppress(msgspec.DecodeError, AttributeError, RecursionError):
        return not message.retain and msgspec.json.decode(message.payload).get("online") is False
    return False
