"""Where in the process's source a call is made. A line is known by its text, and not by its number."""

import ast
import functools
import inspect
import linecache
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from types import CodeType, FrameType, FunctionType
from typing import NamedTuple

from worker.process.reading.outline import (
    CTX_METHODS,
    Function,
    calls_in,
    calls_itself,
    fingerprint,
    imported_files,
    outline,
)
from worker.store.records import ANSWER, RESULT

Spot = tuple[str, int, int]
"""A file, and the line and column at which a call ends. It holds only until a deploy."""


class Place(NamedTuple):
    site: int
    """A checksum of the lines that have led to a call."""
    neighbours: int
    """One of the other lines of those functions that have the name of what is called. While they stay the
    same, a changed line has been edited, and is not a neighbour that has taken its place."""
    code: int
    """One of those functions' files and of the files that they import. It changes with a deploy."""
    has_twin: bool
    """Whether one of the lines is written twice in its function."""
    is_bare: bool
    """Whether nothing can await the call, as when it is a whole statement or a condition."""
    spot: Spot | None
    is_for_item: bool = False
    """Whether it is in a loop, or in a function that goes through a list by calling itself."""


_MAX_LINES = 10_000
_HELPER_DEPTH = 4
_MASK = 0xFFFF_FFFF
_NOT_USERS = ("worker.", "asyncio.", "contextlib")
_RUNNERS = ("worker.process.run.", "worker.runtime.")
_WITH_IDS = (RESULT, ANSWER)
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*""")
_LAST_COMMA = re.compile(r",(?=[)\]}])")
# By the code's id, as hashing it is slow. The code is kept, so that its id is not used again.
_known: dict[tuple[int, int, str], tuple[Place, CodeType]] = {}
_places: dict[tuple[object, ...], tuple[Place, list[CodeType]]] = {}
_reading = threading.RLock()


def locate(name: str, caller: FrameType | None = None) -> Place:
    """Return the place of the current call, which has this name. It is quicker if given the user's frame."""
    frame: FrameType | None = caller or sys._getframe(1)
    first = frame
    if name.startswith(_WITH_IDS):
        name = name[: name.index(":", 1)]
    path: list[object] = [name]
    while frame is not None and (is_own := _is_users_module(frame.f_globals.get("__name__"))) is not None:
        if is_own:
            path += id(frame.f_code), frame.f_lasti
        frame = frame.f_back
    if (place := _places.get(key := tuple(path))) is None:
        with _reading:  # or every thread that starts with a new worker would read the same files
            if len(_places) >= _MAX_LINES:
                _places.clear()
            frames = _callers(first)
            found = place_in(frames, name)._replace(is_for_item=_is_for_item())
            place = _places[key] = found, [each.f_code for each in frames]
    return place[0]


def place_in(frames: Iterable[FrameType], name: str) -> Place:
    site = neighbours = files = 0
    has_twin, is_bare, spot = False, False, None
    for frame in frames:
        line, code = _known.get((id(frame.f_code), frame.f_lasti, name)) or _read_frame(frame, name)
        neighbours += line.neighbours + (zlib.crc32(name.encode()) if site else 0)
        site, files, has_twin = site + line.site, files + line.code, has_twin or line.has_twin
        if spot is None:
            is_bare, spot = line.is_bare, line.spot
        name = code.co_name
    return Place(site & _MASK, neighbours & _MASK, files % _MASK + 1, has_twin, is_bare, spot)


def is_still_made(site: int, *, below: bool = False) -> bool:
    """Whether a function that has led to the current call has another line that would give this site."""
    current = locate("").site
    for frame in _callers(sys._getframe(1)):
        code = frame.f_code
        rest = current - checksum_of(code.co_filename, _span_at(frame))
        spans = {span for span in _spans(code) if span and (not below or span.start > frame.f_lineno)}
        if any(site == (rest + checksum_of(code.co_filename, span)) & _MASK for span in spans):
            return bool(site)
    return False


def has_only_lost_a_line(name: str, neighbours: int) -> bool:
    """Whether one of those functions has just the lines of this name that stood beside a recorded call."""
    frames = _callers(sys._getframe(1))
    for depth, frame in enumerate(frames, 1):
        code, total = frame.f_code, _lines_with(frame.f_code, _word_for(name), range(0))
        if outer := frames[depth:]:
            total += place_in(outer, code.co_name).neighbours + zlib.crc32(code.co_name.encode())
        if total & _MASK == neighbours:
            return True
    return False


def is_made_below(site: int) -> bool:
    """Whether a later line of those functions would give this site, or calls a helper that has its line."""
    if is_still_made(site, below=True):
        return True
    outer = locate("").site
    for frame in _callers(sys._getframe(1)):
        file, package = frame.f_code.co_filename, frame.f_globals.get("__package__")
        outer -= checksum_of(file, _span_at(frame))
        later = range(frame.f_lineno + 1, max(span.stop for span in _spans(frame.f_code)))
        for lines, name in outline(file).calls.get(frame.f_code.co_name, ()):
            if lines.start in later and (inner := _sites_in(name, file, package, _HELPER_DEPTH)):
                rest = site - outer
                if not inner.isdisjoint([rest & _MASK, (rest - checksum_of(file, lines)) & _MASK]):
                    return bool(site)
    return False


