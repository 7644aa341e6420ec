"""Finding a call's entry in a journal from which a retry has taken a failure.

Each call that was made after the failure has a tie, of one of these kinds:

- "aside", if it was made in the failure's `except` block. It counts only if such a block runs again.
- "steady", if it is known by its arguments, less those that vary from run to run.
- "cleanup", like "steady", if it was made on the failure's way out, as in a `finally` block. With other
  arguments, it is surely a new call.
- "unsure", if the code no longer came to it when those were told apart.
- "kept", once it has been made again.

The retried call's success can bring new calls before any of these, so numbers say little, and order decides.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile
from typing import TYPE_CHECKING

from worker.process.journal.keys import free, is_key, join_key, split_key, task_of
from worker.process.journal.order import OUTCOME, Order
from worker.process.journal.variation import ANY, blank, fits, split, times_in
from worker.process.reading import source
from worker.process.reading.branching import calls_along
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

IN_FLIGHT = ("running", "started")

Values = defaultdict[int, Counter[bytes]]
"""For each site, how many of its entries have each value. The empty one counts them all."""


def is_loose(entry: Record) -> bool:
    """Whether it is still open that the retried run makes this call too."""
    return entry.tie is not None and entry.tie.kind != "kept"


def stands_apart(entry: Record) -> bool:
    """Whether an entry is outside the replay's order and numbering, so that only `Ties` can find it."""
    return entry.is_set_aside or entry.state == "allowed"


def has_had_effect(key: str, entry: Record) -> bool:
    """Whether a step or a send is done, and no retry has put it in doubt."""
    is_effect = not key.startswith(":") or key.startswith((":publish", ":reply", ":request", ":spawn"))
    return is_effect and entry.state == "done" and not is_loose(entry)


def may_have_had_effect(key: str, entry: Record) -> bool:
    """Like `has_had_effect`, but also if a crash has cut it short."""
    return has_had_effect(key, entry._replace(state="done") if entry.state in IN_FLIGHT else entry)


def has_arguments_of(entry: Record, call: "Call") -> bool:
    if entry.made is None:  # format 1 knew less
        return entry.arguments in (0, call.arguments)
    return (entry.arguments, entry.contents) == (call.arguments, call.contents)


def _fits(entry: Record, call: "Call") -> bool:
    """Like `has_arguments_of`, but it heeds attributes, and not the values that are known to vary."""
    if entry.made is None or entry.checksums == call.digests.checksums:
        return has_arguments_of(entry, call)
    return fits(entry.checksums, call)


def _values_by_site(entries: Iterable[Record]) -> Values:
    values: Values = defaultdict(Counter)
    for entry in entries:
        values[entry.site].update({b"", *split(entry.checksums)} - {ANY})
    return values


def _shares_item(entry: Record, call: "Call", values: Values) -> bool:
    """Whether a call has a value that, of the entries of its line, only this one has."""
    shared = {*split(entry.checksums)} & {*split(call.digests.checksums)}
    return any(values[entry.site][each] == 1 for each in shared)


def _is_like(entry: Record, call: "Call") -> bool:
    return has_arguments_of(entry, call) and bool(call.arguments or call.contents or entry.site == call.site)


def _failures_of(entry: Record) -> Sequence[str]:
    return entry.tie.failures if entry.tie else ()


def _is_replaced(entry: Record) -> bool:
    return entry.tie is not None and entry.tie.is_replaced


def _kind(entry: Record) -> str:
    if entry.is_set_aside:
        return "aside"
    return "allowed" if entry.state == "allowed" else "loose" if is_loose(entry) else "settled"


def _line_of(name: str, site: int) -> tuple[str, int]:
    """A wait's name has its child's id, or the like, and so differs between the rounds of a loop."""
    return name.split(":")[1] if name.startswith(":") else name, site


class _Course:
    """Sees a task go back to a line at or above that of a call which had failed, as a loop does."""

    def __init__(self, failures: set[str]) -> None:
        self.turned_after: set[str] = set()
        self._failures = failures
        self._passed: dict[str, tuple[str, list[int]]] = {}

    def add(self, key: str, call: "Call") -> None:
        for failure, (task, lines) in self._passed.items():
            if (
                failure not in self.turned_after
                and task == call.branch.suffix
                and source.line_numbers() <= lines
            ):
                self.turned_after.add(failure)
        if key in self._failures:
            self._passed[key] = call.branch.suffix, source.line_numbers()


