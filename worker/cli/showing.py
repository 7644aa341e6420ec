"""`worker show`: all that is stored about one instance."""

from collections.abc import Iterable, Sequence
from typing import Annotated

from typer import Argument, Option

from worker.cli.options import Flags, Json
from worker.cli.output import Word, as_json, block, heading, say_json, shortened, table, when
from worker.model.message import PROPERTIES, Message
from worker.model.views import InstanceDetails, StepView

Full = Annotated[bool, Option("--full", help="Do not shorten long values.")]

_VALUE_LINES = 40
_LINE_LENGTH = 400


def show(
    flags: Flags,
    instance_id: Annotated[str, Argument(metavar="ID", help="As `worker list` prints it.")],
    full: Full = False,
    json_output: Json = False,
) -> None:
    """Show an instance: its input, steps and history, and what it waits for.

    Examples:
      worker show ID
      worker show ID --json | jq .steps
    """
    with flags.client() as client:
        instance = client.get(instance_id)
    if json_output:
        return say_json(instance)
    _summary(instance)
    show_message(instance.message, instance.input, full, "Input")
    if instance.progress is not None:
        _value("Progress", instance.progress, full)
    if instance.status == "completed":
        _value("Result", instance.result, full)
    _records(instance, full)
    if instance.traceback:
        heading("Traceback")
        block(instance.traceback)


def show_message(message: Message, data: object, full: bool, title: str) -> None:
    facts = [(name, getattr(message, name)) for name in PROPERTIES]
    facts += [(f"header {name}", _cell(value, full)) for name, value in message.headers.items()]
    _section("Message", (), [(name, value) for name, value in facts if value not in (None, "")])
    _value(title, data, full)


def _summary(instance: InstanceDetails) -> None:
    facts = [
        ("id", instance.id),
        ("process", f"{instance.process} (version {instance.version})"),
        ("status", Word(instance.status)),
        ("requested", instance.requested),
        *[("waiting for", what) for what in instance.waiting_for],
        ("error", instance.error),
        ("created", f"{when(instance.created, exact=True)} UTC"),
        ("updated", f"{when(instance.updated, exact=True)} UTC"),
        ("scheduled for", instance.scheduled_for and f"{when(instance.scheduled_for, exact=True)} UTC"),
        ("deadline", instance.deadline and f"{when(instance.deadline, exact=True)} UTC"),
        ("messages", instance.gathered),
        ("duplicate key", instance.duplicate_key),
        ("serial key", instance.serial_key),
        *[(f"search {name}", ", ".join(values)) for name, values in instance.search.items()],
        ("worker", instance.worker),
        ("parent", instance.parent),
        ("rerun of", instance.rerun_of),
        ("rerun as", instance.rerun_as),
        ("recoveries", instance.recoveries),
        ("restarts", instance.restarts),
    ]
    table((), [(name, value) for name, value in facts if value])


def _records(instance: InstanceDetails, full: bool) -> None:
    _section(
        "Steps",
        ("step", "state", "started", "took", "attempts", "outcome"),
        [_step_row(step, full) for step in instance.steps],
    )
    _section(
        "Timers and subscriptions",
        ("kind", "state", "opened", "deadline", "closed", "for", "correlation id"),
        [
            (
                wait.kind,
                Word(wait.state),
                *[when(moment, exact=True) for moment in (wait.opened, wait.deadline, wait.closed)],
                ", ".join(wait.names) or None,
                wait.correlation_id,
            )
            for wait in instance.waits
        ],
    )
    _section(
        "Callbacks",
        ("name", "state", "at", "message id", "data"),
        [
            (each.name, Word(each.state), when(each.at, exact=True), each.message_id, _cell(each.data, full))
            for each in instance.callbacks
        ],
    )
    _section(
        "Outbox",
        ("message id", "exchange", "routing key", "state", "stored", "sent", "problem"),
        [
            (
                each.message_id,
                each.exchange or None,
                each.routing_key,
                Word(each.state),
                *[when(moment, exact=True) for moment in (each.stored, each.sent)],
                each.problem,
            )
            for each in instance.outbox
        ],
    )
    _section(
        "Children",
        ("id", "status", "spawned", "ended"),
        [
            (child.id, Word(child.status), when(child.spawned, exact=True), when(child.ended, exact=True))
            for child in instance.children
        ],
    )
    _section(
        "History",
        (),
        [(when(each.at, exact=True), Word(each.event), each.detail) for each in instance.history],
    )


def _step_row(step: StepView, full: bool) -> Sequence[object]:
    if step.error:
        outcome = step.error if full else shortened(step.error)
    elif step.state == "done":
        outcome = _cell(step.outcome, full)
    else:
        outcome = "" if step.progress is None else f"progress {_cell(step.progress, full)}"
    took = f"{(step.ended - step.started).total_seconds():.3f}s"
    name = f"{step.name} (set aside)" if step.set_aside else step.name
    return name, Word(step.state), when(step.started, exact=True), took, step.attempts, outcome


def _section(title: str, titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    if rows := list(rows):
        heading(title)
        table(titles, rows, indent="  ")


def _cell(value: object, full: bool) -> str:
    return as_json(value) if full else shortened(as_json(value))


def _value(title: str, value: object, full: bool) -> None:
    heading(title)
    lines = as_json(value, indent=2).split("\n")
    shown = lines if full else [shortened(line, _LINE_LENGTH) for line in lines[:_VALUE_LINES]]
    block("\n".join(shown if shown == lines else [*shown, "(shortened: --full shows all of it)"]))
