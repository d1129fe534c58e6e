"""Starting and stopping the service."""

import gc
import re
import signal
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from os import PathLike
from pathlib import Path

import uvicorn

from reach.errors import InputError
from reach.parallel.dask_client import Connection
from reach.runs.format import load_run
from reach.runs.run import Run
from reach.service.app import create_app
from reach.service.guard import is_loopback
from reach.service.limits import Limits
from reach.service.state import Service

_OBJECTS_PER_COLLECTION = 100_000
"""A batch makes a list for each point. At Python's usual pace, collecting takes as long as the answer."""
_SHUTDOWN_SECONDS = 3
_KEEP_ALIVE_SECONDS = 75
"""Longer than clients keep an idle connection, so that the client is the one to close it."""


def serve(
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    data: str | PathLike[str] = "cellreach-data",
    token: str | None = None,
    problems: Mapping[str, Path] | None = None,
    scheduler: str | None = None,
    limits: Limits | None = None,
    on_ready: Callable[[str], None] | None = None,
    run: Run | str | PathLike[str] | None = None,
) -> None:
    """Serve until Ctrl-C or SIGTERM. `problems` are the problem files that clients may start by name.

    `on_ready` is given the service's address once it listens; port 0 takes any free port. With `run`, a
    saved run or its file, that is the address at which the explorer shows it.
    """
    loopback = is_loopback(host)
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise InputError(
            "the token is empty, or has spaces or characters outside ASCII",
            remedy="Make one with: python -c 'import secrets; print(secrets.token_urlsafe())'",
        )
    if not loopback and token is None:
        raise InputError(
            f"'{host}' is not a loopback address, so anyone who can reach it could use the service",
            remedy="Give a token with --token, or leave --host at 127.0.0.1.",
        )
    if scheduler is not None:
        Connection(scheduler).close()  # A mistake is told now, and not in the log of each job.
    given = run if isinstance(run, Run | None) else load_run(run)
    with ExitStack() as stack:
        listener = stack.enter_context(_listening(host, port))
        service = stack.enter_context(closing(Service(data, problems or {}, limits or Limits(), scheduler)))
        page = "" if given is None else f"/#run={service.take_in(given)}"
        config = uvicorn.Config(
            create_app(service, loopback=loopback, token=token),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        server = uvicorn.Server(config)
        service.jobs.is_leaving = lambda: server.should_exit
        # Uvicorn raises a signal again once it has stopped. These handlers take it, so that `serve` returns.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                before = signal.signal(number, lambda *_: setattr(server, "should_exit", True))
                stack.callback(signal.signal, number, before)
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        service.jobs.start()
        if on_ready:
            address, bound = listener.getsockname()[:2]
            on_ready((f"http://[{address}]" if ":" in address else f"http://{address}") + f":{bound}{page}")
        server.run([listener])


def _listening(host: str, port: int) -> socket.socket:
    address = "127.0.0.1" if host.lower() == "localhost" else host
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    if not 0 <= port < 2**16:
        raise InputError(f"there is no port {port}", remedy="Give --port a number from 0 to 65535.")
    try:
        listener = socket.create_server((address, port), family=family, backlog=2048)
    except (OSError, TypeError) as cause:
        reason = (getattr(cause, "strerror", None) or str(cause)).partition(" (")[0].lower()
        raise InputError(
            f"the service cannot listen on {host}, port {port}: {reason}",
            remedy="Give another --port or --host.",
        ) from None
    # Connections inherit this. Without it, a reply's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
