"""Which names a piece of source can lead to, through helpers, methods, tables and registries."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

from worker.process.reading import source
from worker.process.reading.outline import Function, name_of, outline

_SENDS = {"publish": ":publish", "reply": ":reply", "request": ":request"}
ADDING = {"append", "add", "extend", "insert", "update", "setdefault"}


def mentions(nodes: Iterable[ast.AST]) -> set[str]:
    return {name for node in nodes for each in ast.walk(node) if (name := name_of(each))}


def reach(names: Iterable[str], file: str, package: str | None) -> set[str]:
    """Return these names, those that their definitions mention, and so on. A send has its call's name."""
    graph, found, waiting = _graph(file, package), set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += graph.get(name, ())
    return found | {call for name, call in _SENDS.items() if name in found}


def own_nodes(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """Like `ast.walk`, less the functions and classes that are defined inside."""
    for node in nodes:
        if not isinstance(node, Function | ast.ClassDef):
            yield node
            yield from own_nodes(ast.iter_child_nodes(node))


def filled_by(node: ast.AST) -> set[str]:
    """Return the variables that a statement sets, or adds to."""
    match node:
        case ast.Assign(targets):
            return set(map(_variable, targets))
        case ast.AnnAssign(target) | ast.AugAssign(target):
            return {_variable(target)}
        case ast.Expr(ast.Call(ast.Attribute(holder, method))) if method in ADDING:
            return {_variable(holder)}
    return set()


def _variable(target: ast.expr) -> str:
    return _variable(target.value) if isinstance(target, ast.Subscript) else name_of(target)


@lru_cache(maxsize=128)
def _graph(file: str, package: str | None) -> dict[str, set[str]]:
    graph: defaultdict[str, set[str]] = defaultdict(set)
    modules = [outline(path).module for path, _ in source.files_near(file, package)]
    for node in own_nodes(modules):
        for name in filled_by(node):
            graph[name] |= mentions([node])
    variables = set(graph)
    definitions = [
        node for module in modules for node in ast.walk(module) if isinstance(node, Function | ast.ClassDef)
    ]
    tables: defaultdict[str, set[str]] = defaultdict(set)
    for node in definitions:
        graph[node.name] |= _used_by(node)
        tables[node.name] |= variables & {name for each in ast.walk(node) for name in filled_by(each)}
    for node in definitions:
        for decorator in node.decorator_list:
            for registry in _registries(decorator, tables):
                graph[registry].add(node.name)
    return graph


def _used_by(definition: Function | ast.ClassDef) -> set[str]:
    """A local variable is not the helper that has its name."""
    nodes = [each for part in definition.body for each in ast.walk(part)]
    own = {each.id for each in nodes if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)}
    own |= {each.arg for each in ast.walk(definition) if isinstance(each, ast.arg)}
    own = own.difference(*(each.names for each in nodes if isinstance(each, ast.Global | ast.Nonlocal)))
    if isinstance(definition, ast.ClassDef) or any(isinstance(each, Function | ast.Lambda) for each in nodes):
        own = set()  # those may belong to an inner scope
    return mentions(definition.body) - (
        own - {each.attr for each in nodes if isinstance(each, ast.Attribute)}
    )


def _registries(decorator: ast.expr, tables: dict[str, set[str]]) -> set[str]:
    """Return where a decorator keeps its function: in a table that it fills, or as `singledispatch` does."""
    match decorator:
        case ast.Call(inner):
            return _registries(inner, tables)
        case ast.Attribute(holder, "register"):
            return {name_of(holder)}
    return tables.get(name_of(decorator), set())
