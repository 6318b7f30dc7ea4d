"""The routes that the console reads. Their docstrings are the summaries in the OpenAPI document."""

from functools import partial

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from edgets_runtime.console.api import POINTS, ConsoleApi
from edgets_runtime.console.event_log import EventFilter, EventTable, NewestEvents
from edgets_runtime.monitor import Monitor
from edgets_runtime.server.payloads import query_number, reply
from edgets_runtime.server.worker import Worker
from edgets_runtime.store.history.reader import time_range

MAX_PAGE = 1000
_SEARCHED_AT_ONCE = 2000  # events, after which waiting samples get their turn


def console_routes(monitor: Monitor, worker: Worker, console_api: ConsoleApi) -> list[Route]:
    async def overview(request: Request) -> Response:
        """A page of the streams, worst first, with the events that matter most."""
        search = request.query_params.get("search", "")
        return reply(await worker.call(console_api.overview, search, *_page(request)))

    async def stream(request: Request) -> Response:
        """The stream `name`, with its events, and charts from `start` to `end` or of its last `seconds`."""
        query = request.query_params
        detail = partial(
            console_api.detail,
            query.get("name", ""),
            query.getlist("channel"),
            seconds=query_number(request, "seconds", 0),
            between=time_range(query.get("start"), query.get("end")) if {"start", "end"} & {*query} else None,
            points=min(query_number(request, "points", POINTS), POINTS),
        )
        return reply(await worker.call(detail))

    async def comparison(request: Request) -> Response:
        """A `channel`'s difference from expected, on the stream `name` and on the others of its detector."""
        query = request.query_params
        asked = query.get("name", ""), query.get("channel", "")
        reader = await worker.call(
            console_api.comparison, *asked, *time_range(query.get("start"), query.get("end"))
        )
        return reply(reader.comparison([await worker.call(reader.read, each) for each in reader.streams]))

    async def event_log(request: Request) -> Response:
        """The stored events that match, newest first and in words. `format=csv` gives them all as CSV."""
        query = request.query_params
        start, end = time_range(query.get("start"), query.get("end"))
        wanted = EventFilter(
            query.get("search", ""), query.get("type", ""), query.get("state", ""), start, end
        )
        found = EventTable() if query.get("format") == "csv" else NewestEvents(*_page(request))

        def search(after: int) -> int | None:
            events, cursor = monitor.events(after, _SEARCHED_AT_ONCE)
            found.add([*filter(wanted.matches, events)])
            return cursor if events else None

        after: int | None = 0
        while after is not None:
            after = await worker.call(search, after)
        if isinstance(found, NewestEvents):
            return reply(found.page())
        headers = {"Content-Disposition": 'attachment; filename="events.csv"'}
        return Response(found.content(), headers=headers, media_type="text/csv")

    return [
        Route("/v1/overview", overview),
        Route("/v1/stream", stream),
        Route("/v1/comparison", comparison),
        Route("/v1/event-log", event_log),
    ]


def _page(request: Request) -> tuple[int, int]:
    return query_number(request, "offset", 0), min(query_number(request, "limit", 50), MAX_PAGE)
