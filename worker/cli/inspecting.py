"""The commands that give an overview: list, stats and doctor."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from datetime import UTC, datetime
from typing import Annotated, Any

from typer import Exit, Option

from worker.cli.exits import Code
from worker.cli.flow import show_flow
from worker.cli.options import (
    Flags,
    Json,
    Limit,
    ProcessFilter,
    StatusFilter,
    VersionFilter,
    WhereFilter,
    pairs,
    statuses,
)
from worker.cli.output import Word, counted, note, say, say_json, shortened, table, when
from worker.client import Client
from worker.model.errors import NotFoundError
from worker.model.views import STATUSES, InstanceSummary

_PAGE = 1000
_SCREENFUL = 100


def matching(
    client: Client,
    where: Mapping[str, str],
    process: str | None,
    status: Sequence[str],
    after: str | None = None,
    page: int = _PAGE,
) -> Iterator[InstanceSummary]:
    """Yield every instance that matches, newest first."""
    while True:
        found = client.find(where, process, status, limit=page, after=after)
        yield from found
        if len(found) < page:
            return
        after = found[-1].id


def _holders(client: Client, process: str | None, key: str) -> list[InstanceSummary]:
    found = []
    for name in [process] if process else client.stats()["processes"]:
        with suppress(NotFoundError):
            details = client.get(client.by_key(name, key).id)
            found.append(InstanceSummary(*(getattr(details, each.name) for each in fields(InstanceSummary))))
    return found


def instance_table(instances: Sequence[InstanceSummary]) -> None:
    rows = [
        (each.id, Word(each.status), when(each.created), each.version, each.duplicate_key, _remark(each))
        for each in instances
    ]
    table(("id", "status", "created (UTC)", "version", "key", "note"), rows)


def _remark(instance: InstanceSummary) -> str:
    remarks = [
        instance.error and shortened(instance.error),
        instance.requested and f"{instance.requested} requested",
        instance.recoveries and f"recovered {counted(instance.recoveries, 'time')}",
    ]
    return "; ".join(each for each in remarks if each)


def list_instances(
    flags: Flags,
    process: ProcessFilter = None,
    status: StatusFilter = None,
    where: WhereFilter = None,
    version: VersionFilter = None,
    key: Annotated[str | None, Option("--key", metavar="KEY", help="Only with this duplicate key.")] = None,
    limit: Limit = None,
    after: Annotated[str | None, Option(metavar="ID", help="Begin after this id, for the next page.")] = None,
    json_output: Json = False,
) -> None:
    """List instances, newest first.

    With --json, each line is one object.

    Examples:
      worker list --status failed
      worker list --process fulfil --where customer=ada
      worker list --process fulfil --version 1 --status waiting
      worker list --json | jq -r .id
    """
    if limit is None:
        limit = 0 if json_output else _SCREENFUL
    shown: list[InstanceSummary] = []
    hint = last = None
    with flags.client() as client:
        page = min(limit + 1, _PAGE) if limit and version is None and key is None else _PAGE
        found: Iterable[InstanceSummary] = matching(
            client, pairs(where, "--where"), process, statuses(status), after, page
        )
        if key is not None and not (where or status or after):
            found = _holders(client, process, key) or found  # a key can expire before its instance
        found = (
            each for each in found if version in (None, each.version) and key in (None, each.duplicate_key)
        )
        for number, instance in enumerate(found):
            if limit and number == limit:
                hint = f"there are more: add --after {last} for the next page, or --limit 0 for all"
                break
            last = instance.id
            if json_output:
                say_json(instance)
            else:
                shown.append(instance)
    if shown:
        instance_table(shown)
    elif not json_output:
        note(f"no instances found in namespace {client.settings.namespace}")
    if hint and not json_output:
        note(hint)


def stats(flags: Flags, json_output: Json = False) -> None:
    """Count instances by process and status, and list the live workers.

    A status counts the instances that are kept now. Duplicates, dead messages and recoveries are totals.

    Examples:
      worker stats
      worker stats --json | jq .processes.fulfil.failed
    """
    with flags.client() as client:
        found = client.stats()
    if json_output:
        return say_json(found)
    if not found["processes"]:
        return note(f"no worker has run a process in namespace {client.settings.namespace} yet")
    columns = (*STATUSES, "duplicates", "dead", "recoveries")
    table(
        ("process", *columns),
        [(name, *(f"{counts[each]:,}" for each in columns)) for name, counts in found["processes"].items()],
    )
    say()
    show_flow(found)
    if not found["workers"]:
        return say("No worker is alive.")
    table(("worker", "started (UTC)", "running", "processes"), map(_worker_row, found["workers"]))


def _worker_row(worker: dict[str, Any]) -> Sequence[object]:
    runs = [f"{name} v{version}" for name, versions in worker["processes"].items() for version in versions]
    return (
        worker["id"],
        when(datetime.fromtimestamp(worker["started"], UTC)),
        f"{worker['running']} of {worker['concurrency']}",
        ", ".join(runs) or "(the sweeper alone)",
    )


def doctor(
    flags: Flags,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 on warnings too.")] = False,
    json_output: Json = False,
) -> None:
    """Check the servers, the queues and the settings, and give each fix.

    It changes nothing, and exits with 1 if it finds an error. With --json, each line is one finding.

    Example:
      worker doctor --config worker.toml
    """
    with flags.client() as client:
        findings = client.doctor()
    levels = Counter(finding.level for finding in findings)
    if json_output:
        for finding in findings:
            say_json(finding)
    else:
        rows = [((Word(each.level), each.text), ("", each.fix and f"fix: {each.fix}")) for each in findings]
        table((), [row for both in rows for row in both if row[1]])
        say()
        say(f"{counted(levels['error'], 'error')}, {counted(levels['warning'], 'warning')}")
    if levels["error"] or (strict and levels["warning"]):
        raise Exit(Code.FAILED)
