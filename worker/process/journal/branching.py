"""Which calls a process can no longer come to, going by the branches that its current line is in."""

import ast
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from worker.process.journal import source
from worker.process.journal.outline import name_of, outline
from worker.process.journal.stages import Stage

Mark = int | str
"""A call's site, or the name of a step or of a task's function."""
_Lines = set[int]
_Calls = list[tuple[int, set[Mark]]]


class Turn(NamedTuple):
    """One branch that has been taken on the way to a call."""

    rivals: set[Mark]
    """The calls that only the other branches lead to."""
    earlier: set[Mark]
    """Those that this branch has come to."""
    is_in_loop: bool


@lru_cache(maxsize=4096)
def turns(path: tuple[source.Line, ...]) -> list[Turn]:
    """The path of a new task ends with that task's beginning."""
    stages = list(map(Stage, path))
    outers = list(accumulate((line.checksum for line in path), initial=0))
    calls = [
        list(each.line.calls_in(each.function, outer)) if each.function else []
        for each, outer in zip(stages, outers, strict=False)
    ]
    found, is_in_loop = [], False
    for depth, stage in enumerate(stages):
        line, inner = stage.line, stages[depth + 1 :]
        is_in_loop = is_in_loop or line.span.start in outline(line.file).loops
        if stage.function is None:
            continue
        # What the run may still come to by way of the other functions, or is calling now.
        below = _names(*(each.elsewhere for each in inner), stages[-1].chosen_among)
        kept = _names(
            below, *(each.elsewhere for each in stages[:depth]), {each.code.co_name for each in path}
        )
        for own, others in _choices_at(line.span.start, stage.function):
            rivals = _marks(calls[depth], others) - _marks(calls[depth], _lines(stage.function.body) - others)
            rivals |= stage.within(others) - stage.outside(others) - kept
            earlier = _marks(calls[depth], {each for each in own if each <= line.span.start})
            found.append(Turn(rivals, earlier | _come_to(inner, calls[depth + 1 :]), is_in_loop))
        chosen = stage.passed_over
        if inner and not any(each.may_call_anything for each in inner):
            chosen = chosen | stage.chosen_among
        rivals = {
            *(chosen - stage.elsewhere - kept),
            *line.sites_through(chosen - below, path[depth + 1 :], outers[depth]),
        }
        elsewhere = _marks(calls[depth], _lines(stage.function.body) - set(line.span))
        if rivals := rivals | (_chosen_within(line.span, stage.function) - elsewhere):
            found.append(Turn(rivals, _come_to(inner, calls[depth + 1 :]), is_in_loop))
    return found


def _names(*sets: set[str]) -> set[str]:
    return set[str]().union(*sets)


def _come_to(stages: list[Stage], calls: list[_Calls]) -> set[Mark]:
    """Return the calls that these functions have above their current lines."""
    pairs = zip(stages, calls, strict=True)
    return set[Mark]().union(*(_marks(its, set(range(each.line.span.start + 1))) for each, its in pairs))


def _marks(calls: _Calls, lines: _Lines) -> set[Mark]:
    return set[Mark]().union(*(marks for line, marks in calls if line in lines))


def _choices_at(
    line: int, function: ast.FunctionDef | ast.AsyncFunctionDef
) -> Iterator[tuple[_Lines, _Lines]]:
    """Yield the lines of each branch that a line is in, and those that only its alternatives lead to."""
    conditionals = (each for each in ast.walk(function) if isinstance(each, ast.IfExp))
    choices = [[_lines([each.body]), _lines([each.orelse])] for each in conditionals]
    for branches in (*choices, *_choices_in(function.body, set())):
        own = _Lines().union(*(each for each in branches if line in each))
        if own and (others := _Lines().union(*branches) - own):
            yield own, others
    for node in ast.walk(function):
        # Only this way round, as a step may now succeed whose failure had led to the handler.
        if isinstance(node, ast.Try | ast.TryStar) and line in (own := _lines(node.handlers)):
            yield own, _lines(node.body) | _lines(node.orelse)


def _chosen_within(span: range, function: ast.AST) -> set[Mark]:
    """Return the names among which a call's own lines choose, as in `express if is_urgent else standard`."""
    conditionals = (
        each for each in ast.walk(function) if isinstance(each, ast.IfExp) and each.lineno in span
    )
    parts = (node for each in conditionals for side in (each.body, each.orelse) for node in ast.walk(side))
    return {name for node in parts if (name := name_of(node))}


def _choices_in(block: list[ast.stmt], after: _Lines) -> Iterator[list[_Lines]]:
    """A branch has the lines that come after it too, unless it ends by leaving, as with `return`."""
    for number, node in enumerate(block):
        rest = _lines(block[number + 1 :]) | after
        branches = [(each, set() if _leaves(each) else rest) for each in _blocks_in(node)]
        if isinstance(node, ast.If | ast.Match):
            yield [_lines(each) | further for each, further in branches]
        if isinstance(node, ast.If):
            others = (each for each in block[number + 1 :] if isinstance(each, ast.If))
            yield from ([_lines(node.body), _lines(each.body)] for each in others if _may_exclude(node, each))
        for each, further in branches:
            is_loop = isinstance(node, ast.For | ast.AsyncFor | ast.While)
            yield from _choices_in(each, set() if is_loop else further)


def _blocks_in(node: ast.stmt) -> list[list[ast.stmt]]:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return []
    parts = (node, *getattr(node, "handlers", ()), *getattr(node, "cases", ()))
    return [
        getattr(part, name)
        for part in parts
        for name in ("body", "orelse", "finalbody")
        if hasattr(part, name)
    ]


def _leaves(block: list[ast.stmt]) -> bool:
    match block[-1] if block else None:
        case ast.Return() | ast.Raise() | ast.Continue() | ast.Break():
            return True
        case ast.With(body=body) | ast.AsyncWith(body=body):
            return _leaves(body)
        case ast.If(body=body, orelse=orelse):
            return _leaves(body) and _leaves(orelse)
        case ast.Try(body=body, orelse=orelse):
            return _leaves(orelse or body)
    return False


def _may_exclude(one: ast.If, other: ast.If) -> bool:
    """Whether two tests ask different things of one value, as `big` and `not big` do."""
    return ast.dump(one.test) != ast.dump(other.test) and _subject(one.test) == _subject(other.test)


def _subject(test: ast.expr) -> str:
    match test:
        case ast.UnaryOp(ast.Not(), inner) | ast.Compare(inner):
            return _subject(inner)
    return ast.dump(test)


def _lines(nodes: Sequence[ast.stmt | ast.expr | ast.ExceptHandler]) -> _Lines:
    return set(range(nodes[0].lineno, (nodes[-1].end_lineno or 0) + 1)) if nodes else set()
