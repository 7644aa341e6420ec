"""The commands that bring work in: send, start and callback."""

import json
import os
import shlex
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from worker.cli.exits import Code, CommandError, code_of
from worker.cli.loading import load_app
from worker.cli.options import Flags, Json, pairs
from worker.cli.output import as_json, counted, note, progress, say, say_json
from worker.client import Client, Handle
from worker.codec import read_json_documents, read_text
from worker.codec.parsing import parse_written_json
from worker.model.durations import Delay
from worker.model.errors import InstanceFailedError, NotFoundError, StartUnknownError, WorkerError
from worker.model.views import FINISHED
from worker.process.waits import duration
from worker.store.addresses import Address

Headers = Annotated[
    list[str] | None, Option("--header", "-H", metavar="NAME=VALUE", help="An AMQP header (repeatable).")
]
AsText = Annotated[bool, Option("--text", help="The payload is plain text, not JSON.")]

_PAYLOAD_HELP = "JSON, @FILE to read it from a file, or - for standard input."
_BATCH = 500


def send(
    flags: Flags,
    queue: Annotated[
        str, Argument(metavar="QUEUE", help="A queue that exists, or with --exchange a routing key.")
    ],
    file: Annotated[str, Argument(metavar="FILE", help="JSON or JSON Lines, or - for standard input.")],
    exchange: Annotated[str, Option(metavar="X", help="Publish to this exchange.")] = "",
    header: Headers = None,
    json_output: Json = False,
) -> None:
    """Publish each JSON document of a file as a message.

    The whole file is checked first, so one with a mistake sends nothing.

    Examples:
      worker send orders orders.jsonl
      echo '{"order_id": 42}' | worker send orders -
    """
    headers, sent = pairs(header, "--header"), 0
    with flags.client() as client:
        bodies = _documents(*_read(file))
        with progress("sending", len(bodies)) as advance:
            while batch := bodies[sent : sent + _BATCH]:
                try:
                    sent += client.send(
                        queue, batch, exchange=exchange, content_type="application/json", headers=headers
                    )
                except WorkerError as error:
                    if not sent:
                        raise
                    done = (
                        f"the first {sent:,} of {len(bodies):,} were sent, and up to {len(batch)} more may be"
                    )
                    raise CommandError(f"{error}; {done}", code_of(error)) from error
                advance(len(batch))
    if sent == 1 and bodies[0].startswith(b"["):
        note("the file is one JSON array, so it is one message; for one an item, put each on its own line")
    if json_output:
        return say_json({"queue": queue, "sent": sent})
    say(f"sent {counted(sent, 'message')} to {f'exchange {exchange} as ' * bool(exchange)}{queue}")


def start(
    flags: Flags,
    process: Annotated[str, Argument(metavar="PROCESS", help="The process's name.")],
    payload: Annotated[str, Argument(metavar="PAYLOAD", help=_PAYLOAD_HELP)] = "{}",
    key: Annotated[
        str | None, Option("--key", metavar="KEY", help="The duplicate key. Default: the process's key rule.")
    ] = None,
    app: Annotated[
        str | None,
        Option(
            metavar="MODULE:APP", help="For a process whose key rules are functions, or that has never run."
        ),
    ] = None,
    wait: Annotated[
        bool, Option("--wait", help="Wait for the instance to end, and print its result.")
    ] = False,
    timeout: Annotated[
        str | None,
        Option(metavar="DURATION", help="How long to keep trying to start (30s), and to --wait (no limit)."),
    ] = None,
    delay: Annotated[
        str | None, Option(metavar="WHEN", help="Begin later: after 10m, or at 2030-01-01T09:00+01:00.")
    ] = None,
    header: Headers = None,
    text: AsText = False,
    json_output: Json = False,
) -> None:
    """Start exactly one instance for a key.

    It prints "created ID", or "duplicate ID" with the id of the instance that holds the key. Exit code
    6 means that the outcome is unknown, and that running it again as the error says is safe.

    Examples:
      worker start fulfil '{"order_id": 42}'
      worker start fulfil @order.json --key 42 --wait --timeout 1m
    """
    settings, headers = flags.settings(), pairs(header, "--header")
    limit = None if timeout is None else duration(timeout, "--timeout")
    body = read_payload(payload, text)
    with load_app(app).client(settings) if app else Client(settings) as client:
        try:
            handle: Handle[Any] = client.start(
                process, body, key, headers=headers, timeout=limit or 30, delay=_delay(delay)
            )
        except StartUnknownError as error:
            same = error.duplicate_key
            again = "the same payload" if same is None else f"--key {shlex.quote(str(same))}"
            raise CommandError(
                f"Redis did not answer, so the instance may or may not have been started: run this again "
                f"with {again}, and there will be exactly one",
                Code.START_UNKNOWN,
            ) from error
        if json_output:
            return _report_start(handle, wait, limit)
        say(f"{'created' if handle.created else 'duplicate'} {handle.id}")
        if wait:
            say(as_json(handle.result(limit)))


