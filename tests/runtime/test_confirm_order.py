"""Each row of the confirm table: a real worker is killed in the very window between its two writes."""

import pytest

from tests.apps.orders import STEPS
from tests.support.journal import note, pass_gate, until
from tests.support.stack import BASIC_ACK, transition
from worker import App, DuplicateError
from worker.servers import RedisServer


def orders_are_gone(stack, queue="orders"):
    """Stop the workers, so that anything unconfirmed is back in the queue, and see that nothing is."""
    for worker in stack.workers:
        if worker.alive:
            assert worker.stop() == 0
    return stack.amqp.depth(queue) == (0, 0)


@pytest.mark.slow
def test_after_checkpoint_killed_before_the_ack_runs_once_and_drops_the_redelivery(stack):
    rabbit = stack.proxy(stack.rabbit)
    first = stack.spawn("orders", amqp_url=rabbit.address)
    ack = rabbit.on(BASIC_ACK, "hold")
    stack.amqp.publish("orders", {"id": 1, "block": "reserve"})
    ack.wait()
    assert stack.counts("fulfil")["running"] == 1
    first.kill()
    stack.journal.open("go")

    second = stack.spawn("orders")
    counts = stack.wait_counts("fulfil", completed=1, duplicates=1)
    assert counts["started"] == 1
    assert stack.only().result == {"pids": [second.pid] * 3, "recovered": True}
    assert orders_are_gone(stack)


def test_after_checkpoint_sends_no_ack_until_redis_has_answered(stack):
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("orders", redis_url=redis.address)
    start = redis.on(transition("start"), "hold")
    stack.amqp.publish("orders", {"id": 1})
    start.wait()
    first.kill()
    until(lambda: stack.amqp.depth("orders") == (1, 0))
    stack.spawn("orders")
    assert stack.wait_counts("fulfil", completed=1)["duplicates"] == 0


def test_after_checkpoint_killed_after_the_ack_is_finished_from_redis_alone(stack):
    first = stack.spawn("orders")
    stack.amqp.publish("orders", {"id": 1, "block": "charge"})
    stack.journal.wait("charge")
    first.kill()
    until(lambda: stack.amqp.depth("orders") == (0, 0))
    stack.journal.open("go")

    second = stack.spawn("orders")
    assert stack.wait_counts("fulfil", completed=1)["duplicates"] == 0
    assert stack.only().result["pids"] == [first.pid, second.pid, second.pid]
    assert stack.journal.events() == ["reserve", "charge", "charge", "mail"]
    before, after = stack.journal.read("charge")
    assert before["key"] == after["key"]
    assert before["token"] < after["token"]


@pytest.mark.slow
def test_before_checkpoint_killed_before_the_checkpoint_loses_the_message(stack):
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("orders", redis_url=redis.address, confirm="before_checkpoint")
    start = redis.on(transition("start"), "hold")
    stack.amqp.publish("orders", {"id": "lost"})
    start.wait()
    first.kill()

    stack.spawn("orders", confirm="before_checkpoint")
    stack.amqp.publish("orders", {"id": "next"})
    stack.wait_counts("fulfil", completed=1)
    assert orders_are_gone(stack)
    assert stack.only().duplicate_key == "next"
    assert stack.journal.read(id="lost") == []


def test_before_checkpoint_writes_nothing_until_the_ack_has_really_left(stack):
    rabbit, redis = stack.proxy(stack.rabbit), stack.proxy(stack.redis_server, record=True)
    stack.spawn("orders", amqp_url=rabbit.address, redis_url=redis.address, confirm="before_checkpoint")
    ack = rabbit.on(BASIC_ACK, "hold")
    stack.amqp.publish("orders", {"id": 1})
    ack.wait()
    sweeps = redis.recorded.count(transition("sweep"))
    until(lambda: redis.recorded.count(transition("sweep")) > sweeps + 20, "later writes to pass")
    assert stack.counts("fulfil")["started"] == 0
    ack.release()
    stack.wait_counts("fulfil", completed=1)


