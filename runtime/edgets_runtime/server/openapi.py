"""The OpenAPI document of `/v1`, made from the routes themselves."""

from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version
from typing import Any

import msgspec
from starlette.routing import Route

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.events import Event
from edgets_runtime.console.api import Detail
from edgets_runtime.console.event_log import EventLogPage
from edgets_runtime.console.slopes.views import PointView, Wall
from edgets_runtime.console.summary import Overview
from edgets_runtime.pages.comparison import Comparison
from edgets_runtime.reports.machines import Report
from edgets_runtime.samples.sample import Reply, Status
from edgets_runtime.server.acceptances import AcceptanceList, Accepting, Commissioning
from edgets_runtime.server.actions import Label, Shelving, Signed
from edgets_runtime.server.deployment import Outcome
from edgets_runtime.server.history import StreamHistory
from edgets_runtime.server.labels import LabelList, SimilarList
from edgets_runtime.server.v1 import Retired, Retirement
from edgets_runtime.tasks.detect.acceptance import Acceptance
from edgets_runtime.tasks.risk.actions import SlopeAction


class Sample(msgspec.Struct):
    """The readings of one stream at one time.

    `time` is RFC 3339 or an epoch number; without it, the arrival time. A bad reading is null.
    """

    stream: str
    values: dict[str, float | bool | str | None]
    time: datetime | float | None = None
    units: dict[str, str] = {}


class Columns(msgspec.Struct):
    """Samples as arrays of one length. A single stream or time stands for all of them."""

    streams: list[str] | str
    values: dict[str, list[float | bool | str | None]]
    times: list[datetime | float] | datetime | float | None = None
    units: dict[str, str] = {}


class ColumnReplies(msgspec.Struct):
    """Each field of `Reply` as an array. `results` has, by engine and key, null for a sample with none."""

    streams: list[str | None]
    times: list[datetime | None]
    status: list[Status]
    results: dict[str, dict[str, list[Any]]]
    missing: list[list[str] | None] = []
    error: list[str | None] = []


class EventPage(msgspec.Struct):
    events: list[Event]
    next: int


class Stream(msgspec.Struct):
    stream: str
    time: datetime
    state: str
    watched: bool
    shelved: bool
    actions: list[Action]
    engines: dict[str, dict[str, Any]]


class Streams(msgspec.Struct):
    streams: list[Stream]


class Engines(msgspec.Struct):
    engines: list[dict[str, Any]]


class Health(msgspec.Struct):
    status: str
    site: str | None
    store: dict[str, Any]
    notices: list[Event]
    unwatched: dict[str, Any]
    sources: list[dict[str, Any]]
    sinks: list[dict[str, Any]]


class Refusal(msgspec.Struct):
    error: str


_PAGE = {"offset": "integer", "limit": "integer"}
_SIGNED = {"by": "string", "comment": "string"}
_RANGE = {"start": "string", "end": "string"}
# By route name: the body, the reply, and the query's parameters. A list gives the forms that one may take.
_FORMS: dict[str, tuple[Any, Any, dict[str, str]]] = {
    "samples": ([Sample, list[Sample], Columns], [list[Reply], ColumnReplies], {"explain": "boolean"}),
    "events": (None, EventPage, {"after": "integer", "limit": "integer"}),
    "acknowledge": (Signed, Event, {}),
    "accept": (Accepting, Event, {}),
    "commission": (Commissioning, Event, {}),
    "acceptances": (None, AcceptanceList, {"stream": "string"}),
    "undo_acceptance": (Signed, Acceptance, {}),
    "label": (Label, dict[str, Any], {}),
    "labels": (None, LabelList, {"stream": "string", "format": "string"}),
    "similar": (None, SimilarList, {}),
    "shelve": (Shelving, Shelving, {}),
    "retire": (Retirement, Retired, {}),
    "streams": (None, Streams, {}),
    "overview": (None, Overview, {"search": "string", **_PAGE}),
    "stream": (
        None,
        Detail,
        {"name": "string", "channel": "string", "seconds": "integer", **_RANGE, "points": "integer"},
    ),
    "comparison": (None, Comparison, {"name": "string", "channel": "string", **_RANGE}),
    "event_log": (
        None,
        EventLogPage,
        {**dict.fromkeys(("search", "type", "state", "format"), "string"), **_RANGE, **_PAGE},
    ),
    "history": (None, StreamHistory, {"stream": "string", **_RANGE, "points": "integer"}),
    "slopes": (None, Wall, {}),
    "slope_point": (None, PointView, {"name": "string"}),
    "slope_action": (SlopeAction, Event, {}),
    "engines": (None, Engines, {}),
    "deploy": (bytes, Outcome, {**_SIGNED, "force": "boolean"}),
    "rollback": (None, Outcome, _SIGNED),
    "report": (None, Report, {"hours": "number", "end": "string"}),
    "status": (None, Health, {}),
}


def document(routes: Sequence[Route]) -> dict[str, Any]:
    components: dict[str, Any] = {}

    def content(kind: Any) -> dict[str, Any]:
        if kind is bytes:
            return {"content": {"application/octet-stream": {}}}
        kinds = kind if isinstance(kind, list) else [kind]
        schemas, found = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
        components.update(found)
        schema = schemas[0] if len(schemas) == 1 else {"anyOf": schemas}
        return {"content": {"application/json": {"schema": schema}}}

    paths = {}
    for route in routes:
        body, answer, query = _FORMS[route.name]
        operation: dict[str, Any] = {
            "operationId": route.name,
            "summary": route.endpoint.__doc__,
            "parameters": [
                *(
                    {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
                    for name in route.param_convertors
                ),
                *({"name": name, "in": "query", "schema": {"type": kind}} for name, kind in query.items()),
            ],
            "responses": {
                "200": {"description": "Done.", **content(answer)},
                "default": {"description": "Refused, with the cause.", **content(Refusal)},
            },
        }
        if body:
            operation["requestBody"] = {"required": body is not Signed, **content(body)}
        paths[route.path] = {"post" if "POST" in (route.methods or ()) else "get": operation}
    return {
        "openapi": "3.1.0",
        "info": {"title": "edgets", "version": version("edgets")},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{}, {"token": []}],
    }