class Ties:
    def __init__(
        self,
        entries: dict[str, Record],
        order: Order,
        taken: set[str],
        only_varies: Callable[[Record, "Call"], bool],
    ) -> None:
        self._entries = entries
        self._order = order
        self._taken = taken
        self._only_varies = only_varies
        self._retracing: dict[str, Sequence[str]] = {}
        """For each task in a handler that has made no new effect, the failures whose calls it is given."""
        self._lines_seen: set[tuple[str, int]] = set()
        self.replaced: list[str] = []
        """The entries that have just been found replaced, and have yet to be stored so."""
        self._values = _values_by_site(entries.values())
        self._loose_values = _values_by_site(each for each in entries.values() if is_loose(each))
        self._tasks: dict[str, str] = {}
        """The task whose entries each task of this run has taken."""
        self._course = _Course({key for each in entries.values() if each.tie for key in each.tie.failures})
        self._keys: defaultdict[tuple[str, str, str], list[str]] = defaultdict(list)
        for key in sorted(entries, key=lambda key: (entries[key].made or 0, split_key(key)[1]), reverse=True):
            entry = entries[key]
            self._keys[_kind(entry), split_key(key)[0][0], entry.what].append(key)

    def find(
        self, call: "Call", handling: Sequence[str], slot: Record | None
    ) -> tuple[str | None, str | None]:
        """Return the key of the call's entry, or else that of one which it may be with other arguments."""
        key, doubt = self._settled(call), None
        if key is None and handling:
            key, doubt = self._handler(call, handling)
        # What came up to the failure is matched as in any replay, before anything that came after it.
        if not (key or doubt) and not (slot and not slot.tie and (slot.made or 0) <= self._order.handed):
            key, doubt = self._loose(call)
        if doubt:
            key = self._allowed(call)
        if call.has_effect and (key is None or self._entries[key].state == "allowed"):
            self._note_replaced(call)
        self._lines_seen.add(_line_of(call.name, call.site))
        if key:
            self._tasks[call.branch.suffix] = task_of(key)
        return key, None if key else doubt

    def note_given(self, key: str, call: "Call") -> None:
        self._course.add(key, call)

    def _free(self, kind: str, call: "Call") -> Iterator[tuple[str, Record]]:
        for what in dict.fromkeys((call.what, "")):  # format 1 did not say which function a step was
            for key in free(self._keys[kind, call.name, what], self._taken):
                yield key, self._entries[key]

    def _allowed(self, call: "Call") -> str | None:
        for key, entry in self._free("allowed", call):
            if entry.site == call.site and (entry.made == self._order.handed or _fits(entry, call)):
                return key
        return None

    def _handler(self, call: "Call", handling: Sequence[str]) -> tuple[str | None, str | None]:
        """What a handler has done stays done when it runs again, for that failure or for another."""
        failures = {each.partition(" ")[0] if each.startswith("!") else each for each in handling}
        own: list[str] = []
        others: list[str] = []
        for key, entry in self._free("aside", call):
            (others if failures.isdisjoint(_failures_of(entry)) else own).append(key)
        like = [key for key in own if _is_like(self._entries[key], call)]
        found = min(like, key=lambda key: self._entries[key].site != call.site, default=None)
        if found is None:
            done, doubt = self._for_another_failure(call, others)
            unlike = [key for key in own if self._may_have_become(key, call)]
            found = done or next((key for key in unlike if self._has_become(key, call)), None)
            if found is None:
                if call.has_effect:
                    self._retracing.pop(call.branch.suffix, None)
                return None, doubt or next(iter(unlike), None)
        self._retracing[call.branch.suffix] = _failures_of(self._entries[found])
        return found, None

    def _for_another_failure(self, call: "Call", keys: list[str]) -> tuple[str | None, str | None]:
        has_arguments, doubt = bool(call.arguments or call.contents), None
        for key in keys:
            entry = self._entries[key]
            is_like, is_here = _is_like(entry, call), entry.site == call.site
            if not call.has_effect:  # what the block has asked for is not asked again, so it stays answered
                if is_like and is_here and self._retracing.get(call.branch.suffix) == _failures_of(entry):
                    return key, None
            elif is_like and has_arguments and self._has_left_round(_failures_of(entry)):
                doubt = doubt or key  # it may be for the whole, or for one of several like items
            # In a loop, only arguments show that it is not another round's.
            elif is_like and (has_arguments or not source.is_in_loop()):
                return key, None
            elif is_here and self._is_in_task(key, call):
                is_this_round = not source.is_in_loop() or _shares_item(entry, call, self._loose_values)
                doubt = doubt or (key if is_this_round else None)
        return None, doubt

    def _may_have_become(self, key: str, call: "Call") -> bool:
        """For an entry of the same failure's handler, with other arguments than the call's."""
        site = self._entries[key].site
        if site == call.site:
            return True
        is_written = source.is_still_made(site) or site in calls_along(source.lines_here())
        return self._is_in_task(key, call) and not is_written

    def _has_become(self, key: str, call: "Call") -> bool:
        """If not, it may as well be the call of another branch, helper or item."""
        entry = self._entries[key]
        if not call.can_be_for_item:
            return True
        if entry.site != call.site:  # an edit
            return bool(entry.code != call.code and entry.neighbours == call.neighbours)
        if not source.may_be_for_item():
            entry = entry._replace(checksums=blank(entry.checksums, times_in(call)))
        return fits(entry.checksums, call) or self._only_varies(entry, call)

    def _has_left_round(self, failures: Sequence[str]) -> bool:
        """Whether a loop has begun another round, after the retry had got past the call that failed."""
        failed = [split_key(key) for key in failures if is_key(key)]
        is_made_again = any(join_key(family, number + 1) in self._taken for family, number in failed)
        has_turned = not self._course.turned_after.isdisjoint(failures)
        return (is_made_again or has_turned) and source.is_handling_in_loop()

    def _settled(self, call: "Call") -> str | None:
        handed = self._order.handed
        due = takewhile(lambda each: (each[1].made or 0) <= handed, self._free("settled", call))
        varying = None
        for key, entry in due:
            is_own = entry.tie.task == call.branch.suffix if entry.tie else self._is_in_task(key, call)
            if is_own and entry.made is not None and entry.site == call.site:
                if _fits(entry, call) if entry.tie else has_arguments_of(entry, call):
                    return key
                varying = varying or (key if entry.tie else None)
        return varying

    def _loose(self, call: "Call") -> tuple[str | None, str | None]:
        doubt, is_later = None, False
        for key, entry in self._free("loose", call):
            assert entry.tie is not None
            kind, is_here = entry.tie.kind, entry.site == call.site
            if not is_here and kind != "unsure":
                continue
            is_later = is_later or (
                self._is_in_later_round(entry) and bool(call.branch.suffix or source.is_in_loop())
            )
            is_named = (
                is_later and self._values[entry.site][b""] > 1 and _shares_item(entry, call, self._values)
            )
            if (
                (is_named or not is_later)
                and _fits(entry, call)
                and self._is_in_task(key, call, any(entry.checksums))
            ):
                return key, None
            if is_later or (entry.tie.is_replaced and not _shares_item(entry, call, self._loose_values)):
                continue
            is_anothers = call.branch.suffix in self._tasks and not self._is_in_task(key, call)
            if kind != "cleanup" and not is_anothers and (is_here or not source.is_still_made(entry.site)):
                doubt = doubt or key
        return None, doubt

    def _note_replaced(self, call: "Call") -> None:
        for key, entry in self._free("loose", call):
            if entry.site == call.site and entry.tie and not entry.tie.is_replaced:
                if _shares_item(entry, call, self._loose_values) and not self._is_in_later_round(entry):
                    self._entries[key] = entry._replace(tie=entry.tie._replace(is_replaced=True))
                    self.replaced.append(key)
                return

    def _is_in_task(self, key: str, call: "Call", by_arguments: bool = False) -> bool:
        """A new task changes the numbers of the later ones, so arguments find a call in another task too."""
        own = self._tasks.get(call.branch.suffix, call.branch.suffix)
        return task_of(key) in (own, call.branch.suffix) or by_arguments

    def _is_in_later_round(self, entry: Record) -> bool:
        """Whether an entry comes after a line that this run has been to, and has yet to come back to."""
        return any(
            _line_of(split_key(key)[0][0], self._entries[key].site) in self._lines_seen
            for _, kind, key in self._order.ahead_through(entry.made or 0)
            if kind == OUTCOME and key not in self._taken and not _is_replaced(self._entries[key])
        )
