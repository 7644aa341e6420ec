"""How a command ends: its exit code, and the one line that says why."""

import os
import sys
import sysconfig
import traceback
from enum import IntEnum
from pathlib import Path
from typing import Any

import typer

from worker.model import errors
from worker.model.wording import excerpt, printable, redact

PACKAGE = Path(errors.__file__).resolve().parents[1]
# The base of Typer's own errors: ClickException in older versions, and TyperException in newer ones.
_ParserError: Any = next(kind for kind in typer.BadParameter.__mro__ if Exception in kind.__bases__)


class Code(IntEnum):
    """Scripts depend on these numbers. docs/commands.md lists them."""

    FAILED = 1
    WRONG_INPUT = 2
    UNAVAILABLE = 3
    NOT_FOUND = 4
    WRONG_STATUS = 5
    START_UNKNOWN = 6
    INSTANCE_FAILED = 7
    WAIT_TIMED_OUT = 8
    PIPE_CLOSED = 141


class CommandError(errors.WorkerError):
    """An error that the command line itself finds."""

    def __init__(self, text: str, code: int = Code.WRONG_INPUT) -> None:
        super().__init__(text)
        self.code = code


_CODES: dict[type[Exception], Code] = {
    errors.SettingsError: Code.WRONG_INPUT,
    errors.DefinitionError: Code.WRONG_INPUT,
    errors.UsageError: Code.WRONG_INPUT,
    errors.UnusableMessageError: Code.WRONG_INPUT,
    errors.CodecError: Code.WRONG_INPUT,
    errors.LimitError: Code.WRONG_INPUT,
    _ParserError: Code.WRONG_INPUT,
    errors.UnavailableError: Code.UNAVAILABLE,
    errors.NotFoundError: Code.NOT_FOUND,
    errors.StatusError: Code.WRONG_STATUS,
    errors.InstanceFailedError: Code.INSTANCE_FAILED,
    errors.ResultTimeoutError: Code.WAIT_TIMED_OUT,
}


def code_of(error: BaseException) -> int:
    if isinstance(error, CommandError):
        return error.code
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), Code.FAILED)


def line_of(error: BaseException) -> str:
    """Return the cause and the fix, on one line and with no password."""
    if isinstance(error, errors.WorkerError):
        text = str(error)
    elif isinstance(error, _ParserError):
        command = getattr(getattr(error, "ctx", None), "command_path", "worker")
        text = f"{error.format_message().rstrip('.')}: see `{command} --help`"
    else:
        text = f"{located(error)}; WORKER_TRACEBACK=1 shows the traceback"
    return printable(redact(text))


def located(error: BaseException) -> str:
    """Describe an error by the last line of the user's own code that it passed through."""
    text = str(error)
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        text, places = error.msg, [*places, (error.filename, error.lineno)]
    if not isinstance(error, errors.WorkerError):
        text = f"{type(error).__name__}: {text}".removesuffix(": ")
    text = excerpt(redact(text), 400)
    files = [place for place in places if not place[0].startswith("<")]
    if not files:
        return text
    file, line = ([place for place in files if not _is_library(place[0])] or files)[-1]
    return f"{file.removeprefix(f'{Path.cwd()}{os.sep}')}, line {line}: {text}"


def _is_library(file: str) -> bool:
    folders = [str(PACKAGE), *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))]
    return any(Path(file).resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def report(error: BaseException) -> int:
    """Print the error's line, and return its exit code."""
    if os.environ.get("WORKER_TRACEBACK", "0") not in ("", "0"):
        print(redact("".join(traceback.format_exception(error))), end="", file=sys.stderr)
    print(f"error: {line_of(error)}", file=sys.stderr)
    return code_of(error)
