"""`worker check`: rehearsing the stored instances with an app's code, to see what a deploy would do."""

import asyncio
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

from worker.broker.interface import Broker
from worker.client.session import Servers
from worker.codec import unpack_message
from worker.model.errors import CodecError, SealedError, UnusableMessageError
from worker.model.views import STATUSES, CheckFinding, CheckKind
from worker.process.calls import Call
from worker.process.definition import Catalog, is_async
from worker.process.ending import Ending
from worker.process.host import Hooks
from worker.process.instance import Instance
from worker.process.journal.mismatches import call_words
from worker.process.matching.omissions import lost_compensation
from worker.runtime.core import Core
from worker.runtime.execution.rehearsals import Rehearsals
from worker.runtime.execution.retries import as_retried
from worker.store import listing
from worker.store.addresses import Address
from worker.store.records import END, UNDOING, Failure, Record, State
from worker.store.steps import open_steps

CHECKED = [status for status in STATUSES if status not in ("completed", "cancelled")]
_AT_ONCE, _EXAMPLES, _MAX_CAUSES = 32, 3, 200
_PATIENCE = 30
_PARTICULARS = re.compile(r"'[^']*'(?!\w)|\b[0-9a-f-]{20,}\b|(?<![A-Za-z_])\d+")
_KEEP_OLD = "keep the old code as an earlier version"


class _Cause(NamedTuple):
    kind: CheckKind
    text: str
    fix: str


async def check(
    catalog: Catalog,
    hooks: Hooks | None,
    servers: Servers,
    process: str | None,
    advance: Callable[[int], object],
) -> list[CheckFinding]:
    """Return the findings, the most common first. It holds only a few instances at a time."""
    policies = await servers.policies(process)
    core = Core(servers.settings, catalog, servers.store, cast(Broker, None), ())  # it sends nothing
    findings: dict[tuple[str, str, str], CheckFinding] = {}
    try:
        for hook in hooks.startup if hooks else ():
            await core.lanes.call(hook, is_async(hook))
        for partition in (each for policy in policies for each in policy.all_partitions):
            async for page in listing.ids(core.store, partition, CHECKED, _AT_ONCE):
                addresses = [Address(partition, local) for local in page]
                stored = zip(addresses, await core.store.read_many(partition, page), strict=True)
                causes = await asyncio.gather(*[_examine(core, address, *each) for address, each in stored])
                for address, cause in zip(addresses, causes, strict=True):
                    if cause is not None:
                        _add(findings, address, cause)
                advance(len(page))
        for hook in reversed(hooks.shutdown) if hooks else ():
            await core.lanes.call(hook, is_async(hook))
    finally:
        await core.lanes.close()
    return sorted(findings.values(), key=lambda finding: -finding.count)


def _add(findings: dict[tuple[str, str, str], CheckFinding], address: Address, cause: _Cause) -> None:
    process = address.partition.process
    key = (
        cause.kind,
        process,
        cause.text if cause.kind in ("version", "key") else _PARTICULARS.sub("", cause.text),
    )
    if key not in findings and len(findings) >= _MAX_CAUSES:
        key, cause = (cause.kind, process, ""), cause._replace(text=f"further causes, such as: {cause.text}")
    found = findings.get(key) or CheckFinding(cause.kind, process, cause.text, cause.fix, 0, [])
    findings[key] = replace(
        found, count=found.count + 1, examples=[*found.examples, str(address)][:_EXAMPLES]
    )


async def _examine(
    core: Core, address: Address, state: State, payload: bytes | None, steps: list[bytes]
) -> _Cause | None:
    if payload is None or state.text("status") not in CHECKED:
        return None
    try:
        payload, records = core.cipher.open(payload), open_steps(steps, core.cipher)
    except SealedError as error:
        return _Cause("key", str(error), "keep that key until these instances have gone")
    if state.text("undone") or state.text("rerun_as"):
        return None
    name, version = address.partition.process, state.number("version")
    process = core.catalog.versions_of(name).get(version)
    if process is None:
        fix = f"register {name} with version={version}, or end them with `worker cancel --force`"
        return _Cause("version", f"this app has no version {version} of {name}", fix)
    try:
        instance = core.new_instance(process, address, unpack_message(payload))
        process.read_body(instance.message)
    except (CodecError, UnusableMessageError) as error:
        return _Cause(
            "input", str(error), f"let the type take it, {_KEEP_OLD}, or use `worker rerun --payload`"
        )
    try:
        async with asyncio.timeout(_PATIENCE):
            retried = await as_retried(core, instance, state, records)
            return _cause_of(*await Rehearsals(core, instance, state).check(retried), records)
    except TimeoutError:
        return _Cause("fail", f"the replay did not end in {_PATIENCE} s", "put what is slow into a step")


def _cause_of(stand_in: Instance, ending: Ending, records: dict[str, Record]) -> _Cause | None:
    mismatch = stand_in.standing.mismatch if ending.kind == "paused" else ""
    if ending.kind == "waiting" and stand_in.journal.order.head is None:
        mismatch = str(lost_compensation(stand_in) or "")
    if mismatch:
        text, _, fix = mismatch.partition(". ")
        kind: CheckKind = "outcome" if re.search("(no longer fits|does not fit) its type", text) else "pause"
        return _Cause(kind, text, fix or f"let the type take what is stored, or {_KEEP_OLD}")
    if ending.failure and not (ending.blame and ending.blame.calls) and UNDOING not in records:
        before = Failure.read(records[END].value) if END in records else None
        if before is None or before.error_type != ending.failure.error_type:
            fix = f"mend that, or {_KEEP_OLD}. If the code needs what a start-up hook makes, add --hooks"
            return _Cause("fail", str(ending.failure)[:500], fix)
    for call, below in (stand_in.flow.stopped_at or {}).items():
        if below:
            return _new_call(call, f"above the recorded {below.lstrip(':')}")
    return None


def _new_call(call: Call, where: str) -> _Cause:
    fix = "keep it from these instances, put it under ctx.patched"
    if not call.has_effect:
        return _Cause("new_step", f"{call_words(call)} would wait {where}", f"to {fix}")
    renamed = "if it has only been renamed, give it @step(name=...) with its old name"
    return _Cause("new_step", f"step {call.name} would run {where}", f"{renamed}. To {fix}")
