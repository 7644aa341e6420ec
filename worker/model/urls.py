"""Checks of server addresses. Their errors never quote the URL, which may hold a password."""

import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import SplitResult, urlsplit

_REDIS_FORMS = {
    "redis": "redis://[USER:PASSWORD@]HOST:PORT[/DB]",
    "unix": "unix:///PATH/TO/SOCKET[?db=DB]",
    "redis+sentinel": "redis+sentinel://[USER:PASSWORD@]HOST:PORT,HOST:PORT/SERVICE[/DB]",
    "redis+cluster": "redis+cluster://[USER:PASSWORD@]HOST:PORT,HOST:PORT",
}
_REDIS_PATHS = {
    "redis": r"(/[0-9]*/?)?",
    "unix": r"/.+",
    "redis+sentinel": r"/[^/]+(/[0-9]*)?",
    "redis+cluster": r"(/0?)?",
}
_REDIS_SCHEMES = (
    "redis",
    "rediss",
    "unix",
    "redis+sentinel",
    "rediss+sentinel",
    "redis+cluster",
    "rediss+cluster",
)
_AMQP_FORM = "amqp://USER:PASSWORD@HOST:PORT/VHOST"
_ENCODE = "percent-encode / ? # [ ] and spaces in the password (%2F %3F %23 %5B %5D %20)"
_ADDRESS = re.compile(r"(?P<host>\[[0-9A-Za-z:.%]+\]|[^\s:,/\[\]]*)(?::(?P<port>[0-9]{1,5}))?")
_BETWEEN_URLS = re.compile(r"\s*,\s*(?=[A-Za-z+]+://)")  # a password may hold a comma too


def amqp_urls(value: object) -> tuple[str, ...]:
    """Return the URLs in one URL, a comma-separated text or a list, or raise `ValueError`."""
    texts: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"give a URL such as {_AMQP_FORM}, or a list of them")
    urls = tuple(url for text in texts for url in _BETWEEN_URLS.split(text.strip()))
    for url in urls:
        parts = _split(url, ("amqp", "amqps"))
        address = parts.netloc.rpartition("@")[2]
        if "," in address:
            raise ValueError("give a whole URL for each node, with commas between the URLs")
        _check_address(address, _AMQP_FORM)
    return urls


def redis_url(value: object) -> str:
    """Return the URL of a Redis, its Sentinels or a Cluster, or raise `ValueError`."""
    if not isinstance(value, str):
        raise ValueError(f"give a URL such as {_REDIS_FORMS['redis']}")
    url = value.strip()
    parts = _split(url, _REDIS_SCHEMES)
    kind = parts.scheme.replace("rediss", "redis")
    addresses = parts.netloc.rpartition("@")[2].split(",")
    if len(addresses) > 1 and "+" not in kind:
        raise ValueError("for several hosts use redis+sentinel:// or redis+cluster://")
    if kind != "unix":
        for address in addresses:
            _check_address(address, _REDIS_FORMS[kind])
    if not re.fullmatch(_REDIS_PATHS[kind], parts.path):
        raise ValueError(f"the part after the host is wrong; write {_REDIS_FORMS[kind]}")
    return url


def http_address(value: object) -> str:
    """Return "HOST:PORT" or ":PORT" (a bare port becomes that), or raise `ValueError`."""
    text = str(value).strip()
    text = f":{text}" if text.isdigit() else text
    found = _ADDRESS.fullmatch(text)
    if not found or not found["port"] or int(found["port"]) > 65535:
        raise ValueError('give "HOST:PORT" or ":PORT", such as "127.0.0.1:8080"')
    return text


def _split(url: str, schemes: tuple[str, ...]) -> SplitResult:
    scheme, separator, _ = url.partition("://")
    if not separator or scheme not in schemes:
        raise ValueError(f"the URL must start with one of {', '.join(f'{name}://' for name in schemes)}")
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = None  # its text can quote the password, so it must not become the error's context
    if parts is None or "#" in url or " " in parts.netloc or _has_stray_at_sign(parts):
        raise ValueError(f"the URL is malformed; {_ENCODE}")
    return parts


def _has_stray_at_sign(parts: SplitResult) -> bool:
    """Whether a "/" or "?" in the password has made its first half look like the host."""
    if parts.scheme == "unix":
        return False
    return "@" in parts.path or any("@" in pair.partition("=")[0] for pair in parts.query.split("&"))


def _check_address(address: str, form: str) -> None:
    found = _ADDRESS.fullmatch(address)
    if not found or (found["port"] and not 0 < int(found["port"]) < 65536):
        raise ValueError(f"the host or port is wrong (a port is a number from 1 to 65535); write {form}")
    if not found["host"]:
        raise ValueError(f"the URL names no host; write {form}")
