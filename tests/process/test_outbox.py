"""Publishing, replies, requests and children."""

import asyncio
from dataclasses import dataclass

import pika
import pytest

from tests.support.journal import note, pass_gate, until
from tests.support.stack import transition
from worker import App, CodecError, InstanceFailedError, ReceiveTimeoutError, StatusError
from worker.process.host import Observer


@pytest.mark.slow
def test_the_sweeper_sends_a_dead_workers_outbox_in_order_with_the_same_ids(stack):
    stack.amqp.declare("news")
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("sending", redis_url=redis.address)
    told_redis = redis.on(transition("sent"), "hold")
    stack.amqp.publish("announce", {"id": 1, "count": 20})
    told_redis.wait()
    first.kill()

    stack.spawn("sending")
    stack.wait_counts("announce", completed=1, outboxes=0)
    sent = [(properties.message_id, int(body)) for properties, body in stack.amqp.take("news")]
    assert len(sent) > 20
    assert [number for _, number in dict.fromkeys(sent)] == list(range(20))


@pytest.mark.slow
def test_a_fast_takeover_does_not_leave_an_instances_outbox_to_wait_for_the_lease(stack):
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("sending", redis_url=redis.address, lease=600)
    first_child = redis.on(transition("arrive"), "hold", times=None)
    stack.amqp.publish("parent", {"id": 1})
    first_child.wait()
    stack.journal.wait("spawned")
    first.kill()

    stack.journal.open("go")
    stack.spawn("sending", lease=600)
    assert stack.wait_counts("parent", completed=1)["recoveries"] == 1
    assert sorted(each["number"] for each in stack.journal.read("child")) == [0, 1, 2]


@pytest.mark.parametrize(
    ("body", "properties", "sent"),
    [
        ("café", {"content_type": "text/plain; charset=ISO-8859-1"}, b"caf\xe9"),
        (["é"], {"content_encoding": "windows-1252"}, b'["\xe9"]'),
        ("é", {"content_type": "text/xml; charset=utf-16be"}, b"\x00\xe9"),
        ("<?xml encoding='latin1'?>é", {"content_type": "text/xml"}, b"<?xml encoding='latin1'?>\xe9"),
        ("é", {"content_type": "text/csv"}, b"\xc3\xa9"),
        (b"\xc3\xa9", {"content_type": "text/plain; charset=latin1"}, b"\xc3\xa9"),
    ],
)
def test_a_body_is_sent_in_the_charset_that_its_properties_name(stack, body, properties, sent):
    stack.amqp.declare("there")
    stack.client.send("there", [body], **properties)
    assert [body for _, body in stack.amqp.take("there", 1)] == [sent]


@pytest.mark.parametrize(
    ("text", "charset", "words"),
    [
        ("5 €", "latin1", "cannot hold"),
        ("¥100", "shift_jis", "cannot hold"),
        ("ÿþab", "latin1", "cannot hold"),
        ("5 €", "klingon", "unknown"),
    ],
)
def test_a_body_that_its_declared_charset_cannot_hold_is_refused(stack, text, charset, words):
    with pytest.raises(CodecError, match=words):
        stack.client.send("there", [text], content_type=f"text/plain; charset={charset}")


@pytest.mark.parametrize("missing", ["queue", "exchange"])
def test_an_unroutable_message_is_kept_shown_and_sent_once_it_can_be(stack, missing):
    app = App()
    exchange = f"{stack.namespace}.later" if missing == "exchange" else ""

    @app.process
    def job(ctx, body):
        ctx.publish("later", "first", exchange=exchange, headers={"n": 1}, priority=3)
        ctx.publish("there", "second")

    @app.process
    def neighbour(ctx, body):
        ctx.publish("there", "from another instance")

    stack.amqp.declare("there")
    stack.embed(app, keep_completed=0.1)
    handle = stack.client.start(job, {})
    stack.wait_counts("job", completed=1, stuck_outboxes=1)
    stack.client.start(neighbour, {})
    assert [body for _, body in stack.amqp.take("there", 1)] == [b"from another instance"]
    found = stack.client.get(handle.id)
    assert [each.state for each in found.outbox] == ["pending", "pending"]
    assert ("no exchange" if exchange else "no queue is bound to routing key 'later'") in found.outbox[
        0
    ].problem
    assert stack.redis().pttl(f"{{{stack.namespace}:job:0}}:state:{handle.id[-28:]}") == -1
    with pytest.raises(StatusError, match="unsent outbox messages"):
        stack.client.purge(handle.id)

    stack.amqp.declare("later")
    if exchange:
        with stack.amqp.channel() as channel:
            channel.exchange_declare(exchange, "fanout", auto_delete=True)
            channel.queue_bind("later", exchange)
    ((properties, body),) = stack.amqp.take("later", 1)
    assert (body, properties.headers, properties.priority, properties.delivery_mode) == (
        b"first",
        {"n": 1},
        3,
        2,
    )
    assert [body for _, body in stack.amqp.take("there", 1)] == [b"second"]
    stack.wait_counts("job", completed=0, outboxes=0, stuck_outboxes=0)


