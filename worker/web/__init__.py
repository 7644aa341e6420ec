"""The web page for operators. It is built on `Client` alone, and needs the `ui` extra."""

from contextlib import suppress

from worker.client import Client
from worker.web.server import Server

__all__ = ["serve"]


def serve(
    client: Client, address: str = "127.0.0.1:8765", token: str | None = None, read_only: bool = False
) -> None:
    """Print the page's URL, and serve it until SIGINT or SIGTERM.

    Raises `SettingsError` if the address is taken, or is not loopback and there is no token.
    """
    server = Server(client, address, token, read_only)
    print(f"The web page is at {server.url}{' (read-only)' if read_only else ''}", flush=True)
    with suppress(KeyboardInterrupt):
        server.run()
