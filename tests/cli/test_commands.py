"""The commands that send, inspect and operate, run inside this OS process against real servers."""

import codecs
import json
import os
import pty
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from tests.apps.cli_desk import app
from tests.support.journal import until
from tests.support.stack import transition, variables
from worker import App, Binding
from worker.cli.main import commands
from worker.servers import RedisServer, free_port

HOSTILE = "[red]x[/red]\x1b[2J\x9b1m\nforged"


def run(stack, *arguments, input=None, code=0, **settings):
    result = CliRunner().invoke(commands, arguments, input=input, env=variables(stack.settings | settings))
    assert result.exit_code == code, result.output
    return result


def objects(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def start(stack, status, **job):
    return stack.wait_status(stack.client.start("desk", job).id, status).id


@pytest.fixture
def desk(stack, monkeypatch):
    monkeypatch.chdir(stack.folder)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    stack.embed(app)
    return stack


@pytest.mark.slow
def test_send_reads_a_windows_file_and_leaves_its_numbers_alone(desk):
    text = '{"id": 1, "amount": 19.90}\r\n\r\n{"id": 2,\r\n "amount": 12345678901234567890.10}\r\n'
    (desk.folder / "jobs.jsonl").write_bytes(codecs.BOM_UTF8 + text.encode())
    assert run(desk, "send", "desk", "jobs.jsonl", "-H", "from=me").stdout == "sent 2 messages to desk\n"
    desk.wait_counts("desk", completed=2)
    found = [desk.client.get(each.id) for each in desk.client.list()]
    assert {each.result for each in found} == {"19.90", "12345678901234567890.10"}
    assert (found[0].message.content_type, found[0].message.headers) == ("application/json", {"from": "me"})


def test_send_sends_nothing_of_a_file_with_a_mistake(desk):
    assert "line 2" in run(desk, "send", "desk", "-", input='{"id": 1}\n{oops}\n', code=2).stderr
    assert "no queue 'dsk'" in run(desk, "send", "dsk", "-", input="{}", code=4).stderr
    run(desk, "send", "desk", "-", input='{"id": 2}')
    desk.wait_counts("desk", completed=1)
    assert [each.duplicate_key for each in desk.client.list()] == ["2"]


def test_list_filters_and_pages_with_whole_ids(desk):
    ids = [start(desk, "completed", id=n, who="Bob" if n % 2 else "ada") for n in range(5)][::-1]
    first = run(desk, "list", "--limit", "2")
    assert [line.split()[0] for line in first.stdout.splitlines()] == ["ID", *ids[:2]]
    assert f"--after {ids[1]}" in first.stderr
    assert [each["id"] for each in objects(run(desk, "list", "--json", "--after", ids[1]))] == ids[2:]
    bobs = objects(run(desk, "list", "--json", "-p", "desk", "-s", "failed,completed", "--where", "who=BOB"))
    assert [(each["id"], each["status"]) for each in bobs] == [(ids[1], "completed"), (ids[3], "completed")]
    assert 'did you mean "failed"' in run(desk, "list", "--status", "faild", code=2).stderr
    stats = json.loads(run(desk, "stats", "--json").stdout)
    assert {"completed": 5, "duplicates": 0, "dead": 0}.items() <= stats["processes"]["desk"].items()
    assert stats["workers"][0]["id"] in run(desk, "stats").stdout


def test_show_gives_what_an_instance_did_and_waits_for(desk):
    instance = desk.client.start("desk", {"id": 1, "do": "branch"}).id
    until(lambda: len(desk.client.get(instance).waiting_for) == 2, "a timer and a stuck outbox")
    assert objects(run(desk, "callback", instance, "early", '{"a": 1}', "--json")) == [{"stored": True}]
    shown = run(desk, "show", instance).stdout
    details = json.loads(run(desk, "show", instance, "--json").stdout)
    for fact in (
        "a timer, until",
        "work#1",
        "desk-nowhere",
        "unmatched",
        "enqueued",
        details["children"][0]["id"],
    ):
        assert fact in shown
    assert details["input"] == {"id": 1, "do": "branch"}
    assert "not an instance id" in run(desk, "show", "nonsense", code=4).stderr


def test_a_message_cannot_steer_the_terminal(desk):
    instance = start(desk, "failed", id=1, do="fail", who=HOSTILE)
    run(desk, "send", "desk", "-", "-H", f"{HOSTILE}={HOSTILE}", input=json.dumps({HOSTILE: HOSTILE}))
    (dead,) = until(desk.client.dead_messages)
    for arguments in (["list"], ["list", "--json"], ["show", instance], ["dead", "show", dead.id]):
        shown = run(desk, *arguments).stdout
        assert "[red]x[/red]" in shown
        assert all(line.isprintable() and not line.startswith("forged") for line in shown.split("\n"))


def test_start_says_whether_it_created_and_how_the_instance_ended(desk):
    word, instance, result = run(desk, "start", "desk", '{"id": 1, "amount": 19.90}', "--wait").stdout.split()
    assert (word, result) == ("created", '"19.90"')
    assert (
        run(desk, "start", "desk", "-", "--key", "1", input='{"id": 7}').stdout == f"duplicate {instance}\n"
    )
    failed = run(desk, "start", "desk", '{"id": 2, "do": "fail"}', "--wait", "--json", code=7)
    assert objects(failed)[0]["status"] == "failed"
    late = run(
        desk, "start", "desk", '{"id": 3, "do": "wait"}', "--wait", "--timeout", "1s", "--json", code=8
    )
    run(desk, "callback", objects(late)[0]["id"], "answer", "yes", "--text")
    assert desk.wait_status(objects(late)[0]["id"], "completed").result == "yes"
    assert "--app" in run(desk, "start", "keyed", '{"n": 1}', code=2).stderr
    assert "created" in run(desk, "start", "keyed", '{"n": 1}', "--app", "tests.apps.cli_desk:app").stdout


def test_a_start_whose_reply_is_lost_has_an_exit_code_of_its_own(desk):
    proxy = desk.proxy(desk.redis_server)
    proxy.on(transition("start"), "drop_reply", times=None)
    arguments = "start", "desk", '{"id": 1}', "--key", "a b"
    assert "--key 'a b'" in run(desk, *arguments, "--timeout", "1s", redis_url=proxy.address, code=6).stderr
    run(desk, *arguments)
    assert desk.counts("desk")["started"] == 1


def test_operations_take_ids_or_filters(desk):
    failed = [start(desk, "failed", id=n, do="fail", who=who) for n, who in enumerate(["ada", "bob"])]
    waiting = start(desk, "waiting", id=2, do="wait")
    assert "ids or filters" in run(desk, "retry", code=2).stderr
    assert objects(run(desk, "retry", "-p", "desk", "--dry-run", "--json"))[0]["ids"] == failed[::-1]
    assert run(desk, "retry", "--where", "who=bob").stdout == f"retried {failed[1]}\n"
    desk.journal.wait("work", 2, id=1)
    assert len(desk.journal.read("work", id=0)) == 1

    mixed = run(desk, "pause", failed[0], waiting, code=5)
    assert (mixed.stdout, mixed.stderr.count("\n")) == (f"paused {waiting}\n", 1)
    run(desk, "resume", "--process", "desk")
    desk.wait_status(waiting, "waiting")
    run(desk, "cancel", waiting, "--yes")
    desk.wait_counts("desk", cancelled=1, failed=2)
    assert run(desk, "purge", "--status", "failed", "--yes").stdout == "purged 2 instances\n"
    assert [each.id for each in desk.client.list()] == [waiting]


@pytest.mark.slow
def test_nothing_is_destroyed_without_consent(desk):
    done, waiting = start(desk, "completed", id=1), start(desk, "waiting", id=2, do="wait")
    assert "--yes" in run(desk, "purge", done, input="y\n", code=2).stderr
    assert "--yes" in run(desk, "cancel", "-p", "desk", code=2).stderr
    run(desk, "purge", "-p", "desk", "--dry-run", "--yes")
    assert desk.client.get(waiting).requested is None
    for answer, code, left in ((b"\n", 1, [waiting, done]), (b"y\n", 0, [waiting])):
        keyboard, terminal = pty.openpty()
        os.write(keyboard, answer)
        command = [sys.executable, "-m", "worker", "purge", "--process", "desk"]
        asked = subprocess.run(
            command, env=desk.environment(), stdin=terminal, capture_output=True, text=True
        )
        os.close(keyboard)
        os.close(terminal)
        assert (asked.returncode, [each.id for each in desk.client.list()]) == (code, left)
        assert done in asked.stderr and "Purge 1 instance" in asked.stderr


def test_purge_keeps_an_unsent_outbox_unless_forced(desk):
    instance = desk.client.start("desk", {"id": 1, "do": "branch"}).id
    desk.wait_counts("desk", stuck_outboxes=1)
    desk.client.cancel(instance)
    desk.wait_status(instance, "cancelled")
    assert "unsent" in run(desk, "purge", instance, "--yes", code=5).stderr
    run(desk, "purge", instance, "--yes", "--force")
    assert not desk.client.list("desk")


def test_dead_messages_are_listed_shown_and_replayed(desk):
    run(desk, "send", "desk", "-", input='{"no": 1.50}')
    until(desk.client.dead_messages)
    (dead,) = objects(run(desk, "dead", "list", "--json"))
    assert dead["reason"] in run(desk, "dead", "list", "--queue", "desk").stdout
    assert run(desk, "dead", "show", dead["id"], "--raw").stdout_bytes == b'{"no": 1.50}'
    run(desk, "dead", "replay", code=2)
    run(desk, "dead", "replay", dead["id"], "unknown", code=4)
    assert "would replay 1 message" in run(desk, "dead", "replay", "--all", "--dry-run").stdout
    assert desk.client.dead_messages()[0].id == dead["id"]
    assert run(desk, "dead", "replay", dead["id"]).stdout == "replayed 1 message\n"
    desk.wait_counts("desk", dead=2)


def test_a_closed_pipe_is_quiet(desk):
    start(desk, "completed", id=1)
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "worker", "list", "--json"]
    ended = subprocess.run(command, env=desk.environment(), stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (141, b"")


def faults(result):
    found = [each for each in objects(result) if each["level"] != "ok"]
    assert all(each["fix"] for each in found)
    return "\n".join(f"{each['level']}: {each['text']}" for each in found)


def test_doctor_finds_work_that_is_held_up(desk):
    assert run(desk, "doctor", "--strict").stdout.endswith("0 errors, 0 warnings\n")
    desk.client.start("desk", {"id": 1, "do": "branch"})
    desk.client.send("desk", ["unusable"])
    other = App()
    other.process(name="desk", version=2)(lambda ctx, body: None)
    other.process(name="idle", confirm="on_completion", duplicate_key=None)(lambda ctx, body: None)
    for process in ("desk", "idle"):
        desk.new_client(other).start(process, {})
    desk.wait_counts("desk", stuck_outboxes=1, dead=1)
    found = faults(run(desk, "doctor", "--json", code=1))
    assert "error: process desk has outboxes that cannot be sent" in found
    assert "error: process desk has enqueued instances of version 2" in found
    assert "warning: queue desk.dead holds dead messages" in found
    assert "error: queue idle of process idle does not exist" in found
    assert "in process idle, there is no duplicate key" in found
    desk.amqp.declare("idle")
    assert "queue idle has no consumer" in faults(run(desk, "doctor", "--json", code=1))


def test_doctor_names_risky_settings_and_goes_on_past_a_dead_server(stack):
    risky = {
        "confirm": "before_checkpoint",
        "duplicate_key_ttl": 0,
        "lease": 1,
        "amqp_url": f"{stack.rabbit.url},{stack.rabbit.url}",
        "redis_url": f"redis+sentinel://:secret@127.0.0.1:{free_port()}/main",
    }
    result = run(stack, "doctor", "--json", code=1, **risky)
    for fact in (
        "error: cannot use Redis",
        "before_checkpoint",
        "ttl is 0",
        "lease is 1",
        "wait_replicas",
        "classic",
    ):
        assert fact in faults(result)
    assert "RabbitMQ" in result.stdout and "secret" not in result.output


def test_doctor_judges_redis(stack):
    options = {"appendonly": "no", "maxmemory-policy": "allkeys-lru", "maxmemory": "500kb"}
    with RedisServer(options=options) as server:
        found = faults(
            run(stack, "doctor", "--json", code=1, redis_url=server.url, duplicate_detection=False)
        )
    for fact in ("may evict", "does not persist", "of its maxmemory", "duplicate_detection is off"):
        assert fact in found


def test_ui_passes_its_flags_on_or_names_the_missing_extra(stack, monkeypatch):
    served = []
    with monkeypatch.context() as patch:
        patch.setattr("worker.cli.running.configure_logging", lambda settings: None)
        patch.setattr("worker.web.serve", lambda client, **options: served.append(options))
        run(stack, "ui", "--listen", "127.0.0.1:9000", "--read-only", ui_token="secret")
    assert served == [{"address": "127.0.0.1:9000", "token": "secret", "read_only": True}]
    (stack.folder / "starlette.py").write_text("raise ModuleNotFoundError(name='starlette')")
    ended = stack.command("ui")
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    assert "checkpoint-worker[ui]" in ended.stderr


def test_send_publishes_to_an_exchange_by_routing_key(stack):
    exchange, routed = f"{stack.namespace}.events", App()
    routed.process(name="job", bindings=[Binding(exchange, "order.*")])(
        lambda ctx, body: ctx.message.routing_key
    )
    stack.embed(routed)
    assert stack.command("send", "order.paid", "-", "--exchange", exchange, input="{}").returncode == 0
    assert stack.client.handle(stack.only().id).result(30) == "order.paid"
    for key, name, words in [("refund.paid", exchange, "refund.paid"), ("order.paid", "nowhere", "nowhere")]:
        refused = stack.command("send", key, "-", "--exchange", name, input="{}")
        assert (refused.returncode != 0, words in refused.stderr, refused.stdout) == (True, True, "")
