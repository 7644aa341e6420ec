"""Calling a step's function once: on which thread or loop, and inside which hooks."""

import inspect
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from worker.process.calls import NotBegunError
from worker.process.instance import running_step
from worker.process.stepping import around
from worker.process.stepping.running import RunningStep
from worker.process.stepping.threads import StepThreads

if TYPE_CHECKING:
    from worker.process.stepping.steps import StepCall


def beside_hooks(step: "StepCall", running: RunningStep) -> Awaitable[Any]:
    """Async hooks around a plain step run on the loop, while the step runs on its thread."""
    for check in step.instance.host.hooks.before_step:
        check()
    hooks = list(filter(inspect.isasyncgenfunction, step.instance.host.hooks.around_step))
    attempt = partial(step.call_work, step.definition.options.timeout)
    if step.definition.is_async or not hooks:
        return attempt()
    return around.beside_hooks(attempt, hooks, running, step.instance.lane)


def in_lane(step: "StepCall", timeout: float | None) -> Awaitable[Any]:
    instance, work, is_async = step.instance, step.work, step.definition.is_async
    hooks = instance.host.hooks.around_step
    if not is_async:
        work = partial(_if_covered, step, work)
    elif hooks or step.throttle or not instance.process.is_async:
        work = partial(_await_if_covered, step, work)
    if hooks:
        work = partial(around.inside_hooks, work, is_async, hooks, running_step.get())
    if not is_async and (flow := instance.flow).threads is not None:
        return _call_and_outwait(step, flow.threads, work, timeout)
    if not is_async and step.driver is not None:
        flow.side_threads = flow.side_threads or StepThreads(instance.lane)
        work = flow.side_threads.watch(work, timeout)
    return instance.lane.call(work, is_async, timeout, step.name)


def _if_covered(step: "StepCall", work: Callable[[], Any]) -> Any:
    """Look at the lease again where the step runs, as its turn there, or a hook, can take long."""
    if not step.instance.checkpoints.is_covered:
        raise NotBegunError  # the lease may have ended meanwhile
    if step.throttle and not step.throttle.begins_in_time():
        raise NotBegunError
    return work()


async def _await_if_covered(step: "StepCall", work: Callable[[], Any]) -> Any:
    return await _if_covered(step, work)


async def _call_and_outwait(
    step: "StepCall", threads: StepThreads, work: Callable[[], Any], timeout: float | None
) -> Any:
    """Let no later attempt overlap a thread that has timed out."""
    job = threads.watch(work)
    try:
        return await step.instance.lane.call(job, False, timeout, step.name)
    except TimeoutError:
        await job.ended()
        raise