@pytest.mark.parametrize(
    ("properties", "words"),
    [
        ({"headers": {"bad": object()}}, "header values are"),
        ({"message_id": "x" * 256}, "at most 255 bytes"),
        ({"priority": 300}, "priority is a whole number from 0 to 255"),
        ({"timestamp": 1.5}, "timestamp is a whole number"),
        ({"correlation_id": 7}, "correlation_id is text"),
    ],
)
def test_a_message_that_could_never_be_sent_fails_where_it_is_published(stack, properties, words):
    app = App()

    @app.process
    def job(ctx, body):
        ctx.publish("anywhere", "text", **properties)

    stack.embed(app)
    with pytest.raises(InstanceFailedError, match=f"cannot be sent over AMQP.*{words}"):
        stack.client.start(job, {}).result(30)


@pytest.mark.parametrize("reply_to", ["exclusive queue", "amq.rabbitmq.reply-to"])
@pytest.mark.parametrize("gone", [False, True])
def test_a_reply_reaches_its_requester_or_is_recorded_as_undeliverable(stack, reply_to, gone):
    app, answers = App(), []

    @app.process
    def job(ctx, body):
        ctx.step(pass_gate, "go")
        ctx.reply({"ok": True})

    stack.embed(app)
    with stack.amqp.channel() as channel:
        if reply_to == "exclusive queue":
            reply_to = channel.queue_declare("", exclusive=True).method.queue
        channel.basic_consume(
            reply_to, lambda *got: answers.append((got[2].correlation_id, got[3])), auto_ack=True
        )
        channel.basic_publish("", "job", b"{}", pika.BasicProperties(reply_to=reply_to, correlation_id="c"))
        stack.wait_counts("job", running=1)
        if not gone:
            stack.journal.open("go")
            until(lambda: channel.connection.process_data_events(0.02) or answers)
    stack.journal.open("go")
    stack.wait_counts("job", completed=1, outboxes=0)
    assert answers == ([] if gone else [("c", b'{"ok":true}')])
    assert [each.state for each in stack.only().outbox] == ["undeliverable" if gone else "sent"]


def test_a_request_is_answered_by_a_plain_rpc_server_while_no_worker_runs(stack):
    app = App()

    @app.process(partitions=3)
    def job(ctx, body: dict):
        return ctx.request("fibonacci", body["n"]), ctx.request("fibonacci", "words")

    stack.amqp.declare("fibonacci")
    worker = stack.embed(app)
    handle = stack.client.start(job, {"n": 10})
    stack.wait_counts("job", waiting=1, outboxes=0)
    assert stack.client.get(handle.id).waiting_for == ["the answer to a request"]
    worker.stop()
    with stack.amqp.rpc_server("fibonacci", {b"10": b"55", b"words": b"no number"}.get) as requests:
        until(lambda: requests)
        stack.embed(app)
        assert handle.result(30) == (55, "no number")
    assert len(requests) == 2


def test_a_late_answer_goes_to_the_dead_queue_and_a_repeated_one_is_dropped(stack):
    app = App()

    @app.process
    def job(ctx, body):
        try:
            ctx.request("slow", 1, timeout=0.05)
        except ReceiveTimeoutError:
            return ctx.request("slow", 2)

    stack.amqp.declare("slow")
    stack.embed(app)
    handle = stack.client.start(job, {})
    (late, _), (asked, _) = stack.amqp.take("slow", 2)
    stack.amqp.publish(asked.reply_to, "first", "again", correlation_id=asked.correlation_id)
    stack.amqp.publish(late.reply_to, "late", correlation_id=late.correlation_id)
    assert handle.result(30) == "first"
    stack.wait_counts("job", dead=1)
    (dead,) = stack.client.dead_messages()
    assert (dead.message.data, dead.reason) == (
        "late",
        f"instance {handle.id} had stopped waiting for this answer",
    )


