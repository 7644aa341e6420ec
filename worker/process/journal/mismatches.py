"""The ways in which a journal and its code can disagree, in words that name both calls and the fix."""

from typing import TYPE_CHECKING

from worker.model.errors import SealedError
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

_MOST_NAMED = 5
_VERSION = "keep the old code as an earlier version"
_ONLY_THOSE_ADDED = "With the code as it is, `worker resume` runs only the compensations that it has added"
_ABOVE_CRASH = (
    "above a step that may have been in flight when its worker died, so that step might not be "
    "compensated for."
)


class MismatchError(Exception):
    """Pauses the instance. The process never sees it."""

    def __init__(self, text: str, on_resume: "tuple[Call | str, Record] | None" = None) -> None:
        super().__init__(text)
        self.on_resume = on_resume
        """Where an operator must decide: a call or a field, and the record that a resume goes on with."""


def _words(name: str, what: str) -> str:
    if name.startswith(":"):
        return f"ctx.{name[1:]}" + (f" to {what}" if what else "")
    return f"step {name}" + (f" ({what})" if what else "")


def call_words(call: "Call") -> str:
    return _words(call.name, call.what)


def _instead(call: "Call", key: str, entry: Record) -> str:
    return f"the code calls {call_words(call)} where the journal has {_words(key, entry.what)}"


def _has_run(key: str, entry: Record) -> str:
    return f"{_words(key, entry.what)} {'has' if entry.state == 'done' else 'may have'} run already"


def _if_new(call: "Call") -> str:
    naming = "" if call.name.startswith(":") else "give it a name of its own with @step(name=...), or "
    return f"If the call is new, {naming}{_VERSION}"


def _as_edited(call: "Call", entry: Record) -> "tuple[Call, Record]":
    """With the call's neighbours, the entry passes for an edit in this code, and is unharmed for others."""
    return call, entry._replace(neighbours=call.neighbours)


def other_call(call: "Call", key: str, entry: Record) -> MismatchError:
    same = "Otherwise put the recorded call back"
    if entry.what == call.what:
        same = "Otherwise give it the arguments that it had"
    elif not call.name.startswith(":"):
        same = f'If it is the same step, give it @step(name="{call.name}")'
    differs = ", with other arguments or from another line" if entry.what == call.what else ""
    return MismatchError(f"{_instead(call, key, entry)}{differs}. {_if_new(call)}. {same}")


def edited_or_removed(call: "Call", key: str, entry: Record) -> MismatchError:
    return MismatchError(
        f"{_instead(call, key, entry)}, and the lines around it have changed too, so the recorded call may "
        "have been edited or removed. If it has been edited, `worker resume` takes the two for one call. If "
        f"it has been removed, put it back until this instance has gone further, or {_VERSION}",
        _as_edited(call, entry),
    )


def other_round(call: "Call", key: str, entry: Record, verdict: str) -> MismatchError:
    by_resume = (
        "If only the arguments have been edited, `worker resume` takes the two for one call, and does not "
        "make it again"
        if entry.position is not None
        else "If it is another call, `worker resume` makes it with an idempotency key of its own"
    )
    otherwise = f"Otherwise give the loop what it had, or {_VERSION}"
    if entry.code == call.code:
        otherwise = (
            "The code is the same. If only the order differs, make it the same on every run, for example "
            "with sorted() around a set. If a list is read outside a step, read it in one from now on, end "
            "this instance with `worker cancel --force`, and start another for what is left"
        )
    return MismatchError(
        f"{_instead(call, key, entry)}, with other arguments. Its line can make several calls, as in a loop, "
        f"so the list may have changed. {by_resume}. {otherwise}",
        (verdict, Record.instant("accepted")),
    )


def arguments_differ(call: "Call", whose: str) -> str:
    """A warning."""
    return (
        f"{whose} calls {call_words(call)} in a loop, with some other arguments "
        "than an earlier run gave it in that round, and takes the two for one call. That is wrong if the "
        "list has changed, so read lists, and make values that differ between runs, in a step"
    )


