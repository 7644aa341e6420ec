"""Whether the process does nothing with a value but print or log it."""

import ast
from functools import lru_cache

from worker.process.reading.outline import CTX_METHODS, calls_in, name_of, outline
from worker.process.reading.source import Line

_LOGGING = {"print", "log", "debug", "info", "warning", "error", "exception", "critical"}


@lru_cache(maxsize=1024)
def is_only_logged(line: Line) -> bool:
    """For the value that a line is reading. It may first be put in a variable."""
    function = outline(line.file).functions.get((line.code.co_name, line.code.co_firstlineno))
    nodes = list(ast.walk(function)) if function else []
    logging = {id(part) for node in nodes if _only_logs(node) for part in ast.walk(node)}
    reads = [each for each in nodes if isinstance(each, ast.Attribute) and _ends_at(each, line)]
    for node in nodes:
        match node:
            case ast.Assign([ast.Name(variable) as target], value) if [value] == reads:
                uses = (each for each in nodes if name_of(each) == variable and each is not target)
                is_local = variable in (*line.code.co_varnames, *line.code.co_cellvars)
                return is_local and all(id(each) in logging for each in uses)
    return bool(reads) and all(id(each) in logging for each in reads)


def _ends_at(node: ast.expr, line: Line) -> bool:
    return (node.end_lineno, node.end_col_offset) == line.bounds[1]


def _only_logs(node: ast.AST) -> bool:
    match node:
        case ast.Expr(ast.Call(function)):
            is_logging = name_of(function) in _LOGGING
        case ast.If(_, body, orelse):
            is_logging = all(map(_only_logs, [*body, *orelse]))
        case _:
            return False
    return is_logging and not any(name in CTX_METHODS for _, name, _ in calls_in(node))
