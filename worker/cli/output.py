"""What commands print. Results go to standard output, and all else to standard error.

Any text may have come from a message, so all of it passes through `printable`, and none is read as markup.
"""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import typer

from worker.cli.exits import Code, CommandError
from worker.codec import to_jsonable
from worker.model.wording import printable

_COLOURS = {
    word: colour
    for colour, words in (
        ("green", "completed done ok sent handled received"),
        ("cyan", "running"),
        ("yellow", "paused retrying warning unmatched timeout orphaned interrupted"),
        ("red", "failed error undeliverable"),
    )
    for word in words.split()
}


class Word(str):
    """A status or the like, which a table shows in its colour."""

    __slots__ = ()


def say(text: str = "") -> None:
    typer.echo(printable(text))


def note(text: str) -> None:
    typer.echo(printable(text), err=True)


def say_json(value: object) -> None:
    typer.echo(json.dumps(to_jsonable(value), allow_nan=False))


def heading(text: str) -> None:
    typer.echo("\n" + _styled(printable(text), bold=True))


def block(text: str) -> None:
    """Print several lines, indented, so that none can pass for the command's own."""
    for line in text.rstrip("\n").split("\n"):
        say(f"  {line}")


def table(titles: Sequence[str], rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Print a row on each line, whatever the terminal's width: a cut or wrapped id cannot be copied."""
    from rich.cells import cell_len

    body = [["-" if cell is None else cell for cell in row] for row in rows]
    lines: list[Sequence[object]] = [[title.upper() for title in titles]] if titles else []
    lines += body
    texts = [[printable(str(cell)) for cell in line] for line in lines]
    widths = [max(map(cell_len, column)) for column in zip(*texts, strict=True)]
    for number, (line, line_texts) in enumerate(zip(lines, texts, strict=True)):
        cells = [
            _styled(text, _COLOURS.get(text) if isinstance(cell, Word) else None, bool(titles) and not number)
            + " " * (width - cell_len(text))
            for cell, text, width in zip(line, line_texts, widths, strict=True)
        ]
        typer.echo(indent + "  ".join(cells).rstrip())


def _styled(text: str, colour: str | None = None, bold: bool = False) -> str:
    if not text or not (colour or bold) or os.environ.get("NO_COLOR"):
        return text
    return typer.style(text, fg=colour, bold=bold)


def when(moment: datetime | None, *, exact: bool = False) -> str | None:
    if moment is None:
        return None
    return moment.replace(tzinfo=None).isoformat(" ", "milliseconds" if exact else "seconds")


def as_json(value: object, indent: int | None = None) -> str:
    return json.dumps(to_jsonable(value), ensure_ascii=False, indent=indent)


def shortened(text: str, length: int = 80) -> str:
    return text if len(text) <= length else f"{text[:length]}..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar. Only a terminal gets one."""
    if total < 2 or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda count: bar.advance(task, count)


def has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def warn_or_ask(action: str, lines: Sequence[str], yes: bool) -> None:
    """Ask where there is a terminal. A script is warned, and goes on."""
    if has_terminal() and not yes:
        return ask(action, lines)
    for line in lines:
        note(line)


def ask(action: str, preview: Sequence[str]) -> None:
    """Return only if a person at a terminal agrees to the action."""
    if not has_terminal():
        raise CommandError(f"there is no terminal to ask on, so nothing was changed: add --yes to {action}")
    for line in preview:
        note(line)
    print(f"{action[0].upper()}{action[1:]}? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise CommandError("nothing was changed", Code.FAILED)
