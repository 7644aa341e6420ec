"""Whether all who write to a namespace agree on encrypting it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from worker.codec import Cipher
from worker.model.encryption_keys import PLAIN
from worker.model.errors import SettingsError
from worker.model.views import Finding
from worker.store.addresses import Partition
from worker.store.store import Store


async def is_encrypted(store: Store, process: str) -> bool:
    """Whether a process's latest worker encrypted it, or a live one does."""
    live = [each for each in (await store.workers()).values() if process in each["processes"]]
    return any(each.get("encrypts") for each in ((await store.processes()).get(process, {}), *live))


def no_keys(process: str) -> SettingsError:
    return SettingsError(
        f"process {process} is stored encrypted, and encryption_keys is not set: give the keys, with "
        f'"{PLAIN}" before them if plain text is meant'
    )


async def refuse_old_workers(store: Store, process: str) -> None:
    """For a client that encrypts. A worker of format 1 would take its values for damaged."""
    tag = store.tag(Partition(process, 0))
    if (await store.link.call(tag, ("TYPE", f"{tag}:leases")))[0] == b"zset":
        raise SettingsError(
            f"process {process} is still run by the first release, which cannot decrypt: upgrade its "
            "workers before you set encryption_keys"
        )


def describe(cipher: Cipher) -> dict[str, Any]:
    """Return what a worker says of its keys."""
    return {"key_ids": cipher.key_ids, "encrypts": cipher.encrypts}


def judge_keys(own: Cipher, workers: Sequence[Mapping[str, Any]]) -> Iterator[Finding]:
    in_use = {each["key_ids"][0] for each in (describe(own), *workers) if each.get("encrypts")}
    for key_id in sorted(in_use):
        if lacking := [each["id"] for each in workers if key_id not in each.get("key_ids", ())]:
            text = (
                f"key {key_id} encrypts, and worker {min(lacking)} lacks it, so instances would pause there"
            )
            yield Finding("error", text, "add it to encryption_keys of every worker")
        else:
            yield Finding("ok", f"key {key_id} encrypts, and every live worker has it")
    if in_use and (plain := [each["id"] for each in workers if not each.get("encrypts")]):
        yield Finding(
            "warning", f"worker {min(plain)} stores plain text", "put a key first in its encryption_keys"
        )
