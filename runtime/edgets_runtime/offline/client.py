"""A small client of the `/v1` routes."""

import http.client
import time
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.errors import ConfigError

TOKEN_VARIABLE = "EDGETS_TOKEN"
DEFAULT_URL = "http://127.0.0.1:8080"
_PATIENCE = 10.0  # seconds, for a server that is starting or busy

T = TypeVar("T")


class _Page(msgspec.Struct):
    events: list[Event]
    next: int


class _Refusal(msgspec.Struct):
    error: str


class Client:
    """One connection to a server. `timeout` is the most seconds that it waits for a reply."""

    def __init__(self, url: str, token: str | None = None, timeout: float = 120) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError(url)
            kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
            self._connection = kind(parts.hostname, parts.port, timeout=timeout)
        except (ValueError, http.client.InvalidURL):
            raise ConfigError(f"{url!r} is not a URL like http://127.0.0.1:8080.") from None
        self._url, self._prefix = url, parts.path.rstrip("/")
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def engines(self) -> list[dict[str, Any]]:
        return list(msgspec.json.decode(self._request("GET", "/v1/engines"))["engines"])

    def get(self, path: str, kind: type[T]) -> T:
        return msgspec.json.decode(self._request("GET", path), type=kind)

    def push(self, samples: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return list(msgspec.json.decode(self._request("POST", "/v1/samples", msgspec.json.encode(samples))))

    def post_once(self, path: str, body: bytes, kind: type[T]) -> T:
        """For a request that must not be repeated, as it may have been carried out though no reply came."""
        self._connection.close()  # an idle one may have been dropped
        headers = self._headers | {"Content-Type": "application/octet-stream"}
        try:
            status, content = self._exchange("POST", path, body, headers)
        except (OSError, http.client.HTTPException) as error:
            raise ConfigError(
                f"No reply came from {self._url} ({error}). See its events for what it did."
            ) from None
        if status != 200:
            raise ConfigError(self._refusal(status, content))
        return msgspec.json.decode(content, type=kind)

    def events(self, after: int) -> tuple[list[Event], int]:
        """All events that changed after the cursor, and the next cursor."""
        events: list[Event] = []
        while True:
            page = msgspec.json.decode(self._request("GET", f"/v1/events?after={after}"), type=_Page)
            if not page.events:
                return events, page.next
            events, after = events + page.events, page.next

    def close(self) -> None:
        self._connection.close()

    def _request(self, method: str, path: str, body: bytes | None = None) -> bytes:
        """Send a request, and try again while the server cannot take it.

        Repeating a request is safe: the server answers `duplicate` for samples that it has.
        """
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                status, content = self._exchange(method, path, body, self._headers)
                if status == 200:
                    return content
                problem = self._refusal(status, content)
                if status != 503:
                    raise ConfigError(problem)
            except (OSError, http.client.HTTPException) as error:
                self._connection.close()
                problem = f"No server answers at {self._url} ({error}). Start `edgets serve`, or give --url."
            if time.monotonic() > deadline:
                raise ConfigError(problem)
            time.sleep(0.2)

    def _exchange(
        self, method: str, path: str, body: bytes | None, headers: dict[str, str]
    ) -> tuple[int, bytes]:
        self._connection.request(method, self._prefix + path, body, headers)
        response = self._connection.getresponse()
        return response.status, response.read()

    def _refusal(self, status: int, content: bytes) -> str:
        try:
            cause = msgspec.json.decode(content, type=_Refusal).error
        except msgspec.DecodeError:
            cause = content[:300].decode(errors="replace")
        return f"{self._url} answered {status}: {cause}" + f" It is read from {TOKEN_VARIABLE}." * (
            status == 401
        )
