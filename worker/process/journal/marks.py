"""What a worker notes of its code, for whoever takes over its instances.

A plain step leaves no entry until it has ended. So before a worker first runs one, it notes that step, the
one before it, its files and its conditions. That shows which steps can have been in flight when the worker
died, and whether its code was the same. It notes its waits, sends and patches too, as each is stored before
the next step.
"""

import linecache
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple, Self

from worker.process.journal import conditions, source
from worker.process.journal.source import Place, checksum

UNKNOWN = "?"
"""Stands for any step."""
_MOST_STEPS = 10_000
_of_steps: dict[tuple[str, Place, str], str] = {}


class Begun(NamedTuple):
    name: int
    """A checksum."""
    site: int
    repeats: int
    """Whether one instance can come to its site again."""
    after: int = 0
    """The name of the checkpointed step that had ended last, if there was one."""


class DeadCode(NamedTuple):
    """The marks of one worker that has died with an instance."""

    text: str
    steps: tuple[Begun, ...]
    marks: frozenset[str]

    @classmethod
    def read(cls, text: str) -> Self:
        """Format 1 noted only that there was a crash."""
        first, *marks = text.split()
        steps = [Begun(*(int(part, 16) for part in each.split(":")[1:])) for each in marks if each[0] == "s"]
        return cls(text, tuple(steps), frozenset(marks if first == "marks" else [UNKNOWN]))

    @property
    def is_unknown(self) -> bool:
        return UNKNOWN in self.marks

    def has_same_files(self) -> bool:
        """Whether it had the files that have led to the current call."""
        return all(_of_file(line.file) in self.marks for line in source.lines_here())

    def lacks_a_condition(self) -> bool:
        """Whether it has run a function that has led to the current call, without a condition on the way."""
        entered = (line for line in source.lines_here() if _of_function(line) in self.marks)
        passed = (each for line in entered for each in conditions.on_the_way_to(line))
        return not (self.has_same_files() or self.marks.issuperset(map(_of_condition, passed)))


def of_step(name: str, place: Place, after: str) -> str:
    """Return the marks of the step that is being called, with spaces between them."""
    if (marks := _of_steps.get((name, place, after))) is None:
        if len(_of_steps) >= _MOST_STEPS:  # their names are made up as they go
            return UNKNOWN
        code: set[str] = set()
        for line in source.lines_here():
            code.update(_of_file(path) for path, _ in source.files_near(line.file, line.package))
            code.update([_of_function(line), *map(_of_condition, conditions.in_function_of(line))])
        repeats = place.has_twin or source.is_in_loop()
        marks = _of_steps[name, place, after] = " ".join(
            [f"s:{checksum(name):x}:{place.site:x}:{repeats:d}:{checksum(after):x}", *code]
        )
    return marks


@lru_cache(maxsize=_MOST_STEPS)
def of_wait_or_send(place: Place, after: int) -> str:
    """`after` is the site of the checkpointed step that had ended last."""
    return f"w:{place.site:x}:{place.neighbours:x}:{after:x}"


def of_patch(name: str) -> str:
    """Return the mark of the patch that is being asked. An edit of its own line leaves that as it is."""
    return f"p:{checksum(name):x}:{source.locate(':patched').neighbours:x}"


def of_files(function: Callable[..., object]) -> list[str]:
    """Return the marks of a process's files, as they were when first asked for."""
    return [_of_file(path) for path, _ in source.files_of(function)]


def _of_function(line: source.Line) -> str:
    return f"c:{checksum(line.code.co_qualname):x}"


def _of_condition(its_checksum: int) -> str:
    return f"c:{its_checksum:x}"


@cache
def _of_file(path: str) -> str:
    return f"f:{checksum(''.join(linecache.getlines(path))):x}"