def hidden_item(call: "Call", key: str, entry: Record, verdict: str) -> MismatchError:
    return MismatchError(
        f"{_instead(call, key, entry)}, and an argument that changes by itself may hide which item or amount "
        "each is for. If they are for the same item and amount, `worker resume` takes "
        "the two for one call, with one idempotency key. Otherwise give the call what it had, or "
        f"{_VERSION}",
        (verdict, Record.instant("accepted")),
    )


def extra_round(call: "Call", key: str, verdict: str) -> MismatchError:
    return MismatchError(
        f"the loop that calls {call_words(call)} now goes on after {_words(key, '')}, and the arguments do "
        "not show which item is new, so this call may repeat that one. If the new items come last, `worker "
        "resume` goes on. Otherwise change the code so that they do",
        (verdict, Record.instant("accepted")),
    )


def other_order(call: "Call", key: str, taker: "Call") -> MismatchError:
    return MismatchError(
        f"the journal has {_words(key, '')} for {call_words(call)}, but an earlier call of "
        f"{call_words(taker)} now comes in its place. {_if_new(call)}. If the calls only come in another "
        "order than before, make the order the same on every run, for example with sorted() around a set"
    )


def came_late(call: "Call", key: str, entry: Record) -> MismatchError:
    return MismatchError(
        f"the code calls {call_words(call)} later than the journal has {_words(key, entry.what)}, so it may "
        f"be that call or another like it. {_if_new(call)}. Otherwise make the order what it was, for "
        "example with sorted() around a set"
    )


def moved_below(call: "Call", key: str, entry: Record, verdict: str) -> MismatchError:
    return MismatchError(
        f"the code calls {call_words(call)} before {_words(key, entry.what)}, which has run already, so a "
        f"failure or a cancel here would not compensate for it. Make the order what it was, or {_VERSION}. "
        "If this instance no longer comes to that call, `worker resume` goes on",
        (verdict, Record.instant("accepted")),
    )


def moved_and_edited(call: "Call", key: str, entry: Record, verdict: str) -> MismatchError:
    return MismatchError(
        f"the code has gone past {_words(key, entry.what)}, which has run already, and now calls "
        f"{call_words(call)} with other arguments, so it may have its effect a second time. If it is the "
        "same call, put it back where it was. If it is another, `worker resume` makes it",
        (verdict, Record.instant("accepted")),
    )


def other_path(call: "Call", key: str, entry: Record, verdict: str) -> MismatchError:
    return MismatchError(
        f"the code calls {call_words(call)} in one branch, but {_has_run(key, entry)} in "
        "another, so both would have their effect. Let this instance take the branch that it took: put what "
        f"now decides it under ctx.patched, or {_VERSION}. If both are meant to run, `worker resume` goes on",
        (verdict, Record.instant("accepted")),
    )


def other_path_after_crash(call: "Call", verdict: str) -> MismatchError:
    return MismatchError(
        f"after a deploy, the code calls {call_words(call)} in one branch, but a step of another may have "
        "been in flight when its worker died, so both could have their effect. Put what now decides it under "
        f"ctx.patched, or {_VERSION}. If no such step has run for this instance, `worker resume` goes on",
        (verdict, Record.instant("accepted")),
    )


def left_out(entries: dict[str, Record], verdict: str) -> MismatchError:
    (key, entry), *later = entries.items()
    names = [key for key, _ in later[:_MOST_NAMED]] + ["more"] * (len(later) > _MOST_NAMED)
    too = f", nor to {', '.join(names)}" if later else ""
    return MismatchError(
        f"{_has_run(key, entry)}, but the code, which still has that call, no longer comes to it{too}. Let "
        f"this instance take the branch that it took: put what now decides it under ctx.patched, or "
        f"{_VERSION}. If it may go on as if none of that had run, use `worker resume`",
        (verdict, Record.instant("accepted")),
    )


def restarted_above(key: str, entry: Record, verdict: str) -> MismatchError:
    return MismatchError(
        f"the code calls ctx.restart above {_words(key, entry.what)}, which the instance had come to. A "
        "restart forgets the journal and the compensations, so steps and messages could repeat. Put what now "
        f"decides it under ctx.patched, or {_VERSION}. If the instance may begin again, use `worker resume`",
        (verdict, Record.instant("accepted")),
    )


