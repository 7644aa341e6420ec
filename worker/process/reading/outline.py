"""What a source file holds, as far as matching calls needs it."""

import ast
import functools
import linecache
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from types import CoroutineType, ModuleType
from typing import NamedTuple, TypeGuard

Function = ast.FunctionDef | ast.AsyncFunctionDef
_PARSE_ATTEMPTS = 20
_LOOPS = (ast.For, ast.AsyncFor, ast.While, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_MAPS = ("map", "starmap")
CTX_METHODS = {"step", "transaction", "checkpoint", "sleep", "receive", "receive_any", "result"}
CTX_METHODS |= {"publish", "reply", "request", "spawn", "patched", "restart", "confirm"}
_parsing = threading.Lock()


class Outline(NamedTuple):
    loops: set[int]
    """The lines that are in loops."""
    handlers: dict[int, bool]
    """Those in `except` blocks, each with whether its block is in a loop."""
    raising: dict[int, bool]
    """The same lines, each with whether its block always raises its error again, or another from it."""
    finals: set[int]
    """Those in `finally` blocks."""
    imports: set[str]
    """The names that its top level imports. A relative one begins with dots."""
    bare: set[tuple[int | None, int | None]]
    """The line and column at which each call of `ctx`'s kind ends whose value nothing can await."""
    calls: dict[str, list[tuple[range, str]]]
    """For each name of a function, the calls in it: their lines, and the name of what they call."""
    functions: dict[tuple[str, int], ast.FunctionDef | ast.AsyncFunctionDef]
    """By their name and first line, which is a decorator's if they have one."""
    module: ast.Module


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
    for path, _ in imported_files(filename, package):
        with suppress(OSError):
            total += zlib.crc32(Path(path).read_bytes())
    return total


def imported_files(
    filename: str, package: str | None, *, anywhere: bool = False
) -> Iterator[tuple[str, ModuleType]]:
    """Yield the source file and the module for each name that a file's top level has imported."""
    found = outline(filename)
    for name in set(imports_in(ast.walk(found.module))) if anywhere else found.imports:
        with suppress(ImportError, KeyError, AttributeError, TypeError):  # it is no module's file
            module = sys.modules[resolve_name(name, package)]
            if (path := str(module.__file__)).endswith(".py"):
                yield path, module


@functools.lru_cache(maxsize=128)
def _read(filename: str) -> Outline:
    try:
        module = ast.parse("".join(linecache.getlines(filename)))
    except (SyntaxError, ValueError):  # the file has changed since it was imported
        module = ast.Module([], [])
    found = Outline(set(), {}, {}, set(), set(), set(), {}, {}, module)
    for node in ast.walk(module):
        if _is_loop(node):
            found.loops.update(range(node.lineno, (node.end_lineno or 0) + 1))
        elif isinstance(node, ast.ExceptHandler):  # the walk has been to the loops around it, and no others
            lines = range(node.lineno, (node.end_lineno or 0) + 1)
            found.handlers.update(dict.fromkeys(lines, node.lineno in found.loops))
            found.raising.update(dict.fromkeys(lines, _raises_again(node)))
        elif isinstance(node, ast.Try | ast.TryStar) and node.finalbody:
            found.finals.update(range(node.finalbody[0].lineno, (node.end_lineno or 0) + 1))
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            found.calls.setdefault(node.name, []).extend(each[:2] for each in calls_in(node))
            found.functions[node.name, min(each.lineno for each in (node, *node.decorator_list))] = node
        for value in _kept_in_vain(node) if isinstance(node, ast.AsyncFunctionDef) else _used_up(node):
            calls = (each for each in _parts_of(value) if _method_called(each) in CTX_METHODS)
            found.bare.update((each.end_lineno, each.end_col_offset) for each in calls)
    found.imports.update(imports_in(module.body))
    return found


def _raises_again(handler: ast.ExceptHandler) -> bool:
    may_leave = any(isinstance(each, ast.Return | ast.Continue | ast.Break) for each in ast.walk(handler))
    return not may_leave and _ends_by_raising(handler.body, handler.name)


def _ends_by_raising(block: list[ast.stmt], error: str | None) -> bool:
    match block[-1] if block else None:
        case ast.Raise(exc=None):
            return True
        case ast.Raise(cause=ast.Name(name)) | ast.Raise(ast.Name(name), None):
            return name == error
        case ast.If(body=body, orelse=orelse):
            return _ends_by_raising(body, error) and _ends_by_raising(orelse, error)
    return False


def _is_loop(node: ast.AST) -> TypeGuard[ast.stmt | ast.expr]:
    return isinstance(node, _LOOPS) or (isinstance(node, ast.Call) and name_of(node.func) in _MAPS)


@functools.lru_cache(maxsize=1024)
def calls_itself(function: Function) -> bool:
    own = function.name, f"self.{function.name}"
    return any(isinstance(each, ast.Call) and ast.unparse(each.func) in own for each in ast.walk(function))


def imports_in(nodes: Iterable[ast.AST]) -> Iterator[str]:
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            yield from (base, *(f"{base}{'.' * bool(node.module)}{each.name}" for each in node.names))


def calls_in(function: ast.AST) -> Iterator[tuple[range, str, str]]:
    """Yield the lines of each call, the name of what it calls, and for `ctx.step` that of the step."""
    for node in ast.walk(function):
        if isinstance(node, ast.Call) and (name := name_of(node.func)):
            step = name_of(node.args[0]) if name == "step" and node.args else ""
            yield range(node.lineno, (node.end_lineno or 0) + 1), name, step


def name_of(node: ast.AST) -> str:
    return getattr(node, "attr", "") or getattr(node, "id", "")


def _used_up(node: ast.AST) -> list[ast.expr]:
    """Return the parts of a node whose values it drops, tests or computes with."""
    match node:
        case ast.Expr(value) | ast.UnaryOp(_, value) | ast.FormattedValue(value):
            return [value]
        case ast.If(test) | ast.While(test) | ast.IfExp(test) | ast.Assert(test):
            return [test]
        case ast.comprehension(ifs=tests):
            return tests
        case ast.Compare(left, _, others):
            return [left, *others]
    return []


def _kept_in_vain(function: ast.AsyncFunctionDef) -> list[ast.expr]:
    """Return the values that a function gives to a variable, which it then uses only as if awaited."""
    nodes = list(ast.walk(function))
    used_up = {part for node in nodes for value in _used_up(node) for part in _parts_of(value)}
    used_up |= {node.value for node in nodes if isinstance(node, ast.Subscript)}
    used_up |= {
        node.value
        for node in nodes
        if isinstance(node, ast.Attribute) and not hasattr(CoroutineType, node.attr)
    }
    reads = [node for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)]
    passed_on = {node.id for node in reads if node not in used_up}
    passed_on.update(*(node.names for node in nodes if isinstance(node, ast.Global | ast.Nonlocal)))
    tested = [node for node in used_up if isinstance(node, ast.NamedExpr)]
    misused = {node.id for node in (*reads, *(each.target for each in tested))} - passed_on
    kept = [(node.targets, node.value) for node in nodes if isinstance(node, ast.Assign)]
    kept += [([each.target], each.value) for each in tested]
    return [
        value
        for targets, value in kept
        if isinstance(value, ast.Call) and all(getattr(each, "id", None) in misused for each in targets)
    ]


def _parts_of(value: ast.expr) -> Iterator[ast.expr]:
    """Yield the expressions that may give this one its value or its items."""
    match value:
        case ast.BoolOp(_, parts) | ast.List(parts) | ast.Tuple(parts):
            for part in parts:
                yield from _parts_of(part)
        case ast.IfExp(_, one, other):
            yield from _parts_of(one)
            yield from _parts_of(other)
        case ast.ListComp(item):
            yield from _parts_of(item)
        case _:
            yield value


def _method_called(node: ast.expr) -> str | None:
    return getattr(node.func, "attr", None) if isinstance(node, ast.Call) else None
