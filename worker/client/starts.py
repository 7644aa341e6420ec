"""Verified start, callbacks from a client, and stopping the intake."""

import asyncio
import logging
import uuid
from contextlib import suppress

from worker.broker.dead_letters import CALLBACK, PROCESS
from worker.client.session import Servers
from worker.codec import read_any
from worker.model.durations import Delay
from worker.model.errors import (
    StartUnknownError,
    StatusError,
    UnavailableError,
    UnusableMessageError,
    UsageError,
)
from worker.model.message import Message
from worker.model.option_checks import check_name
from worker.process.callbacks import store_callback
from worker.process.definition import Process, message_with
from worker.process.policy import MESSAGE_ID, Policy, refusal
from worker.process.waits import checked_key, delay_fields
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.details import open_waits
from worker.store.presence import nudge
from worker.store.records import NewInstance

log = logging.getLogger("worker")


class Start:
    """One call of `Client.start`. It repeats one transition, with one instance id, until it is answered."""

    def __init__(
        self,
        process: Process | str,
        payload: object,
        duplicate_key: object,
        headers: dict[str, object],
        delay: Delay | None,
    ) -> None:
        self._delay = delay_fields(delay)
        self._process = process
        self._message = (
            process.message_for(payload) if isinstance(process, Process) else message_with(payload)
        )
        self._message.headers = headers
        self._message.message_id = str(uuid.uuid4())
        self._given_key = duplicate_key
        self._key = None if duplicate_key is None else checked_key(duplicate_key, "duplicate_key")
        self._in_doubt = False

    async def run(self, servers: Servers, timeout: float) -> tuple[Address, bool]:
        """Return the instance's address, and whether this call created it."""
        new, cause = None, "Redis did not answer"
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout) as limit:
                while True:
                    try:
                        new = new or await self._plan(servers)
                        if started := await self._store(servers, new):
                            break
                        cause = "Redis is out of memory"
                    except UnavailableError as error:
                        cause = str(error)
                    # A try that the timeout cut short would turn a sure refusal into a doubt.
                    left = (limit.when() or 0) - asyncio.get_running_loop().time()
                    await asyncio.sleep(0.1 if self._in_doubt or left > min(timeout / 2, 1) else timeout)
            if started[1]:
                await nudge(servers.store, new.address.partition)
            return started
        if not self._in_doubt:
            raise UnavailableError(f"nothing was started: {cause}")
        again = "the same payload" if self._given_key is None else f"duplicate_key={self._given_key!r}"
        raise StartUnknownError(
            f"the instance may or may not have been started ({cause}). Calling start again with {again} is "
            "safe: there will be exactly one instance",
            self._given_key,
        )

    async def _policy(self, servers: Servers) -> Policy:
        if isinstance(self._process, str):
            read_any(self._message)
            return (await servers.policies(self._process))[0]
        policy = self._process.policy
        if policy.name not in servers.registered:
            await servers.store.register(policy.name, policy.partitions, policy.describe(), replace=False)
            servers.registered.add(policy.name)
        return policy

    async def _plan(self, servers: Servers) -> NewInstance:
        policy = await self._policy(servers)
        await servers.check_may_store(policy.name)
        if policy.batch and self._key is None and policy.duplicate_key not in (None, MESSAGE_ID):
            raise UsageError(
                f"process {policy.name} checks the duplicate key of each message, which a start of a whole "
                "batch would not: send the items to its queue, or give the start a duplicate key of its own"
            )
        try:
            key = self._key or policy.key_of(self._message)
            if self._key is None and (
                key is None or policy.duplicate_key in (MESSAGE_ID, "property:message_id")
            ):
                key = self._given_key = self._message.message_id
            plan = policy.plan_arrival if policy.debounce else policy.plan
            new = plan(self._message, key, servers.store.cipher)
        except UnusableMessageError as error:
            raise refusal(policy.name, error) from None
        if policy.debounce and self._delay:
            raise UsageError(
                f"process {policy.name} has a debounce, which decides when it begins: give no delay"
            )
        new.more += self._delay
        return new

    async def _store(self, servers: Servers, new: NewInstance) -> tuple[Address, bool] | None:
        was_in_doubt, self._in_doubt = self._in_doubt, True
        result = await servers.store.writer(new.address.partition).write(transitions.start(new, "enqueue"))
        if result[0] == b"full":
            self._in_doubt = was_in_doubt
            return None
        if result[0] in (b"duplicate", b"gathered"):
            return Address(new.address.partition, result[1].decode()), result[0] == b"gathered"
        return new.address, True


async def set_intake(servers: Servers, process: str, *, stopped: bool) -> list[str]:
    """A queue is consumed for all of its processes or for none. Returns their names."""
    (named,) = await servers.policies(process)
    policies = [each for each in await servers.policies() if each.queue == named.queue]
    workers = (await servers.store.workers()).values()
    if any(each.get("format", 1) < 2 and process in each["processes"] for each in workers):
        raise StatusError(f"process {process} is still run by the first release: upgrade its workers")
    for partition in (each for policy in policies for each in policy.all_partitions):
        await servers.store.writer(partition).write(transitions.set_intake(stopped=stopped))
        await nudge(servers.store, partition)
    return [each.name for each in policies]


async def send_callback(
    servers: Servers, target: str, name: str, message: Message, correlation_id: object
) -> bool:
    check_name(name, "the callback name")
    address = Address.match(target)
    if address is None and correlation_id is None:
        raise UsageError("a callback needs an instance id, or a process's name and a correlation id")
    (policy,) = await servers.policies(address.partition.process if address else target)
    correlation = target if correlation_id is None else checked_key(correlation_id, "correlation_id")
    # It came from no queue, so a replay from the dead queue must be told where it was going.
    message.headers |= {CALLBACK: [name, correlation], PROCESS: policy.name}
    is_stored = await deliver_callback(servers, policy, name, correlation, message)
    if is_stored and address and (doubt := await other_correlation(servers, address, name, correlation)):
        log.warning("%s", doubt, extra={"event": "callback_unmatched", "instance_id": target})
    return is_stored


async def other_correlation(servers: Servers, address: Address, name: str, correlation: str) -> str | None:
    """Return a warning if an instance waits for a callback of this name, but under another correlation id."""
    with suppress(UnavailableError):
        waits = [each for each in await open_waits(servers.store, address) if each.kind == "callback"]
        others = [each.correlation_id for each in waits if name in each.names]
        if others and correlation not in others:
            return (
                f"nothing waits for callback {name} with correlation id {correlation}: instance {address} "
                f"waits for it with correlation id {others[0]}"
            )
    return None


async def deliver_callback(
    servers: Servers, policy: Policy, name: str, correlation: str, message: Message
) -> bool:
    await servers.check_may_store(policy.name)
    partition, answer = await store_callback(
        servers.store, policy, name, correlation, message, policy.intake_queue
    )
    if answer == "full":
        raise UnavailableError("the callback was not stored: Redis is out of memory")
    await nudge(servers.store, partition)
    return answer == "stored"
