"""`@step` and `Retry`."""

import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any, TypeVar, cast, overload
from weakref import WeakKeyDictionary

from tenacity import RetryCallState, Retrying, wait_exponential, wait_random

from worker.codec import return_annotation
from worker.model.durations import Duration, seconds
from worker.model.errors import DefinitionError, UsageError
from worker.model.rate_limits import Limit
from worker.process.definition import is_async
from worker.process.journal.identity import function_identity

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = "__worker_step__"
_BACK_OFF = wait_exponential(multiplier=0.2, max=60) + wait_random(0, 0.2)


@dataclass(frozen=True)
class Retry:
    """How a step is tried again. Attempts are counted in Redis, so a restart adds none.

    `wait` is a duration or a tenacity wait strategy. The default doubles from 0.2 s, with jitter.
    `on` names the exceptions that are worth another attempt: a class, a tuple, or a function of the error.
    """

    attempts: int = 3
    wait: Duration | Callable[[RetryCallState], float] = _BACK_OFF
    on: type[BaseException] | tuple[type[BaseException], ...] | Callable[[BaseException], bool] = Exception

    def __post_init__(self) -> None:
        if type(self.attempts) is not int or self.attempts < 1:
            raise DefinitionError(f"Retry(attempts={self.attempts!r}): give a whole number from 1 up")
        if not callable(self.wait):
            _duration(self.wait, "Retry(wait=...)")
        classes = self.on if isinstance(self.on, tuple) else (self.on,)
        if not callable(self.on) and not all(isinstance(each, type) for each in classes):
            raise DefinitionError("Retry(on=...): give an exception class, a tuple of them, or a function")

    def delay_after(self, attempt: int, error: BaseException) -> float | None:
        """Return the seconds until the next attempt, or None if there is to be none."""
        wanted = isinstance(error, self.on) if isinstance(self.on, type | tuple) else self.on(error)
        if attempt >= self.attempts or not wanted:
            return None
        if not callable(self.wait):
            return seconds(self.wait)
        state = RetryCallState(Retrying(), None, (), {})
        state.attempt_number = attempt
        state.set_exception((type(error), error, error.__traceback__))
        return max(float(self.wait(state)), 0)


@dataclass(frozen=True, slots=True)
class StepOptions:
    name: str | None = None
    retry: Retry = Retry()
    timeout: float | None = None
    checkpoint: bool = True
    at_most_once: bool = False
    raises: tuple[type[Exception], ...] = ()
    limit: Limit | None = None


@dataclass(frozen=True, slots=True)
class StepDefinition:
    name: str
    what: str
    """Which function it is. Empty if it was given its name, which then says all."""
    options: StepOptions
    is_async: bool
    result_type: Any


@overload
def step(function: F, /) -> F: ...
@overload
def step(
    *,
    name: str | None = None,
    retry: Retry | None = None,
    timeout: Duration | None = None,
    checkpoint: bool = True,
    at_most_once: bool = False,
    raises: type[Exception] | Sequence[type[Exception]] = (),
    limit: Limit | None = None,
) -> Callable[[F], F]: ...
def step(
    function: Callable[..., Any] | None = None,
    /,
    *,
    name: str | None = None,
    retry: Retry | None = None,
    timeout: Duration | None = None,
    checkpoint: bool = True,
    at_most_once: bool = False,
    raises: type[Exception] | Sequence[type[Exception]] = (),
    limit: Limit | None = None,
) -> Any:
    """Set how `ctx.step` runs a function. Calling the function directly is unchanged.

    `retry` is three attempts by default, and one for an `at_most_once` step. `timeout` is for each
    attempt: it cancels an async step, and abandons the thread of any other, which runs on unheeded.
    `checkpoint=False` stores the outcome with the next write, at the latest before a checkpointed step
    begins. `at_most_once=True` raises `StepInterruptedError` after a crash, instead of running the step
    again. The exceptions in `raises` are outcomes: they are not retried, and the process gets them as
    themselves. Each attempt waits for its turn under `limit`.
    """
    if function is not None and not callable(function):
        raise DefinitionError("@step takes its options by name, as in @step(name=...)")
    if name is not None and (not isinstance(name, str) or not name.isprintable() or name[:1] in ("", ":")):
        raise DefinitionError(f"@step(name={name!r}): give printable text that does not begin with a colon")
    if retry is not None and not isinstance(retry, Retry):
        raise DefinitionError(f"@step(retry={retry!r}): give a Retry, such as Retry(attempts=5)")
    if at_most_once and not checkpoint:
        raise DefinitionError("an at_most_once step must be checkpointed: remove checkpoint=False")
    if limit is not None and not isinstance(limit, Limit):
        raise DefinitionError(f'@step(limit={limit!r}): give a Limit, such as Limit("mail", rate="10/s")')
    longest = None if timeout is None else _duration(timeout, "@step(timeout=...)")
    retry = retry or Retry(1 if at_most_once else 3)
    options = StepOptions(name, retry, longest, checkpoint, at_most_once, _classes(raises), limit)
    decorate = functools.partial(_with_options, options=options)
    return decorate if function is None else decorate(function)


