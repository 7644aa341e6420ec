"""Listening on an address, and the way from a request to its page."""

import socket
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from worker.client import Client
from worker.model.errors import SettingsError, WorkerError
from worker.model.urls import http_address
from worker.web.guard import Guard, is_loopback
from worker.web.pages import Pages
from worker.web.rendering import Renderer


class Server:
    """Listens from the moment it is made."""

    def __init__(self, client: Client, address: str, token: str | None, read_only: bool) -> None:
        host, port = _split(address)
        if not token and not is_loopback(host):
            raise SettingsError(
                f"{address} can be reached from other machines, so the web page needs a token: "
                "give one, or listen on 127.0.0.1"
            )
        renderer = Renderer(client.settings.namespace, read_only)
        config = uvicorn.Config(
            Guard(_application(Pages(client, renderer)), renderer, token, read_only),
            # A search puts customers' data in the URL, so requests are not logged.
            access_log=False,
            log_config=None,
            log_level="warning",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        self._server = uvicorn.Server(config)
        self._socket = _listen(host, port)
        shown = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self._socket.getsockname()[1]}/"

    def run(self) -> None:
        with self._socket:
            self._server.run([self._socket])

    def stop(self) -> None:
        """Make `run` return. For any thread."""
        self._server.should_exit = True


def _application(pages: Pages) -> Starlette:
    return Starlette(
        routes=[
            Route("/", pages.overview),
            Route("/instances", pages.instances),
            Route("/instances/{id}", pages.instance),
            Route("/instances/{id}/{action}", pages.ask_first, methods=["GET"]),
            Route("/instances/{id}/{action}", pages.act, methods=["POST"]),
            Route("/processes/{name}/intake/{action}", pages.set_intake, methods=["POST"]),
            Route("/serial-keys", pages.serial_keys),
            Route("/dead", pages.dead_messages),
            Mount("/static", StaticFiles(directory=Path(__file__).with_name("static"))),
        ],
        exception_handlers={WorkerError: pages.trouble, HTTPException: pages.trouble},
    )


def _split(address: str) -> tuple[str, int]:
    try:
        host, _, port = http_address(address).rpartition(":")
    except ValueError as error:
        raise SettingsError(f"the web page cannot listen on {address!r}: {error}") from None
    return host.strip("[]"), int(port)


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = str(error.strerror or error).partition(" (")[0]
        raise SettingsError(
            f"the web page cannot listen on {host}:{port} ({reason}): give another address"
        ) from None
