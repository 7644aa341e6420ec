"""One function on the way to a call: what it has chosen among there, and what else it can lead to."""

import ast
from collections.abc import Iterable, Iterator
from functools import cached_property

from worker.process.reading import references, source
from worker.process.reading.outline import name_of
from worker.process.reading.references import filled_by, mentions

Mark = int | str
"""A call's site, or the name of a step or of a task's function."""
_Bounds = tuple[tuple[int, int], tuple[int, int]]
_JOINING = {"gather", "wait", "wait_for", "as_completed", "create_task", "ensure_future"}


class Stage:
    """Unlike sites, the names that it gives hold whatever decorators and tables lie between."""

    def __init__(self, line: source.Line, outer: int) -> None:
        self.line = line
        self.outer = outer
        """What the lines that have led to it add to a site."""
        self.function = line.function
        self._calls = list(line.calls_in(self.function, outer)) if self.function else []
        self._nodes = list(references.own_nodes(self.function.body)) if self.function else []
        self._start, self._end = _narrowed(line.bounds, self._nodes)
        self._current = [each for each in self._nodes if self._is_current(each)]
        self._uses = [
            each
            for each in self._nodes
            if isinstance(each, ast.Call | ast.Await) and not self._is_current(each)
        ]

    @cached_property
    def chosen_among(self) -> set[str]:
        """What the current call names, itself or by way of the variables that it uses."""
        return self._reach(mentions([*self._current, *self._feeding]))

    @cached_property
    def passed_over(self) -> set[str]:
        """The other sides of the conditional expressions that the current call is in."""
        return self._reach(mentions(self._other_sides))

    @cached_property
    def elsewhere(self) -> set[str]:
        """What the function does apart from those."""
        is_choice = any(isinstance(each, ast.Lambda | ast.IfExp | ast.BoolOp) for each in self._current)
        steps = (
            each for each in self._current if isinstance(each, ast.Call) and name_of(each.func) == "step"
        )
        return self.outside(set()) | (set() if is_choice else self._used_by(steps))

    @cached_property
    def may_call_anything(self) -> bool:
        """Whether it has yet to call something that it was given, as a decorator's wrapper does."""
        code = self.line.code
        given = {*code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], *code.co_freevars}
        later = (each for each in self._uses if isinstance(each, ast.Call) and _start_of(each) >= self._end)
        return any(isinstance(each.func, ast.Name) and each.func.id in given for each in later)

    def marks(self, lines: set[int]) -> set[Mark]:
        """Return those of the calls on these lines."""
        return set[Mark]().union(*(marks for line, marks in self._calls if line in lines))

    def within(self, lines: set[int]) -> set[str]:
        return self._reach(self._used_by(each for each in self._uses if each.lineno in lines))

    def outside(self, lines: set[int]) -> set[str]:
        calls = (each for each in self._uses if isinstance(each, ast.Call) and each.lineno in lines)
        called = {each.func.id for each in calls if isinstance(each.func, ast.Name)}
        choosing = (*self._feeding, *self._other_sides, *self._filling(called))
        chosen = {id(each) for node in choosing for each in ast.walk(node)}
        uses = (each for each in self._uses if each.lineno not in lines and id(each) not in chosen)
        # A loop over helpers comes to them all.
        loops = [each for each in self._nodes if isinstance(each, ast.For) and self._calls_item_of(each)]
        items = mentions(each.iter for each in loops)
        return self._reach(self._used_by(uses) | items | mentions(self._filling(items)))

    @cached_property
    def _feeding(self) -> list[ast.stmt]:
        return [each for each in self._filling(mentions(self._current)) if _end_of(each) <= self._start]

    @cached_property
    def _other_sides(self) -> list[ast.expr]:
        return [side for node in self._nodes for side in self._sides_passed_in(node)]

    def _sides_passed_in(self, node: ast.AST) -> Iterator[ast.expr]:
        if isinstance(node, ast.IfExp):
            yield from [node.orelse] * self._is_around(node.body) + [node.body] * self._is_around(node.orelse)
        elif isinstance(node, ast.BoolOp) and self._is_around(node):
            yield from (each for each in node.values if _end_of(each) <= self._start)

    def _calls_item_of(self, loop: ast.For) -> bool:
        called = mentions(each.func for each in self._current if isinstance(each, ast.Call))
        tables = mentions(each.slice for each in self._current if isinstance(each, ast.Subscript))
        return self._is_around(loop) and not mentions([loop.target]).isdisjoint(called - tables)

    def _used_by(self, uses: Iterable[ast.Call | ast.Await]) -> set[str]:
        """A variable counts for what it was given only where it is called or awaited."""
        names, variables = set(), set()
        for use in uses:
            if isinstance(use, ast.Await):
                variables |= set() if isinstance(use.value, ast.Call) else mentions([use.value])
                continue
            given = [*use.args, *(each.value for each in use.keywords)]
            names |= mentions(each for each in given if isinstance(each, ast.Name | ast.Attribute))
            if name_of(use.func) in references.ADDING:  # to add to a list is not to call what it holds
                continue
            is_joining = not _JOINING.isdisjoint(mentions([use.func]))
            variables |= mentions(
                [use.func, *(each for each in given if is_joining and not self._is_around(each))]
            )
        return names | variables | mentions(self._filling(variables))

    def _filling(self, variables: set[str]) -> list[ast.stmt]:
        statements = (each for each in self._nodes if isinstance(each, ast.stmt))
        return [each for each in statements if not variables.isdisjoint(filled_by(each))]

    def _reach(self, names: set[str]) -> set[str]:
        return references.reach(names, self.line.file, self.line.package)

    def _is_current(self, node: ast.AST) -> bool:
        return isinstance(node, ast.expr) and self._start <= _start_of(node) and _end_of(node) <= self._end

    def _is_around(self, node: ast.expr | ast.stmt) -> bool:
        return _start_of(node) <= self._start and self._end <= _end_of(node)


def _narrowed(bounds: _Bounds, nodes: list[ast.AST]) -> _Bounds:
    """Python 3.11 places a context manager or an iterator at its whole statement. Leave the body out."""
    for node in nodes:
        if isinstance(node, ast.For | ast.AsyncFor) and (_start_of(node), _end_of(node)) == bounds:
            return _start_of(node.iter), _end_of(node.iter)
        if isinstance(node, ast.With | ast.AsyncWith) and (_start_of(node), _end_of(node)) == bounds:
            return _start_of(node.items[0].context_expr), _end_of(node.items[-1].context_expr)
    return bounds


def _start_of(node: ast.expr | ast.stmt) -> tuple[int, int]:
    return node.lineno, node.col_offset


def _end_of(node: ast.expr | ast.stmt) -> tuple[int, int]:
    return node.end_lineno or 0, node.end_col_offset or 0
