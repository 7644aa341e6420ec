"""Reruns, forced cancels, look-ups, and what is said of instances that cannot go on."""

import asyncio
import json
import os
import pty
import subprocess
import sys

import httpx
import pytest
from sqlalchemy import create_engine, text

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, NotFoundError, Retry, StatusError, StepError, UsageError, current_step, step


@step(retry=Retry(attempts=1))
def shaky(name):
    note(name, key=current_step().idempotency_key)
    if not is_open(name):
        raise ConnectionError(name)
    return name


def app_of(function, **options):
    app = App()
    app.process(name="job", **options)(function)
    return app


def failed(stack, app, payload=None, **options):
    stack.embed(app)
    return stack.wait_status(stack.client.start("job", payload or {}, **options).id, "failed").id


def test_a_rerun_keeps_what_came_before_its_step_and_repeats_none_of_it(stack):
    engine = create_engine(f"sqlite:///{stack.folder}/db")

    def book(connection):
        note("book")
        return connection.scalar(text("SELECT 7"))

    def job(ctx, body):
        kept = [ctx.transaction(engine, book), ctx.receive("paid"), ctx.request("asks", 1)]
        ctx.publish("out", "early")
        ctx.sleep(0.01)
        ctx.step(shaky, "ship")
        ctx.publish("out", "late")
        return [*kept, body["to"], ctx.step(shaky, "mail")]

    for queue in ("out", "asks"):
        stack.amqp.declare(queue)
    stack.journal.open("ship")
    stack.embed(app_of(job))
    old = stack.client.start("job", {"to": "A"}, "order-1").id
    stack.client.send_callback(old, "paid", 5)
    ((asked, _),) = stack.amqp.take("asks", 1)
    stack.amqp.publish(asked.reply_to, 6, correlation_id=asked.correlation_id)
    stack.wait_status(old, "failed")

    stack.journal.open("mail")
    new = stack.client.rerun(old, "shaky#1", {"to": "B"})
    assert new.result(timeout=30) == [7, 5, 6, "B", "mail"]
    assert stack.journal.events() == ["book", "ship", "mail", "ship", "mail"]
    assert len({each["key"] for each in stack.journal.read("ship")}) == 2
    assert ([body for _, body in stack.amqp.take("out", 3)], stack.amqp.take("asks")) == (
        [b"early", b"late", b"late"],
        [],
    )
    assert (stack.client.get(new.id).rerun_of, stack.client.get(old).rerun_as) == (old, new.id)
    assert stack.client.by_key("job", "order-1").id == old
    for action in (stack.client.retry, stack.client.rerun):
        with pytest.raises(StatusError, match="rerun"):
            action(old)
    engine.dispose()


@pytest.mark.parametrize("child", ["completed", "waiting", "failed", "purged"])
def test_a_rerun_parent_hears_of_a_copied_child_and_starts_no_other(stack, child):
    def job(ctx, body):
        started = ctx.spawn("kid", {})
        ctx.step(shaky, "check")
        return started.result()

    def kid(ctx, body):
        ctx.step(note, "kid")
        ctx.receive("go")
        return ctx.step(shaky, "weigh")

    app = app_of(job)
    app.process(kid)
    old = failed(stack, app)
    kid_id = stack.wait_status(stack.only("kid").id, "waiting").id
    stack.journal.open("check", *["weigh"] * (child in ("completed", "waiting")))
    if child != "waiting":
        stack.client.send_callback(kid_id, "go")
        stack.wait_status(kid_id, "completed" if child == "completed" else "failed")
        stack.wait_counts("kid", outboxes=0)
    if child == "purged":
        stack.client.purge(kid_id)
    new = stack.client.rerun(old, "shaky")
    if child == "waiting":
        until(lambda: stack.client.get(kid_id).parent == new.id)
        stack.client.send_callback(kid_id, "go")
    elif child != "completed":
        assert kid_id in stack.wait_status(new.id, "failed").error
    if child == "failed":
        stack.journal.open("weigh")
        stack.client.retry(kid_id)
        stack.wait_counts("kid", completed=1, outboxes=0)
        stack.client.retry(new.id)
    assert child == "purged" or new.result(timeout=30) == "weigh"
    assert len(stack.journal.read("kid")) == 1


