"""Which records a rerun takes over from its original."""

from worker.codec import unpack
from worker.model.errors import UsageError
from worker.model.wording import excerpt, suggest
from worker.process.journal.journal import entries_in
from worker.process.journal.keys import is_key, split_key
from worker.process.undoing import tally
from worker.store.records import ABANDONED, ADDED, ANSWER, PATCH, RESULT, SENT, WAIT_CALL, Record

_LAST_WORDS = ("completed", "cancelled", "purged")


def find_step(records: dict[str, Record], name: str) -> str:
    """Return the key of a step that is given by its key, or by its name if it has run once."""
    steps = [
        key for key, each in entries_in(records).items() if not (key.startswith(":") or each.is_set_aside)
    ]
    found = [key for key in steps if key == name] or [key for key in steps if split_key(key)[0][0] == name]
    if len(found) > 1:
        raise UsageError(f"step {name} has run {len(found)} times: say which, as in {min(found)}")
    if not found:
        hint = suggest(name, steps) or ": `worker show` lists its steps"
        raise UsageError(f"the instance has no step {excerpt(name)!r}{hint}")
    return found[0]


def before(records: dict[str, Record], step: str) -> tuple[dict[str, Record], list[str]]:
    """Return the records of all that the process had got when it came to a step, and of its children those
    that have more to tell."""
    cut = records[step]

    def came_before(record: Record) -> bool:
        if record.made is None or cut.made is None:  # format 1 has only times
            return record.made is None and record.ended <= cut.started and record is not cut
        return record.position is not None and record.position <= cut.made and not record.is_set_aside

    entries = {key: each for key, each in entries_in(records).items() if came_before(each)}
    if any(each.state == "interrupted" for each in entries.values()):
        raise UsageError(f"step {step} ran after the instance was cancelled: rerun it from an earlier step")
    copied: dict[str, Record] = {}
    for key, entry in entries.items():
        is_wait = WAIT_CALL + key in records
        copied[WAIT_CALL + key if is_wait else key] = entry._replace(tie=None, is_new=False)
        if (
            is_wait
            and not key.startswith(RESULT)
            and (closing := key if key in records else split_key(key)[0][0]) in records
        ):
            copied[closing] = records[closing]
    for field, record in records.items():
        if field.startswith((":sleep#", ":receive:", ANSWER)) and isinstance(record.detail, list):
            if (
                WAIT_CALL + field not in records
                and (is_key(field) or field.startswith(ANSWER))
                and record.ended <= cut.started
            ):
                copied[field] = record
        elif field == ADDED and cut.made is not None:
            copied[field] = tally.up_to(record, cut.made)
        elif field.startswith(PATCH) and (record.made or 0) < (cut.made or 0):
            copied[field] = record
        elif field.startswith(ABANDONED) and cut.made is not None and (record.made or 0) <= cut.made:
            key = field.removeprefix(ABANDONED)  # so that it loses its race again, and does not run
            if (
                record.made is not None
                and (lost := WAIT_CALL + key if WAIT_CALL + key in records else key) in records
            ):
                copied |= {field: record, lost: records[lost]}
    return _with_sends(copied, records)


def _with_sends(copied: dict[str, Record], records: dict[str, Record]) -> tuple[dict[str, Record], list[str]]:
    children = []
    for key, entry in list(copied.items()):
        if entry.state != "done":
            continue
        if key.startswith(":spawn:"):
            news = RESULT + entry.value.decode()
            if news in records and records[news].state in _LAST_WORDS:
                copied[news] = records[news]
            else:
                children.append(entry.value.decode())
        elif key.startswith((":publish#", ":reply#", ":request#")):
            sent = SENT + unpack(entry.value)[0]
            copied[sent] = records.get(sent) or Record.instant("sent")
            if key.startswith(":request#"):
                answer = _answer_to(entry, records)
                if answer in copied:
                    copied[key] = entry._replace(detail=answer.encode())
                else:  # it would go to the original, so the request is made again
                    del copied[key]
    return copied, children


def _answer_to(request: Record, records: dict[str, Record]) -> str:
    """Return the name of a request's wait, which comes from an idempotency key of the original."""
    if request.detail:
        return str(request.detail.decode())
    for field, entry in records.items() if request.made is not None else ():
        if field.startswith(WAIT_CALL + ANSWER) and entry.made == request.position:
            return split_key(field.removeprefix(WAIT_CALL))[0][0]
    return ANSWER + str(unpack(request.value)[0])
