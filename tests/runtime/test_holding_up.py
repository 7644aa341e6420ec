"""Nothing holds up what it has no need to, and nothing stays in Redis for longer than it must."""

import pytest

from tests.support import retention
from tests.support.journal import note, until
from tests.support.stack import transition
from worker import App, Callback
from worker.servers import RabbitServer, RedisServer

CLOSERS = {
    "too large": ({"body": "x" * 300_000}, "larger than"),
    "headers past frame_max": ({"headers": {"pad": "x" * 20_000}}, "frame_max"),
    "a CC that is no list": ({"headers": {"CC": "other"}}, "CC"),
    "an expiration of centuries": ({"expiration": "100000d"}, "expiration"),
    "a direct reply-to of nobody": ({"reply_to": "amq.rabbitmq.reply-to"}, "reply"),
}


@pytest.mark.slow
def test_a_message_that_rabbitmq_refuses_fails_and_repeats_no_other(make_stack, redis_server):
    stack = make_stack(RabbitServer(config={"max_message_size": "200000", "frame_max": "8192"}), redis_server)
    app = App()

    @app.process
    async def job(ctx, name):
        await ctx.publish("out", **{"body": name} | CLOSERS.get(name, ({},))[0])

    stack.amqp.declare("out")
    stack.amqp.declare("job")
    good = [f"good {n}" for n in range(200)]
    stack.amqp.publish("job", *good[:50], *CLOSERS, *good[50:100])
    stack.amqp.publish("job", b"not JSON", headers={f"pad{n}": "x" * 1000 for n in range(8)})
    stack.embed(app)
    stack.wait_counts("job", stuck_outboxes=len(CLOSERS))
    for name in good[100:]:  # while the others are tried again
        stack.amqp.publish("job", name)
    stack.wait_counts("job", completed=205, outboxes=len(CLOSERS), stuck_outboxes=len(CLOSERS), dead=1)
    assert sorted(body.decode() for _, body in stack.amqp.take("out")) == sorted(good)
    for each in map(stack.client.get, [each.id for each in stack.client.list(limit=300)]):
        if each.input in CLOSERS:
            assert CLOSERS[each.input][1] in each.waiting_for[-1]


def test_early_callbacks_keep_their_order_and_let_a_full_redis_drain(make_stack, rabbit):
    stack, app = make_stack(rabbit, RedisServer()), App()

    @app.process(callbacks=[Callback("paid", queue="paid", correlation_id="id")])
    def job(ctx, name):
        return [ctx.receive("paid", correlation_id=name)["n"] for _ in range(5 if name == "early" else 1)]

    stack.embed(app, prefetch=4)
    waiting = stack.client.start("job", "waiting")
    stack.wait_status(waiting.id, "waiting")
    stack.redis().config_set("maxmemory", 1)
    early = [{"id": "early" if n % 10 == 0 else n, "n": n} for n in range(50)]
    stack.amqp.publish("paid", *early, {"id": "waiting", "n": 7})
    assert waiting.result(timeout=30) == [7]
    assert not stack.redis().keys(f"*{stack.namespace}*:callback:*")

    stack.redis().config_set("maxmemory", 0)
    assert stack.client.start("job", "early").result(timeout=30) == [0, 10, 20, 30, 40]


@pytest.mark.slow
def test_a_worker_that_is_cut_off_from_redis_gives_a_serial_queue_up(stack):
    app = App()
    app.process(name="job", serial=True, duplicate_key=None)(lambda ctx, n: ctx.step(note, n))
    redis = stack.proxy(stack.redis_server)
    stack.embed(app, redis_url=redis.address + "?socket_timeout=60", lease=1)
    stack.amqp.publish("job", 0)
    stack.wait_counts("job", completed=1)

    hanging = redis.on(transition("start_in_order"), "hold")
    stack.amqp.publish("job", *range(1, 11))
    hanging.wait()
    stack.embed(app, lease=1)
    stack.wait_counts("job", completed=11)
    hanging.release()  # these have no key, so only the end of its lease keeps them from starting again
    until(lambda: len(stack.client.stats()["workers"]) == 2)
    stack.amqp.publish("job", 11)
    stack.journal.wait(11)
    assert stack.journal.events() == list(range(12))


def test_a_worker_that_is_cut_off_from_redis_takes_no_resume_messages(stack):
    app = App()
    app.process(name="job")(lambda ctx, n: None)
    redis, queue = stack.proxy(stack.redis_server), f"{stack.namespace}.resume.job.v1"
    stack.embed(app, redis_url=redis.address)
    healthy = stack.embed(app)
    redis.refuse()
    until(lambda: stack.amqp.depth(queue)[1] == 1)
    for number in range(10):
        stack.client.start("job", number)
    stack.wait_counts("job", completed=10)

    healthy.stop()
    redis.accept()
    stack.client.start("job", 10).result(timeout=30)


def family():
    app = App()
    app.process(name="kid")(lambda ctx, n: ctx.step(note, "kid"))
    app.process(name="job")(lambda ctx, n: ctx.spawn("kid", n).result())
    return app


def test_parents_and_children_leave_nothing_for_more_than_minutes(stack):
    stack.embed(family(), keep_completed=0, duplicate_key_ttl=0)
    stack.amqp.publish("job", *range(30))
    stack.wait_counts("job", completed_total=30)
    redis = stack.redis()

    def lasting():
        keys = redis.keys(f"{{{stack.namespace}:*")
        kinds = [
            key.split(b"}:")[1].split(b":")[0].decode() for key in keys if not 0 <= redis.ttl(key) <= 300
        ]
        return set(kinds) - {"meta", "counts", "worker-leases", "leases", "receipt", "marks"}

    until(lambda: not lasting(), lasting)


def test_an_outbox_item_that_comes_minutes_late_is_taken_again_and_starts_no_second_child(stack, monkeypatch):
    from worker.store import transitions

    arrive, ages = transitions.arrive, [10 * 60_000]
    monkeypatch.setattr(transitions, "arrive", lambda *given: arrive(*given[:3], given[3] - sum(ages)))
    stack.embed(family())
    handle = stack.client.start("job", 1)
    assert stack.wait_counts("job", stuck_outboxes=1)
    assert stack.counts("kid")["started"] == 0
    ages.clear()
    handle.result(timeout=30)
    assert stack.journal.events() == ["kid"]


@pytest.mark.parametrize("damage", ["an unknown kind", "no expiry", "too long", "no instance"])
def test_the_check_after_each_test_finds_a_key_that_would_stay(stack, damage):
    stack.embed(family())
    handle = stack.client.start("kid", 1)
    handle.result(timeout=30)
    redis, tag, local = stack.redis(), f"{{{stack.namespace}:kid:0}}", handle.id.rpartition("-")[2]
    assert stack.overstayers() == []
    key = {"an unknown kind": f"{tag}:notes", "no instance": f"{tag}:history:0"}.get(
        damage, f"{tag}:payload:{local}"
    )
    redis.set(key, "", px=retention.WEEK if damage == "too long" else None)
    assert [line.split()[0].rstrip(":") for line in stack.overstayers()] == [key]
    redis.delete(key)