def test_a_rerun_of_parallel_tasks_takes_the_same_side_of_a_race(stack):
    async def job(ctx, body):
        tasks = [asyncio.create_task(ctx.receive("never")), asyncio.create_task(ctx.step(note, "quick"))]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        tasks[0].cancel()
        await asyncio.gather(ctx.step(note, "a"), ctx.step(note, "b"))
        return await ctx.step(shaky, "ship")

    old = failed(stack, app_of(job))
    stack.journal.open("ship")
    assert stack.client.rerun(old, "shaky").result(timeout=30) == "ship"
    assert sorted(stack.journal.events()) == ["a", "b", "quick", "ship", "ship"]


def test_a_rerun_is_not_a_duplicate_of_its_original(stack):
    def job(ctx, body):
        ctx.checkpoint(duplicate_key="invoice-1")
        return ctx.step(shaky, "pay")

    old = failed(stack, app_of(job, first_checkpoint="manual", duplicate_key=None), duplicate_key="invoice-1")
    stack.journal.open("pay")
    assert stack.client.rerun(old).result(timeout=30) == "pay"


@pytest.mark.parametrize("key", ["a", "b", "c"])
def test_a_rerun_takes_the_place_of_a_failure_that_holds_its_key(stack, key):
    app = app_of(
        lambda ctx, body: ctx.step(shaky, body["step"]), serial="key", on_failure="hold", partitions=4
    )
    old = failed(stack, app, {"key": "a", "step": "first"})
    stack.journal.open("mended", "second")
    stack.client.start("job", {"key": "a", "step": "second"})
    stack.client.rerun(old, payload={"key": key, "step": "mended"}).result(timeout=30)
    stack.wait_counts("job", completed=2, outboxes=0)
    assert key != "a" or stack.journal.events() == ["first", "mended", "second"]
    assert len(stack.journal.read("mended")) == 1


def test_a_rerun_mends_an_input_that_the_latest_version_cannot_read(stack):
    def job(ctx, amount: int):
        return amount

    worker = stack.embed(app_of(lambda ctx, body: ctx.step(shaky, "pay")))
    old = stack.wait_status(stack.client.start("job", {"amount": 5}).id, "failed").id
    worker.stop()
    stack.embed(app_of(job, version=2))
    with pytest.raises(Exception, match="cannot use|not a valid"):
        stack.client.rerun(old)
    new = stack.command("rerun", old, "--payload", "5").stdout.strip()
    assert (stack.client.handle(new).result(timeout=30), stack.client.get(new).version) == (5, 2)


def test_what_cannot_be_rerun_is_refused_with_the_reason(stack):
    def job(ctx, body):
        for name in "ab":
            ctx.step(note, name)
        ctx.receive("go")

    stack.embed(app_of(job))
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "waiting").id
    with pytest.raises(StatusError, match="cancel it first"):
        stack.client.rerun(instance_id)
    stack.client.cancel(instance_id, force=True)
    for name, words in {"note": "has run 2 times", "nte#1": "did you mean"}.items():
        with pytest.raises(UsageError, match=words):
            stack.client.rerun(instance_id, name)


@pytest.mark.slow
def test_a_forced_cancel_needs_no_worker_frees_the_turn_and_tells_the_parent(stack):
    def app_with(version):
        app = app_of(lambda ctx, body: version == 1 and ctx.receive("never"), serial=True, version=version)
        app.process(name="parent")(lambda ctx, body: ctx.spawn("job", {}).result())
        return app

    worker = stack.embed(app_with(1))
    parent = stack.client.start("parent", {})
    stack.wait_counts("job", waiting=1)
    old = stack.only("job").id
    worker.stop()
    worker = stack.embed(app_with(2), http="127.0.0.1:0")
    new = stack.client.start("job", {})

    stack.wait_counts("job", stranded=1, created=1)
    assert (
        'worker_stranded_instances{process="job"} 1.0'
        in httpx.get(f"http://{worker.http_address}/metrics").text
    )
    assert any("waiting instances of version 1 (1)" in each.text for each in stack.client.doctor())
    assert "none is alive" in stack.client.get(old).waiting_for[-1]
    listed = stack.command("list", "--process", "job", "--version", "1", "--json").stdout
    assert [json.loads(line)["id"] for line in listed.splitlines()] == [old]

    assert stack.command("cancel", "--process", "job", "--version", "1", "--force", "--yes").returncode == 0
    assert new.result(timeout=30) is False
    assert "cancelled" in stack.wait_status(parent.id, "failed").error
    stack.wait_counts("job", stranded=0, cancelled=1)


