"""`stop_intake` and `start_intake`."""

import time

import pytest

from tests.support.journal import note, pass_gate, until
from worker import App, NotFoundError
from worker.testing import KitError

KINDS = {
    "plain": {},
    "partitions": {"partitions": 3},
    "quorum": {"queue_type": "quorum"},
    "confirmed late": {"confirm": "on_completion"},
    "confirmed early": {"confirm": "before_checkpoint"},
    "manual first checkpoint": {"first_checkpoint": "manual"},
}


def gated(**options):
    app = App()

    @app.process(**options)
    def job(ctx, number):
        ctx.step(note, "began", number=number)
        ctx.step(pass_gate, "go")

    return app


def numbers(stack):
    return [each["number"] for each in stack.journal.read("began")]


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_messages_stay_in_rabbit_through_a_restart_and_instances_go_on(stack, options):
    app = gated(**options)
    workers = [stack.embed(app, concurrency=2, prefetch=4) for _ in range(2)]
    stack.amqp.publish("job", *range(20))
    stack.journal.wait("began", 4)
    stack.client.stop_intake("job")
    if "queue_type" not in options:  # a quorum queue lists a consumer until it holds nothing
        until(lambda: stack.amqp.depth("job")[1] == 0, "the consumers to go")
    stack.journal.open("go")
    stack.wait_counts("job", completed=4, intake_stopped=1)
    until(lambda: stack.amqp.depth("job") == (16, 0), "the prefetched messages to go back")
    workers[0].stop()
    workers[0] = stack.embed(app)
    stack.client.start("job", 99).result(30)
    assert ([each.problems() for each in workers], stack.amqp.depth("job")) == ([[], []], (16, 0))

    stack.client.start_intake("job")
    stack.wait_counts("job", completed=21, intake_stopped=0)
    assert sorted(numbers(stack)) == [*range(20), 99]
    until(lambda: stack.amqp.depth("job") == (0, 2))


def test_a_serial_queue_keeps_its_order_however_often_it_is_stopped(stack):
    stack.journal.open("go")
    for _ in range(2):
        stack.embed(gated(serial=True))
    for number in range(5):
        stack.amqp.publish("job", *range(number * 60, number * 60 + 30))
        stack.client.stop_intake("job")
        started = stack.counts("job")["started"]
        stack.amqp.publish("job", *range(number * 60 + 30, number * 60 + 60))
        time.sleep(0.2)
        assert stack.counts("job")["started"] == started
        stack.client.start_intake("job")
        until(lambda: stack.counts("job")["started"] > started)  # noqa: B023
    stack.wait_counts("job", completed=300)
    assert numbers(stack) == list(range(300))


def test_callbacks_go_on_and_the_commands_say_what_is_stopped(stack):
    app = App()
    app.process(name="a", queue="both", when={"to": "a"})(lambda ctx, body: ctx.receive("end"))
    app.process(name="b", queue="both")(lambda ctx, body: None)
    stack.embed(app)
    handle = stack.client.start("a", {})
    assert stack.command("intake", "stop", "a").stdout == "stopped the intake of a, b\n"
    assert stack.counts("b")["intake_stopped"] == 1
    until(lambda: stack.amqp.depth("both")[1] == 0)
    stack.client.send_callback(handle.id, "end", 7)
    assert handle.result(30) == 7
    assert "stopped" in stack.command("stats").stdout
    assert any("`worker intake start a`" in str(each) for each in stack.client.doctor())
    assert stack.command("intake", "start", "a").returncode == 0
    until(lambda: stack.amqp.depth("both")[1] == 1)
    with pytest.raises(NotFoundError):
        stack.client.stop_intake("c")


def test_in_the_kit(worker_kit):
    app = App()
    job = app.process(name="job")(lambda ctx, number: number)
    kit = worker_kit(app)
    app.client().stop_intake(job)
    with pytest.raises(KitError, match="intake was stopped"):
        kit.send(job, 1).status()
    app.client().start_intake(job)
    assert [each.result() for each in kit.instances()] == [1]
