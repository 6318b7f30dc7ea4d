"""The tables of `site.toml`. docs/site.md describes each key.

Stored files must load in every later release, so keys are only ever added, with defaults.
"""

import ipaddress
import os
import re
import socket
from datetime import timezone, tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import SplitResult, urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
from msgspec import Meta

from edgets_runtime.samples.sample import MAX_NAME_LENGTH
from edgets_runtime.site.filters import Filter
from edgets_runtime.site.secrets import Secret
from edgets_runtime.store.history.recorder import HistoryLimits
from edgets_runtime.store.state_store import Retention

FORMAT_VERSION = 1

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH, pattern=r"^[^\x00-\x1f]*$")]
TopicLevel = Annotated[str, Meta(pattern=r"^[^/+#\x00]+$")]
Topic = Annotated[str, Meta(pattern=r"^[^+#\x00]+$")]
TopicFilter = Annotated[str, Meta(pattern=r"^(([^/+#\x00]*|\+)/)*([^/+#\x00]+|\+|#)$")]
Period = Annotated[float, Meta(ge=0.01, le=86_400)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Duration = Annotated[float, Meta(gt=0, le=1e9)]
Address = Annotated[int, Meta(ge=0, le=65_535)]


def split_url(url: str, *schemes: str) -> SplitResult:
    """Check and split a URL. Its errors never quote the URL, which may hold a secret."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in schemes and bool(parts.hostname) and parts.port != 0 and url.isprintable()
    except ValueError:
        sound = False
    if not sound:
        raise ValueError(
            f"the URL must look like {' or '.join(f'{scheme}://host:port' for scheme in schemes)}"
        )
    if parts.password is not None:
        raise ValueError("the URL holds a password; give it from the environment or a file instead")
    return parts


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _require_pair(certificate: Path | None, private_key: Path | None) -> None:
    if (certificate is None) != (private_key is None):
        raise ValueError("`certificate` and `private_key` go together")


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Server(Section, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Address = 8080
    write_token: Secret | None = None
    read_token: Secret | None = None
    no_auth: bool = False
    certificate: Path | None = None
    private_key: Path | None = None
    public_url: str | None = None

    def __post_init__(self) -> None:
        _require_pair(self.certificate, self.private_key)
        if self.public_url is not None:
            split_url(self.public_url, "http", "https")

    @property
    def console_url(self) -> str:
        """Where people find the console, for the links in messages."""
        host = socket.gethostname() if self.host in ("", "0.0.0.0", "::") else self.host
        scheme = "https" if self.certificate else "http"
        return self.public_url or f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"


class EngineEntry(Section, frozen=True, kw_only=True):
    path: Path
    streams: tuple[Name, ...] = ()
    rules: dict[str, Any] = {}
    device: Literal["auto", "cpu", "cuda"] = "auto"
    threads: Annotated[int, Meta(ge=1, le=256)] = 1


class Target(Section, frozen=True, kw_only=True):
    """Where a value goes, after `value * scale + offset`. With `bit`, only that bit of it counts."""

    channel: Name
    stream: Name | None = None
    scale: float = 1.0
    offset: float = 0.0
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None


class Tag(Target, frozen=True, kw_only=True):
    index: Annotated[int, Meta(ge=0)] | None = None


Tags = dict[str, Name | Tag | tuple[Tag, ...]]


def targets_of(entry: str | Tag | tuple[Tag, ...]) -> tuple[Tag, ...]:
    return (
        (Tag(channel=entry),) if isinstance(entry, str) else entry if isinstance(entry, tuple) else (entry,)
    )


class Connection(Section, frozen=True, kw_only=True, tag_field="type"):
    name: Name


class Broker(Connection, frozen=True, kw_only=True):
    url: str
    client_id: Name | None = None
    username: str | None = None
    password: Secret | None = None
    ca_certificate: Path | None = None
    certificate: Path | None = None
    private_key: Path | None = None

    def __post_init__(self) -> None:
        if split_url(self.url, "mqtt", "mqtts").scheme == "mqtt" and (
            self.ca_certificate or self.certificate
        ):
            raise ValueError("certificates need an mqtts:// URL")
        _require_pair(self.certificate, self.private_key)


class Paths(Section, frozen=True, kw_only=True):
    """`[sources.mapping]`: where a JSON message has its readings. What is not set comes from the format."""

    records: str | tuple[str, ...] | None = None
    ignore: str | None = None
    tag: str | None = None
    value: str | None = None
    values: str | None = None
    errors: str | None = None
    time: str | None = None
    quality: str | None = None
    good: Literal["opcua"] | tuple[bool | int | str, ...] | None = None
    unit: str | None = None
    origin: str | None = None


Format = Literal[
    "row",
    "tag",
    "telegraf",
    "influx",
    "kepware",
    "neuron",
    "thingsboard",
    "chirpstack",
    "things_stack",
    "siemens",
    "opcua_pubsub",
]


class MqttSource(Broker, frozen=True, kw_only=True, tag="mqtt"):
    topic: TopicFilter | Annotated[tuple[TopicFilter, ...], Meta(min_length=1)] = "edgets/samples/#"
    status_topic: bool = True
    format: Format = "row"
    mapping: Paths = Paths()
    stream: Name | None = None
    stream_tag: str | None = None
    tags: Tags = {}
    timestamps: Literal["source", "arrival"] = "source"
    report_by_exception: bool | tuple[Name, ...] = False
    period: Period | None = None
    reorder_timeout: Seconds = 2.0
    max_delay: Duration | None = None
    max_age: Duration | None = None
    silence: Duration | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.period or self.max_age) and self.report_by_exception is not True:
            raise ValueError("`period` and `max_age` change nothing without `report_by_exception = true`")

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,) if isinstance(self.topic, str) else self.topic


class SparkplugSource(Broker, frozen=True, kw_only=True, tag="sparkplug"):
    group: TopicLevel | None = None
    host_id: TopicLevel | None = None
    period: Period | None = None
    tags: Tags = {}
    reorder_timeout: Seconds = 2.0
    max_delay: Duration | None = None
    max_age: Duration | None = None
    silence: Duration | None = None


class OpcUaSource(Connection, frozen=True, kw_only=True, tag="opcua"):
    url: str
    tags: Annotated[Tags, Meta(min_length=1)]
    stream: Name | None = None
    period: Period | None = None
    username: str | None = None
    password: Secret | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None
    timestamps: Literal["auto", "source", "server", "arrival"] = "auto"
    max_delay: Duration | None = None
    max_age: Duration | None = None
    silence: Duration | None = None

    def __post_init__(self) -> None:
        split_url(self.url, "opc.tcp")
        _require_pair(self.certificate, self.private_key)
        if (self.certificate is None) != (self.server_certificate is None):
            raise ValueError(
                "`certificate` and `server_certificate` go together, so that each side knows the other"
            )


class Register(Target, frozen=True, kw_only=True):
    address: Address
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "int64", "uint64", "float64"] = "uint16"
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"

    def __post_init__(self) -> None:
        whole = self.table in ("holding", "input") and "int" in self.type
        if self.bit is not None and not (whole and self.bit < int(self.type[-2:])):
            raise ValueError("`bit` needs an integer register that has so many bits; they count from 0")


class Output(Section, frozen=True, kw_only=True):
    value: Literal["alarm", "healthy", "heartbeat"]
    address: Address
    table: Literal["coil", "holding"] = "coil"
    stream: Name | None = None


class ModbusSource(Connection, frozen=True, kw_only=True, tag="modbus"):
    url: str | None = None
    port: str | None = None
    baudrate: Annotated[int, Meta(gt=0)] = 19_200
    parity: Literal["N", "E", "O"] = "E"
    stopbits: Literal[1, 2] = 1
    unit: Annotated[int, Meta(ge=0, le=255)] = 1
    period: Period | None = None
    stream: Name | None = None
    registers: tuple[Register, ...] = ()
    outputs: tuple[Output, ...] = ()
    timeout: Annotated[float, Meta(ge=0.01, le=60)] = 3.0
    pause: Annotated[float, Meta(ge=0, le=60)] = 0.0
    silence: Duration | None = None

    def __post_init__(self) -> None:
        if (self.url is None) == (self.port is None):
            raise ValueError("give either `url` for Modbus TCP or a serial `port` for Modbus RTU")
        if self.url:
            split_url(self.url, "tcp")
        if not self.registers and not self.outputs:
            raise ValueError("give `registers` to read or `outputs` to write")

    @property
    def link(self) -> str:
        """Sources with the same link share one connection."""
        if self.port:
            return os.path.realpath(self.port)
        url = split_url(self.url or "", "tcp")
        return f"{url.hostname}:{url.port or 502}"


class FileSource(Connection, frozen=True, kw_only=True, tag="file"):
    folder: Path
    pattern: Annotated[str, Meta(pattern=r"^[^/\\]+$")] = "*"
    stream: Name | None = None
    period: Period = 1.0
    columns: dict[str, Any] = {}
    silence: Duration | None = None
    tags: Tags = {}


class MqttSink(Broker, frozen=True, kw_only=True, tag="mqtt"):
    topic: Topic = "edgets/events/{stream}"
    status_topic: bool = True
    results_period: Period | None = None
    results_topic: Topic = "edgets/results/{stream}"
    filter: Filter = Filter()


class InfluxSink(Connection, frozen=True, kw_only=True, tag="influxdb"):
    url: str
    database: Name | None = None
    bucket: Name | None = None
    org: Name | None = None
    token: Secret | None = None
    username: str | None = None
    password: Secret | None = None
    ca_certificate: Path | None = None
    measurement: Annotated[str, Meta(pattern=r"^[^#_\x00-\x1f][^\x00-\x1f]*$")] = "edgets"
    results_period: Period = 10.0
    filter: Filter = Filter()

    def __post_init__(self) -> None:
        split_url(self.url, "http", "https")
        if (self.database is None) == (self.bucket is None):
            raise ValueError("give either `database` for InfluxDB 1, or `bucket` for later versions")
        if (self.username is None) != (self.password is None):
            raise ValueError("`username` and `password` go together")


class OpcUaSink(Connection, frozen=True, kw_only=True, tag="opcua"):
    url: str = "opc.tcp://127.0.0.1:4840"
    results_period: Period = 1.0
    certificate: Path | None = None
    private_key: Path | None = None
    client_certificates: tuple[Path, ...] = ()
    no_auth: bool = False
    filter: Filter = Filter()

    def __post_init__(self) -> None:
        url = split_url(self.url, "opc.tcp")
        _require_pair(self.certificate, self.private_key)
        if self.filter != Filter(streams=self.filter.streams):
            raise ValueError(
                "an OPC UA server shows states and no events, so its filter takes only `streams`"
            )
        if not url.port:
            raise ValueError("the URL needs a port")
        if self.client_certificates and not self.certificate:
            raise ValueError("`client_certificates` need a `certificate` of the server's own")
        if not (is_loopback(url.hostname or "") or self.client_certificates or self.no_auth):
            raise ValueError(
                "anyone on the network could read it. List `client_certificates`, or set `no_auth`"
            )


class SparkplugSink(Broker, frozen=True, kw_only=True, tag="sparkplug"):
    group: TopicLevel
    node: TopicLevel = "edgets"
    filter: Filter = Filter()


class WebhookSink(Connection, frozen=True, kw_only=True, tag="webhook"):
    url: str | Secret
    token: Secret | None = None
    ca_certificate: Path | None = None
    filter: Filter = Filter()

    def __post_init__(self) -> None:
        if isinstance(self.url, str):
            split_url(self.url, "http", "https")


class NotifySink(Connection, frozen=True, kw_only=True, tag="notify"):
    """Messages for people. `urls` and `escalate_to` are Apprise addresses, and times are in seconds."""

    urls: Annotated[tuple[str | Secret, ...], Meta(min_length=1)]
    escalate_to: tuple[str | Secret, ...] = ()
    repeat_after: Duration = 900.0
    unwatched_after: Annotated[float, Meta(ge=0, le=1e9)] = 900.0
    ends: bool = False
    report: Literal["daily", "weekly"] | None = None
    report_time: Annotated[str, Meta(pattern=r"^([01][0-9]|2[0-3]):[0-5][0-9]$")] = "06:00"
    timezone: str | None = None
    filter: Filter = Filter()

    def __post_init__(self) -> None:
        for url in (*self.urls, *self.escalate_to):
            if isinstance(url, str) and re.search(r"://[^/?]*:[^/?]*@|[?&]pass(word)?=", url):
                raise ValueError('an address holds a password; write { env = "NAME" } or { file = "path" }')
        try:
            _ = self.zone
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{self.timezone!r} is no time zone, as Australia/Perth is") from None

    @property
    def zone(self) -> tzinfo:
        return ZoneInfo(self.timezone) if self.timezone else timezone.utc


Source = MqttSource | SparkplugSource | OpcUaSource | ModbusSource | FileSource
Sink = MqttSink | SparkplugSink | WebhookSink | InfluxSink | OpcUaSink | NotifySink


class Site(Section, frozen=True, kw_only=True):
    format_version: int = FORMAT_VERSION
    name: Name | None = None
    state_dir: Path | None = None
    server: Server = Server()
    retention: Retention = Retention()
    history: HistoryLimits = HistoryLimits()
    rules: dict[str, Any] = {}
    expected_streams: tuple[str, ...] = ()
    engines: tuple[EngineEntry, ...] = ()
    sources: tuple[Source, ...] = ()
    sinks: tuple[Sink, ...] = ()
