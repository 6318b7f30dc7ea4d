"""One connection to a broker, driven from the connector's own thread."""

import re
import secrets
import socket
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, error_string
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from edgets_runtime.site.schema import Broker, split_url

_KEEP_ALIVE = 30
_ANSWER_SECONDS = 30.0
_REFUSAL_SECONDS = 10.0  # a link that is lost later than this after an announcement was not closed over it
_REASON_SECONDS = 2.0
_MOST_MESSAGES = 1000  # that are read ahead of being scored
_MOST_BYTES = 16 * 2**20
_CONNECTION = 0  # stands for the request to connect, among the numbers of packets


class RefusedError(ConnectionError):
    """The broker can be reached, but did not take the connection or its announcement."""


class Will(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


def topic_level(name: str) -> str:
    """Percent-encode what would make a name more than one plain level of a topic."""
    return re.sub(r"[%/+#$\x00-\x1f]", lambda found: f"%{ord(found[0]):02X}", name)


def client_id(config: Broker, role: str) -> str:
    """The same at every start, since the broker keeps the session under it."""
    return config.client_id or f"edgets-{socket.gethostname()}-{role}-{config.name}"


def same_broker(one: Broker, other: Broker) -> bool:
    """Whether one connection serves both."""
    return all(getattr(one, key) == getattr(other, key) for key in Broker.__struct_fields__)


def unshared(topic: str) -> str:
    """The filter within a shared subscription, `$share/<group>/<filter>`."""
    return re.sub(r"^\$(share/[^/]+|queue)/", "", topic)


def tls_context(config: Broker) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=config.ca_certificate)
    if config.certificate:
        context.load_cert_chain(config.certificate, config.private_key, "")
    return context


