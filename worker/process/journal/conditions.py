"""Checksums of the conditions that have led to a line, by which an edit of one is seen after a crash."""

import ast
from collections.abc import Iterator
from functools import lru_cache

from worker.process.journal.outline import Function, outline
from worker.process.journal.references import filled_by, mentions
from worker.process.journal.source import Line, checksum

_NO_SOURCE = ast.Pass()


def in_function_of(line: Line) -> set[int]:
    return set(_checksums(line.file, _function_of(line)).values())


def on_the_way_to(line: Line) -> set[int]:
    function = _function_of(line)
    checksums = _checksums(line.file, function)
    return {checksums[each] for each in _on_the_way(function, line.span) if each in checksums}


def _function_of(line: Line) -> ast.AST:
    return outline(line.file).functions.get((line.code.co_name, line.code.co_firstlineno), _NO_SOURCE)


@lru_cache(maxsize=1024)
def _checksums(file: str, function: ast.AST) -> dict[ast.AST, int]:
    """Each covers a test, and what its file gives to the names in it. What a patch decides is left out."""
    found, checksums = outline(file), dict[ast.AST, int]()
    outside = [each for each in found.module.body if not isinstance(each, Function)]
    outside += [each for each in found.functions.values() if each is not function]
    for node in ast.walk(function):
        if isinstance(node, ast.stmt | ast.expr) and (test := _test_of(node)):
            names, earlier = mentions(test), _on_the_way(function, range(node.lineno, node.lineno + 1))
            parts = [*test, *(each for each in (*earlier, *outside) if _gives(each, names))]
            if "patched" not in mentions(parts):
                checksums[node] = checksum("\n".join(map(ast.unparse, parts)))
    return checksums


def _on_the_way(parent: ast.AST, span: range) -> Iterator[ast.AST]:
    """Yield what stands above these lines, less the sides of a patch that they are not in."""
    for node in ast.iter_child_nodes(parent):
        if getattr(node, "lineno", 0) >= span.stop or isinstance(node, Function | ast.ClassDef):
            continue
        yield node
        if not (isinstance(node, ast.If) and "patched" in mentions([node.test])):
            yield from _on_the_way(node, span)
            continue
        for block in filter(None, (node.body, node.orelse)):
            if block[0].lineno <= span.start <= (block[-1].end_lineno or 0):
                yield from _on_the_way(ast.Module(block, []), span)


def _test_of(node: ast.AST) -> list[ast.AST]:
    match node:
        case ast.If(test) | ast.IfExp(test) | ast.While(test):
            return [test]
        case ast.Match(subject, cases):
            return [subject, *(part for each in cases for part in (each.pattern, each.guard) if part)]
        case ast.BoolOp(_, [*tests, _]):
            return [*tests]
    return []


def _gives(node: ast.AST, names: set[str]) -> bool:
    return node.name in names if isinstance(node, Function) else not names.isdisjoint(filled_by(node))
