"""`App`: a set of processes, and the way to a worker or a client for them."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, Unpack, overload

from worker.client import AsyncClient, Client
from worker.model.errors import DefinitionError
from worker.model.settings import Settings, load_settings
from worker.model.views import InstanceSummary
from worker.process.definition import Catalog, Declaration, ProcessOptions
from worker.process.host import Hooks
from worker.process.step_options import check_limits
from worker.process.stepping.running import RunningStep
from worker.runtime.checking import check
from worker.runtime.worker import Worker

F = TypeVar("F", bound=Callable[[Any, Any], Any])
H = TypeVar("H", bound=Callable[[], Any])
Around = TypeVar("Around", bound=Callable[[RunningStep], Any])
Failed = TypeVar("Failed", bound=Callable[[InstanceSummary, Any], Any])


class App:
    def __init__(self) -> None:
        self._declarations: dict[tuple[str, int], Declaration] = {}
        self._hooks = Hooks()
        self._default_client: Client | None = None

    @overload
    def process(self, function: F, /) -> F: ...
    @overload
    def process(self, /, **options: Unpack[ProcessOptions]) -> Callable[[F], F]: ...
    def process(self, function: F | None = None, /, **options: Unpack[ProcessOptions]) -> Any:
        """Register `def name(ctx, body)` or its `async def` form as a process. The function is unchanged.

        By default it consumes the queue of its own name, takes the `message_id` as the duplicate key,
        and confirms each message after the first checkpoint.
        """
        if function is not None and not callable(function):
            raise DefinitionError(
                '@app.process takes its options by name, as in @app.process(queue="orders")'
            )

        def register(function: F) -> F:
            self._declare(Declaration(function, options))
            return function

        return register if function is None else register(function)

    def on_startup(self, hook: H) -> H:
        """Run a function before the worker takes any message. An async one runs on the async steps' loop."""
        self._hooks.startup.append(hook)
        return hook

    def on_shutdown(self, hook: H) -> H:
        """Run a function after the worker's last step. The last one registered runs first."""
        self._hooks.shutdown.append(hook)
        return hook

    def around_step(self, hook: Around) -> Around:
        """Run a generator function, which takes the running step and yields once, around each attempt.

        The step's exception is raised at the `yield`. Nothing that the hook does changes the step's outcome.
        """
        if not (inspect.isgeneratorfunction(hook) or inspect.isasyncgenfunction(hook)):
            raise DefinitionError("an around_step hook is a generator: put a `yield` where the step runs")
        _check_takes(hook, "an around_step hook takes the running step, as in `def timed(step)`", 1)
        self._hooks.around_step.append(hook)
        return hook

    def on_failed(self, hook: Failed) -> Failed:
        """Call a function with an instance's summary and its exception, once it has ended `failed`."""
        _check_takes(hook, "an on_failed hook takes two arguments, as in `def alert(instance, error)`", 2)
        self._hooks.failed.append(hook)
        return hook

    def include(self, other: "App") -> None:
        """Take in the processes and hooks that another app has now. What both have already is taken once."""
        if not isinstance(other, App):
            raise DefinitionError("include takes an App, such as the `app` of another module")
        for declaration in list(other._declarations.values()):
            if declaration not in self._declarations.values():
                self._declare(declaration)
        for kind, hooks in vars(other._hooks).items():
            own = getattr(self._hooks, kind)
            own += [hook for hook in hooks if hook not in own]

    def worker(self, config: str | Path | Settings | None = None, **settings: Any) -> Worker:
        """Return a worker to run inside this program. It takes settings as `Client` does."""
        if not self._declarations:
            raise DefinitionError("the app has no processes: register one with @app.process")
        loaded = config if isinstance(config, Settings) else load_settings(config, **settings)
        check_limits()
        return Worker(loaded, self._catalog(loaded), self._hooks)

    def client(self, config: str | Path | Settings | None = None, **settings: Any) -> Client:
        """Return a `Client` that knows this app's processes. With no arguments, it is always the same one."""
        is_default = config is None and not settings
        if is_default and self._default_client is not None:
            return self._default_client
        client = Client(config, **settings)
        self._introduce(client._calls)
        if is_default:
            self._default_client = client
        return client

    def async_client(self, config: str | Path | Settings | None = None, **settings: Any) -> AsyncClient:
        """Like `client`, for async code. With no arguments, it shares that one's connections."""
        if config is not None or settings:
            return self._introduce(AsyncClient(config, **settings))
        shared = self.client()._calls
        client = AsyncClient(shared.settings)
        vars(client).update(vars(shared))
        return client

    def _introduce(self, client: AsyncClient) -> AsyncClient:
        catalog = client._catalog = self._catalog(client.settings)
        client._checker = lambda hooks, *rest: check(catalog, self._hooks if hooks else None, *rest)
        return client

    def _catalog(self, settings: Settings) -> Catalog:
        return Catalog(self._declarations.values(), settings)

    def _declare(self, declaration: Declaration) -> None:
        identity = declaration.name, declaration.version
        if identity in self._declarations:
            raise DefinitionError(
                f"process {declaration.name} is registered twice: give one another name or version"
            )
        self._declarations[identity] = declaration
        self._default_client = None


def _check_takes(hook: Callable[..., Any], rule: str, count: int) -> None:
    try:
        inspect.signature(hook).bind(*[None] * count)
    except TypeError:
        raise DefinitionError(rule) from None
