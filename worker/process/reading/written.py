"""The calls that a process's source has, whether or not a run makes them.

They are found by name, and so also in an edited line, a task, a table or a context manager.
"""

import ast
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from worker.process.reading import source
from worker.process.reading.outline import CTX_METHODS, Function, name_of, outline
from worker.process.reading.references import mentions, own_nodes, reach


class Written(NamedTuple):
    name: str
    """That of a step's function, or else a colon and that of `ctx`'s method."""
    spot: source.Spot
    is_in_helper: bool
    """Whether it is in a function that the run is not in now."""


@lru_cache(maxsize=1024)
def above(path: tuple[source.Line, ...], *, has_looped: bool = False) -> set[Written]:
    """Return those that a run has gone past on this path. After a round of a loop, all of the loop's."""
    found = set[Written]()
    for line in path:
        end = line.span.start
        while has_looped and end in outline(line.file).loops:
            end += 1
        found.update(_calls(line, (each for each in _expressions(line.function) if _last_line(each) < end)))
    return found


@lru_cache(maxsize=1024)
def within(beginning: tuple[source.Line, ...]) -> set[Written]:
    """Return all those of a process or a task."""
    return {each for line in beginning for each in _calls(line, _expressions(line.function))}


def _expressions(function: Function | None) -> Iterator[ast.expr]:
    return (each for each in own_nodes(function.body if function else []) if isinstance(each, ast.expr))


def _last_line(node: ast.expr) -> int:
    return node.end_lineno or node.lineno


def _calls(line: source.Line, nodes: Iterable[ast.expr]) -> Iterator[Written]:
    own = list(nodes)
    yield from _among(own, line.file, is_in_helper=False)
    helpers = reach(mentions(own), line.file, line.package)
    for file, _ in source.files_near(line.file, line.package):
        for (name, _), function in outline(file).functions.items():
            if name in helpers:
                yield from _among(_expressions(function), file, is_in_helper=True)


def _among(nodes: Iterable[ast.expr], file: str, *, is_in_helper: bool) -> Iterator[Written]:
    for node in nodes:
        match node:
            case ast.Call(ast.Attribute(attr=method), arguments) if method in CTX_METHODS:
                function, method = arguments[method == "transaction" :][:1], method.removesuffix("_any")
                name = (
                    name_of(function[0]) if method in ("step", "transaction") and function else f":{method}"
                )
                yield Written(name, (file, _last_line(node), node.end_col_offset or 0), is_in_helper)
