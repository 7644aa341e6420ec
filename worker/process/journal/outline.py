"""What a source file holds, as far as matching calls needs it."""

import ast
import functools
import linecache
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

_PARSE_ATTEMPTS = 20
_LOOPS = (ast.For, ast.AsyncFor, ast.While, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_AWAITED = {"step", "transaction", "checkpoint", "sleep", "receive", "receive_any", "result"}
_AWAITED |= {"publish", "reply", "request", "spawn", "patched", "restart"}
_parsing = threading.Lock()


class Outline(NamedTuple):
    loops: set[int]
    """The lines that are in loops."""
    finals: set[int]
    """Those in `finally` blocks."""
    imports: set[str]
    """The names that its top level imports. A relative one begins with dots."""
    bare: set[tuple[int | None, int | None]]
    """The line and column at which each call of `ctx`'s kind ends whose value nothing can await."""


def outline(filename: str) -> Outline:
    # Python 3.11 fails a parse that another thread's overlaps, and formatting a traceback parses too.
    with _parsing:
        for _ in range(_PARSE_ATTEMPTS - 1):
            with suppress(SystemError):
                return _read(filename)
        return _read(filename)


@functools.lru_cache(maxsize=128)
def fingerprint(filename: str, package: str | None) -> int:
    """Return a checksum of a file and of those that it imports, where a loop's list may be."""
    total = zlib.crc32("".join(linecache.getlines(filename)).encode(errors="replace"))
    for name in outline(filename).imports:
        with suppress(ImportError, KeyError, AttributeError, TypeError, OSError):  # it is no module's file
            path = str(sys.modules[resolve_name(name, package)].__file__)
            total += zlib.crc32(Path(path).read_bytes()) if path.endswith(".py") else 0
    return total


@functools.lru_cache(maxsize=128)
def _read(filename: str) -> Outline:
    found = Outline(set(), set(), set(), set())
    try:
        module = ast.parse("".join(linecache.getlines(filename)))
    except (SyntaxError, ValueError):  # the file has changed since it was imported
        return found
    for node in ast.walk(module):
        if isinstance(node, _LOOPS):
            found.loops.update(range(node.lineno, (node.end_lineno or 0) + 1))
        elif isinstance(node, ast.Try | ast.TryStar) and node.finalbody:
            found.finals.update(range(node.finalbody[0].lineno, (node.end_lineno or 0) + 1))
        for value in _used_up(node):
            found.bare.update((each.end_lineno, each.end_col_offset) for each in _calls_behind(value))
    for node in module.body:
        if isinstance(node, ast.Import):
            found.imports.update(each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            found.imports.update(
                [base, *(f"{base}{'.' * bool(node.module)}{each.name}" for each in node.names)]
            )
    return found


def _used_up(node: ast.AST) -> list[ast.expr]:
    """Return the parts of a node whose values it drops, tests or computes with."""
    match node:
        case ast.Expr(value) | ast.UnaryOp(_, value) | ast.FormattedValue(value):
            return [value]
        case ast.If(test) | ast.While(test) | ast.IfExp(test) | ast.Assert(test) | ast.Match(test):
            return [test]
        case ast.comprehension(ifs=tests):
            return tests
        case ast.Compare(left, _, others):
            return [left, *others]
    return []


def _calls_behind(value: ast.expr) -> Iterator[ast.Call]:
    match value:
        case ast.Call(ast.Attribute(attr=method)) if method in _AWAITED:
            yield value
        case ast.BoolOp(_, parts) | ast.List(parts) | ast.Tuple(parts):
            for part in parts:
                yield from _calls_behind(part)
        case ast.IfExp(_, one, other):
            yield from _calls_behind(one)
            yield from _calls_behind(other)
        case ast.ListComp(item):
            yield from _calls_behind(item)