@pytest.mark.slow
def test_on_completion_holds_the_redelivery_until_the_resumed_instance_ends(stack):
    first = stack.spawn("orders", confirm="on_completion")
    stack.amqp.publish("orders", {"id": 1, "block": "charge"})
    stack.journal.wait("charge")
    first.kill()
    until(lambda: stack.amqp.depth("orders") == (1, 0))

    stack.spawn("orders", confirm="on_completion")
    stack.journal.wait("charge", 2)
    stack.wait_counts("fulfil", duplicates=1)
    assert stack.unconfirmed("orders") == 1
    stack.journal.open("go")
    until(lambda: stack.unconfirmed("orders") == 0)
    assert stack.journal.events() == ["reserve", "charge", "charge", "mail"]
    assert stack.counts("fulfil")["completed"] == 1
    assert orders_are_gone(stack)


@pytest.mark.slow
@pytest.mark.parametrize("killed", [True, False])
def test_on_completion_starts_afresh_when_redis_has_lost_the_instance(make_stack, rabbit, killed):
    stack = make_stack(rabbit, RedisServer())
    first = stack.spawn("orders", confirm="on_completion")
    stack.amqp.publish("orders", {"id": 1, "block": "charge"}, message_id="m1")
    stack.journal.wait("charge")
    if killed:
        first.kill()
    stack.redis().flushall()
    stack.journal.open("go")
    if killed:
        stack.spawn("orders", confirm="on_completion")

    stack.journal.wait("mail")
    assert stack.journal.events() == ["reserve", "charge", *STEPS]
    assert len({entry["key"] for entry in stack.journal.read("charge")}) == 1
    assert orders_are_gone(stack)


@pytest.mark.slow
@pytest.mark.parametrize(("killed_in", "redeliveries"), [("reserve", 1), ("charge", 0)])
def test_manual_confirms_where_it_is_placed(stack, killed_in, redeliveries):
    first = stack.spawn("orders")
    stack.amqp.publish("by_hand", {"id": 1, "block": killed_in})
    stack.journal.wait(killed_in)
    first.kill()
    until(lambda: stack.amqp.depth("by_hand") == (redeliveries, 0))
    stack.journal.open("go")

    stack.spawn("orders")
    assert stack.wait_counts("by_hand", completed=1, duplicates=redeliveries)["started"] == 1
    until(lambda: stack.unconfirmed("by_hand") == 0)


def test_the_order_is_set_in_code_then_the_file_then_a_variable(tmp_path, monkeypatch):
    app = App()
    app.process(name="in_code", confirm="manual")(lambda ctx, body: None)
    app.process(name="unset")(lambda ctx, body: None)
    config = tmp_path / "worker.toml"

    def orders():
        catalog = app._catalog(app.client(config).settings)
        return [process.policy.confirm for process in catalog.latest.values()]

    config.write_text("")
    assert orders() == ["manual", "after_checkpoint"]
    config.write_text('confirm = "on_completion"')
    assert orders() == ["manual", "on_completion"]
    config.write_text('[process.in_code]\nconfirm = "before_checkpoint"')
    assert orders() == ["before_checkpoint", "after_checkpoint"]
    monkeypatch.setenv("WORKER_PROCESS__IN_CODE__CONFIRM", "on_completion")
    monkeypatch.setenv("WORKER_CONFIRM", "manual")
    assert orders() == ["on_completion", "manual"]


def test_a_redelivery_is_not_told_that_it_duplicates_the_instance_which_it_started(stack):
    app = App()

    @app.process(confirm="on_completion", first_checkpoint="manual", duplicate_key=None)
    def job(ctx, body):
        try:
            ctx.checkpoint(duplicate_key="invoice")
        except DuplicateError:
            return ctx.step(note, "already paid")
        ctx.step(lambda: (note("pay"), pass_gate("go")))

    worker = stack.embed(app)
    stack.amqp.publish("job", {}, message_id="m1")
    stack.journal.wait("pay")
    worker._ask_to_stop(None)  # as a crash
    worker.wait()
    stack.embed(app)
    stack.wait_counts("job", duplicates=1)
    stack.journal.open("go")
    stack.wait_counts("job", completed=1, started=1)
    assert set(stack.journal.events()) == {"pay"}
