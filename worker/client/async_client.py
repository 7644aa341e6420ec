"""`AsyncClient`: all that can be done from outside a worker. `Client` is the same, blocking."""

import asyncio
import builtins
import uuid
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack, overload

from worker.client import doctor, inspection, pruning, queues, reruns, starts
from worker.client.handle import AsyncHandle, Handle, missing
from worker.client.session import Servers, Session
from worker.model.durations import Delay, Duration
from worker.model.errors import NotFoundError, StatusError, UsageError
from worker.model.settings import Settings, load_settings
from worker.model.views import (
    CheckFinding,
    DeadMessage,
    Finding,
    InstanceDetails,
    InstanceSummary,
    QueueView,
    SerialKeyView,
)
from worker.process.definition import Catalog, Payload, Process, message_with
from worker.process.sends import Properties, outgoing_message
from worker.process.waits import duration
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.presence import nudge

R = TypeVar("R")
T = TypeVar("T")
Checker = Callable[
    [bool, Servers, str | None, Callable[[int], object]], Coroutine[Any, Any, list[CheckFinding]]
]

_RULES = {
    "retry": "only a failed instance can be retried",
    "cancel": "it has already ended",
    "pause": "it has already ended",
    "resume": "it has already ended",
    "purge": "cancel it first, by force if no worker can",
}


