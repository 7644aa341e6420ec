"""The command line's entry point."""

import importlib
import sys
from pathlib import Path

import typer

from worker.model.errors import WorkerError
from worker.model.settings import load_settings
from worker.runtime.logs import configure_logging
from worker.runtime.signals import run_until_signal

commands = typer.Typer(add_completion=False)


@commands.callback()
def root() -> None:
    """Run and operate checkpointed processes."""


@commands.command()
def run(app: str, config: str | None = None, concurrency: int | None = None, http: str | None = None) -> None:
    settings = load_settings(config, concurrency=concurrency, http=http)
    module, _, name = app.rpartition(":")
    sys.path.insert(0, str(Path.cwd()))
    if module.endswith(".py"):
        sys.path.insert(0, str(Path(module).resolve().parent))
        module = Path(module).stem
    worker = getattr(importlib.import_module(module), name).worker(settings)
    configure_logging(settings)
    run_until_signal(worker)


def main() -> None:
    try:
        commands(prog_name="worker")
    except WorkerError as error:
        sys.exit(f"error: {error}")
