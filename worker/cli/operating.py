"""The commands that change instances: retry, cancel, pause, resume and purge."""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

from typer import Argument, Exit, Option

from worker.cli.exits import CommandError, code_of, report
from worker.cli.inspecting import instance_table, matching
from worker.cli.options import (
    DryRun,
    Flags,
    Json,
    ProcessFilter,
    StatusFilter,
    VersionFilter,
    WhereFilter,
    pairs,
    statuses,
)
from worker.cli.output import (
    ask,
    counted,
    progress,
    say,
    say_json,
    shortened,
    warn_or_ask,
)
from worker.client import Client
from worker.model.errors import NotFoundError, StatusError, WorkerError
from worker.model.views import FINISHED, STATUSES, InstanceDetails, InstanceSummary

Ids = Annotated[list[str] | None, Argument(metavar="ID...", help="Instance ids. Or choose with the filters.")]
Yes = Annotated[
    bool, Option("--yes", "-y", help="Do not ask. Without a terminal, cancel and purge need this.")
]

_UNFINISHED = tuple(status for status in STATUSES if status not in FINISHED)
# Calls that are in flight together share a round trip and an fsync.
_AT_ONCE = 32
_PREVIEW = 10


@dataclass(frozen=True)
class _Action:
    name: str
    done: str
    usual: Collection[str]
    """The statuses that filters choose when --status is not given."""
    also: Collection[str] = ()
    """The other statuses that it can apply to."""
    destroys: bool = False

    def applies_to(self, status: str) -> bool:
        return status in self.usual or status in self.also

    @property
    def rule(self) -> str:
        return f"{self.name} is for instances that are {' or '.join(sorted(self.usual))}"


_RETRY = _Action("retry", "retried", ["failed"])
_CANCEL = _Action("cancel", "asked to cancel", _UNFINISHED, ["failed"], destroys=True)
_PAUSE = _Action("pause", "paused", set(_UNFINISHED) - {"paused"}, ["paused"])
_RESUME = _Action("resume", "resumed", ["paused"], _UNFINISHED)
_PURGE = _Action("purge", "purged", FINISHED, destroys=True)


@dataclass(frozen=True)
class _Request:
    flags: Flags
    ids: list[str] | None
    process: str | None
    status: list[str] | None
    where: list[str] | None
    version: int | None
    dry_run: bool
    yes: bool
    json_output: bool

    def carry_out(self, action: _Action, operate: Callable[[Client, str], None]) -> None:
        """An instance that is refused does not stop the others. The first refusal gives the exit code."""
        refusals: list[WorkerError] = []
        with self.flags.client() as client:
            chosen = self._choose(client, action, refusals)
            changed: list[str] = []
            try:
                if self.dry_run:
                    changed = [instance.id for instance in chosen]
                elif chosen:
                    self._get_consent(action, chosen, client)
                    _apply(action, partial(operate, client), chosen, changed, refusals)
            finally:
                codes = [report(refusal) for refusal in refusals]
        if self.json_output:
            say_json({"action": action.name, "dry_run": self.dry_run, "ids": changed, "refused": len(codes)})
        elif self.dry_run:
            if chosen:
                instance_table(chosen)
            say(f"would {action.name} {counted(len(chosen), 'instance')}")
        elif changed or not refusals:
            say(f"{action.done} {changed[0] if len(changed) == 1 else counted(len(changed), 'instance')}")
        if codes:
            raise Exit(codes[0])

    def _choose(self, client: Client, action: _Action, refusals: list[WorkerError]) -> list[InstanceSummary]:
        if bool(self.ids) == bool(self.process or self.status or self.where or self.version):
            raise CommandError(
                f"give either instance ids or filters (--process, --status, --where, --version), as in "
                f"`worker {action.name} --process NAME --dry-run`"
            )
        if self.ids:
            return _by_id(client, action, self.ids, refusals)
        wanted = statuses(self.status)
        for status in wanted:
            if status in STATUSES and not action.applies_to(status):
                raise CommandError(f"--status {status} chooses nothing: {action.rule}")
        # All are found before any is changed, so that one which fails again is not retried twice.
        found = matching(client, pairs(self.where, "--where"), self.process, wanted or [*action.usual])
        return [each for each in found if self.version in (None, each.version)]

    def _get_consent(self, action: _Action, chosen: Sequence[InstanceSummary], client: Client) -> None:
        namespace = client.settings.namespace
        if action is _RETRY:
            self._warn_of_handlers(chosen, client)
        elif action.destroys and not self.yes:
            preview = [f"  {each.id}  {each.status}" for each in chosen[:_PREVIEW]]
            if len(chosen) > _PREVIEW:
                preview.append(f"  and {len(chosen) - _PREVIEW:,} more, which --dry-run lists")
            ask(f"{action.name} {counted(len(chosen), 'instance')} of namespace {namespace}", preview)

    def _warn_of_handlers(self, chosen: Sequence[InstanceSummary], client: Client) -> None:
        """A retry goes on as if a refund in an `except` block had not been made."""

        def after_failure(instance: InstanceSummary) -> str:
            with suppress(NotFoundError):
                found = instance if isinstance(instance, InstanceDetails) else client.get(instance.id)
                if calls := found.after_failure:
                    return f"  {instance.id}: {shortened(', '.join(calls), 200)}"
            return ""

        with ThreadPoolExecutor(_AT_ONCE) as pool:
            found = list(filter(None, pool.map(after_failure, chosen)))
        if not found:
            return None
        lines = ["These ran after the failure, and a retry does not undo them:", *found[:_PREVIEW]]
        lines += [f"  and more in {counted(len(found) - _PREVIEW, 'instance')}"] * (len(found) > _PREVIEW)
        return warn_or_ask(f"retry {counted(len(chosen), 'instance')} all the same", lines, self.yes)


