"""A read-only OPC UA server, from which SCADA reads each stream's state and newest result."""

import asyncio
import itertools
import logging
import time
from datetime import datetime, timezone
from typing import Any

from asyncua import ua
from asyncua.common.node import Node
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.server import Server
from asyncua.server.user_managers import CertificateUserManager, UserManager
from asyncua.ua.status_codes import StatusCodes

from edgets_runtime.connectors.opcua.certificates import application_uri
from edgets_runtime.connectors.open_alarms import NO_ALARMS, open_alarms
from edgets_runtime.connectors.ports import StreamStatus
from edgets_runtime.connectors.results import MOST_WAITING, Point, flat_fields
from edgets_runtime.connectors.sink import Sink
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.site.schema import OpcUaSink

logging.getLogger("asyncua").setLevel(logging.CRITICAL)

NAMESPACE = "urn:edgets"
MOST_STREAMS = 2000

Path = tuple[str, ...]


class _Readers(UserManager):
    """Lets clients read, and no more.

    asyncua's own manager makes anyone who logs in as `admin` an administrator.
    """

    def get_user(self, *arguments: Any, **options: Any) -> User:
        return User(role=UserRole.User)


class StateServer(Sink[OpcUaSink]):
    """Updates its variables every `results_period`, and at each event."""

    @classmethod
    def check(cls, config: OpcUaSink) -> None:
        for certificate in (config.certificate, *config.client_certificates):
            application_uri(certificate)

    def session(self) -> None:
        asyncio.run(self._serve())

    async def _serve(self) -> None:
        server = await self._server()
        variables = _Variables(server, await server.register_namespace(NAMESPACE))
        async with server:
            for beat in itertools.count():
                await self._update(variables, beat)
                self.connected()
                due = time.monotonic() + self.config.results_period
                while time.monotonic() < due and not await asyncio.to_thread(self._has_news):
                    if self.stopping.is_set():
                        return
                if self.stopping.is_set():
                    return

    def _has_news(self) -> bool:
        """Whether an event has come. It is not sent as such, and only brings the next update forward."""
        return bool(list(self.undelivered(0.2)))

    async def _server(self) -> Server:
        config = self.config
        users: Any = CertificateUserManager() if config.client_certificates else _Readers()
        for certificate in config.client_certificates:
            await users.add_user(certificate, certificate.name)
        server = Server(user_manager=users)
        await server.init()
        server.set_endpoint(config.url)
        server.set_server_name("edgets")
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        await server.set_application_uri(application_uri(config.certificate) or f"{NAMESPACE}:{config.name}")
        if config.certificate and config.private_key:
            await server.load_certificate(config.certificate)
            await server.load_private_key(config.private_key)
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        else:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        return server

    async def _update(self, variables: "_Variables", beat: int) -> None:
        states = await asyncio.to_thread(self.port.states)
        if len(states) > MOST_STREAMS:
            self.lose_results(f"the server shows only the first {MOST_STREAMS} streams, by name", 1)
            states = dict(itertools.islice(states.items(), MOST_STREAMS))
        await variables.keep_streams(states)
        with self.results(MOST_WAITING) as points:
            for point in points:
                if point.stream in states:
                    await variables.set_result(point, states[point.stream])
        alarms = await asyncio.to_thread(open_alarms, self.port)
        for stream, state in states.items():
            await variables.set(("Streams", stream, "Alarms"), alarms.get(stream, NO_ALARMS))
            await variables.set_state(stream, state)
        await variables.set(("Degraded",), await asyncio.to_thread(self.port.degraded))
        await variables.set(("Heartbeat",), float(beat))


def _status(state: StreamStatus) -> int:
    return StatusCodes.Good if state.healthy else StatusCodes.UncertainLastUsableValue


class _Variables:
    """The address space. A node's id is its path below `edgets`, with `%` and `/` percent-encoded."""

    def __init__(self, server: Server, namespace: int) -> None:
        self._server, self._namespace = server, namespace
        self._nodes: dict[Path, Node] = {}
        self._values: dict[Path, tuple[object, int, datetime | None]] = {}
        self._results: dict[str, dict[str, set[Path]]] = {}  # by stream and engine, the result's variables
        self._states: dict[str, StreamStatus] = {}

    async def keep_streams(self, streams: dict[str, StreamStatus]) -> None:
        """Delete those that have been retired."""
        for stream in self._states.keys() - streams.keys():
            await self._server.delete_nodes([self._nodes["Streams", stream]], recursive=True)
            for path in [path for path in self._nodes if path[:2] == ("Streams", stream)]:
                del self._nodes[path]
                self._values.pop(path, None)
            del self._states[stream]
            self._results.pop(stream, None)

    async def set_result(self, point: Point, state: StreamStatus) -> None:
        engine, stream, time, result = point
        fields = {("Streams", stream, engine, key): value for key, value in flat_fields(result)}
        engines = self._results.setdefault(stream, {})
        for path in engines.get(engine, set()) - fields.keys():  # such as a time to failure that has gone
            await self.set(path, None, StatusCodes.BadNoData)
        for path, value in fields.items():
            await self.set(path, value, _status(state), to_datetime(time))
        engines[engine] = set(fields)

    async def set_state(self, stream: str, state: StreamStatus) -> None:
        if self._states.get(stream) == state:
            return
        self._states[stream] = state
        values = {"State": state.state, "Alarm": state.state == "alarm", "Healthy": state.healthy}
        for name, value in values.items():
            await self.set(("Streams", stream, name), value)
        for path in itertools.chain(*self._results.get(stream, {}).values()):
            last, _, when = self._values[path]
            await self.set(path, last, _status(state), when)

    async def set(self, path: Path, value: object, status: int = 0, when: datetime | None = None) -> None:
        if self._values.get(path) != (value, status, when):
            self._values[path] = value, status, when
            now: Any = datetime.now(timezone.utc)
            taken: Any = when or now  # asyncua asks for a subclass of datetime, and takes any
            change = ua.DataValue(
                ua.Variant(value),
                ua.StatusCode(ua.UInt32(status)),
                SourceTimestamp=taken,
                ServerTimestamp=now,
            )
            await self._server.write_attribute_value((await self._node(path, value)).nodeid, change)

    async def _node(self, path: Path, value: object = None) -> Node:
        """A variable of the type of `value`, or with None a folder."""
        if path not in self._nodes:
            parent = await self._node(path[:-1]) if path else self._server.nodes.objects
            text = "/".join(name.replace("%", "%25").replace("/", "%2F") for name in path) or "edgets"
            identity = ua.NodeId(ua.String(text), ua.Int16(self._namespace))
            name = ua.QualifiedName(path[-1] if path else "edgets", self._namespace)
            self._nodes[path] = await (
                parent.add_folder(identity, name)
                if value is None
                else parent.add_variable(identity, name, value)
            )
        return self._nodes[path]
