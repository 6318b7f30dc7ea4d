"""Readings from the variables of an OPC UA server."""

import asyncio
import logging
import time
from contextlib import suppress

from asyncua.client.client import Client
from asyncua.crypto import security_policies

from edgets_runtime.connectors.feed.feed import FeedSettings
from edgets_runtime.connectors.opcua.certificates import application_uri
from edgets_runtime.connectors.opcua.data_values import mend_decoder
from edgets_runtime.connectors.opcua.subscription import Change, Subscription, parse_node_id, stamp
from edgets_runtime.connectors.readings import Bad, Readings, listed
from edgets_runtime.connectors.source import Source
from edgets_runtime.core.clock import wall_time
from edgets_runtime.site.schema import OpcUaSource

logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs tracebacks for a lost link; we log once
mend_decoder()

_TIMEOUT = 4.0
_OVERDUE = 2.5  # seconds for which a keep-alive may be late
_RETRY_SECONDS = 2.0  # between attempts to subscribe to the nodes that are absent
_REORDER_SECONDS = 1.0
_SCAN_SECONDS = 5.0  # that a change may take from the device to the server
_CLOCK_TOLERANCE = 15.0  # seconds between a source's time and the server's, beyond which the first is wrong
_OVERFLOW = 0x480  # the status bits of a value that follows some which the server had to drop


class OpcUaSubscriber(Source[OpcUaSource]):
    """Subscribes to the nodes in `tags`, and dates each change by the clock that `timestamps` names."""

    _subscription: Subscription | None = None
    _absent: str | None = None

    @classmethod
    def check(cls, config: OpcUaSource) -> None:
        for tag in config.tags:
            parse_node_id(tag)
        application_uri(config.certificate)

    def feed_settings(self) -> FeedSettings:
        config, sampling = self.config, self._subscription.sampling if self._subscription else 0
        return FeedSettings(
            tags=config.tags,
            reorder_timeout=_REORDER_SECONDS,
            repeat=True,
            period=config.period,
            max_delay=config.max_delay or sampling + _SCAN_SECONDS,
            max_age=config.max_age,
            vouched=True,
        )

    def problems(self, now: float) -> dict[str, str | None]:
        return super().problems(now) | {"absent_tags": self._absent}

    def session(self) -> None:
        asyncio.run(self._session())

    async def _session(self) -> None:
        client = await self._client()
        try:
            await asyncio.wait_for(client.connect(), 4 * _TIMEOUT)
            await self._follow(client)
        finally:
            with suppress(Exception):  # on a dead link the goodbye fails too
                await asyncio.wait_for(client.disconnect(), 1)
            client.disconnect_socket()

    async def _client(self) -> Client:
        config = self.config
        client = Client(config.url, timeout=_TIMEOUT, watchdog_intervall=_TIMEOUT)
        client.session_timeout = 60_000  # PLCs have few sessions, so an abandoned one must not linger
        if config.certificate and config.private_key:
            client.application_uri = application_uri(config.certificate) or client.application_uri
            await client.set_security(
                security_policies.SecurityPolicyBasic256Sha256,
                config.certificate,
                config.private_key,
                server_certificate=str(config.server_certificate),
            )
        if config.username:
            client.set_user(config.username)
        if config.password:
            client.set_password(config.password.reveal())
        return client

    async def _follow(self, client: Client) -> None:
        config = self.config
        self.feed.reconnected()
        subscription = Subscription(client, list(config.tags), config.period or self.port.pace)
        self._subscription, retry_at = subscription, 0.0
        await subscription.create()
        while not self.stopping.is_set():
            if subscription.absent and time.monotonic() >= retry_at:
                await self._monitor_absent(subscription)
                retry_at = time.monotonic() + _RETRY_SECONDS
            self.connected()
            await asyncio.sleep(min(subscription.interval, 0.5) or 0.1)
            await subscription.server_time()  # a hung link shows here, long before a keep-alive is overdue
            alive_at, changes = subscription.heard_at, subscription.changes(_OVERDUE)
            self.refresh()
            if changes:
                self.take("publication", f"{len(changes)} changes", self._readings(changes, subscription))
            await asyncio.to_thread(self.submit, alive_at=alive_at)

    async def _monitor_absent(self, subscription: Subscription) -> None:
        await subscription.monitor_absent()
        self.feed.configure(self.feed_settings())
        absent = "; ".join(f"{tag}: {reason}" for tag, reason in list(subscription.absent.items())[:5])
        problem = f"cannot subscribe to {len(subscription.absent)} of the tags. {absent}" if absent else None
        if problem and problem != self._absent:
            self.health.refuse(problem)
        self._absent = problem
        if subscription.small_queue:
            self.health.note(
                f"the server publishes every {subscription.interval:g} s and keeps only "
                f"{subscription.small_queue} changes of a tag meanwhile, so short faults can be missed"
            )

    def _readings(self, changes: list[Change], subscription: Subscription) -> list[Readings]:
        rows: list[Readings] = []
        open_rows: dict[int, Readings] = {}
        overflowed, arrival = [], wall_time() - changes[-1].published
        for change in changes:
            status, variant = change.value.StatusCode, change.value.Value
            value = Bad(status.name) if status and not status.is_good() else variant and variant.Value
            if status and status.value & _OVERFLOW == _OVERFLOW:
                overflowed.append(change.tag)
            stream, source = self.config.stream or self.config.name, stamp(change.value.SourceTimestamp)
            if source and self.feed.is_lab(stream, change.tag):
                time = source  # when its sample was drawn, however long ago
            else:
                time = self._time(change, subscription.interval)
                time += arrival if self.config.timestamps == "arrival" else 0
            if time not in open_rows or change.tag in open_rows[time].values:
                rows.append(Readings(stream, time, {}, age="current"))
                open_rows[time] = rows[-1]
            open_rows[time].values[change.tag] = value
        if overflowed:
            self.health.refuse(
                f"the server's queue overflowed, and it dropped changes of {listed(overflowed)}"
            )
        return rows

    def _time(self, change: Change, interval: float) -> int:
        mode, source = self.config.timestamps, stamp(change.value.SourceTimestamp)
        time = stamp(change.value.ServerTimestamp) or change.published
        if source and mode in ("auto", "source"):
            lead = (source - time) / 1e6
            behind = lead < -_CLOCK_TOLERANCE - interval and change.subscribed is None
            if mode == "source" or not (behind or lead > _CLOCK_TOLERANCE):
                time = source
            else:
                self.health.note(
                    f"the source time of {change.tag} is far {'behind' if behind else 'ahead of'} the "
                    "server's, which is used instead. See `timestamps`"
                )
        return max(time, change.subscribed or 0)
