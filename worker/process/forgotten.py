"""Reporting the calls and tasks that an async process forgets to await."""

import inspect
from typing import TYPE_CHECKING

from worker.process.calls import Call, never_awaited
from worker.process.reading.source import locate
from worker.process.tasks.branches import Branch

if TYPE_CHECKING:
    from worker.process.instance import Instance


def refuse_if_bare(instance: "Instance", name: str) -> None:
    """For a use of `ctx` that makes no call until it is awaited."""
    if instance.process.is_async and locate(name).is_bare:
        raise instance.logged(never_awaited(name))


def leave_to_task(instance: "Instance", coroutine: object, branch: Branch) -> None:
    """A task will await the call that this coroutine holds, unless the process cancels it."""
    for value in inspect.getcoroutinelocals(coroutine).values() if inspect.iscoroutine(coroutine) else ():
        if isinstance(value, Call):
            instance.flow.unawaited[value], branch.is_one_call = branch.task, True
        else:
            leave_to_task(instance, value, branch)


def warn_of_forgotten(instance: "Instance") -> None:
    """At a return or a restart. These are only warnings, as the process may mean to leave out a call."""
    flow = instance.flow
    if instance.standing.halt or flow.is_rehearsal:
        return
    faults = [
        str(never_awaited(call.name))
        for call, task in flow.unawaited.items()
        if not (task and task.cancelling())
    ]
    for branch in flow.scheduler.owner.branches if flow.scheduler else ():
        is_harmless = branch.is_one_call or (branch.call is not None and not branch.call.has_effect)
        is_going_on = branch.task and not (branch.task.done() or branch.task.cancelling())
        if branch is not flow.root and is_going_on and not is_harmless:
            name = branch.suffix.rpartition("@")[2].rpartition(":")[0]
            faults.append(
                f"the task {name} is never awaited, so the calls that it has yet to make do not run: await "
                "it or the `gather` that made it, or cancel it"
            )
    for fault in faults:
        instance.host.warn_once(f"in process {instance.process.name}, {fault}", "never_awaited")


def warn_of_unfinished(call: Call) -> None:
    """For a call that the process's end has cut off, as between two attempts or in line for a rate limit."""
    instance, flow = call.instance, call.instance.flow
    if call.has_effect and not (flow.has_failed or flow.cancel_seen or flow.is_rehearsal):
        instance.host.warn_once(
            f"process {instance.process.name} has ended before its call {call.name.lstrip(':')} had, which "
            "is never awaited and so stays unfinished: await its task or the `gather` that made it, or "
            "cancel it",
            "never_awaited",
        )
