"""The commands that run until they are stopped: run, dev, sweep and ui."""

import os
import shlex
import signal
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, NoReturn

from typer import Argument, Exit, Option

from worker.cli import dev_file, reloading
from worker.cli.exits import PACKAGE, CommandError, code_of, line_of
from worker.cli.loading import folder_of, load_app
from worker.cli.options import Flags
from worker.cli.output import note, say
from worker.model.settings import Settings, load_settings
from worker.model.urls import http_address
from worker.model.wording import how_to_install
from worker.process.definition import Catalog
from worker.process.host import Hooks
from worker.runtime.program.logs import configure_logging
from worker.runtime.program.signals import run_until_signal
from worker.runtime.program.supervisor import Ending, Lifeline, Supervisor
from worker.runtime.worker import Worker

AppPath = Annotated[str, Argument(metavar="APP", help="MODULE:APP or FILE.py:APP.")]
Processes = Annotated[
    int | None,
    Option(min=1, max=1024, metavar="N", help="Run N workers under a supervisor that restarts them."),
]
Concurrency = Annotated[int | None, Option(metavar="N", help="How many instances each worker runs at once.")]
Http = Annotated[
    str | None, Option(metavar="ADDR", help="Serve /healthz, /readyz and /metrics on HOST:PORT.")
]

_UI_EXTRA = ("jinja2", "starlette", "uvicorn")


def run(
    flags: Flags,
    app: AppPath,
    processes: Processes = None,
    concurrency: Concurrency = None,
    http: Http = None,
) -> None:
    """Run an app's processes.

    SIGTERM or Ctrl-C lets running steps end. A second one stops at once.

    Examples:
      worker run shop:app
      worker run examples/orders/shop.py:app --config worker.toml
      worker run shop:app --processes 4 --http :8080
    """
    lifeline = Lifeline.inherited()
    try:
        _serve(flags, flags.settings(concurrency=concurrency, http=http), app, processes, lifeline)
    except Exception as error:
        if lifeline is None:
            raise
        lifeline.report(line_of(error))  # the supervisor prints it once, however many children fail
        raise Exit(code_of(error)) from None


def dev(
    flags: Flags,
    app: AppPath,
    processes: Processes = None,
    concurrency: Concurrency = None,
    http: Http = None,
    reload: Annotated[bool, Option("--reload", help="Start the workers afresh when a file changes.")] = False,
) -> None:
    """Run an app on a private RabbitMQ and Redis.

    The servers and their data last as long as this command. Meanwhile, other commands in the same
    folder use them. With --amqp-url or --redis-url, that server is used and not a private one.

    Examples:
      worker dev shop:app --reload
      worker send orders orders.jsonl    # in a second terminal
    """
    from worker.servers import RabbitServer, RedisServer

    if reload:
        reloading.require_watchfiles()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the worker runs, unwind and clean up
    with ExitStack() as cleanup:
        kinds = {"amqp_url": RabbitServer, "redis_url": RedisServer}
        servers = {name: kind() for name, kind in kinds.items() if getattr(flags, name) is None}
        for server in servers.values():
            cleanup.callback(server.close)

        def point_at_servers() -> Settings:
            vars(flags).update({name: server.url for name, server in servers.items()})
            os.environ.update(flags.variables())  # for the clients that the app makes itself
            return load_settings(**vars(flags), concurrency=concurrency, http=http)

        # The servers take seconds to start, so a mistake in the app or the settings is looked for first.
        settings = point_at_servers()
        load_app(app).worker(settings)
        for server in servers.values():
            note(f"starting a private {server.title}")
            server.start()
        settings = point_at_servers()  # a server moves if it finds its port taken
        found_here = cleanup.enter_context(dev_file.hold(settings, flags.config))
        note(
            "Other `worker` commands in this folder now use these servers. Anywhere else, set:"
            if found_here
            else "To use these servers from another shell, set:"
        )
        for name in (*servers, "namespace"):
            say(f"  export WORKER_{name.upper()}={shlex.quote(getattr(flags, name) or settings.namespace)}")
        if reload:
            # Python would take an edit for none if it kept the file's size and came within the same second.
            os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
            make = partial(_supervisor, flags, settings, app, processes or 1)
            _exit_with(reloading.run_reloading(make, {Path.cwd(), folder_of(app).resolve()}))
        _serve(flags, settings, app, processes)


def _serve(
    flags: Flags, settings: Settings, app: str, processes: int | None, lifeline: Lifeline | None = None
) -> None:
    if processes is not None:
        _exit_with(_supervisor(flags, settings, app, processes).run())
    worker = load_app(app).worker(settings)
    configure_logging(settings)  # after the import, in which the app may have set up its own
    if lifeline is not None:
        lifeline.worker = worker
    run_until_signal(worker)


def _supervisor(flags: Flags, settings: Settings, app: str, processes: int) -> Supervisor:
    configure_logging(settings)
    # With -P, a worker.py in the working directory is not taken for this package.
    python = [sys.executable] if Path.cwd() == PACKAGE.parent else [sys.executable, "-P"]
    # Flags go as variables, since anybody on the machine can read a command line.
    variables = flags.variables(**settings.model_dump(include={"concurrency"}, exclude_unset=True))
    return Supervisor([*python, "-m", "worker", "run", "--", app], variables, processes, settings.http)


def _exit_with(ending: Ending) -> NoReturn:
    if ending.line:
        raise CommandError(ending.line, ending.code)
    raise Exit(ending.code)


def sweep(flags: Flags, http: Http = None) -> None:
    """Run the sweeper alone, for every process of the namespace.

    It requeues orphans and due timers, and sends outboxes. Every worker does this too, so it is
    needed only where no worker may be running, as when they scale to zero on the metric worker_demand.

    Example:
      worker sweep --config worker.toml
    """
    settings = flags.settings(http=http)
    configure_logging(settings)
    run_until_signal(Worker(settings, Catalog([], settings), Hooks()))


def ui(
    flags: Flags,
    listen: Annotated[str, Option(metavar="ADDR", help="HOST:PORT to serve on.")] = "127.0.0.1:8765",
    token: Annotated[
        str | None,
        Option(
            "--token", envvar="WORKER_UI_TOKEN", metavar="TEXT", help="Needed on any address but loopback."
        ),
    ] = None,
    read_only: Annotated[bool, Option("--read-only", help="Show everything, and change nothing.")] = False,
) -> None:
    """Serve the web page.

    Examples:
      worker ui
      WORKER_UI_TOKEN=... worker ui --listen 0.0.0.0:8765 --read-only
    """
    try:
        http_address(listen)
    except ValueError as error:
        raise CommandError(f"--listen is {listen!r}: {error}") from None
    with flags.client() as client:
        configure_logging(client.settings)
        try:
            from worker.web import serve

            serve(client, address=listen, token=token or None, read_only=read_only)
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] not in _UI_EXTRA:
                raise
            raise CommandError(
                f"the web page needs {error.name}, which is missing: {how_to_install('ui')}"
            ) from None
