"""What must be true of the log of one generated instance."""

from collections import defaultdict

FINISHED = ("completed", "failed", "cancelled")


def violations(program, details, log, messages, children):
    """`messages` has each published message's number and id, and `children` each child's number."""
    if details.status not in FINISHED:
        yield f"it did not end: it is {details.status}, for {details.waiting_for} {details.error or ''}"
    if "UsageError" in (details.error or ""):
        yield f"it failed with {details.error}"
    retried = any(entry["event"] == "retry" for entry in log)
    # A handler runs anew for another failure, and so only after a retry.
    may_repeat = program.in_handlers if retried else set()
    yield from _other_paths(program, log)
    yield from _wrong_effects(program, log, may_repeat)
    yield from _wrong_sends(program, log, may_repeat, messages, children)
    yield from _unfinished_compensations(details, log)
    yield from _wrong_undos(program, details, log)


def _other_paths(program, log):
    """Every run sees what an earlier one had seen when it called a step that then had its effect.

    Once it unwinds, its `finally` blocks may wake other tasks. It must then begin no step.
    """
    seen, ordered, certain, retried, left = defaultdict(list), {}, [], False, set()
    for entry in log:
        if entry["event"] == "retry":
            retried = True
        elif entry["event"] == "left":
            left.add(entry["run"])
        elif entry["event"] == "order":
            ordered[entry["number"], entry["pid"]] = (
                None if entry["run"] in left else list(seen[entry["run"]])
            )
        elif entry["event"] == "effect" and ordered[entry["number"], entry["pid"]] is None:
            yield f"step {entry['number']} was begun by a run that was unwinding"
        elif entry["event"] == "effect" and entry["number"] not in program.cheap:
            before = ordered[entry["number"], entry["pid"]]
            if len(before) > len(certain):
                certain, retried = before, False
        elif entry["event"] == "saw" and entry["run"] not in left:
            path = seen[entry["run"]]
            path.append((entry["number"], entry["what"], _is_failure(entry)))
            at = len(path) - 1
            if at < len(certain) and path[at] != certain[at] and path[:at] == certain[:at]:
                if retried and any(failure for *_, failure in certain[: at + 1]):
                    certain = certain[:at]  # from a forgotten failure on, the path is new
                elif path[at][1] != "CancelledError" and "Unwind" not in str(path[at][1]):  # it has to leave
                    yield f"a run saw {path[at][:2]} where one before it saw {certain[at][:2]}"


def _is_failure(entry):
    return bool(entry.get("failure")) or entry["what"] == "CancelledError"


def _wrong_effects(program, log, may_repeat):
    made, got, keys = set(), set(), defaultdict(set)
    for entry in log:
        number = entry.get("number")
        if entry["event"] == "effect":
            if number in got and number not in may_repeat | program.cheap:
                yield f"step {number} ran again after the process had got its outcome"
            made.add(entry["outcome"])
            keys[number].add(entry["key"])
        elif entry["event"] == "saw" and not entry.get("raised") and isinstance(entry["what"], str):
            owner, colon, _ = entry["what"].partition(":")
            if (colon or owner.isdigit()) and int(owner) != number:
                yield f"call {number} got the outcome of call {owner}"
            elif entry["what"] in made:
                got.add(number)
    owners = defaultdict(set)
    for number, used in keys.items():
        if len(used) > 1 and number not in may_repeat:
            yield f"step {number} had {len(used)} idempotency keys"
        for key in used:
            owners[key].add(number)
    yield from (f"steps {sorted(each)} share an idempotency key" for each in owners.values() if len(each) > 1)


def _wrong_sends(program, log, may_repeat, messages, children):
    published = {number for number, _ in messages}
    for entry in log:
        if (
            entry["event"] == "saw"
            and entry["number"] in program.publishes - published
            and not entry.get("raised")
        ):
            yield f"message {entry['number']} was never published"
    ids = [message_id for _, message_id in set(messages)]
    if len(ids) != len(set(ids)):
        yield "two messages share an id"
    for what, numbers in (("message", [number for number, _ in set(messages)]), ("child", children)):
        for number in set(numbers) - may_repeat:
            if numbers.count(number) > 1:
                yield f"{what} {number} exists {numbers.count(number)} times"


def _wrong_undos(program, details, log):
    """Unless the instance has completed, each step that has had its effect is undone, under one key."""
    done = {each["number"] for each in log if each["event"] == "effect" and not each["fails"]}
    due = done & program.undoable if details.status != "completed" else set()
    undos = sorted(
        number for number, _ in {(each["number"], each["key"]) for each in log if each["event"] == "undo"}
    )
    if undos != sorted(due):
        yield f"steps {undos} were undone, and not {sorted(due)}"


def _unfinished_compensations(details, log):
    """In the last run of a cancelled instance, a compensation ends unless a failure in it was handled."""
    last = next((entry["run"] for entry in reversed(log) if "run" in entry), None)
    run = [entry for entry in log if entry.get("run") == last]
    begun, ended = (
        {each["number"] for each in run if each["event"] == event} for event in ("undoing", "undone")
    )
    if details.status == "cancelled" and begun - ended and not any(each.get("failure") for each in run):
        yield f"it is cancelled, though compensations {sorted(begun - ended)} did not end"