def test_a_forced_cancel_of_a_running_instance_lets_no_further_step_run(stack, caplog):
    def job(ctx, body):
        ctx.step(note, "began")
        try:
            ctx.step(pass_gate, "go")
        finally:
            ctx.step(note, "too far")

    stack.embed(app_of(job))
    handle = stack.client.start("job", {})
    stack.journal.wait("began")
    stack.client.cancel(handle.id, force=True)
    assert handle.status() == "cancelled"
    stack.journal.open("go")
    until(lambda: "no longer this worker's" in caplog.text)
    assert stack.journal.events() == ["began"]


def test_a_forced_purge_takes_an_unfinished_instance_only_after_a_cancel(stack):
    worker = stack.embed(app_of(lambda ctx, body: ctx.receive("never"), serial=True))
    first, second = (stack.client.start("job", {}) for _ in "12")
    stack.wait_status(first.id, "waiting")
    worker.stop()
    with pytest.raises(StatusError, match="cancel it first"):
        stack.client.purge(first.id, force=True)
    stack.client.cancel(first.id)
    stack.client.purge(first.id, force=True)
    assert ([each.id for each in stack.client.list()], second.status()) == ([second.id], "enqueued")
    stack.wait_counts("job", cancelled=0, enqueued=1)


@pytest.mark.parametrize("serial", [None, "id"])
def test_held_redeliveries_of_a_version_that_is_gone_do_not_stop_intake(stack, serial):
    def app_with(version):
        def job(ctx, body):
            ctx.step(note, "began")
            return version == 1 and ctx.step(pass_gate, "go")

        return app_of(job, version=version, confirm="on_completion", duplicate_key="id", serial=serial)

    worker = stack.embed(app_with(1), concurrency=4)
    stack.amqp.publish("job", *[{"id": n} for n in range(4)])
    stack.journal.wait("began", 4)
    worker.stop(grace=0)
    stack.embed(app_with(2), concurrency=4)
    stack.amqp.publish("job", *[{"id": n} for n in range(4, 14)])
    stack.wait_counts("job", completed=10)
    stack.journal.open("go")


def test_instances_are_found_by_key_and_by_id(stack):
    stack.embed(app_of(lambda ctx, body: body, partitions=3))
    ids = {key: stack.client.start("job", [key], key).id for key in "abc"}
    assert (
        stack.client.by_key("job", "b").result(timeout=30) == stack.client.handle(ids["b"]).result() == ["b"]
    )
    assert json.loads(stack.command("list", "--key", "c", "--json").stdout)["id"] == ids["c"]
    for look_up in (
        lambda: stack.client.by_key("job", "z"),
        lambda: stack.client.handle(f"job-0-{'0' * 28}"),
    ):
        with pytest.raises(NotFoundError):
            look_up()


@pytest.mark.slow
def test_a_callback_under_the_wrong_correlation_id_is_said_to_match_nothing(stack, caplog):
    stack.embed(app_of(lambda ctx, body: ctx.receive("paid", "order-7")))
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "waiting").id
    said = stack.command("callback", instance_id, "paid").stderr
    assert "nothing waits for it now: the instance waits for paid with correlation id order-7" in said
    stack.client.send_callback(instance_id, "paid")
    assert "waits for it with correlation id order-7" in caplog.text
    assert stack.command("callback", instance_id, "paid", "--correlation-id", "order-7").stderr == ""


def test_a_retry_from_the_command_line_names_what_ran_after_the_failure(stack):
    def job(ctx, body):
        ctx.step(note, "charge")
        try:
            ctx.step(shaky, "ship")
        except StepError:
            ctx.step(step(name="refund")(note), "refund")
            raise

    instance_id = failed(stack, app_of(job))
    assert stack.client.get(instance_id).after_failure == ["refund#1"]
    stack.journal.open("ship")
    done = stack.command("retry", instance_id)
    assert (done.returncode, f"{instance_id}: refund#1" in done.stderr) == (0, True)
    stack.wait_status(instance_id, "completed")


