"""Readings from the JSON or line protocol that gateways publish."""

import time
from functools import lru_cache

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from edgets_runtime.connectors.feed.feed import FeedSettings
from edgets_runtime.connectors.formats.decoder import Decoder
from edgets_runtime.connectors.mqtt.link import Link, same_broker, tls_context, unshared
from edgets_runtime.connectors.mqtt.status import work_online
from edgets_runtime.connectors.source import Source
from edgets_runtime.samples.limits import MAX_STREAMS
from edgets_runtime.site.schema import MqttSource

_TOPICS = "topics"  # the mark that lists the subscriptions of the broker's session


class MqttSubscriber(Source[MqttSource]):
    """The source for MQTT topics.

    A message is acknowledged only once it is stored. Until then the broker keeps it for this session.
    """

    @classmethod
    def check(cls, config: MqttSource) -> None:
        tls_context(config)
        Decoder(config, lambda name: False)

    def feed_settings(self) -> FeedSettings:
        config = self.config
        return FeedSettings(
            tags=config.tags,
            reorder_timeout=config.reorder_timeout,
            repeat=config.report_by_exception,
            period=config.period,
            max_delay=config.max_delay,
            max_age=config.max_age,
            durable=True,
        )

    def adopt(self, config: MqttSource) -> bool:
        if same := same_broker(config, self.config) and config.status_topic == self.config.status_topic:
            self.config = config
        return same

    def session(self) -> None:
        work_online(self.config, self.role, self._follow, self.health.note, guest=bool(self.port.tap))

    def _follow(self, link: Link) -> None:
        self.feed.reconnected(resumed=link.resumed)
        self._topics: list[str] = []
        self.refresh()
        self._configure(link)
        self.connected()
        while not self.stopping.is_set():
            messages = link.receive(0.2)
            if self.refresh():
                self._configure(link)
            for message in messages:
                try:
                    self._take(message)
                except Exception as error:  # unless it is acknowledged, it comes again for ever
                    self.health.refuse(f"a message could not be read: {error!r}")
            self.submit(alive_at=time.monotonic())
            link.acknowledge(messages)

    def _configure(self, link: Link) -> None:
        config = self.config
        known = {name.casefold() for name in (*self.port.channels, *config.tags)}
        self._decoder = Decoder(config, lambda name: name.casefold() in known)
        # A tap that joined a shared subscription would take messages away from the server.
        topics = list(map(unshared, config.topics) if self.port.tap else config.topics)
        for topic in topics:
            if topic not in self._topics:
                link.subscribe(topic)
        for topic in self.port.mark(_TOPICS) or ():
            if topic not in topics:
                link.unsubscribe(topic)
        self._topics = topics
        self._wants = lru_cache(MAX_STREAMS)(
            lambda topic: any(topic_matches_sub(unshared(wanted), topic) for wanted in topics)
        )
        self.submit({_TOPICS: topics})

    def _take(self, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        if not self._wants(topic):
            return  # the broker queued it for a subscription that the site no longer has
        readings, stamped, problems = self._decoder.decode(topic, payload)
        timeless = stamped or self.config.timestamps == "arrival"
        if message.retain and self.config.report_by_exception:
            self.show(f"{topic} (retained)", payload, readings)
            self.feed.seed(readings)
        elif message.retain and timeless:  # it may be days old, and would pass for new
            self.health.note("a retained message with no time was passed over")
        else:
            self.take(topic, payload, readings, reliable=message.qos > 0)
            if stamped:
                self.stamped_on_arrival(stamped)
        if problems:
            self.health.refuse(f"a message on {topic:.100} could not be read: {problems[0]}", len(problems))
