"""`ctx.patched`: whether an instance had passed a point before the code had a patch there."""

import math
import re
from contextlib import suppress
from typing import TYPE_CHECKING

from worker.model.errors import UsageError
from worker.process.journal import marks
from worker.process.journal.entries import stands_apart
from worker.process.journal.keys import TIME_LIMIT, is_key, split_key
from worker.process.journal.mismatches import MismatchError
from worker.process.reading import source
from worker.process.standing import Unwind
from worker.store.records import PATCH, PROGRESS, Record, now_ms

if TYPE_CHECKING:
    from worker.process.calls import Call
    from worker.process.instance import Instance

_MAX_NAME = 200
_SHORTEST_REST, _LONGEST_REST, _DEPLOY_LASTS = 0.05, 2.0, 15 * 60.0
_PASSED_OVER = 1
"""As a patch's `attempts`: code that lacks it has gone on, and may have been either side's."""


class Patches:
    """A patch has one answer for each instance. It is stored before the next step begins."""

    def __init__(self, instance: "Instance") -> None:
        self._instance = instance
        self._answers: dict[str, bool] = {}
        self._in_doubt: dict[str, Record] = {}
        self._unasked = {key: each for key, each in instance.journal.records.items() if key.startswith(PATCH)}

    def answer(self, name: object) -> bool:
        instance = self._instance
        if not isinstance(name, str) or not name.isprintable() or not 0 < len(name) <= _MAX_NAME:
            raise UsageError(f"ctx.patched takes a name of 1 to {_MAX_NAME} printable characters")
        instance.branch()  # refuses a call from inside a step
        if instance.standing.halt:
            raise Unwind(instance.standing.halt)
        if name not in self._answers:
            stored, mark = self._unasked.pop(PATCH + name, None), marks.of_patch(name)
            instance.checkpoints.marks += (mark,)
            is_new = (
                stored.state == "patched" if stored else not (self.has_passed() or self._has_begun_below())
            )
            made = instance.journal.order.handed
            record = Record.instant("patched")._replace(site=source.locate("").site, made=made)
            if not stored and is_new and instance.standing.in_doubt and instance.crash.may_have_passed(mark):
                is_new, instance.crash.guessed = False, (PATCH + name, record)
            if stored and stored.attempts == _PASSED_OVER:
                self._in_doubt[PATCH + name] = stored
            elif stored is None or stored.detail:
                self._store(PATCH + name, record if is_new else record._replace(state="unpatched"))
            self._answers[name] = is_new
        return self._answers[name]

    def check_none_is_missed(self, call: "Call") -> None:
        """Before a new call."""
        if call.entry is None and not call.is_time_limit and (call.has_effect or call.wait):
            self._check()

    def check_at_end(self) -> None:
        """The process has come to its end, which must not stand if it has left out a patch's calls."""
        standing = self._instance.standing
        halt, standing.halt = standing.halt, None
        with suppress(Unwind):
            self._check()
        standing.halt = standing.halt or halt

    def explain_pause(self) -> None:
        """A mismatch in code that lacks the instance's patch may be none in the code that has it."""
        for key, patch in self._lacked():
            if patch.state == "patched" and (missed := self._missed(patch)):
                self._instance.standing.halt, self._instance.standing.mismatch = None, ""
                self._leave(key, patch, missed)

    def _check(self) -> None:
        """Leave if the instance has gone down another side of a patch than this run.

        Code from which a patch has been cleaned out makes that side's calls, and so goes on.
        """
        for key, patch in self._lacked():
            if missed := self._missed(patch):
                self._leave(key, patch, missed)
            del self._unasked[key]
            if not self._later(patch):  # nothing depends on the answer yet
                self._store(key, None)
            elif patch.state == "patched":
                self._store(key, patch._replace(attempts=_PASSED_OVER, detail=0))
        while self._in_doubt:
            key, patch = self._in_doubt.popitem()
            if missed := self._missed(patch):
                self._try_other_side(key, patch, missed)
            self._store(key, patch._replace(attempts=0))

    def _store(self, key: str, record: Record | None) -> None:
        """After a crash in the next step, other code must know which path that step was on."""
        self._instance.checkpoints.record(key, record)
        self._instance.journal.contested = True

    def _lacked(self) -> list[tuple[str, Record]]:
        """Return the patches whose place this run has passed without asking."""
        handed = self._instance.journal.order.handed
        return [
            (key, patch)
            for key, patch in self._unasked.items()
            if (patch.made or 0) <= handed and not source.is_still_made(patch.site, below=True)
        ]

    def _later(self, patch: Record) -> list[str]:
        return [
            key
            for key, each in self._instance.journal.entries.items()
            if (each.made or 0) >= (patch.made or 0) and not (key.startswith(TIME_LIMIT) or each.tie)
        ]

    def _missed(self, patch: Record) -> str | None:
        return next((key for key in self._later(patch) if not self._instance.journal.has_placed(key)), None)

    def _try_other_side(self, key: str, patch: Record, missed: str) -> None:
        """The code that went on without the patch has not taken its new path, so it was the old code."""
        instance = self._instance
        if patch.state != "patched":
            instance.journal.pause(
                MismatchError(
                    f"code without ctx.patched({key.removeprefix(PATCH)!r}) has made {missed.lstrip(':')}, "
                    "which is on neither of its paths. If that call has been removed, `worker resume` goes "
                    "on with the new path. Otherwise put it back",
                    (key, patch._replace(state="patched", attempts=0)),
                )
            )
        instance.checkpoints.take_changed()
        instance.checkpoints.record(key, patch._replace(state="unpatched"))
        instance.standing.unwind("released")

    def has_passed(self) -> bool:
        """Whether an earlier run made a call after it had got the last outcome that this one has."""
        journal = self._instance.journal
        reached = math.floor(journal.order.handed)  # calls that a deploy has added come between
        if any(
            each.made is not None
            and each.made >= reached
            and not each.is_set_aside
            and (each.made >= journal.order.handed or not journal.has_placed(key))
            for key, each in journal.entries.items()
        ):
            return True
        if any(
            field.startswith(PROGRESS) and not journal.has_placed(field.removeprefix(PROGRESS))
            for field in journal.records
        ):
            return True
        # Format 1 has no positions, and of a wait only how it closed.
        return not self._instance.first_checkpoint.salts and any(
            each.made is None and is_key(key) and not journal.has_placed(key)
            for key, each in journal.records.items()
            if key in journal.entries or key.startswith((":sleep#", ":receive:"))
        )

    def _has_begun_below(self) -> bool:
        """No outcome follows an unfinished call, so the positions do not show new calls to be above it."""
        journal = self._instance.journal
        return any(
            source.is_made_below(entry.site)
            or source.is_step_below(split_key(key)[0][0], re.split("[:.]", entry.what)[-1])
            for key, entry in journal.entries.items()
            if entry.made is not None and entry.position is None
            if not (stands_apart(entry) or journal.has_placed(key))
        )

    def _leave(self, key: str, patch: Record, missed: str) -> None:
        """In a rolling deploy, another worker has the patch."""
        instance, name = self._instance, key.removeprefix(PATCH)
        since = patch.detail or now_ms()
        text = f"the journal has {missed.lstrip(':')} after ctx.patched({name!r}), and this code has neither"
        if instance.flow.is_rehearsal or now_ms() - since > _DEPLOY_LASTS * 1000:
            instance.journal.pause(MismatchError(f"{text}. Deploy the code that has the patch"))
        instance.host.warn_once(f"{text}, so such instances are left to other workers", "patch_missing")
        instance.checkpoints.take_changed()  # they rest on a path that the instance has not taken
        instance.checkpoints.record(key, patch._replace(detail=since))
        instance.standing.delay = min(max((now_ms() - since) / 10_000, _SHORTEST_REST), _LONGEST_REST)
        instance.standing.unwind("released")
