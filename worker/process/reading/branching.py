"""Which calls a process can no longer come to, going by the branches that its current line is in."""

import ast
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from worker.process.reading import source
from worker.process.reading.outline import Function, outline
from worker.process.reading.references import mentions
from worker.process.reading.stages import Mark, Stage

_Lines = set[int]


class Turn(NamedTuple):
    """One branch that has been taken on the way to a call."""

    rivals: set[Mark]
    """The calls that only the other branches lead to."""
    earlier: set[Mark]
    """Those that this branch has come to."""
    is_in_loop: bool
    of_others: set[Mark] | None = None
    """The calls that an earlier run may have made after it had taken another branch. None: any."""
    must_be_next: bool = False
    """Whether it is only a turn if nothing else is recorded before the rival."""


@lru_cache(maxsize=4096)
def turns(path: tuple[source.Line, ...]) -> list[Turn]:
    """The path of a new task ends with that task's beginning."""
    stages = _stages(path)
    found: list[Turn] = []
    is_in_loop = False
    for depth, stage in enumerate(stages):
        is_in_loop = is_in_loop or stage.line.span.start in outline(stage.line.file).loops
        if stage.function is not None:
            level = _Level(stages, depth, stage.function, is_in_loop)
            found += [*level.branches(), *level.skipped(), *level.other_helpers()]
    return [each for each in found if each.rivals]


@lru_cache(maxsize=1024)
def calls_from(beginning: tuple[source.Line, ...]) -> set[Mark]:
    """Return all that the function of a process or a task can lead to."""
    found = set[Mark]()
    for stage in (Stage(line, 0) for line in beginning):
        body = _lines(stage.function.body if stage.function else [])
        found |= stage.marks(body) | stage.within(body)
    return found


@lru_cache(maxsize=1024)
def calls_along(path: tuple[source.Line, ...]) -> set[Mark]:
    """Return the calls that are written in the functions of a path, or in their helpers."""
    stages = _stages(path)
    return set[Mark]().union(*(each.marks(_lines(each.function.body)) for each in stages if each.function))


def _stages(path: tuple[source.Line, ...]) -> list[Stage]:
    outers = accumulate((line.checksum for line in path), initial=0)
    return [Stage(line, outer) for line, outer in zip(path, outers, strict=False)]


def may_come_to(name: str) -> bool:
    """Whether the lines that can follow the current call lead to this name, or cannot be read."""
    for line in source.lines_here():
        stage, first = Stage(line, 0), 0 if source.is_in_loop() else line.span.start
        if stage.function is None or name in stage.within(_lines(stage.function.body) - set(range(first))):
            return True
    return False


class _Level:
    """The turns that one function of a path has taken."""

    def __init__(self, stages: list[Stage], depth: int, function: Function, is_in_loop: bool) -> None:
        self._stage, self._inner = stages[depth], stages[depth + 1 :]
        self._function, self._is_in_loop = function, is_in_loop
        self._here, self._body = self._stage.line.span.start, _lines(function.body)
        self._below = stages[-1].chosen_among.union(*(each.elsewhere for each in self._inner))
        """The names that the run is calling now, or may come to before it is back in this function."""
        if any(each.may_call_anything for each in self._inner):
            self._below |= self._stage.chosen_among
        self._kept = self._below.union(
            (each.line.code.co_name for each in stages), *(each.elsewhere for each in stages[:depth])
        )
        """Those, and the ones that the functions around it lead to."""
        self._come_to = set[Mark]().union(
            *(each.marks(set(range(each.line.span.start + 1))) for each in self._inner)
        )

    def branches(self) -> Iterator[Turn]:
        stage, here = self._stage, self._here
        for own, others in _choices_at(here, self._function):
            earlier = stage.marks({each for each in own if each <= here}) | self._come_to
            between = set(range(min(others), here)) - own
            is_handler = others <= _handlers_around(here, self._function)
            yield Turn(
                self._only_in(others), earlier, self._is_in_loop, stage.marks(others | between), is_handler
            )

    def skipped(self) -> Iterator[Turn]:
        """Whatever has kept the run from a line above, it will not come back to it."""
        if not self._is_in_loop:
            yield Turn(self._only_in(set(range(self._here))), set(), False, set())

    def other_helpers(self) -> Iterator[Turn]:
        """For a choice within the current line, or in a table that it uses."""
        stage, line = self._stage, self._stage.line
        chosen = stage.passed_over | stage.chosen_among
        rivals = {
            *(chosen - stage.elsewhere - self._kept),
            *line.sites_through(chosen - self._below, (each.line for each in self._inner), stage.outer),
            *(_chosen_within(line.span, self._function) - stage.marks(self._body - set(line.span))),
        }
        yield Turn(rivals, self._come_to, self._is_in_loop)

    def _only_in(self, lines: _Lines) -> set[Mark]:
        stage = self._stage
        by_line = stage.marks(lines) - stage.marks(self._body - lines)
        return (by_line | stage.within(lines)) - stage.outside(lines) - self._kept


