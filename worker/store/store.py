"""One namespace in Redis, as one worker or client sees it."""

import asyncio
import dataclasses
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.exceptions import RedisError

from worker.codec import Cipher
from worker.model.errors import SettingsError
from worker.model.limits import FORMAT_VERSION
from worker.model.settings import Settings
from worker.store import transitions
from worker.store.addresses import Address, Partition, root_tag
from worker.store.link import Link
from worker.store.records import Record, State, pairs
from worker.store.steps import open_steps
from worker.store.writer import Sender, Writer


class Store:
    """Belongs to the event loop on which it is first used."""

    def __init__(self, settings: Settings, sender_id: str, *, lease: float = 0, patience: float = 10) -> None:
        self.cipher = Cipher(settings.encryption_keys)
        self.link = Link(settings.redis_url, patience)
        self.namespace = settings.namespace
        self.sender = Sender(sender_id, lease, settings.wait_replicas, settings.wait_fsync)
        self.root = root_tag(settings.namespace)
        self.registry = Writer(self.link, self.root, Sender(sender_id))
        self.writers: dict[Partition, Writer] = {}
        self.is_shared = False
        """Whether the first release has used the namespace. Its clients cannot read a compact instance."""
        self._limit_writers: dict[str, Writer] = {}

    def tag(self, partition: Partition) -> str:
        return partition.tag(self.namespace)

    def writer(self, partition: Partition) -> Writer:
        if partition not in self.writers:
            self.writers[partition] = Writer(self.link, self.tag(partition), self.sender)
        return self.writers[partition]

    def limit_tag(self, name: str) -> str:
        return self.tag(Partition(f"@{name}", 0))  # no process has such a name

    def limit_writer(self, name: str) -> Writer:
        """From any thread."""
        return self._limit_writers.get(name) or self._limit_writers.setdefault(
            name, Writer(self.link, self.limit_tag(name), dataclasses.replace(self.sender, lease=0))
        )

    async def load(
        self, address: Address, token: bytes | None
    ) -> tuple[bytes | None, dict[str, Record]] | None:
        """Return the payload and step records of an instance claimed with this token, or None if it is
        lost. Raises `SealedError`."""
        tag, local = self.tag(address.partition), address.local
        # During a failover a read can reach a server that is behind. One that has the token has every step.
        stored_token, payload, steps = await self.link.call(
            tag,
            ("HGET", f"{tag}:state:{local}", "token"),
            ("GET", f"{tag}:payload:{local}"),
            ("HGETALL", f"{tag}:steps:{local}"),
        )
        if stored_token != token:
            return None
        return payload and self.cipher.open(payload), open_steps(steps, self.cipher)

    async def read_many(
        self, partition: Partition, locals_: Sequence[str]
    ) -> list[tuple[State, bytes | None, list[bytes]]]:
        """Return each instance's state, payload and packed records, as of one moment."""
        reads = [(part, local) for local in locals_ for part in ("state", "payload", "steps")]
        replies = await self.link.read(self.tag(partition), *reads)
        return list(zip(map(State, replies[::3]), replies[1::3], replies[2::3], strict=True))

    async def count(self, partition: Partition, status: str) -> int:
        tag = self.tag(partition)
        return int((await self.link.call(tag, ("ZCARD", f"{tag}:index:{status}")))[0])

    async def register(
        self, name: str, partitions: int, description: dict[str, Any], *, replace: bool
    ) -> None:
        """List a process, or raise `SettingsError` if what is stored rules that out."""
        result = await self.registry.write(
            transitions.register(name, partitions, json.dumps(description), replace, self.is_shared)
        )
        if result[0] == b"ok":
            self.is_shared |= bool(result[1])
            return
        kind, stored = result[0], result[1].decode()
        if kind == b"format":
            raise SettingsError(
                f"namespace {self.namespace} holds data of format {stored}, and this release reads "
                f"format {FORMAT_VERSION}: upgrade checkpoint-worker"
            )
        raise SettingsError(
            f"process {name} is stored with partitions={stored}, not {partitions}, and another count would "
            f"look for its duplicate keys in the wrong place: set partitions={stored}, or use a new "
            "process name"
        )

    async def processes(self) -> dict[str, dict[str, Any]]:
        (fields,) = await self.link.call(self.root, ("HGETALL", f"{self.root}:processes"))
        return {name.decode(): json.loads(description) for name, description in sorted(pairs(fields))}

    async def workers(self) -> dict[str, dict[str, Any]]:
        """Return what each live worker last said of itself."""
        fields, deadlines, (seconds, microseconds) = await self.link.call(
            self.root,
            ("HGETALL", f"{self.root}:workers"),
            ("ZRANGE", f"{self.root}:worker-deadlines", 0, -1, "WITHSCORES"),
            ("TIME",),
        )
        now = int(seconds) * 1000 + int(microseconds) // 1000
        alive = {worker for worker, deadline in pairs(deadlines) if float(deadline) > now}
        return {name.decode(): json.loads(said) for name, said in sorted(pairs(fields)) if name in alive}

    async def close(self) -> None:
        writers = [self.registry, *self.writers.values(), *self._limit_writers.values()]
        for writer in writers:
            await writer.close()
        if self.link.reachable:
            with suppress(RedisError, OSError):  # receipts expire by themselves
                async with asyncio.timeout(1):
                    for writer in writers:
                        await writer.remove_receipt()
        await self.link.close()