def _classes(raises: object) -> tuple[type[Exception], ...]:
    classes = tuple(raises) if isinstance(raises, list | tuple) else (raises,)
    for each in classes:
        if not (isinstance(each, type) and issubclass(each, Exception)):
            raise DefinitionError(f"@step(raises=...): {each!r} is not a subclass of Exception")
        if issubclass(each, StopIteration | BaseExceptionGroup):
            raise DefinitionError(f"@step(raises=...): a {each.__name__} cannot be raised again as it was")
    return classes


def _with_options(function: Callable[..., Any], options: StepOptions) -> Callable[..., Any]:
    # A wrapper, so that one function can be used as several steps with different options.
    def plain(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await function(*args, **kwargs)

    wrapper = functools.wraps(function)(awaited if is_async(function) else plain)
    wrapper.__name__ = _name_of(function)
    setattr(wrapper, _OPTIONS, options)
    if options.limit:
        _limited[wrapper] = options.limit
    return wrapper


_limited: WeakKeyDictionary[Callable[..., Any], Limit] = WeakKeyDictionary()


def is_top_level(function: Any) -> bool:
    """Whether it is a function that lives as long as its module."""
    is_plain = type(function) is FunctionType
    return is_plain and getattr(sys.modules.get(function.__module__), function.__name__, None) is function


def limit_names() -> set[str]:
    return {limit.name for limit in list(_limited.values())}


def check_limits() -> None:
    """Refuse steps at the top of their modules that give one limit different rates."""
    first: dict[str, tuple[str, Limit]] = {}
    for function, limit in list(_limited.items()):
        if is_top_level(function):
            name, other = first.setdefault(limit.name, (function.__name__, limit))
            if (other.interval, other.burst) != (limit.interval, limit.burst):
                raise DefinitionError(
                    f"steps {name} and {function.__name__} give limit {limit.name} different rates or "
                    "bursts: give both the same Limit, or another name to one"
                )


_definitions: WeakKeyDictionary[Callable[..., Any], StepDefinition] = WeakKeyDictionary()


def define(function: Callable[..., Any]) -> StepDefinition:
    """Return what `ctx.step` needs to know about a callable."""
    plain = getattr(function, "__func__", function)
    if type(plain) is FunctionType and (known := _definitions.get(plain)):
        # Two classes can inherit one method.
        return known if plain is function or not known.what else replace(known, what=_identity_of(function))
    if not callable(function):
        if hasattr(function, "cr_frame"):
            function.close()
        raise UsageError("ctx.step takes the function and then its arguments: ctx.step(charge, order)")
    options = cast(StepOptions, getattr(_inside_partials(function), _OPTIONS, None) or StepOptions())
    name = options.name or _name_of(function)
    what = "" if options.name else _identity_of(function)
    definition = StepDefinition(name, what, options, is_async(function), return_annotation(function))
    if type(plain) is FunctionType:
        _definitions[plain] = definition
    return definition


def _inside_partials(function: Any) -> Any:
    return _inside_partials(function.func) if isinstance(function, functools.partial) else function


def _identity_of(function: Any) -> str:
    function = _inside_partials(function)
    while type(function) is FunctionType and hasattr(function, _OPTIONS) and hasattr(function, "__wrapped__"):
        function = _inside_partials(function.__wrapped__)
    return function_identity(function)


def _name_of(function: Any) -> str:
    function = _inside_partials(function)
    return str(getattr(function, "__name__", type(function).__name__))


def _duration(value: Any, what: str) -> float:
    try:
        return seconds(value)
    except ValueError as error:
        raise DefinitionError(f"{what}: {error}") from None
