"""The routes that change what counts as normal. Their docstrings are their summaries in OpenAPI."""

from functools import partial

import msgspec
from msgspec.structs import asdict
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from edgets_runtime.monitor import Monitor
from edgets_runtime.server.actions import Signed, read_action, reply_to_action
from edgets_runtime.server.payloads import reply
from edgets_runtime.server.worker import Worker
from edgets_runtime.tasks.detect.acceptance import Acceptance


class Accepting(Signed, kw_only=True):
    dry_run: bool = False


class Commissioning(Signed, kw_only=True):
    stream: str


class AcceptanceList(msgspec.Struct):
    acceptances: list[Acceptance]


def routes(monitor: Monitor, worker: Worker) -> list[Route]:
    async def accept(request: Request) -> Response:
        """End a detector's alarm, and take its subject's shifts as normal. A `dry_run` only gives them."""
        (body, ignored), identifier = await read_action(request, Accepting), request.path_params["id"]
        if body.dry_run or request.query_params.get("dry_run", "false").lower() not in ("false", "0"):
            return reply_to_action(await worker.call(monitor.preview_acceptance, identifier), ignored)
        act = partial(monitor.accept, identifier, by=body.by, comment=body.comment)
        return reply_to_action(await worker.call(act), ignored)

    async def acceptances(request: Request) -> Response:
        """What has been accepted as normal, on one `stream` or on all, oldest first."""
        return reply(
            AcceptanceList(await worker.call(monitor.acceptances, request.query_params.get("stream")))
        )

    async def undo_acceptance(request: Request) -> Response:
        """Go back to the normal from before an acceptance. Its id is that of the alarm."""
        body, ignored = await read_action(request, Signed)
        act = partial(monitor.undo_acceptance, request.path_params["id"], **asdict(body))
        return reply_to_action(await worker.call(act), ignored)

    async def commission(request: Request) -> Response:
        """Have a sister engine learn a machine's own levels again, as after an overhaul."""
        body, ignored = await read_action(request, Commissioning)
        return reply_to_action(await worker.call(partial(monitor.commission, **asdict(body))), ignored)

    return [
        Route("/v1/commission", commission, methods=["POST"]),
        Route("/v1/events/{id}/accept", accept, methods=["POST"]),
        Route("/v1/acceptances", acceptances),
        Route("/v1/acceptances/{id}/undo", undo_acceptance, methods=["POST"]),
    ]
