"""Listen on a port, until a signal or a failure."""

import ctypes
import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable

import uvicorn

from edgets_runtime.core.errors import ConfigError
from edgets_runtime.server import connections
from edgets_runtime.server.app import create_app
from edgets_runtime.server.reloading import SiteFile
from edgets_runtime.server.service import Service
from edgets_runtime.site.schema import Server, Site

log = logging.getLogger(__name__)

_M_ARENA_MAX = -8  # glibc's malloc.h


def serve(read: Callable[[list[str]], Site]) -> None:
    """Run a site until it is stopped.

    `read` gives the site, and adds its mistakes to a list. It is called again at each SIGHUP.
    """
    site_file = SiteFile(read)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda number, frame: site_file.request_reload())
    mistakes: list[str] = []
    site = read(mistakes)
    # Uvicorn raises the signal again once it has stopped. This makes that an orderly exit.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(0))
    _share_one_heap()
    connections.allow_enough_files()
    # The port comes first: a start that fails must leave the state directory as it was.
    with _bind(site.server) as listener:
        service = Service(site, mistakes, site_file)
        if site.state_dir is None:
            log.warning(
                "There is no state directory, so nothing will be kept: a restart loses every alarm and "
                "event, and each stream warms up again. Give --state-dir, or state_dir in site.toml."
            )
        try:
            _run(service, site.server, listener)
        except KeyboardInterrupt:
            pass
        finally:
            service.stop()


def _share_one_heap() -> None:
    """Save memory by making all threads share a heap.

    glibc gives each thread a heap, and each would keep room for a whole batch, though they take turns.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        libc.mallopt(_M_ARENA_MAX, 1)


def _bind(server: Server) -> socket.socket:
    """Take the port. It takes no connection until it is told to listen."""
    listener = socket.socket(socket.AF_INET6 if ":" in server.host else socket.AF_INET)
    try:
        if os.name == "posix":  # there it only allows a restart while old connections linger
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if listener.family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        listener.bind((server.host, server.port))
    except OSError as error:
        listener.close()
        raise ConfigError(
            f"Cannot listen on {server.host}:{server.port}: {error.strerror}. Try another --port."
        ) from error
    # Accepted sockets inherit this. Without it, each small reply waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _run(service: Service, server: Server, listener: socket.socket) -> None:
    failures: list[BaseException] = []

    def fail(error: BaseException) -> None:
        failures.append(error)
        web.should_exit = True

    web = uvicorn.Server(
        uvicorn.Config(
            create_app(service, server, fail),
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            ws="none",
            http=connections.TimedConnection,
            timeout_keep_alive=connections.KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=10,
            ssl_certfile=server.certificate,
            ssl_keyfile=server.private_key,
        )
    )
    listener.listen()
    for engine in service.monitor.engines:
        log.info("%(name)s: %(task)s, %(precision)s, %(backend)s on %(device)s", engine.describe())
    host = f"[{server.host}]" if ":" in server.host else server.host
    log.info(
        "Serving on %s://%s:%d", "https" if server.certificate else "http", host, listener.getsockname()[1]
    )
    gc.freeze()  # what is loaded by now stays, so the collector need not walk it again and again
    gc.set_threshold(20_000)  # at the usual 700, it would search the requests in flight over and over
    web.run([listener])
    if failures:
        raise failures[0]
