"""The commands around a deploy: check and rerun."""

from typing import Annotated

from typer import Argument, Exit, Option

from worker.cli.exits import Code
from worker.cli.loading import load_app
from worker.cli.options import Flags, Json, ProcessFilter
from worker.cli.output import counted, progress, say, say_json, shortened, table, warn_or_ask
from worker.cli.running import AppPath
from worker.cli.sending import AsText, read_payload
from worker.model.views import InstanceDetails
from worker.runtime.checking import CHECKED

_WOULD = {
    "pause": "would pause",
    "fail": "would fail",
    "new_step": "would run a new step",
    "input": "cannot read their input",
    "outcome": "cannot read an outcome",
    "version": "have no code",
    "key": "cannot be decrypted",
}


def check(
    flags: Flags,
    app: AppPath,
    process: ProcessFilter = None,
    hooks: Annotated[bool, Option("--hooks", help="Run the app's start-up and shutdown hooks too.")] = False,
    json_output: Json = False,
) -> None:
    """Replay the unfinished and failed instances against an app's code.

    It runs no step and writes nothing, but the code between steps runs. It exits with 1 if it finds anything.
    With --json, each line is one finding.

    Examples:
      worker check shop:app
      worker check shop:app --process fulfil --json
    """
    with load_app(app).client(flags.settings()) as client:
        counts = [each for name, each in client.stats()["processes"].items() if process in (None, name)]
        total = sum(each[status] for each in counts for status in CHECKED)
        with progress("check", total) as advance:
            findings = client.check(process, hooks=hooks, progress=advance)
    for finding in findings:
        if json_output:
            say_json(finding)
            continue
        say(f"{finding.process}: {counted(finding.count, 'instance')} {_WOULD[finding.kind]}")
        rows = [("cause", finding.text), ("fix", finding.fix), ("such as", " ".join(finding.examples))]
        table((), rows, indent="  ")
        say()
    if not json_output:
        affected = sum(finding.count for finding in findings)
        say(f"checked {counted(total, 'instance')} in {client.settings.namespace}: {affected:,} affected")
    if findings:
        raise Exit(Code.FAILED)


def rerun(
    flags: Flags,
    instance_id: Annotated[str, Argument(metavar="ID", help="An instance that has ended.")],
    from_step: Annotated[
        str | None,
        Option("--from", metavar="STEP", help="Keep the outcomes before this step. Default: none."),
    ] = None,
    payload: Annotated[str | None, Option(metavar="P", help="Another input: JSON, @FILE or -.")] = None,
    app: Annotated[
        str | None, Option("--app", metavar="APP", help="To check the input, or read keys.")
    ] = None,
    text: AsText = False,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask.")] = False,
    json_output: Json = False,
) -> None:
    """Start an instance anew on the latest version, from its beginning or from a step.

    That step and the later ones run again, with new idempotency keys.

    Examples:
      worker rerun ID
      worker rerun ID --from ship --payload @order.json
    """
    with load_app(app).client(flags.settings()) if app else flags.client() as client:
        body = None if payload is None else read_payload(payload, text)
        if lines := _cautions(client.get(instance_id), from_step):
            warn_or_ask("rerun it all the same", lines, yes)
        handle = client.rerun(instance_id, from_step, body)
    say_json({"id": handle.id, "rerun_of": instance_id}) if json_output else say(handle.id)


def _cautions(original: InstanceDetails, from_step: str | None) -> list[str]:
    lines = []
    if from_step and original.after_failure:
        calls = shortened(", ".join(original.after_failure), 200)
        lines.append(
            f"These ran after the failure, and may have undone a step whose outcome is kept: {calls}"
        )
    if names := sorted({each.name for each in original.callbacks if each.state == "unmatched"}):
        lines.append(
            f"These callbacks stay with the original, so send them to the new id: {', '.join(names)}"
        )
    return lines