def returned_above_crash(verdict: str) -> MismatchError:
    return MismatchError(
        "after a deploy, the code ends or restarts without coming to a step that may have been in flight "
        f"when its worker died. Put what now decides that under ctx.patched, or {_VERSION}. If no "
        "such step has run for this instance, `worker resume` goes on",
        (verdict, Record.instant("accepted")),
    )


def came_early(call: "Call", key: str, slot: str) -> MismatchError:
    return MismatchError(
        f"the code calls {call_words(call)} with the arguments of {_words(key, '')} where the journal has "
        f"{_words(slot, '')}. Make the calls and their order the same on every run, for example with "
        f"sorted() around a set, or {_VERSION}"
    )


def added_twin(call: "Call", key: str) -> MismatchError:
    return MismatchError(
        f"the code calls {call_words(call)} twice where the journal has only {_words(key, '')}, and the "
        f"first comes too early for it. {_if_new(call)}"
    )


def two_candidates(first: "Call", second: "Call", entry: Record) -> MismatchError:
    by_resume = "If it is the first, `worker resume` goes on. " if first.neighbours else ""
    return MismatchError(
        f"the journal has {_words(first.key, entry.what)}, which has been moved or edited, and it could now "
        f"be either of two calls: {call_words(first)} or {call_words(second)}. {by_resume}{_if_new(first)}",
        _as_edited(first, entry),
    )


def other_task(call: "Call", key: str, entry: Record) -> MismatchError:
    return MismatchError(
        f"the code calls {_words(call.key, call.what)} where the journal has {_words(key, entry.what)}, made "
        "by another task. Make the call from the task that made it before, under that function's old name, "
        f"or {_VERSION}"
    )


def after_retry(call: "Call", key: str, entry: Record) -> MismatchError:
    why, otherwise = (
        "The retry has changed its arguments or its round of a loop",
        "give it the arguments that it had, or ",
    )
    if entry.site != call.site:
        cause = "a cancel" if call.branch.told else "the retry"
        why, otherwise = f"After {cause}, another line or block makes this call", ""
    return MismatchError(
        f"{_instead(call, key, entry)}, which ran after the failure. {why}, so it may have its effect a "
        f"second time. If that is right, `worker resume` makes the call. Otherwise {otherwise}leave it out",
        (call, call.allowance()),
    )


def cancel_at_new_call(call: "Call", key: str, entry: Record, verdict: str, spares: bool) -> MismatchError:
    by_resume = "makes the new call first" if spares else "lets the cancel arrive at the new call"
    return MismatchError(
        f"a cancel would arrive at {call_words(call)}, which is new, before the code has come to "
        f"{_words(key, entry.what)}, so that might not be compensated for. Put the new call under "
        "ctx.patched, or a removed one back, and use `worker resume`. With the code as it is, "
        f"`worker resume` {by_resume}",
        (verdict, Record.instant("spared" if spares else "accepted")),
    )


def cancel_above_crash(call: "Call", verdict: str) -> MismatchError:
    return MismatchError(
        f"a cancel would arrive at {call_words(call)}, which seems new, {_ABOVE_CRASH} Put the new call "
        "under ctx.patched, and use `worker resume`. With the code as it is, `worker resume` lets the cancel "
        "arrive at the new call",
        (verdict, Record.instant("accepted")),
    )


def failed_above_crash(verdict: tuple[str, Record]) -> MismatchError:
    return MismatchError(
        f"after a deploy, the code fails {_ABOVE_CRASH} Mend the code, or put a new call that has failed "
        f"under ctx.patched, and use `worker resume`. {_ONLY_THOSE_ADDED}, once any step that it does come "
        "to, and that was in flight, has run again",
        verdict,
    )


