"""Where things are: partitions, instance ids and callback boxes."""

import os
import random
import re
import time
import zlib
from typing import NamedTuple, Self

from worker.model.errors import NotFoundError
from worker.model.wording import excerpt

_ID = re.compile(r"([A-Za-z0-9_.-]+)-(0|[1-9][0-9]{0,2})-([0-9a-f]{28})")
# os.urandom would let go of Python's global lock for every message, and the module's own generator
# can be seeded by the app.
_chance = random.Random()
os.register_at_fork(after_in_child=_chance.seed)


def partition_number(key: str, partitions: int) -> int:
    return zlib.crc32(key.encode()) % partitions if partitions > 1 else 0


def root_tag(namespace: str) -> str:
    """Return the hash tag of what belongs to no partition, such as the list of workers."""
    return f"{{{namespace}}}"


class Partition(NamedTuple):
    """One hash slot's share of a process."""

    process: str
    number: int

    def __str__(self) -> str:
        return f"{self.process}:{self.number}"

    def tag(self, namespace: str) -> str:
        return f"{{{namespace}:{self}}}"

    @classmethod
    def parse(cls, text: str) -> Self:
        process, _, number = text.rpartition(":")
        return cls(process, int(number))

    @classmethod
    def of_key(cls, process: str, partitions: int, key: str) -> Self:
        return cls(process, partition_number(key, partitions))


class Address(NamedTuple):
    """An instance's place. As text, it is the instance id: PROCESS-PARTITION-LOCAL."""

    partition: Partition
    local: str

    def __str__(self) -> str:
        return f"{self.partition.process}-{self.partition.number}-{self.local}"

    @classmethod
    def match(cls, text: str) -> Self | None:
        found = _ID.fullmatch(text)
        return cls(Partition(found[1], int(found[2])), found[3]) if found else None

    @classmethod
    def parse(cls, text: str) -> Self:
        address = cls.match(text.strip())
        if address is None:
            raise NotFoundError(f"{excerpt(text)!r} is not an instance id: `worker list` shows the ids")
        return address


def new_local_id() -> str:
    """Return an id that sorts by time: microseconds, then 60 random bits."""
    return (time.time_ns() // 1000 << 60 | _chance.getrandbits(60)).to_bytes(14).hex()


def box_prefix(correlation_id: str) -> str:
    # With its length in front, no text can run into the next.
    return f"{len(correlation_id.encode())}:{correlation_id}"


def box(correlation_id: str, name: str) -> str:
    """Return the name under which callbacks and the waits for them meet."""
    return box_prefix(correlation_id) + box_prefix(name)


def correlation_of(box_name: bytes) -> str:
    length, _, rest = box_name.partition(b":")
    return rest[: int(length)].decode()


def box_partition(process: str, partitions: int, correlation_id: str) -> Partition:
    """Return where a correlation id's callbacks are kept: with the instance, if it names one."""
    address = Address.match(correlation_id)
    if address and address.partition.process == process and address.partition.number < partitions:
        return address.partition
    return Partition.of_key(process, partitions, correlation_id)
