"""Starting an instance anew, with the outcomes that it had before a step."""

import asyncio

from worker.client.handle import missing
from worker.client.session import Servers
from worker.codec import Cipher, read_any, unpack_message
from worker.model.errors import StatusError, UnavailableError, UnusableMessageError
from worker.model.message import Message
from worker.model.views import FINISHED
from worker.process.definition import Process, message_with
from worker.process.journal import copying
from worker.process.policy import Policy, refusal
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.presence import nudge
from worker.store.records import SENDS, UNDOING, NewInstance, State
from worker.store.steps import open_steps, packed_steps
from worker.store.store import Store

_OUTBOX_LOOKS = 30


async def rerun(
    servers: Servers, address: Address, known: Process | None, from_step: str | None, payload: object
) -> Address:
    store = servers.store
    policy = known.policy if known else (await servers.policies(address.partition.process))[0]
    is_sending = await _outwait_outbox(store, address) if from_step else False
    ((state, packed, steps),) = await store.read_many(address.partition, [address.local])
    if not state or packed is None:
        raise missing(address)
    _check_may_rerun(address, state)
    await servers.check_may_store(policy.name)
    records, message = open_steps(steps, store.cipher), unpack_message(store.cipher.open(packed))
    copied, children = (
        copying.before(records, copying.find_step(records, from_step)) if from_step else ({}, [])
    )
    if UNDOING in records and state.text("status") == "failed" and not state.text("undone"):
        raise StatusError(
            f"a compensation of instance {address} has failed, and after a rerun it could never run: finish "
            "the undoing with `worker retry` first"
        )
    if is_sending and any(field.startswith(SENDS) for field in copied):
        raise StatusError(
            f"instance {address} has unsent messages or children, which the rerun would take for sent: "
            "`worker show` says what holds its outbox up"
        )
    if payload is not None:  # as after a deploy, a loop's list may have changed
        copied = {field: record._replace(code=0) for field, record in copied.items()}
    if copied and UNDOING in records:
        raise StatusError(
            f"the compensations of instance {address} have undone its steps, so their outcomes cannot be "
            "kept: rerun it from its beginning"
        )
    new = _plan(
        policy, known, message if payload is None else message_with(payload, like=message), store.cipher
    )
    new.rerun_of = str(address)
    if tick := state.text("scheduled_for"):
        new.more += ("scheduled_for", tick)
    if new.serial is not None and new.serial == state.text("serial"):
        new.arrival = state.text("arrival")
    if new.serial is None:
        new.address = Address(address.partition, new.address.local)
    changes = packed_steps(copied, store.cipher), ()
    start = transitions.start_again(new, changes, children)
    updated = state.text("updated") or ""
    match await store.writer(address.partition).write(
        transitions.rerun(address.local, updated, new.address, start)
    ):
        case b"missing":
            raise missing(address)
        case [_, b"full"]:
            raise UnavailableError("nothing was started: Redis is out of memory")
        case [_, b"old workers"]:
            raise StatusError(f"process {policy.name} is still run by the first release: upgrade its workers")
        case [_, _]:
            raise StatusError(f"instance {address} has just been retried or rerun: look at it again")
    if new.address.partition != address.partition:
        await store.writer(new.address.partition).write(start)  # the outbox would do it a moment later
    await nudge(store, new.address.partition)
    return new.address


async def _outwait_outbox(store: Store, address: Address) -> bool:
    """Return whether an instance's outbox still has items after a moment."""
    tag = store.tag(address.partition)
    for _ in range(_OUTBOX_LOOKS):
        if not (await store.link.call(tag, ("EXISTS", f"{tag}:outbox:{address.local}")))[0]:
            return False
        await asyncio.sleep(0.1)
    return True


def _check_may_rerun(address: Address, state: State) -> None:
    if successor := state.text("rerun_as"):
        raise StatusError(f"instance {address} has already been rerun as {successor}: rerun that one")
    if state.text("status") not in FINISHED:
        raise StatusError(
            f"cannot rerun instance {address}, which is {state.text('status')}, as both would go on: cancel "
            "it first, with --force to skip its compensations"
        )


def _plan(policy: Policy, known: Process | None, message: Message, cipher: Cipher) -> NewInstance:
    try:
        known.read_body(message) if known else read_any(message)
        return policy.plan(message, None, cipher)
    except UnusableMessageError as error:
        raise refusal(policy.name, error) from None
