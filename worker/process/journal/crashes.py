"""After a crash: how far the dead worker can have come, beyond the journal's last entry.

With the same code, that is into the next step. A deploy can have put calls and patches above that step.
"""

from collections.abc import Container, Iterable, Set
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

from worker.process.journal import marks, mismatches
from worker.process.journal.entries import IN_FLIGHT, is_loose
from worker.process.journal.keys import split_key
from worker.process.journal.marks import Begun, DeadCode
from worker.process.journal.mismatches import MismatchError
from worker.process.reading import source
from worker.process.reading.branching import turns
from worker.process.reading.source import checksum
from worker.process.reading.stages import Mark
from worker.store.records import ACCEPTED, CUT_SHORT, DOUBT, PATCH, Record

if TYPE_CHECKING:
    from worker.process.calls import Call
    from worker.process.instance import Instance

_UNFINISHED = (*IN_FLIGHT, "retrying", "forgotten")


class Nearness(NamedTuple):
    """How a call stands to the step that may have been in flight."""

    new_to: frozenset[DeadCode] = frozenset()
    """The dead code that lacked it here, and whose step may so come further on."""
    begun_by: frozenset[DeadCode] = frozenset()
    """The dead code that can have been in this very step."""
    leads_there: bool = False
    """Whether such a step is this one, or is still below it."""

    @property
    def is_in_known_code(self) -> bool:
        """Whether each dead worker has left marks, and had this call."""
        return not self.new_to and not any(code.is_unknown for code in self.begun_by)


