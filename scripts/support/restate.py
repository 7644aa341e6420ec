"""A private Restate server, which `scripts/setup bench` fetches from npm."""

import json
import sys
from pathlib import Path

from worker.servers.ports import HOST, first_reply
from worker.servers.server import Server

PROGRAM = Path(sys.prefix, "bin", "restate-server")


class RestateServer(Server):
    """`url` is its ingress and its admin API, with a space between them."""

    title = "Restate"

    @property
    def url(self):
        return f"http://{HOST}:{self.port} http://{HOST}:{self._admin_port}"

    def _choose_ports(self):
        self.port, self._admin_port, self._node_port = (self._claim_port() for _ in range(3))

    def _prepare(self):
        def address(port):
            return json.dumps(f"{HOST}:{port}")

        (config := self.directory / "restate.toml").write_text(
            'disable-telemetry = true\nlisten-mode = "tcp"\nlog-filter = "warn"\n'
            "default-num-partitions = 1\n"
            f"bind-address = {address(self._node_port)}\n"
            f'advertised-address = "http://{HOST}:{self._node_port}/"\n'
            f"[admin]\nbind-address = {address(self._admin_port)}\n"
            f"[ingress]\nbind-address = {address(self.port)}\n"
        )
        return [str(PROGRAM), "--config-file", str(config)]

    def _answers(self):
        asked = ((self._admin_port, "/health"), (self.port, "/restate/health"))
        request = "GET {} HTTP/1.1\r\nHost: bench\r\nConnection: close\r\n\r\n"
        return all(
            b" 200" in (first_reply(port, request.format(path).encode()) or b"") for port, path in asked
        )
