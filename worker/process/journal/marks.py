"""What a worker notes of its code, for whoever takes over its instances.

A plain step leaves no entry until it has ended. So before a worker first runs one, it notes that step, the
one before it and its files. That shows which steps can have been in flight when the worker died, and whether
its code was the same. It notes its waits, sends and patches too, as each is stored before the next step.

Where instances go different ways, marks cannot show which way one went. So after each step, only one other
is usual: the first that the worker has seen there. Any other stores a "running" entry before it begins. So
does a step that already has an entry, as after a failed attempt, since that entry would say otherwise, and
so does a checkpointed step after a cheap one, or in a loop, where only arguments show the item in flight.
"""

import linecache
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple, Self

from worker.process.reading import source
from worker.process.reading.source import Place, checksum

UNKNOWN = "?"
"""Stands for any step."""
_MOST_STEPS = 10_000

After = tuple[str, int, int]
"""The name and site of the checkpointed step that had ended last, and the site of a cheap one since then."""


class StepMarks(NamedTuple):
    """What to note of a step, with spaces between the marks."""

    plain: str
    as_usual: str
    """Empty if it is never usual."""


_UNKNOWN_STEP = StepMarks(UNKNOWN, "")
_of_steps: dict[tuple[str, Place, After, bool, frozenset[str]], StepMarks] = {}


class Begun(NamedTuple):
    name: int
    """A checksum."""
    site: int
    repeats: int
    """Whether one instance can come to its site again."""
    after: int = 0
    """The name of the checkpointed step that had ended last, if there was one."""
    after_cheap: int = 0
    """The site of the last cheap step since then."""
    is_cheap: int = 0
    """Whether it has no checkpoint of its own, so that it can have ended and left no entry."""

    @classmethod
    def read(cls, mark: str) -> Self:
        return cls(*(int(part, 16) for part in mark.split(":")[1:]))


class DeadCode(NamedTuple):
    """The marks of one worker that has died with an instance."""

    text: str
    steps: tuple[Begun, ...]
    usual_steps: tuple[Begun, ...]
    marks: frozenset[str]

    @classmethod
    def read(cls, text: str) -> Self:
        """Format 1 noted only that there was a crash."""
        first, *marks = text.split()
        steps, usual = (tuple(Begun.read(each) for each in marks if each[0] == kind) for kind in "su")
        return cls(text, steps, usual, frozenset(marks if first == "marks" else [UNKNOWN]))

    @property
    def is_unknown(self) -> bool:
        return UNKNOWN in self.marks

    def usual_after(self, name: int, recorded_sites: set[int]) -> list[Begun]:
        """Return the steps that can have begun after the one with this name, and left no entry."""
        steps, found = [step for step in self.usual_steps if step.after == name], list[Begun]()
        sites = {0, *recorded_sites}
        while more := [step for step in steps if step.after_cheap in sites and step not in found]:
            found += more
            sites |= {step.site for step in more}
        return found

    def has_same_files(self) -> bool:
        """Whether it had the files that have led to the current call."""
        return all(_of_file(line.file) in self.marks for line in source.lines_here())


def of_step(name: str, place: Place, after: After, checkpoints: bool, files: frozenset[str]) -> StepMarks:
    """Return the marks of the step that is being called. `files` has those of its process."""
    if (marks := _of_steps.get(key := (name, place, after, checkpoints, files))) is None:
        if len(_of_steps) >= _MOST_STEPS:  # their names are made up as they go
            return _UNKNOWN_STEP
        repeats = place.has_twin or source.is_in_loop()
        begun = Begun(checksum(name), place.site, repeats, checksum(after[0]), after[2], not checkpoints)
        own = ":".join(f"{each:x}" for each in begun)
        plain = " ".join([f"s:{own}", *sorted(files.union(map(_of_file, source.files_here())))])
        is_never_usual = checkpoints and (after[2] or place.is_for_item)
        marks = _of_steps[key] = StepMarks(plain, "" if is_never_usual else f"{plain} u:{own}")
    return marks


def is_usual(step: StepMarks, after: After, usual: dict[After, str]) -> bool:
    """The first step that is asked about after another becomes the usual one there."""
    return bool(step.as_usual) and usual.setdefault(after, step.plain) == step.plain


@lru_cache(maxsize=_MOST_STEPS)
def of_wait_or_send(place: Place, after: int) -> str:
    """`after` is the site of the checkpointed step that had ended last."""
    return f"w:{place.site:x}:{place.neighbours:x}:{after:x}"


def of_patch(name: str) -> str:
    """Return the mark of the patch that is being asked. An edit of its own line leaves that as it is."""
    return f"p:{checksum(name):x}:{source.locate(':patched').neighbours:x}"


def of_files(function: Callable[..., object]) -> frozenset[str]:
    """Return the marks of a process's files, as they were when first asked for."""
    return frozenset(_of_file(path) for path, _ in source.files_of(function))


@cache
def _of_file(path: str) -> str:
    return f"f:{checksum(''.join(linecache.getlines(path))):x}"