class Crash:
    """For a run that is in doubt."""

    def __init__(self, instance: "Instance") -> None:
        self.guessed: tuple[str, Record] | None = None
        """A patch that is false only because of the crash, and the record that would make it true."""
        self.turns_on_purpose = False
        """Whether the process has found `ctx.recovered` true, on which it is free to branch."""
        self._instance = instance
        entries, kept = instance.journal.entries, instance.journal.records.get(DOUBT)
        self._is_kept = kept is not None
        ended = (key for key, each in entries.items() if each.state not in _UNFINISHED)
        self._ended = [
            checksum(split_key(key)[0][0]) for key in sorted(ended, key=lambda key: entries[key].ended)
        ]
        self._finished_sites = {each.site for each in entries.values() if each.position is not None}
        self._recorded_sites = {each.site for each in entries.values()}
        self._is_further = False
        """Whether the run has come further than the dead code can have, but for cheap steps."""
        self._called: set[int] = set()
        """The names of the calls that this run has made, and that had no entry."""
        texts = f"{instance.standing.died_in};{kept.value.decode() if kept else ''}".split(";")
        self._dead = [DeadCode.read(text) for text in texts if text]
        self._suspects = {code for code in self._dead if code.is_unknown or self._candidates([code])}

    def may_have_passed(self, patch_mark: str) -> bool:
        """Code that has a patch stores the answer before its next step."""
        return any(
            (code.is_unknown or self._in_reach([code], self._recorded_sites))
            and patch_mark not in code.marks
            and not code.has_same_files()
            for code in self._suspects
        )

    def note_new_outcome(self) -> None:
        """The run's tasks get one that the same code would have stored before any later step began."""
        self._is_further = all(map(self._is_this_code, self._suspects))

    def nearness(self, call: "Call") -> Nearness | None:
        """Call it where the process makes the call, as it reads the lines that have led there."""
        if call.entry is not None and call.entry.position is not None:
            return Nearness()
        if self._is_further and call.entry is None and not call.is_cheap:
            return None
        own = checksum(call.name), call.site
        is_free = call.entry is None or self._is_kept  # or else the dead code has made it
        new_to = frozenset(code for code in self._suspects if is_free and not self._has(code, call))
        if self.guessed and call.entry is None:
            self._check_guess(new_to, call, *self.guessed)
            self.guessed = None
        if call.entry is None:
            self._check_path(call)
            if self._instance.last_step[2] and not (call.is_cheap or self._is_kept):
                self._clear(self._stopped_in_cheap_steps(new_to))
                new_to &= self._suspects
            self._called.add(own[0])
        if new_to and not self._is_kept:  # Redis forgets the crash at the next checkpoint
            self._store()
            self._instance.journal.contested = True  # stored before this call, in case of another crash
        begun_by = frozenset(
            code
            for code in self._suspects
            if code.is_unknown or any((step.name, step.site) == own for step in self._candidates([code]))
        )
        below = {step.site for step in self._candidates(self._suspects)}
        return Nearness(new_to, begun_by, bool(begun_by) or any(map(source.is_made_below, below)))

    def settle(self, call: "Call") -> None:
        """A step has run, which clears the dead code that can have come no further."""
        near, is_last = call.nearness or Nearness(), self._instance.journal.order.head is None
        self._ended.append(checksum(call.name))
        self._recorded_sites.add(call.site)
        self._clear((self._suspects if is_last else near.begun_by) - near.new_to)

    def may_be_further(self) -> bool:
        """At the end of the process: whether the dead code was another, and so may have gone on."""
        return self._is_kept or bool(self._others())

    def was_in_this_code(self) -> bool:
        """Whether the run has taken over from a dead worker that had the same files."""
        return bool(self._dead) and all(map(self._is_this_code, self._dead))

    def returned_above(self, calls: Iterable[Mark]) -> MismatchError | None:
        """At the end of the process, which has these calls: whether one of them may have been in flight."""
        # Lines that are written twice stay in doubt, as each may be new. This one has been run to the last.
        twins = {entry.site for entry in self._instance.journal.entries.values() if entry.has_twin}
        run_again = twins & {self._instance.last_step[1]} if self._is_kept else set()
        for code in () if self.turns_on_purpose else self._others():
            steps = self._unseen_in_flight(code, is_in_loop=True)
            steps = [step for step in steps if not step.is_cheap and step.site not in run_again]
            if _verdict(code) not in self._instance.journal.records and _are_among(steps, calls):
                return mismatches.returned_above_crash(_verdict(code))
        return None

    def _others(self) -> list[DeadCode]:
        others = (code for code in self._suspects if not (code.is_unknown or self._is_this_code(code)))
        return sorted(others, key=attrgetter("text"))

    def _is_this_code(self, code: DeadCode) -> bool:
        return code.marks >= self._instance.process.files

    def _stopped_in_cheap_steps(self, new_to: Set[DeadCode]) -> set[DeadCode]:
        """After cheap steps: return the dead code that cannot have been in this call, or in one below it."""
        journal = self._instance.journal
        if not all(journal.has_placed(key) or is_loose(entry) for key, entry in journal.entries.items()):
            return set()
        return {
            code
            for code in self._suspects
            if not code.is_unknown
            and all(
                step.is_cheap and code not in new_to for step in self._unseen_in_flight(code, is_in_loop=True)
            )
        }

    def _clear(self, codes: Set[DeadCode]) -> None:
        self._suspects -= codes
        self._instance.standing.in_doubt &= bool(self._suspects)
        if self._is_kept:
            self._store()

    def _store(self) -> None:
        text = ";".join(sorted(code.text for code in self._suspects))
        self._instance.checkpoints.record(DOUBT, Record.instant("doubt", text.encode()) if text else None)
        self._is_kept = bool(text)

    def _in_reach(self, codes: Iterable[DeadCode], passed_sites: Container[int] = ()) -> list[Begun]:
        """Return the steps that dead code has begun after one that this instance has ended."""
        ended = {0, *self._ended}
        steps = (step for code in codes for step in code.steps if step.after in ended)
        return [step for step in steps if step.repeats or step.site not in passed_sites]

    def _candidates(self, codes: Iterable[DeadCode]) -> list[Begun]:
        """Return the steps that can have been in flight."""
        return self._in_reach(codes, self._finished_sites)

    def _has(self, code: DeadCode, call: "Call") -> bool:
        sites = [step.site for step in self._in_reach([code]) if step.name == checksum(call.name)]
        was_here = marks.of_wait_or_send(call.place, self._instance.last_step[1]) in code.marks
        is_known = call.site in sites or was_here
        if code.is_unknown or (is_known and not call.has_twin):
            return True
        is_edited = any(site != call.site and not source.is_still_made(site) for site in sites)
        return is_edited or code.has_same_files()

    def _unseen_in_flight(self, code: DeadCode, *, is_in_loop: bool) -> list[Begun]:
        """Return the steps that dead code can have been in, and left no entry of."""
        known = {step.after for step in code.steps}
        last = next((name for name in reversed(self._ended) if name in known), 0)
        steps = code.usual_after(last, self._recorded_sites)
        steps = [step for step in steps if not (step.is_cheap and step.name in self._called)]
        return [
            each for each in steps if (each.repeats and is_in_loop) or each.site not in self._recorded_sites
        ]

    def _check_path(self, call: "Call") -> None:
        journal = self._instance.journal
        if self.turns_on_purpose or journal.unheard_cancel():
            return
        for code in sorted(self._suspects, key=attrgetter("text")):
            if _verdict(code) in journal.records or code.has_same_files():
                continue
            steps, name = self._unseen_in_flight(code, is_in_loop=source.is_in_loop()), checksum(call.name)
            own = (step.site for step in steps if step.name == name)
            if any(site == call.site or not source.is_still_made(site) for site in own):
                # It is that step, if only in an edited line. But cheap ones may have run on the way to it.
                steps = [step for step in steps if step.is_cheap and not step.repeats and step.name != name]
            if any(step.site == call.site for step in steps) or _are_in_another_branch(steps):
                journal.pause(mismatches.other_path_after_crash(call, _verdict(code)))

    def _check_guess(self, strangers: Iterable[DeadCode], call: "Call", field: str, patched: Record) -> None:
        """Code from which the patch has been cleaned out lacks it too, and takes the new path."""
        if _are_in_another_branch(self._in_reach(strangers, self._recorded_sites)):
            self._instance.journal.pause(
                MismatchError(
                    f"a worker without ctx.patched({field.removeprefix(PATCH)!r}) has died here. It ran the "
                    f"steps of another branch, and never {call.name.lstrip(':')}, so it may have been on the "
                    "patch's new path. `worker resume` takes that path",
                    (field, patched),
                )
            )


