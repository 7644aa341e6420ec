"""Telling the log and the `on_failed` hooks that an instance has failed."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from worker.model.errors import InstanceFailedError
from worker.model.views import InstanceSummary
from worker.process.definition import is_async
from worker.process.ending import Ending
from worker.process.errors import Raised
from worker.process.instance import Instance
from worker.runtime.core import Core, log
from worker.store import listing
from worker.store.records import Failure


async def tell_of_failure(core: Core, instance: Instance, ending: Ending, about: Mapping[str, str]) -> None:
    assert ending.failure is not None
    raised = ending.raised or Raised(InstanceFailedError(instance.id, "failed", str(ending.failure)))
    with raised.whole() as error:
        _tell_sentry(error, instance)
        _log_failure(ending.failure, error if ending.raised else None, about)
        if not core.hooks.failed:
            return
        summary = await _summary(core, instance, str(ending.failure))
        async with core.hook_turns:
            for hook in core.hooks.failed:
                try:
                    await core.lanes.call(partial(hook, summary, error), is_async(hook))
                except Exception:
                    log.exception("an on_failed hook failed", extra={**about, "event": "hook_failed"})


def _log_failure(failure: Failure, error: BaseException | None, about: Mapping[str, str]) -> None:
    extra = {**about, "traceback": failure.traceback}
    try:
        log.error("failed: %s", failure, exc_info=error, extra=extra)
    except BaseException:  # a handler has formatted the exception, whose own code can raise anything
        log.error("failed: %s", failure, extra=extra)


def _tell_sentry(error: BaseException, instance: Instance) -> None:
    """From version 3 its default set-up makes no event of a log line. Where it does, it drops the second."""
    if sentry := sys.modules.get("sentry_sdk"):
        with suppress(BaseException):
            sentry.capture_exception(
                error, tags={"instance_id": instance.id, "process": instance.process.name}
            )


async def _summary(core: Core, instance: Instance, error: str) -> InstanceSummary:
    for stored in await listing.summaries(core.store, [instance.address]):
        if stored.status == "failed":
            return stored
    now = datetime.now(UTC)  # it is not kept, or has been retried at once
    return InstanceSummary(
        id=instance.id,
        process=instance.process.name,
        status="failed",
        version=instance.process.policy.version,
        created=listing.moment(int(instance.address.local[:13], 16) / 1000),
        updated=now,
        duplicate_key=instance.first_checkpoint.key,
        serial_key=None,
        search={},
        worker=None,
        parent=None,
        recoveries=int(instance.recovered),
        restarts=instance.restarts,
        error=error,
        requested=None,
    )