class Link:
    """A connection in MQTT 3.1.1. Every method raises `OSError` once the link is lost.

    A request waits for the broker's answer, unless that comes behind a backlog of messages. It then returns,
    so that they can be scored, and a later call raises if the answer is a refusal.

    Attributes:
        will: It is also published at a clean goodbye, as it stands by then.
        resumed: The broker still had the session, and so has kept what was sent meanwhile.
    """

    def __init__(
        self, config: Broker, role: str, *, persistent: bool, will: Will | None, guest: bool = False
    ) -> None:
        """A `guest` has a client id of its own, and leaves neither a session nor a will."""
        self.will = will = None if guest else will
        self.resumed = False
        self._inbox: list[MQTTMessage] = []
        self._inbox_bytes = 0
        self._requests: dict[int, str] = {}  # by packet number, those not yet answered
        self._answers: dict[int, Sequence[ReasonCode]] = {}
        self._announcement = _CONNECTION, 0.0  # the request whose answer shows that it was taken, and when
        client = self._client = Client(
            CallbackAPIVersion.VERSION2,
            _guest_id() if guest else client_id(config, role),
            clean_session=guest or not persistent,
            manual_ack=True,
        )
        client.on_message = lambda client, data, message: self._keep(message)
        client.on_connect = lambda client, data, flags, reason, properties: self._greet(flags, reason)
        client.on_unsubscribe = lambda client, data, number, reasons, properties: self._answer(number, [])
        client.on_subscribe = lambda client, data, number, reasons, properties: self._answer(number, reasons)
        client.on_publish = lambda client, data, number, reason, properties: self._answer(number, [reason])
        _connect(client, config, will)
        try:
            self._await(_CONNECTION, "the connection")
        except OSError as error:
            _drop(client)
            if not isinstance(error, ConnectionError):
                raise
            unanswered = _CONNECTION in self._requests
            raise RefusedError(_why_closed(config, will) if unanswered else str(error)) from None

    def __enter__(self) -> "Link":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """Disconnect. A clean goodbye cancels the will, so it is published by hand first."""
        try:
            if kind is None:
                if self.will:
                    self.publish(self.will.topic, self.will.payload, retain=self.will.retain)
                self._client.disconnect()
        finally:
            _drop(self._client)

    def subscribe(self, topic: str) -> None:
        _, number = self._client.subscribe(topic, qos=1)
        self._await(number or -1, f"the subscription to {topic}")

    def unsubscribe(self, topic: str) -> None:
        _, number = self._client.unsubscribe(topic)
        self._await(number or -1, f"the end of the subscription to {topic}")

    def announce(self, payload: bytes) -> None:
        """Publish the opposite of the will, in its place.

        A broker refuses a message by closing the connection, perhaps after acknowledging it. So a request
        that changes nothing follows, and its answer shows that the message was taken.
        """
        if will := self.will:
            self._client.publish(will.topic, payload, 1, will.retain)
            number = self._client.unsubscribe(f"{will.topic}/-")[1] or -1
            self._announcement = number, time.monotonic()
            self._await(number, f"a message on {will.topic}")

    def publish(self, topic: str, payload: bytes, *, qos: int = 1, retain: bool = False) -> None:
        """At QoS 1 it returns once the broker has the message; at 0, once the socket has."""
        self._await(self._client.publish(topic, payload, qos, retain).mid, f"a message on {topic}")

    def receive(self, timeout: float) -> list[MQTTMessage]:
        """Wait for a message, and take those that are right behind it too."""
        seen = -1 if not self._inbox else 0
        while seen < len(self._inbox) and not self._full():
            wait, seen = (timeout if seen < 0 else 0), len(self._inbox)
            self._loop(wait)
        messages, self._inbox, self._inbox_bytes = self._inbox, [], 0
        return messages

    def acknowledge(self, messages: Sequence[MQTTMessage]) -> None:
        for message in messages:
            self._client.ack(message.mid, message.qos)

    def _keep(self, message: MQTTMessage) -> None:
        self._inbox.append(message)
        self._inbox_bytes += len(message.payload)

    def _full(self) -> bool:
        return len(self._inbox) >= _MOST_MESSAGES or self._inbox_bytes >= _MOST_BYTES

    def _greet(self, flags: ConnectFlags, reason: ReasonCode) -> None:
        self.resumed = flags.session_present
        self._answer(_CONNECTION, [reason])

    def _answer(self, number: int, reasons: Sequence[ReasonCode]) -> None:
        self._answers[number] = reasons

    def _await(self, number: int, what: str) -> None:
        self._requests[number], deadline = what, time.monotonic() + _ANSWER_SECONDS
        self._check_answers()
        while number in self._requests and not self._full():
            if time.monotonic() > deadline:
                raise TimeoutError(f"the broker did not answer {what}")
            self._loop(0.2)

    def _check_answers(self) -> None:
        answers, self._answers = self._answers, {}
        for number, reasons in answers.items():
            what = self._requests.pop(number, None)
            for reason in reasons:
                if what and reason.is_failure:
                    raise ConnectionError(f"the broker refused {what}: {reason}")

    def _loop(self, timeout: float) -> None:
        code = self._client.loop(timeout)
        self._check_answers()
        if code == MQTTErrorCode.MQTT_ERR_SUCCESS:
            return
        number, sent_at = self._announcement
        if number in self._requests and time.monotonic() - sent_at < _REFUSAL_SECONDS:
            raise RefusedError(
                f"the broker closed the connection at {self._requests[number]}, "
                "as it does if the account may not publish there"
            )
        raise ConnectionError(error_string(code))


def _guest_id() -> str:
    return f"edgets-tap-{secrets.token_hex(6)}"


def _connect(client: Client, config: Broker, will: Will | None) -> None:
    url = split_url(config.url, "mqtt", "mqtts")
    if username := config.username or url.username:
        client.username_pw_set(username, config.password.reveal() if config.password else None)
    if url.scheme == "mqtts":
        client.tls_set_context(tls_context(config))
    if will:
        client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
    client.connect(url.hostname or "", url.port or (8883 if url.scheme == "mqtts" else 1883), _KEEP_ALIVE)


def _drop(client: Client) -> None:
    if connection := client.socket():
        connection.close()


def _why_closed(config: Broker, will: Will | None) -> str:
    """Find out why the broker closed the connection.

    MQTT 3.1.1 has no code for most refusals, so a guest asks the same in MQTT 5, which has.
    """
    reasons: list[ReasonCode] = []
    client = Client(CallbackAPIVersion.VERSION2, _guest_id(), protocol=MQTTProtocolVersion.MQTTv5)
    client.on_connect = lambda client, data, flags, reason, properties: reasons.append(reason)
    deadline = time.monotonic() + _REASON_SECONDS
    with suppress(OSError):
        _connect(client, config, will)
        while not reasons and time.monotonic() < deadline and not client.loop(0.2):
            pass
        client.disconnect()  # which cancels the will
    _drop(client)
    if reasons and reasons[0].is_failure and reasons[0] != "Unsupported protocol version":
        return f"the broker refused the connection: {reasons[0]}"
    return "the broker closed the connection, and gave no reason"
