"""A Sparkplug edge node, through which SCADA sees the streams and their alarms."""

import itertools
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from edgets_runtime.connectors.mqtt.link import Link, Will, tls_context, topic_level
from edgets_runtime.connectors.open_alarms import NO_ALARMS, open_alarms
from edgets_runtime.connectors.ports import Outbox
from edgets_runtime.connectors.sink import Sink
from edgets_runtime.connectors.sparkplug.payload import BIRTH_NUMBER, NAMESPACE, REBIRTH, decode, encode
from edgets_runtime.core.clock import wall_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.site.schema import SparkplugSink

Metrics = Iterable[tuple[str, bool | int | str]]

_EVENTS_AT_ONCE = 100


class EdgeNode(Sink[SparkplugSink]):
    """The sink for Sparkplug B.

    Each stream is a device with `Alarm`, `State`, `Alarms` and `Event`. Other events are the node's.
    """

    def __init__(self, config: SparkplugSink, port: Outbox) -> None:
        super().__init__(config, port)
        self._birth_numbers = itertools.cycle(range(256))
        self._sequence = itertools.cycle(range(256))
        self._states: dict[str, tuple[str, str]] = {}  # as last sent: each stream's state, and its alarms

    @classmethod
    def check(cls, config: SparkplugSink) -> None:
        tls_context(config)

    def session(self) -> None:
        number = next(self._birth_numbers)
        will = Will(self._topic("NDEATH"), encode(None, None, [(BIRTH_NUMBER, number)]), retain=False)
        with Link(self.config, self.role, persistent=False, will=will) as link:
            link.subscribe(self._topic("NCMD"))
            self._be_born(link, number)
            self.connected()
            for turn in itertools.count():
                if self.stopping.is_set():
                    return
                commands = link.receive(0)
                link.acknowledge(commands)
                if any(_asks_for_rebirth(bytes(command.payload)) for command in commands):
                    self._be_born(link, number)
                for events in self.undelivered_batches(0.2, _EVENTS_AT_ONCE):
                    self._publish_states(link, list({event.stream: None for event in events if event.engine}))
                    for event in events:
                        text = [("Event", msgspec.json.encode(event).decode())]
                        born = event.engine and event.stream in self._states
                        self._publish(
                            link, "DDATA" if born else "NDATA", event.stream if born else None, text
                        )
                if turn % 10 == 0:  # a stream's first sample and the end of its warm-up come with no event
                    self._publish_states(link)

    def _be_born(self, link: Link, number: int) -> None:
        self._sequence, self._states = itertools.cycle(range(256)), {}
        self._publish(link, "NBIRTH", None, [(BIRTH_NUMBER, number), (REBIRTH, False), ("Event", "")])
        self._publish_states(link)

    def _publish_states(self, link: Link, names: list[str] | None = None) -> None:
        alarms = open_alarms(self.port)
        for name, status in self.port.states(names).items():
            state, listed = now = status.state, alarms.get(name, NO_ALARMS)
            metrics: Metrics = [("Alarm", state == "alarm"), ("State", state), ("Alarms", listed)]
            if name not in self._states:
                self._publish(link, "DBIRTH", name, [*metrics, ("Event", "")])
            elif now != self._states[name]:
                self._publish(link, "DDATA", name, metrics)
            self._states[name] = now

    def _publish(self, link: Link, kind: str, stream: str | None, metrics: Metrics) -> None:
        topic = self._topic(kind) + (f"/{topic_level(stream)}" if stream else "")
        # The standard prescribes QoS 0.
        link.publish(topic, encode(wall_time() // 1000, next(self._sequence), metrics), qos=0)

    def _topic(self, kind: str) -> str:
        return f"{NAMESPACE}/{self.config.group}/{kind}/{self.config.node}"


def _asks_for_rebirth(content: bytes) -> bool:
    with suppress(DataError):
        return any(metric.name == REBIRTH and metric.boolean_value for metric in decode(content).metrics)
    return False
