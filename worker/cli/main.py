"""The list of commands, and the one place where an error becomes a line and an exit code."""

import inspect
import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from worker.cli import dead, flow, inspecting, keys, operating, repairing, running, sending, showing
from worker.cli.exits import Code, report
from worker.cli.options import with_flags
from worker.runtime.program.signals import limit_exit


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
        sys.stdout.flush()
    except (typer.Exit, typer.Abort):
        raise
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(Code.PIPE_CLOSED) from None
    except Exception as error:
        raise typer.Exit(report(error)) from None


class _Commands(TyperGroup):
    def make_context(self, *args: Any, **kwargs: Any) -> Any:
        with _one_line_errors():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: Any) -> Any:
        with _one_line_errors():
            return super().invoke(ctx)


commands = typer.Typer(
    name="worker",
    cls=_Commands,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
_dead, _intake = typer.Typer(), typer.Typer()


@commands.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Checkpointed, duplicate-safe consumers for RabbitMQ, with their state in Redis.

    To try it:
      worker dev shop:app                # an app, on private servers
      worker send orders orders.jsonl    # in a second terminal
      worker list

    Exit codes: 1 failed, 2 wrong input or settings, 3 a server is unavailable, 4 not found, 5 wrong
    status, 6 start unknown, 7 the instance failed, 8 the wait timed out.
    """
    if version:
        from importlib import metadata

        typer.echo(f"checkpoint-worker {metadata.version('checkpoint-worker')}")
        raise typer.Exit
    _help_unless_command(context)


@_dead.callback(invoke_without_command=True)
def _help_unless_command(context: typer.Context) -> None:
    """List, show and replay the messages that no process could use."""
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())
        raise typer.Exit(Code.WRONG_INPUT)


@_intake.callback(invoke_without_command=True)
def _intake_help(context: typer.Context) -> None:
    """Stop and start a process's intake, on all workers."""
    _help_unless_command(context)


def _reflowed(function: Callable[..., None]) -> str:
    """Typer keeps a docstring's line breaks, which suits only the indented examples."""
    paragraphs = inspect.cleandoc(function.__doc__ or "").split("\n\n")
    return "\n\n".join(each if "\n  " in each else each.replace("\n", " ") for each in paragraphs)


def _add(group: typer.Typer, panel: str | None, functions: Mapping[str, Callable[..., None]]) -> None:
    for name, function in functions.items():
        group.command(name, help=_reflowed(function), rich_help_panel=panel)(with_flags(function))


commands.info.help = _reflowed(_root)
_add(commands, "Run", {"run": running.run, "dev": running.dev, "sweep": running.sweep, "ui": running.ui})
_add(commands, "Send", {"send": sending.send, "start": sending.start, "callback": sending.callback})
_add(
    commands,
    "Inspect",
    {
        "list": inspecting.list_instances,
        "show": showing.show,
        "stats": inspecting.stats,
        "doctor": inspecting.doctor,
        "check": repairing.check,
    },
)
_add(
    commands,
    "Operate",
    {
        "retry": operating.retry,
        "rerun": repairing.rerun,
        "cancel": operating.cancel,
        "pause": operating.pause,
        "resume": operating.resume,
        "purge": operating.purge,
    },
)
commands.command("keygen", rich_help_panel="Operate")(keys.keygen)
_add(_intake, None, {"stop": flow.stop_intake, "start": flow.start_intake})
commands.add_typer(_intake, name="intake", rich_help_panel="Operate")
_add(_dead, None, {"list": dead.list_messages, "show": dead.show, "replay": dead.replay})
commands.add_typer(_dead, name="dead", rich_help_panel="Operate")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a message's characters
    # Without a handler, Python would print the libraries' warnings beside a command's one line.
    logging.getLogger("worker").addHandler(logging.NullHandler())
    logging.getLogger("pika").setLevel(logging.CRITICAL + 1)
    try:
        commands(prog_name="worker")
    except SystemExit as ending:
        limit_exit(ending.code if isinstance(ending.code, int) else int(ending.code is not None))
        raise
