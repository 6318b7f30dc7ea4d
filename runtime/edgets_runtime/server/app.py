"""The HTTP application."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from edgets_runtime.console.api import ConsoleApi, console_page
from edgets_runtime.console.slopes.pages import plan_page
from edgets_runtime.core.errors import ConfigError, DataError, EdgetsError, NotFoundError
from edgets_runtime.server import acceptances, inference, labels, slopes, systemd, upkeep, v1
from edgets_runtime.server.console import console_routes
from edgets_runtime.server.guard import Guard
from edgets_runtime.server.payloads import reply
from edgets_runtime.server.service import Service
from edgets_runtime.server.worker import Worker
from edgets_runtime.site.schema import Server


def create_app(service: Service, server: Server, on_failure: Callable[[BaseException], object]) -> ASGIApp:
    """Put the routes and the upkeep together.

    `on_failure` is called if the service can no longer be kept up, and must stop the server.
    """
    worker, console_api = Worker(service.monitor.score), ConsoleApi(service.monitor, service.history)
    routes = v1.routes(service, worker) + slopes.routes(service.monitor, worker)
    routes += acceptances.routes(service.monitor, worker) + upkeep.routes(service, server)
    routes += labels.routes(service.monitor, worker) + console_routes(service.monitor, worker, console_api)

    async def console(request: Request) -> Response:
        page = plan_page() if request.scope["path"].endswith("/slopes") else console_page()
        headers = {
            "Content-Security-Policy": f"{page.policy}; frame-ancestors 'none'",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-cache",
        }
        return Response(page.html, headers=headers, media_type="text/html")

    async def openapi(request: Request) -> Response:
        from edgets_runtime.server.openapi import document

        return reply(document(routes))

    async def metrics(request: Request) -> Response:
        from edgets_runtime.server.metrics import CONTENT_TYPE, render

        return Response(await worker.call(render, service), media_type=CONTENT_TYPE)

    async def keep_up() -> None:
        """Tend the service once a second.

        The watchdog is fed only while the event loop, the worker and the monitor's lock all answer.
        """
        try:
            while service.monitor.failure is None:
                await worker.call(service.tick)
                await worker.call(console_api.tend)
                systemd.notify("WATCHDOG=1")
                await asyncio.sleep(1)
            on_failure(service.monitor.failure)
        except Exception as error:
            on_failure(error)

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        service.start()
        ticking = asyncio.create_task(keep_up())
        systemd.notify("READY=1")
        yield
        systemd.notify("STOPPING=1")
        ticking.cancel()
        worker.close()

    app = Starlette(
        routes=[
            *routes,
            *inference.routes(service, worker),
            Route("/v1/openapi.json", openapi),
            Route("/metrics", metrics),
            Route("/", console),
            Route("/slopes", console),
        ],
        exception_handlers={HTTPException: _refuse, EdgetsError: _refuse},
        lifespan=lifespan,
    )
    [samples] = [route for route in routes if route.path == "/v1/samples"]
    return Guard(_with_short_cut(app, samples), server)


def _with_short_cut(app: ASGIApp, route: Route) -> ASGIApp:
    """A POST to `route` passes by the router and its layers, which cost as much as scoring a sample."""

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if (scope.get("method"), scope.get("path")) != ("POST", route.path):
            await app(scope, receive, send)
            return
        request = Request(scope, receive)
        try:
            response = await route.endpoint(request)
        except (HTTPException, EdgetsError) as error:
            response = await _refuse(request, error)
        await response(scope, receive, send)

    return dispatch


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return reply({"error": error.detail}, error.status_code, error.headers)
    status = (
        404
        if isinstance(error, NotFoundError)
        else 400
        if isinstance(error, ConfigError | DataError)
        else 503
    )
    return reply({"error": str(error)}, status)