@pytest.mark.slow
@pytest.mark.parametrize("killed", ["in a step", "after starting a child"])
def test_a_child_starts_once_however_often_its_parent_resumes(stack, killed):
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("sending", redis_url=redis.address)
    told_redis = redis.on(transition("sent"), "hold", times=killed != "in a step")
    stack.amqp.publish("parent", {"id": 1})
    stack.journal.wait("spawned") if killed == "in a step" else told_redis.wait()
    first.kill()
    stack.journal.open("go")

    stack.spawn("sending")
    stack.wait_counts("parent", completed=1, outboxes=0)
    found = stack.only("parent")
    assert found.result == [0, 2, 4]
    assert stack.counts("child")["started"] == 3
    assert {(each.id, each.status) for each in found.children} == {
        (each.id, "completed") for each in stack.client.list("child")
    }
    assert {each.parent for each in stack.client.list("child")} == {found.id}


@dataclass
class Parcel:
    weight: int


@pytest.mark.parametrize("first_retried", ["child", "parent"])
def test_a_childs_failure_reaches_its_parent_and_both_can_be_retried(stack, first_retried):
    app, faults = App(), [ValueError("scales broken")]

    @app.process
    async def weigh(ctx, parcel: Parcel) -> Parcel:
        if faults:
            raise faults.pop()
        return Parcel(parcel.weight + 1)

    @app.process
    def ship(ctx, body):
        return ctx.spawn(weigh, Parcel(1)).result().weight

    stack.embed(app)
    handle = stack.client.start(ship, {})
    with pytest.raises(InstanceFailedError, match="ended as failed: ValueError: scales broken"):
        handle.result(30)
    child = stack.only("weigh").id
    if first_retried == "child":
        stack.client.retry(child)
        stack.wait_counts("weigh", completed=1, outboxes=0)
        stack.client.retry(handle.id)
    else:
        stack.client.retry(handle.id)
        assert stack.wait_status(handle.id, "waiting").waiting_for == [f"child {child}"]
        stack.client.retry(child)
    assert handle.result(30) == 2


class CallCounter(Observer):
    calls = 0

    def called(self, instance, step):
        self.calls += instance.process.name == "parent"


@pytest.mark.slow
@pytest.mark.parametrize("style", ["all then each", "gathered", "one by one"])
def test_a_parents_work_grows_in_line_with_its_1000_children(stack, style):
    app = App()

    @app.process
    async def child(ctx, number: int):
        return number

    @app.process
    async def parent(ctx, body):
        if style == "one by one":
            return sum([await (await ctx.spawn(child, number)).result() for number in range(1000)])
        children = await asyncio.gather(*[ctx.spawn(child, number) for number in range(1000)])
        if style == "gathered":
            return sum(await asyncio.gather(*[each.result() for each in children]))
        return sum([await each.result() for each in children])

    worker = app.worker(**stack.settings)
    worker._observers = [counter := CallCounter()]
    with worker:
        assert stack.new_client(app).start(parent, {}).result(100) == 499500
    assert stack.counts("child")["started"] == 1000
    # It makes 2,000 calls. Were it replayed for every child, it would make over a million.
    assert counter.calls < 100_000


def test_a_payload_that_the_child_could_not_use_fails_the_parent(stack):
    app = App()

    @app.process
    def weigh(ctx, parcel: Parcel):
        note("weighed")

    @app.process
    def ship(ctx, body):
        ctx.spawn("weigh", {"weight": "heavy"})

    stack.embed(app)
    with pytest.raises(InstanceFailedError, match="process weigh cannot use this payload.*weight"):
        stack.client.start(ship, {}).result(30)
    assert stack.counts("weigh")["started"] == 0


def test_a_malformed_direct_reply_to_is_undeliverable_and_harms_no_consumer(stack, caplog):
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.reply("hello"))
    stack.embed(app)
    for address in ("amq.rabbitmq.reply-to.abc.def", b"amq.rabbitmq.reply-to.\xff", None):
        stack.amqp.publish("job", {}, reply_to=address)
    stack.wait_counts("job", completed=3, outboxes=0)
    assert {stack.client.get(each.id).outbox[0].state for each in stack.client.list()} == {"undeliverable"}
    assert "consuming" not in caplog.text


def test_an_answer_that_comes_after_its_timeout_failed_the_instance_is_there_for_the_retry(stack):
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.request("slow", 1, timeout=0.05))
    stack.amqp.declare("slow")
    stack.embed(app)
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "failed")
    ((asked, _),) = stack.amqp.take("slow", 1)
    stack.amqp.publish(asked.reply_to, "at last", correlation_id=asked.correlation_id)
    until(lambda: stack.client.get(handle.id).callbacks)
    stack.client.retry(handle.id)
    assert handle.result(30) == "at last"