def _delay(text: str | None) -> Delay | None:
    with suppress(ValueError):
        return datetime.fromisoformat(text) if text and "-" in text else text
    return text


def _report_start(handle: Handle[Any], wait: bool, limit: float | None) -> None:
    facts: dict[str, object] = {"id": handle.id, "created": handle.created}
    try:
        if wait:
            facts |= {"status": "completed", "result": handle.result(limit)}
    except InstanceFailedError as error:
        facts |= {"status": error.status, "error": error.error}
        raise
    finally:
        say_json(facts)  # a script needs the id however the wait ends


def callback(
    flags: Flags,
    target: Annotated[
        str, Argument(metavar="TARGET", help="An instance id, or a process's name with --correlation-id.")
    ],
    name: Annotated[str, Argument(metavar="NAME", help="The name given to ctx.receive.")],
    payload: Annotated[str, Argument(metavar="PAYLOAD", help=_PAYLOAD_HELP)] = "null",
    correlation_id: Annotated[
        str | None, Option(metavar="ID", help="What the instance waits under. Default: the instance id.")
    ] = None,
    message_id: Annotated[
        str | None,
        Option(metavar="ID", help="Makes it safe to repeat: a second one with this id is dropped."),
    ] = None,
    text: AsText = False,
    json_output: Json = False,
) -> None:
    """Send a callback to an instance.

    One that comes before its instance waits for it is kept, and matched later.

    Examples:
      worker callback ID approval '{"approved": true}'
      worker callback fulfil payment @payment.json --correlation-id 42
    """
    with flags.client() as client:
        body = read_payload(payload, text)
        doubt = _doubt(client, target, name, correlation_id)
        stored = client.send_callback(
            target, name, body, correlation_id=correlation_id, message_id=message_id
        )
    if stored and doubt:
        note(f"{doubt}, so the callback will go to the dead queue unless it is claimed")
    if json_output:
        return say_json({"stored": stored})
    say(f"stored callback {name}" if stored else f"callback {name} with this message id was stored before")


def _doubt(client: Client, target: str, name: str, correlation_id: str | None) -> str | None:
    if Address.match(target) is None:
        return None
    try:
        found = client.get(target)
    except NotFoundError:
        return None if correlation_id else f"there is no instance {target}"
    if found.rerun_as and not correlation_id:
        return f"instance {target} has been rerun, and the rerun waits under its own id, {found.rerun_as}"
    if found.status in FINISHED:
        return None if correlation_id else f"instance {target} is {found.status}"
    waits = [each for each in found.waits if each.kind == "callback" and each.state == "pending"]
    if not waits or any(
        name in each.names and each.correlation_id == (correlation_id or target) for each in waits
    ):
        return None
    wanted = " and ".join(
        f"{' or '.join(each.names)} with correlation id {each.correlation_id}" for each in waits
    )
    return f"nothing waits for it now: the instance waits for {wanted}"


def _read(file: str) -> tuple[bytes, str]:
    if file == "-":
        if sys.stdin.isatty():
            note("reading standard input; end it with Ctrl-D")
        return sys.stdin.buffer.read(), "standard input"
    try:
        return Path(file).read_bytes(), file
    except OSError as error:
        raise CommandError(
            f"cannot read {file} ({error.strerror}): give a file's path, or - for standard input"
        ) from None


def _documents(data: bytes, name: str, hint: str = "") -> list[bytes]:
    try:
        return read_json_documents(data, name)
    except WorkerError as error:
        raise CommandError(f"{error}{hint}") from None


def read_payload(given: str, as_text: bool) -> object:
    inline = given != "-" and not given.startswith("@")
    data, name = (os.fsencode(given), "the payload") if inline else _read(given.removeprefix("@"))
    if as_text:
        try:
            return read_text(data, name)
        except WorkerError as error:
            raise CommandError(str(error)) from None
    hint = "; quote JSON for the shell, write a file as @FILE, or add --text" if inline else ""
    document, *more = _documents(data, name, hint)
    if more:
        raise CommandError(f"{name} has {len(more) + 1} documents: give one, or use `worker send`")
    try:
        _, lossy = parse_written_json(document.decode())
    except ValueError:
        raise CommandError(f"{name} has an integer with too many digits: write it as text") from None
    # Written out again, an amount such as 19.90 would lose digits.
    return document if lossy else json.loads(document)