def _by_id(
    client: Client, action: _Action, ids: Sequence[str], refusals: list[WorkerError]
) -> list[InstanceSummary]:
    chosen: list[InstanceSummary] = []
    for instance_id in dict.fromkeys(each.strip() for each in ids):
        try:
            instance = client.get(instance_id)
        except NotFoundError as error:
            refusals.append(error)
            continue
        if action.applies_to(instance.status):
            chosen.append(instance)
        else:
            refusals.append(StatusError(f"instance {instance.id} is {instance.status}, and {action.rule}"))
    return chosen


def _apply(
    action: _Action,
    operate: Callable[[str], None],
    chosen: Sequence[InstanceSummary],
    changed: list[str],
    refusals: list[WorkerError],
) -> None:
    with ExitStack() as cleanup:
        advance = cleanup.enter_context(progress(action.name, len(chosen)))
        pool = ThreadPoolExecutor(_AT_ONCE)
        cleanup.callback(pool.shutdown, cancel_futures=True)
        # Oldest first, as they first came.
        calls = {instance.id: pool.submit(operate, instance.id) for instance in reversed(chosen)}
        for instance_id, call in calls.items():
            try:
                call.result()
                changed.append(instance_id)
            except (NotFoundError, StatusError) as error:
                refusals.append(error)
            except WorkerError as error:
                done = f"{action.done} at least {len(changed):,} of {len(chosen):,}"
                raise CommandError(f"{error}; {done}", code_of(error)) from error
            advance(1)


def _command(action: _Action, operate: Callable[[Client, str], None], text: str) -> Callable[..., None]:
    def command(
        flags: Flags,
        ids: Ids = None,
        process: ProcessFilter = None,
        status: StatusFilter = None,
        where: WhereFilter = None,
        version: VersionFilter = None,
        dry_run: DryRun = False,
        yes: Yes = False,
        json_output: Json = False,
    ) -> None:
        _Request(flags, ids, process, status, where, version, dry_run, yes, json_output).carry_out(
            action, operate
        )

    command.__doc__ = (
        f"{text}\n\nExamples:\n"
        f"  worker {action.name} ID\n"
        f"  worker {action.name} --process fulfil --where customer=ada --dry-run"
    )
    return command


retry = _command(
    _RETRY,
    Client.retry,
    "Run failed instances again from the step that failed.\n\nCheckpointed steps do not repeat.",
)
pause = _command(
    _PAUSE, Client.pause, "Stop instances before their next step.\n\nA serial one keeps its turn."
)
resume = _command(_RESUME, Client.resume, "Let paused instances go on.")


def _forcible_command(
    action: _Action, forced: _Action, operate: Callable[..., None], force_help: str, text: str
) -> Callable[..., None]:
    def command(
        flags: Flags,
        ids: Ids = None,
        process: ProcessFilter = None,
        status: StatusFilter = None,
        where: WhereFilter = None,
        version: VersionFilter = None,
        force: Annotated[bool, Option("--force", help=force_help)] = False,
        dry_run: DryRun = False,
        yes: Yes = False,
        json_output: Json = False,
    ) -> None:
        request = _Request(flags, ids, process, status, where, version, dry_run, yes, json_output)
        request.carry_out(forced if force else action, partial(operate, force=force))

    command.__doc__ = text
    return command


cancel = _forcible_command(
    _CANCEL,
    replace(_CANCEL, done="cancelled"),
    Client.cancel,
    "End them now, with no compensation and no worker.",
    """Cancel instances. It asks first.

    One that has begun may run compensating steps.

    Examples:
      worker cancel ID
      worker cancel --process fulfil --where customer=ada --dry-run
      worker cancel --process fulfil --version 1 --force
    """,
)
purge = _forcible_command(
    _PURGE,
    replace(_PURGE, also=_UNFINISHED),
    Client.purge,
    "Also those with unsent messages, which are lost, or a pending cancel.",
    """Delete finished instances. It asks first.

    A duplicate key lives out its own time.

    Examples:
      worker purge ID
      worker purge --process fulfil --status failed --yes
    """,
)
