"""One OPC UA subscription: its monitored items, and proof that it is alive."""

import math
import time
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple
from urllib.parse import unquote

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError, UaStatusCodeError

from edgets_runtime.core.clock import parse_time, wall_time

_SERVER_TIME, _ITEMS_PER_CALL = "i=2258", "i=11714"  # CurrentTime, and MaxMonitoredItemsPerCall
_MOST_PER_CALL = 1000
_LEAST_QUEUE = 100  # changes of one variable that the server keeps between two publications
_MOST_WAITING = 100_000
_LIFETIME = 60.0  # seconds for which the server keeps the subscription of a client that has gone quiet
_GONE = (StatusCodes.BadNodeIdUnknown, StatusCodes.BadNodeIdInvalid)
_TOO_MANY = (
    StatusCodes.BadTooManyOperations,
    StatusCodes.BadTooManyMonitoredItems,
    StatusCodes.BadRequestTooLarge,
)


class Change(NamedTuple):
    """A variable's new value. Times are microseconds on the server's clock.

    Attributes:
        subscribed: Set on a variable's first report, which bears the time of a change that may be long past.
    """

    tag: str
    value: ua.DataValue
    published: int
    subscribed: int | None


def parse_node_id(text: str) -> ua.NodeId:
    try:
        return ua.NodeId.from_string(text)
    except UaError:
        raise ValueError(f"{text!r} is not a node id like ns=2;s=Flow or nsu=urn:plant;s=Flow") from None


def stamp(time: datetime | None) -> int | None:
    """OPC UA writes the first of 1601 for no time, and the last of 9999 for one out of range."""
    return parse_time(time) if time and 1601 < time.year < 9000 else None


