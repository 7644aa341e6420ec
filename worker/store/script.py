"""The Lua script that does all writing, put together from its files, and the one that reads."""

import functools
import hashlib
from importlib.resources import files
from typing import NamedTuple

_LUA = files("worker.store") / "lua"
# Each may use the local functions of those before it.
_SHARED = (
    "prelude",
    "members",
    "logs",
    "instances",
    "outbox",
    "turns",
    "waits",
    "children",
    "alarms",
    "endings",
    "claims",
)
# What a usual batch needs: see prelude.lua. An ending drops the waits, which may be for callbacks.
_USUAL = ("start.lua", "checkpoint.lua", "finish.lua", "callback.lua")


class Script(NamedTuple):
    source: str
    sha: str


@functools.cache
def batch_script(*, full: bool) -> Script:
    """Return the script. Redis refuses the plain one when it is out of memory; the `full` one then
    runs everything but the admission of new work, so that a full Redis can drain."""
    parts = ["#!lua flags=allow-oom\nlocal FULL = true" if full else "#!lua\nlocal FULL = false"]
    parts += [_read("read_log.lua"), *(_read(f"shared/{name}.lua") for name in _SHARED)]
    for name in sorted(file.name for file in (_LUA / "transitions").iterdir() if file.name.endswith(".lua")):
        begin = "do" if name in _USUAL else "if not IS_USUAL then"
        parts.append(f"{begin}\n{_read(f'transitions/{name}')}end")
    source = "\n".join([*parts, _read("batch.lua")])
    return Script(source, hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest())


@functools.cache
def read_script() -> str:
    return "\n".join(["#!lua flags=no-writes", _read("read_log.lua"), _read("read.lua")])


def _read(name: str) -> str:
    return (_LUA / name).read_text("utf-8")