@pytest.mark.slow
def test_making_room_beside_them_does_not_start_a_keyless_serial_message_twice(stack):
    def app_with(version):
        def job(ctx, body):
            ctx.step(note, f"began {body['id']}")
            return body["id"] != "last" and ctx.step(pass_gate, "go")

        return app_of(job, version=version, confirm="on_completion", serial="id")

    worker = stack.embed(app_with(1), concurrency=4)
    for number in range(3):
        stack.amqp.publish("job", {"id": number}, message_id=str(number))
    stack.wait_counts("job", running=3)
    worker.stop(grace=0)
    stack.amqp.publish("job", {"id": "keyless"}, {"id": "last"})
    stack.embed(app_with(2), concurrency=4)
    counts = stack.wait_counts("job", completed=1)
    stack.journal.open("go")
    assert counts["started"] == 5


@pytest.mark.slow
def test_on_a_terminal_a_retry_asks_first(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "ship")
        except StepError:
            ctx.step(step(name="refund")(note), "refund")
            raise

    instance_id = failed(stack, app_of(job))
    stack.journal.open("ship")
    for answer, status in [(b"n\n", "failed"), (b"y\n", "completed")]:
        keyboard, terminal = pty.openpty()
        os.write(keyboard, answer)
        command = [sys.executable, "-m", "worker", "retry", instance_id]
        asked = subprocess.run(
            command, env=stack.environment(), stdin=terminal, capture_output=True, text=True
        )
        os.close(keyboard)
        os.close(terminal)
        assert ("refund#1" in asked.stderr, asked.returncode == 0) == (True, status == "completed")
        stack.wait_status(instance_id, status)
    assert stack.journal.events() == ["ship", "refund", "ship"]


@pytest.mark.slow
def test_a_rerun_and_a_patch_survive_a_kill(stack):
    first = stack.spawn("upgraded")
    old = stack.wait_status(stack.client.start("patched", {}).id, "failed").id
    stack.journal.open("mended")
    new = stack.client.rerun(old, "work#2")
    stack.journal.wait("new path", 2)
    first.kill()
    stack.journal.open("go")
    stack.spawn("upgraded")
    assert new.result(timeout=30) is True
    assert stack.journal.events() == ["first", "new path", "new path", "new path"]
    original, *again = [each["key"] for each in stack.journal.read("new path")]
    assert again[0] == again[1] != original


def test_a_rerun_with_another_list_gives_no_item_the_outcome_of_another(stack):
    def job(ctx, body):
        for name in body:
            ctx.step(note, name)
        ctx.step(shaky, "mail")

    old = failed(stack, app_of(job), ["ann", "bob"])
    stack.journal.open("mail")
    new = stack.client.rerun(old, "shaky", ["ann", "zoe"])
    assert "the list may have changed" in stack.wait_status(new.id, "paused").error


def test_a_rerun_does_not_take_for_sent_what_is_still_in_the_outbox(stack):
    def job(ctx, body):
        ctx.publish(f"{stack.namespace}.missing", 1)
        ctx.step(shaky, "mail")

    old = failed(stack, app_of(job))
    with pytest.raises(StatusError, match="unsent messages"):
        stack.client.rerun(old, "shaky")


@pytest.mark.parametrize("child", ["rerun before", "rerun after", "compensated"])
def test_a_retried_parent_does_not_wait_for_a_child_that_cannot_be_retried(stack, child):
    def kid(ctx, body):
        if child == "compensated":
            ctx.add_compensation(note, "undo")
        ctx.step(shaky, "weigh")

    app = app_of(lambda ctx, body: ctx.spawn("kid", {}).result())
    app.process(kid)
    parent = failed(stack, app)
    kid_id = stack.only("kid").id
    if child == "rerun before":
        stack.client.rerun(kid_id)
    stack.client.retry(parent)
    if child == "rerun after":
        stack.wait_status(parent, "waiting")
        stack.client.rerun(kid_id)
    assert "been rerun or been compensated" in stack.wait_status(parent, "failed").error


@pytest.mark.slow
def test_the_command_names_what_a_rerun_leaves_behind(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "ship")
        except StepError:
            ctx.step(step(name="refund")(note), "refund")
            raise

    old = failed(stack, app_of(job))
    stack.client.send_callback(old, "approved")
    done = stack.command("rerun", old, "--from", "shaky")
    assert (done.returncode, "refund#1" in done.stderr, "new id: approved" in done.stderr) == (0, True, True)
    assert done.stdout.strip() in stack.command("callback", old, "approved").stderr