def is_step_below(*names: str) -> bool:
    """Whether this line of those functions, or a later one, makes a step of a function with such a name."""
    for frame in _callers(sys._getframe(1)):
        if function := line_of(frame).function:
            steps = (step for lines, _, step in calls_in(function) if step and lines.stop > frame.f_lineno)
            if any(step in names for step in steps):
                return True
    return False


def has_call_near(function: Callable[..., object], name: str) -> bool:
    """Whether anything of this name is called in a function's file, or in one that it imports."""
    calls = (calls for path, _ in files_of(function) for calls in outline(path).calls.values())
    return any(called == name for each in calls for _, called in each)


def is_written_near(text: str) -> bool:
    return any(text in line for path in files_here() for line in linecache.getlines(path))


def files_here() -> set[str]:
    """Return the files that have led to the current call, and those that they import."""
    return {path for line in lines_here() for path, _ in files_near(line.file, line.package)}


def files_of(function: Callable[..., object]) -> list[tuple[str, str | None]]:
    return [each for line in first_line_of(function) for each in files_near(line.file, line.package)]


class Line(NamedTuple):
    """Where one function stands on the way to a call."""

    code: CodeType
    file: str
    package: str | None
    offset: int

    @property
    def function(self) -> Function | None:
        """None for a lambda or a comprehension, or if the file cannot be read."""
        return outline(self.file).functions.get((self.code.co_name, self.code.co_firstlineno))

    @property
    def span(self) -> range:
        return _span_of(self.code, self.offset)

    @property
    def checksum(self) -> int:
        return checksum_of(self.file, self.span)

    @property
    def bounds(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The line and column at which its expression begins, and those at which it ends."""
        first, last, start, end = next(islice(self.code.co_positions(), max(self.offset, 0) // 2, None))
        return (first or 0, start or 0), (last or 0, end or 0)

    def sites_through(self, helpers: set[str], entered: Iterable["Line"], outer: int) -> set[int]:
        """Return the sites to which it would lead if it called one of these, other than those that it has."""
        sites = {site for each in helpers for site in _sites_in(each, self.file, self.package, _HELPER_DEPTH)}
        for helper in entered:
            own_lines = set(_spans(helper.code))
            for lines, called in outline(helper.file).calls.get(helper.code.co_name, ()):
                if lines in own_lines:
                    sites -= _sites_of(lines, called, helper.file, helper.package, _HELPER_DEPTH)
        through = outer + self.checksum
        return {(through + each) & _MASK for each in sites}

    def calls_in(self, function: ast.AST, outer: int) -> Iterator[tuple[int, set[int | str]]]:
        """Yield the line of each call in its function, with its sites and name. Callers add `outer`."""
        for lines, name, step in calls_in(function):
            inner = _sites_of(lines, name, self.file, self.package, _HELPER_DEPTH + 1)
            yield lines.start, {step or name, *((outer + each) & _MASK for each in inner)}


def lines_here() -> tuple[Line, ...]:
    """Return the lines that have led to the current call, from the outermost."""
    return tuple(map(line_of, reversed(_callers(sys._getframe(1)))))


def line_before(coroutine: object) -> tuple[Line, ...]:
    """Return where a task is to begin, unless that is none of the user's code."""
    frame = getattr(coroutine, "cr_frame", None)
    return (line_of(frame),) if frame and is_users(frame) else ()


def first_line_of(function: Callable[..., object]) -> tuple[Line, ...]:
    """Return where a process begins, unless it is no plain function."""
    if not isinstance(function := inspect.unwrap(function), FunctionType):
        return ()
    return (
        Line(function.__code__, function.__code__.co_filename, function.__globals__.get("__package__"), 0),
    )


def line_of(frame: FrameType) -> Line:
    return Line(frame.f_code, frame.f_code.co_filename, frame.f_globals.get("__package__"), frame.f_lasti)


def _sites_of(lines: range, called: str, file: str, package: str | None, depth: int) -> set[int]:
    """Return what a call on these lines can add to a site."""
    inner = {0} if called in CTX_METHODS else set()
    inner |= _sites_in(called, file, package, depth - 1) if depth > 1 else set()
    own = checksum_of(file, lines) if inner else 0
    return {(own + each) & _MASK for each in inner}


@functools.lru_cache(maxsize=4096)
def _sites_in(name: str, file: str, package: str | None, depth: int) -> frozenset[int]:
    """Return what the functions of this name, in a file or in one that it imports, can add to a site."""
    sites = set()
    for path, its_package in files_near(file, package):
        for lines, called in outline(path).calls.get(name, ()):
            sites |= _sites_of(lines, called, path, its_package, depth)
    return frozenset(sites)


@functools.lru_cache(maxsize=128)
def files_near(file: str, package: str | None) -> list[tuple[str, str | None]]:
    return [(file, package)] + [
        (path, module.__package__)
        for path, module in imported_files(file, package, anywhere=True)
        if _is_users_module(module.__name__)
        and module.__name__.partition(".")[0] not in sys.stdlib_module_names
    ]


def line_numbers() -> list[int]:
    """Return the numbers of the lines that have led to the current call, from the outermost."""
    return [frame.f_lineno for frame in reversed(_callers(sys._getframe(1)))]


def is_in_loop() -> bool:
    return any(
        frame.f_lineno in outline(frame.f_code.co_filename).loops for frame in _callers(sys._getframe(1))
    )


def _is_for_item() -> bool:
    return is_in_loop() or any(line.function and calls_itself(line.function) for line in lines_here())


def is_handling_in_loop() -> bool:
    """Whether the current call is made by an `except` block that a loop can come to in each round."""
    is_in_handler = False
    for frame in _callers(sys._getframe(1)):
        if frame.f_code.co_name.startswith("<"):  # a lambda or a comprehension, on a line of the next frame
            continue
        found = outline(frame.f_code.co_filename)
        if frame.f_lineno in found.loops if is_in_handler else found.handlers.get(frame.f_lineno):
            return True
        is_in_handler |= frame.f_lineno in found.handlers
    return False


def will_raise_again(error: BaseException) -> bool:
    """Whether the `except` block that has caught an error can only end by passing it on."""
    frame = error.__traceback__.tb_frame if error.__traceback__ else None
    return frame is not None and outline(frame.f_code.co_filename).raising.get(frame.f_lineno, False)


def is_in_finally() -> bool:
    return any(
        frame.f_lineno in outline(frame.f_code.co_filename).finals for frame in _callers(sys._getframe(1))
    )


def _read_frame(frame: FrameType, name: str) -> tuple[Place, CodeType]:
    code, own = frame.f_code, _span_at(frame)
    text, word = _text(code.co_filename, own), _word_for(name)
    if word not in text:  # it goes by another name here, so any line may be a neighbour
        word = ""
    has_twin = bool(text) and any(
        span.start != own.start and _text(code.co_filename, span) == text for span in set(_spans(code))
    )
    file = fingerprint(code.co_filename, frame.f_globals.get("__package__"))
    end = line_of(frame).bounds[1]
    is_bare, spot = end in outline(code.co_filename).bare, (code.co_filename, *end)
    if len(_known) >= _MAX_LINES:
        _known.clear()
    found = _known[id(code), frame.f_lasti, name] = (
        Place(checksum(text), _lines_with(code, word, own), file, has_twin, is_bare, spot),
        code,
    )
    return found


def _word_for(name: str) -> str:
    return name.lstrip(":").partition(":")[0].strip("<>")


def _lines_with(code: CodeType, word: str, left_out: range) -> int:
    """Return a checksum of a function's lines that have a word."""
    lines = range(code.co_firstlineno + 1, max(span.stop for span in _spans(code)))
    texts = (_text(code.co_filename, [line]) for line in lines if line not in left_out)
    # What stands before the word is left out, so that a function can move to another module.
    return sum(checksum(each[each.index(word) :]) for each in texts if word in each)


@functools.lru_cache(maxsize=1024)
def _spans(code: CodeType) -> list[range]:
    """Return the lines of the expression that each instruction belongs to."""
    return [range(first, last + 1) if first and last else range(0) for first, last, *_ in code.co_positions()]


def _span_at(frame: FrameType) -> range:
    return _span_of(frame.f_code, frame.f_lasti)


def _span_of(code: CodeType, offset: int) -> range:
    return _spans(code)[max(offset, 0) // 2]


def _text(file: str, lines: Iterable[int]) -> str:
    """Return what these lines say, less what a formatter or a comment would change."""
    text = "".join(_COMMENT.sub(r"\1", linecache.getline(file, line)) for line in lines)
    return _LAST_COMMA.sub("", "".join(text.split())).replace("'", '"')


def checksum_of(file: str, lines: Iterable[int]) -> int:
    return checksum(_text(file, lines))


def checksum(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace"))


def is_users(frame: FrameType) -> bool:
    return bool(_is_users_module(frame.f_globals.get("__name__")))


def _callers(frame: FrameType | None) -> list[FrameType]:
    """Return the frames of the user's code in this task, from the innermost."""
    frames = []
    while frame is not None and (is_own := _is_users_module(frame.f_globals.get("__name__"))) is not None:
        if is_own:
            frames.append(frame)
        frame = frame.f_back
    return frames


@functools.lru_cache(maxsize=1024)
def _is_users_module(module: object) -> bool | None:
    """None for one that calls the process."""
    return None if f"{module}.".startswith(_RUNNERS) else not str(module).startswith(_NOT_USERS)
