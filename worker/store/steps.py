"""An instance's records as a whole: from and to the fields and values of its `steps`."""

from collections.abc import Mapping

from worker.codec import Cipher
from worker.store.logs import LOG, read_log
from worker.store.records import Changed, Changes, Record, pairs


def read_steps(flat: list[bytes]) -> dict[str, Record]:
    stored = dict(pairs(flat))
    records = dict(read_log(stored.pop(LOG))) if LOG in stored else {}
    # An empty value stands for a record that is no longer needed.
    records.update((field.decode(), Record.read(each) if each else None) for field, each in stored.items())
    return {field: record for field, record in records.items() if record}


def open_steps(flat: list[bytes], cipher: Cipher) -> dict[str, Record]:
    return {field: record.opened(cipher) for field, record in read_steps(flat).items()}


def packed_steps(records: Mapping[str, Record | None], cipher: Cipher) -> list[str | bytes]:
    """Return fields and their records in turn. No record erases the field."""
    return [
        part
        for field, record in records.items()
        for part in (field, record.sealed(field, cipher).packed() if record else b"")
    ]


def packed_changes(changed: list[Changed]) -> Changes:
    steps: list[str | bytes] = []
    outbox = []
    for field, record, outgoing in changed:
        steps += field, record.packed() if record else b""
        if outgoing:
            outbox.append(outgoing)
    return steps, outbox