class Subscription:
    """Brings the changes of a server's nodes.

    It uses the services directly, since asyncua's own class hides keep-alives and revised settings.

    Attributes:
        interval, sampling: In seconds, as the server revised them.
        absent: The tags that are not monitored yet, each with the reason.
        heard_at: When the server last published, be it only a keep-alive, by `time.monotonic`.
    """

    def __init__(self, client: Client, tags: list[str], period: float) -> None:
        self.interval, self.sampling = min(period, 1.0) / 2, period / 2
        self.absent = dict.fromkeys(tags, "not subscribed yet")
        self.heard_at = time.monotonic()
        self.small_queue: int | None = None
        self._client, self._session = client, client.uaclient.session
        self._tags = tags
        self._period = period
        self._changes: list[Change] = []
        self._items: dict[str, int] = {}
        self._subscribed: dict[str, int] = {}
        self._sequence: int | None = None
        self._problem: str | None = None
        self._per_call = _MOST_PER_CALL
        self._clock = wall_time(), time.monotonic()  # the server's time as last read, and when

    async def create(self) -> None:
        parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=self.interval * 1000,
            RequestedLifetimeCount=math.ceil(_LIFETIME / self.interval),
            RequestedMaxKeepAliveCount=math.ceil(0.5 / self.interval),
            MaxNotificationsPerPublish=10_000,
            PublishingEnabled=True,
        )
        result = await self._session.create_subscription(parameters, self._published)
        self._id, self.interval = result.SubscriptionId, result.RevisedPublishingInterval / 1000
        self._keep_alive = self.interval * max(1, result.RevisedMaxKeepAliveCount)
        self.heard_at = time.monotonic()
        with suppress(UaStatusCodeError):  # the limit is optional
            limit = await self._client.get_node(_ITEMS_PER_CALL).read_value()
            self._per_call = min(limit or _MOST_PER_CALL, _MOST_PER_CALL)

    async def server_time(self) -> int:
        now = stamp(await self._client.get_node(_SERVER_TIME).read_value()) or wall_time()
        self._clock = now, time.monotonic()
        return now

    async def monitor_absent(self) -> None:
        """Try each absent tag. Namespaces are looked up anew, since a server may add or renumber them."""
        namespaces, now = await self._client.get_namespace_array(), await self.server_time()
        if dead := [self._items.pop(tag) for tag in self.absent if tag in self._items]:
            with suppress(UaStatusCodeError):
                await self._session.delete_monitored_items(ua.DeleteMonitoredItemsParameters(self._id, dead))
        requests = []
        for handle, tag in enumerate(self._tags):
            if tag in self.absent and (node := self._resolve(tag, namespaces)):
                self._subscribed[tag] = now
                requests.append(self._request(handle, node))
        while requests:
            chunk = requests[: self._per_call]
            try:
                await self._monitor(chunk)
                del requests[: len(chunk)]
            except UaStatusCodeError as error:
                if error.code not in _TOO_MANY or len(chunk) == 1:
                    raise
                self._per_call = len(chunk) // 2

    def changes(self, timeout: float) -> list[Change]:
        """Those since the last call. Raise if any was lost, or a keep-alive is `timeout` seconds overdue."""
        if self._problem:
            raise ConnectionError(self._problem)
        if time.monotonic() - self.heard_at > self._keep_alive + timeout:
            raise ConnectionError("the subscription has stopped publishing")
        changes, self._changes = self._changes, []
        for change in changes:
            if (status := change.value.StatusCode) and status.value in _GONE:
                self.absent[change.tag] = status.name
        return changes

    def _resolve(self, tag: str, namespaces: list[str]) -> ua.NodeId | None:
        node = parse_node_id(tag)
        if not isinstance(node, ua.ExpandedNodeId) or node.NamespaceUri is None:
            return node
        for uri in (node.NamespaceUri, unquote(node.NamespaceUri)):
            if uri in namespaces:
                return ua.NodeId(node.Identifier, ua.Int16(namespaces.index(uri)), node.NodeIdType)
        self.absent[tag] = f"no such namespace; the server has {', '.join(namespaces[1:]):.200}"
        return None

    def _request(self, handle: int, node: ua.NodeId) -> ua.MonitoredItemCreateRequest:
        return ua.MonitoredItemCreateRequest(
            ItemToMonitor=ua.ReadValueId(NodeId=node, AttributeId=AttributeIds.Value),
            MonitoringMode=ua.MonitoringMode.Reporting,
            RequestedParameters=ua.MonitoringParameters(
                ClientHandle=handle + 1,
                SamplingInterval=self._period * 500,
                QueueSize=max(_LEAST_QUEUE, math.ceil(4 * self.interval / self._period)),
                DiscardOldest=True,
            ),
        )

    async def _monitor(self, requests: list[ua.MonitoredItemCreateRequest]) -> None:
        results = await self._session.create_monitored_items(
            ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both, requests)
        )
        for request, result in zip(requests, results, strict=True):
            tag = self._tags[request.RequestedParameters.ClientHandle - 1]
            if not result.StatusCode.is_good():
                self.absent[tag] = result.StatusCode.name
                continue
            del self.absent[tag]
            self._items[tag] = result.MonitoredItemId
            self.sampling = max(self.sampling, result.RevisedSamplingInterval / 1000)
            if 0 < result.RevisedQueueSize * self._period < self.interval:
                self.small_queue = result.RevisedQueueSize

    def _published(self, result: ua.PublishResult) -> None:
        self.heard_at, message = time.monotonic(), result.NotificationMessage
        for data in message.NotificationData or ():
            if isinstance(data, ua.StatusChangeNotification):
                self._problem = f"the subscription ended: {data.Status.name}"
                return
            if isinstance(data, ua.DataChangeNotification):
                last_read, read_at = self._clock  # for node-opcua, which leaves `PublishTime` out
                published = stamp(message.PublishTime) or last_read + round((self.heard_at - read_at) * 1e6)
                for item in data.MonitoredItems:
                    tag = self._tags[item.ClientHandle - 1]
                    self._changes.append(Change(tag, item.Value, published, self._subscribed.pop(tag, None)))
        if message.NotificationData:
            if self._sequence is not None and message.SequenceNumber > self._sequence + 1:
                self._problem = "a publication was lost"
            self._sequence = message.SequenceNumber
        if len(self._changes) > _MOST_WAITING:
            self._problem, self._changes = "changes come faster than they can be scored", []