def _choices_at(line: int, function: Function) -> Iterator[tuple[_Lines, _Lines]]:
    """Yield the lines of each branch that a line is in, and those that only its alternatives lead to."""
    conditionals = (each for each in ast.walk(function) if isinstance(each, ast.IfExp))
    choices = [[_lines([each.body]), _lines([each.orelse])] for each in conditionals]
    for branches in (*choices, *_choices_in(function.body, set())):
        own = _Lines().union(*(each for each in branches if line in each))
        if own and (others := _Lines().union(*branches) - own):
            yield own, others
    for node in ast.walk(function):
        if isinstance(node, ast.Try | ast.TryStar) and node.handlers:
            if line in (own := _lines(node.handlers)):
                yield own, _lines(node.body)
            elif line in (own := _lines(node.body)):
                yield own, _lines(node.handlers)


def _handlers_around(line: int, function: ast.AST) -> _Lines:
    """Return the `except` blocks that a line can still lead to."""
    tries = (each for each in ast.walk(function) if isinstance(each, ast.Try | ast.TryStar))
    return _Lines().union(*(_lines(each.handlers) for each in tries if line in _lines(each.body)))


def _chosen_within(span: range, function: ast.AST) -> set[Mark]:
    """Return the names among which a call's own lines choose, as in `express if is_urgent else standard`."""
    conditionals = (
        each for each in ast.walk(function) if isinstance(each, ast.IfExp) and each.lineno in span
    )
    tables = (each for each in ast.walk(function) if isinstance(each, ast.Subscript) and each.lineno in span)
    sides = [side for each in conditionals for side in (each.body, each.orelse)]
    return set(mentions([*sides, *(each.value for each in tables if isinstance(each.value, ast.Dict))]))


def _choices_in(block: list[ast.stmt], after: _Lines) -> Iterator[list[_Lines]]:
    """A branch has the lines that come after it too, unless it ends by leaving, as with `return`."""
    for number, node in enumerate(block):
        rest = _lines(block[number + 1 :]) | after
        branches = [(each, set() if _leaves(each) else rest) for each in _blocks_in(node)]
        if isinstance(node, ast.If | ast.Match):
            falls_through = isinstance(node, ast.Match) and not _takes_all(node.cases[-1])
            yield [_lines(each) | further for each, further in branches] + [rest] * falls_through
        if isinstance(node, ast.Try):
            endings = (node.orelse or node.body[-1:], *(each.body for each in node.handlers))
            starts = (node.orelse, *(each.body for each in node.handlers))
            yield [_lines(a) | (set() if _leaves(b) else rest) for a, b in zip(starts, endings, strict=True)]
        if isinstance(node, ast.For | ast.AsyncFor | ast.While):
            yield [_lines(node.orelse) | rest, *_ways_out(node.body, rest)]
        if isinstance(node, ast.If):
            others = (each for each in block[number + 1 :] if isinstance(each, ast.If))
            yield from ([_lines(node.body), _lines(each.body)] for each in others if _may_exclude(node, each))
        for each, further in branches:
            is_loop = isinstance(node, ast.For | ast.AsyncFor | ast.While)
            yield from _choices_in(each, set() if is_loop else further)


def _takes_all(case: ast.match_case) -> bool:
    return isinstance(case.pattern, ast.MatchAs) and case.pattern.pattern is None and case.guard is None


def _ways_out(block: list[ast.stmt], after: _Lines) -> Iterator[_Lines]:
    """Yield the blocks that end a loop, each with what it leads to."""
    for node in block:
        for inner in _blocks_in(node) if isinstance(node, ast.If | ast.Match) else ():
            if inner and isinstance(inner[-1], ast.Return | ast.Break):
                yield _lines(inner) | (after if isinstance(inner[-1], ast.Break) else set())
            else:
                yield from _ways_out(inner, after)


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