class AsyncClient:
    """`Client`'s methods, awaited. It is safe to share between loops, and connects at its first use.

    Settings come from the keyword arguments, then WORKER_* variables, then `config` or ./worker.toml.
    """

    def __init__(self, config: str | Path | Settings | None = None, **settings: Any) -> None:
        self.settings = config if isinstance(config, Settings) else load_settings(config, **settings)
        self._session = Session(self.settings)
        self._catalog: Catalog | None = None
        self._checker: Checker | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. A later call opens them again."""
        await asyncio.to_thread(self._session.close)

    @overload
    async def start(
        self,
        process: Callable[[Any, T], Awaitable[R]],
        payload: Payload[T],
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> AsyncHandle[R]: ...
    @overload
    async def start(
        self,
        process: str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> AsyncHandle[Any]: ...
    @overload
    async def start(
        self,
        process: Callable[[Any, T], R],
        payload: Payload[T],
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> AsyncHandle[R]: ...
    async def start(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> AsyncHandle[Any]:
        """Return once exactly one instance exists for the key, and will be run.

        The key defaults to the process's key rule, and then to a new one. Lost replies and outages are
        retried for `timeout`. After that it raises `UnavailableError` if nothing was started, and
        `StartUnknownError` if it cannot know; calling again with the same key is then safe. With `delay`, a
        duration or an aware `datetime`, the instance holds its key at once and begins later.
        """
        return await self._run(self._starter(process, payload, duplicate_key, headers, timeout, delay))

    async def get(self, instance_id: str) -> InstanceDetails:
        """Return all that is stored about an instance, or raise `NotFoundError`."""
        return await self._run(partial(inspection.get, address=Address.parse(instance_id)))

    async def handle(self, instance_id: str) -> AsyncHandle[Any]:
        """Return a handle for an instance that was started earlier, or raise `NotFoundError`."""
        handle = self._handle(Address.parse(instance_id))
        await self._run(handle.blocking._read)
        return handle

    async def by_key(self, process: Callable[..., Any] | str, key: object) -> AsyncHandle[Any]:
        """Return a handle for the instance that holds a duplicate key, or raise `NotFoundError`."""
        return self._handle(await self._run(partial(inspection.by_key, process=self._name(process), key=key)))

    async def list(
        self,
        process: str | None = None,
        status: str | Sequence[str] | None = None,
        *,
        limit: int = 100,
        after: str | None = None,
    ) -> builtins.list[InstanceSummary]:
        """Return instances, newest first. For the next page, give the last one's id as `after`."""
        return await self.find({}, process, status, limit=limit, after=after)

    async def find(
        self,
        where: Mapping[str, object],
        process: str | None = None,
        status: str | Sequence[str] | None = None,
        *,
        limit: int = 100,
        after: str | None = None,
    ) -> builtins.list[InstanceSummary]:
        """Like `list`, for the instances that have all these search attributes, ignoring letter case."""
        return await self._run(lambda servers: inspection.find(servers, where, process, status, limit, after))

    async def stats(self) -> dict[str, Any]:
        """Return {"processes": {name: {status or total: count}}, "workers": [...], "schedules", "limits"}."""
        return await self._run(inspection.stats)

    async def serial_keys(
        self, process: str | None = None, *, limit: int = 100
    ) -> builtins.list[SerialKeyView]:
        """Return the serial keys in use, who has their turn, and how many instances wait behind."""
        return await self._run(partial(inspection.serial_keys, process=process, limit=limit))

    async def send_callback(
        self,
        target: str,
        name: str,
        payload: object = None,
        *,
        correlation_id: object = None,
        message_id: str | None = None,
    ) -> bool:
        """Store a callback for an instance id, or for a process's name and a correlation id.

        Returns False if one with this `message_id` was stored before, so with an id it is safe to repeat.
        """
        message = message_with(payload)
        message.message_id = message_id
        return await self._run(
            lambda servers: starts.send_callback(servers, target, name, message, correlation_id)
        )

    async def retry(self, instance_id: str) -> None:
        """Run a failed instance again from the step that failed it. Checkpointed steps do not repeat."""
        await self._operate("retry", instance_id)

    async def rerun(
        self, instance_id: str, from_step: str | None = None, payload: object = None
    ) -> AsyncHandle[Any]:
        """Start an instance that has ended anew, on the latest version, and return the new one.

        It keeps the outcomes before `from_step`, and without that none. The other steps run again, with new
        idempotency keys. `payload` replaces the input.
        """
        address = Address.parse(instance_id)
        known = self._latest(address)
        new = await self._run(lambda servers: reruns.rerun(servers, address, known, from_step, payload))
        return self._handle(new, created=True)

    async def cancel(self, instance_id: str, *, force: bool = False) -> None:
        """Raise `InstanceCancelledError` in the process at its next step or wait, so that it can compensate.

        With `force` the instance ends now, with no compensation and no worker. A step in flight runs on.
        """
        await self._operate("cancel", instance_id, force)

    async def pause(self, instance_id: str) -> None:
        """Stop an instance before its next step. A serial one keeps its turn."""
        await self._operate("pause", instance_id)

    async def resume(self, instance_id: str) -> None:
        await self._operate("resume", instance_id)

    async def purge(self, instance_id: str, *, force: bool = False) -> None:
        """Delete a finished instance. One with unsent outbox messages needs `force`, which drops them.

        `force` also ends and deletes an instance that has been asked to cancel.
        """
        await self._operate("purge", instance_id, force)

    async def stop_intake(self, process: Callable[..., Any] | str) -> builtins.list[str]:
        """Have all workers leave a process's messages in RabbitMQ, and its schedule rest.

        It lasts until `start_intake`. Instances under way, and callbacks, go on. Processes that share a queue
        stop and start together, and it returns their names.
        """
        return await self._run(partial(starts.set_intake, process=self._name(process), stopped=True))

    async def start_intake(self, process: Callable[..., Any] | str) -> builtins.list[str]:
        return await self._run(partial(starts.set_intake, process=self._name(process), stopped=False))

    async def send(
        self, queue: str, payloads: Iterable[object], *, exchange: str = "", **properties: Unpack[Properties]
    ) -> int:
        """Publish persistent messages to an existing queue, each with a new `message_id`.

        With `exchange`, `queue` is the routing key. Returns how many.
        """
        if isinstance(payloads, str | bytes | Mapping):
            raise UsageError("send takes a list of payloads: put a single one in a list")
        messages = [
            outgoing_message(queue, payload, exchange, {"message_id": str(uuid.uuid4()), **properties})
            for payload in payloads
        ]
        await self._run(partial(queues.send, queue=None if exchange else queue, messages=messages))
        return len(messages)

    async def queues(self) -> builtins.list[QueueView]:
        """Return the depth of each queue that a process consumes, and of their dead queues."""
        return await self._run(queues.depths)

    async def dead_messages(
        self, queue: str | None = None, *, limit: int = 100
    ) -> builtins.list[DeadMessage]:
        """Return the oldest messages in a queue's dead queue, or in all of them. They stay there."""
        return await self._run(partial(queues.dead_messages, queue=queue, limit=limit))

    async def dead_message(self, dead_id: str, queue: str | None = None) -> DeadMessage:
        found = await self._run(partial(queues.dead_messages, queue=queue, limit=1, wanted=dead_id))
        if not found:
            raise NotFoundError(f"no dead message has the id {dead_id!r}: `worker dead list` shows the ids")
        return found[0]

    async def replay_dead(self, queue: str | None = None, ids: Collection[str] | None = None) -> int:
        """Send dead messages, all or those with these ids, back to where they came from. Returns how many."""
        return await self._run(partial(queues.replay, queue=queue, ids=ids))

    async def doctor(self) -> builtins.list[Finding]:
        """Check the servers, queues and settings. A server that cannot be used is a finding, not an error."""
        return await self._run(doctor.examine)

    async def check(
        self,
        process: str | None = None,
        *,
        hooks: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> builtins.list[CheckFinding]:
        """Replay the unfinished and failed instances against the app's code, and return what would go wrong.

        It runs no step and writes nothing, but the code between steps runs, and with `hooks` the start-up and
        shutdown hooks. `progress` is told each time how many more instances have been checked.
        """
        if (checker := self._checker) is None:
            raise UsageError("only app.client() has the code to check")
        return await self._run(lambda servers: checker(hooks, servers, process, progress or int))

    async def prune_transactions(self, engine: Any, older_than: Duration = "1d") -> int:
        """Delete old rows of `ctx.transaction`'s table that no instance can need again. Returns how many."""
        return await asyncio.to_thread(
            pruning.prune, self._session, self.settings.namespace, engine, older_than
        )

    async def _run(self, work: Callable[[Servers], Coroutine[Any, Any, R]]) -> R:
        return await self._session.run_async(work)

    def _known(self, process: Callable[..., Any] | str) -> Process:
        if self._catalog is None:
            raise UsageError("only app.client() knows a process by its function: give the process's name")
        return self._catalog.find(process)

    def _name(self, process: Callable[..., Any] | str) -> str:
        return process if isinstance(process, str) else self._known(process).name

    def _latest(self, address: Address) -> Process | None:
        return self._catalog.latest.get(address.partition.process) if self._catalog else None

    def _handle(self, address: Address, *, created: bool = False) -> AsyncHandle[Any]:
        known = self._latest(address)
        return AsyncHandle(Handle(self._session, address, created, known.result_type if known else Any))

    def _starter(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object,
        headers: Mapping[str, object] | None,
        timeout: Duration,
        delay: Delay | None,
    ) -> Callable[[Servers], Coroutine[Any, Any, AsyncHandle[Any]]]:
        known = self._known(process) if self._catalog or not isinstance(process, str) else None
        start = starts.Start(known or str(process), payload, duplicate_key, dict(headers or {}), delay)
        limit = duration(timeout, "timeout")

        async def run(servers: Servers) -> AsyncHandle[Any]:
            return AsyncHandle(
                Handle(self._session, *await start.run(servers, limit), known.result_type if known else Any)
            )

        return run

    async def _operate(self, action: str, instance_id: str, force: bool = False) -> None:
        address = Address.parse(instance_id)

        async def operate(servers: Servers) -> Any:
            (policy,) = await servers.policies(address.partition.process)
            by_action: dict[str, Callable[[str], bytes]] = {
                "retry": transitions.retry,
                "cancel": partial(transitions.cancel, retention=policy.retention("cancelled"), force=force),
                "pause": transitions.pause,
                "resume": transitions.resume,
                "purge": partial(transitions.purge, force=force, retention=policy.retention("cancelled")),
            }
            result = await servers.store.writer(address.partition).write(by_action[action](address.local))
            await nudge(servers.store, address.partition)
            return result

        match await self._run(operate):
            case b"missing":
                raise missing(address)
            case [_, b"rerun"]:
                raise StatusError(f"cannot retry instance {address}, as it has been rerun: retry that one")
            case [_, b"undone"]:
                raise StatusError(
                    f"cannot retry instance {address}, as its compensations have undone its steps: start it "
                    "anew with `worker rerun`"
                )
            case [_, b"undoing"]:
                raise StatusError(
                    f"cannot cancel instance {address}, which is paused in its compensations: `worker show` "
                    "says why, and `worker cancel --force` gives them up"
                )
            case [_, b"unsent"]:
                raise StatusError(
                    f"instance {address} has unsent outbox messages: force the purge to drop them"
                )
            case [_, status]:
                raise StatusError(
                    f"cannot {action} instance {address}, which is {status.decode()}: {_RULES[action]}"
                )
