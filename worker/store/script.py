"""The Lua script that does all writing, put together from its files, and the one that reads."""

import functools
import hashlib
from importlib.resources import files
from typing import NamedTuple

# Each may use the local functions of those before it.
_SHARED = (
    "prelude",
    "members",
    "instances",
    "outbox",
    "turns",
    "waits",
    "children",
    "alarms",
    "endings",
    "claims",
)


class Script(NamedTuple):
    source: str
    sha: str


@functools.cache
def batch_script(*, full: bool) -> Script:
    """Return the script. Redis refuses the plain one when it is out of memory; the `full` one then
    runs everything but the admission of new work, so that a full Redis can drain."""
    folder = files("worker.store") / "lua"
    parts = ["#!lua flags=allow-oom\nlocal FULL = true" if full else "#!lua\nlocal FULL = false"]
    parts += [(folder / "shared" / f"{name}.lua").read_text("utf-8") for name in _SHARED]
    for file in sorted((folder / "transitions").iterdir(), key=lambda file: file.name):
        if file.name.endswith(".lua"):
            parts.append(f"do\n{file.read_text('utf-8')}end")
    parts.append((folder / "batch.lua").read_text("utf-8"))
    source = "\n".join(parts)
    return Script(source, hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest())


@functools.cache
def read_script() -> str:
    return (files("worker.store") / "lua" / "read.lua").read_text("utf-8")
