"""Who may see the page and change things. Every request passes through here first."""

import hashlib
import hmac
import ipaddress
import re
import secrets
from urllib.parse import parse_qsl

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from worker.web.rendering import Renderer

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # under no-referrer, browsers send "Origin: null" with a form
    "X-Content-Type-Options": "nosniff",
}
_HOST = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::[0-9]{1,5})?")
_LOCAL_PATH = re.compile(r"/(?!/)[A-Za-z0-9._~%/?&=+*-]*")
_MAX_FORM = 8192
_READS = ("GET", "HEAD")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, renderer: Renderer, token: str | None, read_only: bool) -> None:
        self._app = app
        self._renderer = renderer
        self._token = token
        self._read_only = read_only
        self._secret = secrets.token_bytes(32)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        request = Request(scope, receive)
        try:
            answer = (
                self._check_source(request) or await self._check_token(request) or self._check_mode(request)
            )
        except ClientDisconnect:
            return
        await (answer or self._app)(scope, receive, send_with_headers)

    def _check_source(self, request: Request) -> Response | None:
        host = _host(request)
        found = _HOST.fullmatch(host)
        # Any site can point a name of its own at 127.0.0.1. With a token that gains it nothing, since a
        # login is good only for the Host at which it was made.
        if not found or not (self._token or is_loopback(found["v6"] or found["name"])):
            return self._refuse(
                400, "Open the page as localhost or 127.0.0.1. To reach it by another name, give it a token."
            )
        headers = request.headers
        if request.method in _READS:
            foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
            if foreign and headers.get("sec-fetch-dest") != "document":
                return self._refuse(403, "Another site may link to this page, but not load it.")
        elif headers.get("origin", "").lower() not in (f"http://{host}", f"https://{host}"):
            return self._refuse(
                403, "A change must come from this page itself. A proxy must pass Host on unchanged."
            )
        return None

    async def _check_token(self, request: Request) -> Response | None:
        path = request.scope["path"]
        if not self._token or (path.startswith("/static/") and request.method in _READS):
            return None
        if path == "/login" and request.method == "POST":
            return self._log_in(request, await _form(request), self._token)
        name, value = self._cookie(request)
        if _same(request.cookies.get(name, ""), value):
            return None
        here = f"{path}?{request.scope['query_string'].decode('latin-1')}".removesuffix("?")
        return self._renderer.page("login", 401, back=here if request.method in _READS else "/", wrong=False)

    def _check_mode(self, request: Request) -> Response | None:
        if self._read_only and request.method not in _READS:
            return self._refuse(403, "This page is read-only.")
        return None

    def _log_in(self, request: Request, form: dict[str, str], token: str) -> Response:
        # The token comes in a form and never in a URL, which proxies log and browsers remember.
        back = form["back"] if _LOCAL_PATH.fullmatch(form.get("back", "")) else "/"
        if not _same(form.get("token", ""), token):
            return self._renderer.page("login", 401, back=back, wrong=True)
        response = RedirectResponse(back, 303)
        secure = request.headers["origin"].startswith("https:")
        response.set_cookie(*self._cookie(request), httponly=True, samesite="lax", secure=secure)
        return response

    def _cookie(self, request: Request) -> tuple[str, str]:
        """Browsers share cookies between a host's ports, so the name differs by port too."""
        host = _host(request).encode()
        return f"worker-{hashlib.sha256(host).hexdigest()[:8]}", hmac.digest(
            self._secret, host, "sha256"
        ).hex()

    def _refuse(self, status: int, text: str) -> Response:
        return self._renderer.page("refused", status, text=text)


def _host(request: Request) -> str:
    return request.headers.get("host", "").lower()


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode(errors="replace"))


async def _form(request: Request) -> dict[str, str]:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_FORM:
            return {}
    return dict(parse_qsl(body.decode(errors="replace")))