def may_have_begun(step: "Call") -> bool:
    """Whether a crash may have cut an attempt short."""
    was_running = step.entry is not None and step.entry.state in IN_FLIGHT
    near = _open_nearness(step)
    return (
        was_running or CUT_SHORT + step.key in step.instance.journal.records or bool(near and near.begun_by)
    )


def is_on_the_way(step: "Call") -> bool:
    """Whether a step must run for the process to come to one that a crash may have cut short."""
    near = _open_nearness(step)
    return near is not None and (near.leads_there or not (near.new_to or step.instance.journal.order.head))


def _open_nearness(step: "Call") -> Nearness | None:
    """None if the journal settles it. In a task, or with an entry, a step stores that it begins."""
    near = step.nearness if step.instance.standing.in_doubt else None
    would_show = (step.branch.suffix and not step.is_cheap) or (step.entry and step.entry.state == "retrying")
    return None if near and would_show and near.is_in_known_code else near


def _verdict(code: DeadCode) -> str:
    """Return the field that lets the instance turn away from the step that this code may have been in."""
    return f"{ACCEPTED}crash-path:{checksum(code.text):x}"


def _are_in_another_branch(steps: list[Begun]) -> bool:
    """Whether the run has turned away from any of these."""
    rivals = (each for turn in turns(source.lines_here()) for each in turn.rivals) if steps else ()
    return _are_among(steps, rivals)


def _are_among(steps: list[Begun], calls: Iterable[Mark]) -> bool:
    begun = {mark for step in steps for mark in (step.name, step.site)}
    return any((checksum(each) if isinstance(each, str) else each) in begun for each in calls)
