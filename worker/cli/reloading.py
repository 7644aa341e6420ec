"""`worker dev --reload`: running the workers afresh whenever the app's files change."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from worker.cli.exits import CommandError
from worker.cli.output import note
from worker.model.wording import how_to_install
from worker.runtime.program.supervisor import Ending, Supervisor

_ROUND = 0.05


def require_watchfiles() -> None:
    try:
        import watchfiles  # noqa: F401
    except ImportError:
        raise CommandError(f"--reload needs watchfiles: {how_to_install('reload')}") from None


def run_reloading(make_supervisor: Callable[[], Supervisor], folders: set[Path]) -> Ending:
    """Run until a signal. The servers, and so the instances, outlast each reload."""
    with _watching(folders) as changed:
        while True:
            changed.clear()
            supervisor = make_supervisor()
            ending = supervisor.run(until=changed.is_set)
            if ending.line and not supervisor.is_signalled:
                note(f"error: {ending.line}")
                note("waiting for a change")
                while not (supervisor.is_signalled or changed.wait(_ROUND)):
                    pass
                ending = Ending(0)
            if supervisor.is_signalled:
                return ending


@contextmanager
def _watching(folders: set[Path]) -> Iterator[threading.Event]:
    import watchfiles

    changed, ended, is_watching = threading.Event(), threading.Event(), threading.Event()
    outermost = [each for each in folders if not folders & set(each.parents)]

    def watch() -> None:
        try:
            for changes in watchfiles.watch(
                *outermost,
                watch_filter=watchfiles.PythonFilter(extra_extensions=[".toml"]),
                stop_event=ended,
                rust_timeout=200,
                yield_on_timeout=True,
                ignore_permission_denied=True,
            ):
                is_watching.set()
                if changes:
                    note(f"{Path(min(changes)[1]).name} has changed: reloading once running steps end")
                    changed.set()
        except OSError as error:
            note(f"cannot watch for changes ({error}): set WATCHFILES_FORCE_POLLING=true")
        finally:
            is_watching.set()

    thread = threading.Thread(target=watch, name="worker-reload", daemon=True)
    thread.start()
    try:
        is_watching.wait()
        yield changed
    finally:
        ended.set()
        thread.join()
