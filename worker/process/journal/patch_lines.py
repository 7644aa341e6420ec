"""The `ctx.patched` lines in a process's source.

A worker stores a patch's answer before its next step. So if one that had the line has died and left no
answer, it had not come so far. One that lacked the line may have been in the old path's first step.
"""

import inspect
import linecache
from collections.abc import Callable
from typing import Any

from worker.process.journal import source
from worker.process.journal.outline import outline


def patch_lines(function: Callable[..., Any]) -> set[str]:
    """Return a mark for each in the function's file, and in those that this imports."""
    function = inspect.unwrap(function)
    if not inspect.isroutine(function):
        function = type(function).__call__
    if (code := getattr(function, "__code__", None)) is None:
        return set()
    return {
        f"{source.checksum_of(path, lines):x}"
        for path, _ in source.files_near(code.co_filename, function.__globals__.get("__package__"))
        if any("patched" in line for line in linecache.getlines(path))
        for calls in outline(path).calls.values()
        for lines, called in calls
        if called == "patched"
    }


def current_line() -> str:
    lines = source.lines_here()
    return f"{lines[-1].checksum:x}" if lines else ""
