"""After a crash: how far the dead worker can have come, beyond the journal's last entry.

With the same code, that is into the next step. A deploy can have put calls and patches above that step.
"""

from typing import TYPE_CHECKING

from worker.process.journal import marks, source
from worker.process.journal.branching import turns
from worker.process.journal.marks import DeadCode
from worker.process.journal.mismatches import MismatchError
from worker.process.journal.source import checksum
from worker.process.journal.ties import IN_FLIGHT
from worker.store.records import DOUBT, PATCH, Record

if TYPE_CHECKING:
    from worker.process.calls import Call
    from worker.process.instance import Instance


class Crash:
    """For a run that is in doubt."""

    def __init__(self, instance: "Instance") -> None:
        self.guessed: tuple[str, Record] | None = None
        """A patch that is false only because of the crash, and the record that would make it true."""
        self._instance = instance
        kept = instance.journal.records.get(DOUBT)
        self._is_kept = kept is not None
        texts = f"{instance.standing.died_in};{kept.value.decode() if kept else ''}"
        self._texts = set(filter(None, texts.split(";")))
        sites = {each.site for each in instance.journal.entries.values() if each.state not in IN_FLIGHT}
        self._suspects = [
            code
            for code in map(DeadCode.read, self._texts)
            if code.is_unknown or any(step.repeats or step.site not in sites for step in code.steps)
        ]
        """Those that have ever begun a step that this instance has not finished."""

    def may_have_passed(self, patch_mark: str) -> bool:
        """Code that has a patch stores the answer before its next step."""
        return any(patch_mark not in code.marks and not code.has_same_files() for code in self._suspects)

    def is_above_it(self, call: "Call") -> bool:
        """Whether a call is new to the dead code, whose step may so come further on."""
        if call.entry is not None and not (self._is_kept and call.entry.position is None):
            return False
        strangers = [code for code in self._suspects if not (code.is_unknown or _has(code, call))]
        if self.guessed:
            self._check_guess(strangers, call, *self.guessed)
            self.guessed = None
        if strangers and not self._is_kept:  # Redis forgets the crash at the next checkpoint
            text = ";".join(sorted(self._texts))
            self._instance.checkpoints.record(DOUBT, Record.instant("doubt", text.encode()))
            self._is_kept = True
        return bool(strangers)

    def had_begun(self, call: "Call") -> bool:
        """Whether all the dead code surely had this very step."""
        return not call.has_twin and all(
            any((step.name, step.site) == (checksum(call.name), call.site) for step in code.steps)
            for code in map(DeadCode.read, self._texts)
        )

    def may_be_further(self) -> bool:
        """At the end of the process: whether the dead code was another, and so may have gone on."""
        files = marks.read_files(self._instance.process.function)
        others = (code for code in self._suspects if not (code.is_unknown or code.marks.issuperset(files)))
        return self._is_kept or any(others)

    def settle(self) -> None:
        """The step that may have been in flight has its outcome."""
        self._instance.standing.in_doubt = False
        if self._is_kept:
            self._instance.checkpoints.record(DOUBT, None)

    def _check_guess(self, strangers: list[DeadCode], call: "Call", field: str, patched: Record) -> None:
        """Code from which the patch has been cleaned out lacks it too, and takes the new path."""
        begun = {mark for code in strangers for step in code.steps for mark in (step.name, step.site)}
        rivals = (each for turn in turns(source.lines_here()) for each in turn.rivals)
        if any((checksum(each) if isinstance(each, str) else each) in begun for each in rivals):
            self._instance.journal.pause(
                MismatchError(
                    f"a worker without ctx.patched({field.removeprefix(PATCH)!r}) has died here. It ran the "
                    f"steps of another branch, and never {call.name.lstrip(':')}, so it may have been on the "
                    "patch's new path. `worker resume` takes that path",
                    (field, patched),
                )
            )


def _has(code: DeadCode, call: "Call") -> bool:
    sites = [step.site for step in code.steps if step.name == checksum(call.name)]
    if (call.site in sites or marks.of_wait_or_send(call.place) in code.marks) and not call.has_twin:
        return True
    is_edited = any(site != call.site and not source.is_still_made(site) for site in sites)
    return is_edited or code.has_same_files()