def cancel_lost(key: str, entry: Record, verdict: str) -> MismatchError:
    return MismatchError(
        f"a cancel had arrived at {_words(key, entry.what)}, and the code now ends without that call, as if "
        "there had been no cancel. Put it back, and use `worker resume`. With the code as it is, `worker "
        "resume` ends the instance as cancelled, with its compensations but with no `except` block",
        (verdict, Record.instant("accepted")),
    )


def ended_above(key: str, entry: Record, missing: list[str], verdict: tuple[str, Record]) -> MismatchError:
    lost = (
        f"compensation {', '.join(missing)} would not run" if missing else "that would not be compensated for"
    )
    return MismatchError(
        f"at a failure or a cancel, the code has not come to {_words(key, entry.what)}, which the journal "
        f"has, so {lost}. Put that call back where it was, or put a new call that has failed under "
        f"ctx.patched, and use `worker resume`. {_ONLY_THOSE_ADDED}",
        verdict,
    )


def no_longer_added(missing: list[str], by_hand: list[str], verdict: tuple[str, Record]) -> MismatchError:
    has_run = f"Step {', '.join(by_hand)} has run, and if that has taken its place, leave the code as it is. "
    return MismatchError(
        f"at a failure or a cancel, compensation {', '.join(missing)} would not run, though an earlier run "
        f"added it. {has_run + 'Otherwise put' if by_hand else 'Put'} its ctx.add_compensation back as it "
        f"was, or above any real I/O that its task awaits, and use `worker resume`. {_ONLY_THOSE_ADDED}",
        verdict,
    )


def above_compensations(call: "Call", key: str, missing: list[str]) -> MismatchError:
    return MismatchError(
        f"the compensations have begun, and {call_words(call)}, which is new, keeps the code from coming to "
        f"{_words(key, '')} and compensation {', '.join(missing)}. Put the new call under ctx.patched, or "
        f"{_VERSION}, and use `worker resume`"
    )


def undone_by_hand(call: "Call", key: str, verdict: str) -> MismatchError:
    return MismatchError(
        f"compensation {call.name} would run, and the journal has {_words(key, '')}, which the code no "
        "longer makes, so it may have its effect a second time. If that is right, `worker resume` runs it. "
        "Otherwise put the old call back, or end the instance with `worker cancel --force`",
        (verdict, Record.instant("accepted")),
    )


def dropped_compensation(key: str, entry: Record) -> MismatchError:
    return MismatchError(
        f"compensation {key} has not succeeded, and the code no longer adds it. If it is no longer needed, "
        "`worker resume` ends the instance without it. Otherwise put it back",
        (key, entry._replace(state="discarded", value=b"")),
    )


def other_compensations(missing: list[str], verdict: str) -> MismatchError:
    return MismatchError(
        f"the compensations have begun, and {', '.join(missing)} is no longer added, or now has other "
        "arguments. Put the code or setting back as it was. If the new list is right, `worker resume` gives "
        "up the old one, and runs any with other arguments as new, even where the old one had succeeded",
        (verdict, Record.instant("accepted")),
    )


def alike_compensations(name: str, verdict: str) -> MismatchError:
    return MismatchError(
        f"the compensations have begun, and their arguments do not tell those of step {name} apart. If the "
        "same ones are added in the same order as before, `worker resume` goes on. To spare later instances "
        "this pause, give each its id as an argument of its own",
        (verdict, Record.instant("accepted")),
    )


def edited_compensation(name: str, verdict: str) -> MismatchError:
    return MismatchError(
        f"the compensations have begun, and the line that adds {name} now gives it other arguments. If the "
        "same ones are added in the same order, as when their arguments hold the time, `worker resume` goes "
        "on, and repeats none that has succeeded. Otherwise put the code or setting back as it was",
        (verdict, Record.instant("accepted")),
    )


def other_alike_compensations(name: str) -> MismatchError:
    return MismatchError(
        f"the compensations have begun, there are no longer as many of step {name}, and their arguments do "
        "not say which is which. Put the code or setting back as it was and use `worker resume`, or undo the "
        "rest yourself and use `worker cancel --force`"
    )


def sealed(error: SealedError) -> MismatchError:
    return MismatchError(f"{error}. Give every worker that key, and then use `worker resume`")
