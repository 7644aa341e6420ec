"""Running an owned instance, and recording how the run ended."""

import asyncio
import logging
from collections.abc import Awaitable
from functools import partial
from typing import Any

from worker.model.errors import StoreError
from worker.process.ending import Ending
from worker.process.errors import describe_error
from worker.process.instance import Instance
from worker.process.run import run
from worker.runtime.core import Core, log
from worker.runtime.execution.failing import tell_of_failure
from worker.store import transitions
from worker.store.records import Failure
from worker.store.steps import packed_steps
from worker.store.writer import settle


def too_many_crashes(crashes: int) -> Ending:
    return Ending.failed(
        Failure(
            "TooManyRecoveries",
            f"its worker died {crashes} times in a row before it reached a checkpoint, so it may be the "
            "cause: fix that and use `worker retry`, or raise max_recoveries. No compensation has run",
        )
    )


async def execute(core: Core, instance: Instance, argument: Any) -> Ending:
    core.running.add(instance)
    try:
        return await core.lanes.run(instance.lane, run(instance, argument))
    except Exception as error:  # an observer failed
        return Ending("lost") if instance.checkpoints.token is None else Ending.failed(describe_error(error))
    finally:
        core.running.discard(instance)


def clear_when_it_advances(core: Core, instance: Instance, holder: object) -> None:
    instance.checkpoints.on_advance = partial(core.lanes.engine.post, core.suspects.leave, holder)


def record(core: Core, instance: Instance, ending: Ending) -> Awaitable[bool]:
    """Submit the run's last transition now. Awaiting the result says whether it was accepted."""
    accepted: asyncio.Future[bool] = core.lanes.engine.loop.create_future()
    record_and_leave(core, instance, ending, accepted)
    return accepted


def record_and_leave(
    core: Core, instance: Instance, ending: Ending, accepted: asyncio.Future[bool] | None = None
) -> None:
    """For a caller that need not know."""
    writer, policy = instance.checkpoints.writer, instance.process.policy
    may_wait = core.takes_shortcuts and ending.kind == "completed" and not policy.takes_turns
    last = _last_transition(instance, ending)
    writer.collect()  # a write that the run has not waited for goes first, also one of a moment ago
    submit = writer.submit_unhurried if may_wait else writer.submit
    submit(last, partial(_on_answer, core, instance, ending, accepted))
    core.unrecorded += 1


def _last_transition(instance: Instance, ending: Ending) -> bytes:
    assert instance.checkpoints.token is not None
    changes = instance.checkpoints.take_last(completes=ending.kind == "completed")
    owned = instance.address.local, instance.checkpoints.token, changes
    seal = instance.host.cipher.seal
    if ending.kind == "waiting":
        return transitions.suspend(*owned, *instance.flow.waiting_in)
    if ending.kind == "paused":
        mismatch, verdict = instance.standing.mismatch, instance.standing.verdict
        steps = packed_steps({verdict.field: verdict.record}, instance.host.cipher) if verdict else ()
        on_resume = (verdict.mark, *steps) if verdict else ()
        return transitions.release(*owned, seal(_storable(mismatch, 2000)), on_resume=on_resume)
    if ending.kind == "restarted":
        return transitions.restart(*owned, instance.next_payload)
    if ending.kind in ("released", "lost"):
        # Redis refuses it for an instance that is really lost. In any doubt, this keeps it from being
        # stranded.
        return transitions.release(*owned, delay_ms=round(instance.standing.delay * 1000))
    summary = seal(_storable(str(ending.failure), 500)) if ending.failure else b""
    retention = instance.process.policy.retention(ending.kind)
    return transitions.finish(
        *owned, ending.kind, seal(ending.value), retention, summary, ending.blame, ending.is_undone
    )


def _storable(text: str, length: int) -> bytes:
    return text[:length].encode(errors="backslashreplace")


def _on_answer(
    core: Core, instance: Instance, ending: Ending, accepted: asyncio.Future[bool] | None, answer: Any
) -> None:
    core.unrecorded -= 1
    is_cut_off = isinstance(answer, BaseException) and not isinstance(answer, StoreError)
    outcome = answer if is_cut_off else _report(core, instance, ending, answer)
    if accepted is not None:
        settle(accepted, outcome)


def _report(core: Core, instance: Instance, ending: Ending, answer: bytes | StoreError) -> bool:
    name = instance.process.name
    if isinstance(answer, StoreError):
        log.error("cannot record the instance: %s", answer, extra=about(instance, "store_error"))
        return False
    if answer not in (b"ok", b"settled"):
        core.count(name, "refused_write")
        log.warning("the instance is no longer this worker's", extra=about(instance, "lost"))
        return False
    if ending.kind in ("completed", "failed", "cancelled"):
        core.count(name, ending.kind)
    if ending.failure:
        core.work.start(tell_of_failure(core, instance, ending, about(instance, "failed")))
    elif ending.kind == "paused" and answer == b"ok":
        log.error("paused: %s", instance.standing.mismatch, extra=about(instance, "mismatch"))
    elif log.isEnabledFor(logging.DEBUG):
        log.debug(ending.kind, extra=about(instance, ending.kind))
    return True


def about(instance: Instance, event: str) -> dict[str, str]:
    return {"event": event, "instance_id": instance.id, "process_name": instance.process.name}
