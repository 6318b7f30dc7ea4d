"""The routes for labels and similar alarms. Their docstrings are the summaries in the OpenAPI document."""

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from edgets_runtime.alarms.labels import LabelledAlarm
from edgets_runtime.monitor import Monitor
from edgets_runtime.offline.labels import log_as_csv
from edgets_runtime.server.payloads import reply
from edgets_runtime.server.worker import Worker
from edgets_runtime.tasks.classify.similar import SimilarAlarm


class LabelList(msgspec.Struct):
    labels: list[LabelledAlarm]


class SimilarList(msgspec.Struct):
    similar: list[SimilarAlarm]


def routes(monitor: Monitor, worker: Worker) -> list[Route]:
    async def labels(request: Request) -> Response:
        """The labelled alarms of one `stream` or of all, oldest first. `format=csv` gives them as CSV."""
        form = request.query_params.get("format", "json")
        if form not in ("json", "csv"):
            raise HTTPException(400, "`format` is json or csv.")
        found = await worker.call(monitor.labels, request.query_params.get("stream"))
        if form == "json":
            return reply(LabelList(found))
        headers = {"Content-Disposition": 'attachment; filename="labels.csv"'}
        return Response(log_as_csv(found).encode("utf-8-sig"), headers=headers, media_type="text/csv")

    async def similar(request: Request) -> Response:
        """The earlier alarms that are most like this one, with their labels and comments."""
        return reply(SimilarList(await worker.call(monitor.similar, request.path_params["id"])))

    return [Route("/v1/labels", labels), Route("/v1/events/{id}/similar", similar)]
