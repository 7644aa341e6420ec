"""`max_completed`, and the doctor's forecast of Redis's memory."""

import re
from itertools import pairwise

import pytest

from tests.support.journal import pass_gate, until
from worker import App, Batch, Debounce, NotFoundError
from worker.client.forecast import for_instances, for_keys
from worker.codec import pack, unpack
from worker.servers import RedisServer
from worker.store.growth import Growth, Kept, Past


def counting(**options):
    app = App()

    @app.process(duplicate_key="n", search={"n": "n"}, **options)
    def job(ctx, body):
        if body.get("slow"):
            ctx.step(pass_gate, "go")
        if body.get("send"):
            ctx.publish("nowhere", 1)
        return 1 / body["n"]

    return app


@pytest.mark.parametrize("keep", ["1h", "forever"])
def test_those_that_completed_first_go_and_their_duplicate_keys_stay(stack, keep):
    stack.embed(counting(max_completed=5, keep_completed=keep, keep_failed="30m"))
    slow = stack.client.start("job", {"n": -1, "slow": True})
    failed, unsent = stack.client.start("job", {"n": 0}), stack.client.start("job", {"n": -2, "send": True})
    handles = []
    for n in range(1, 11):
        handles.append(stack.client.start("job", {"n": n}))
        stack.wait_counts("job", completed_total=n + 1)
    stack.journal.open("go")
    stack.wait_counts("job", completed_total=12, completed=6, failed=1)
    assert {each.id for each in stack.client.list("job")} == {
        each.id for each in (slow, failed, unsent, *handles[-4:])
    }
    with pytest.raises(NotFoundError):
        stack.client.get(handles[0].id)
    assert not stack.client.start("job", {"n": 1}).created
    assert stack.client.find({"n": 1}) == [] and not stack.redis().keys(f"*:*{handles[0].id[-28:]}")


@pytest.mark.slow
def test_it_keeps_up_with_thousands_behind_as_many_failed_ones(stack):
    app = App()

    @app.process(name="many", keep_failed="30m", partitions=2)
    async def many(ctx, body):
        if not body:
            raise InterruptedError

    worker = stack.embed(app)
    stack.amqp.publish("many", *[0] * 2200, *[1] * 2400)
    stack.wait_counts("many", failed=2200, completed=2400, timeout=90)
    worker.stop()
    stack.embed(app, max_completed=100)
    stack.wait_counts("many", failed=2200, completed=100)


def policy_of(**options):
    return counting(**options).worker()._catalog.latest["job"].policy


def steady(per_second, *ages):
    return Growth([Past(age, age * per_second) for age in (*ages, 100)], 10**9)


def test_the_forecast_adds_what_has_yet_to_come():
    assert for_instances(policy_of(), "completed", steady(10), Kept(6000, 2000)).bytes == 30_000 * 2000
    bounded = policy_of(max_completed=1000)
    assert for_instances(bounded, "completed", steady(10), Kept(400, 2000)).bytes == 600 * 2000
    assert for_instances(bounded, "failed", steady(1), Kept(0, 2000)).bytes == 30 * 86400 * 2000


def test_duplicate_keys_that_are_there_already_are_not_counted_again():
    assert for_keys(policy_of(duplicate_key_ttl="2h"), steady(10, 9000, 7000), 150).bytes == 2000 * 150


LEAVES = {
    "long keys": {"duplicate_key": lambda message: f"{message.data['n']:0180}", "keep_completed": 0},
    "search terms": {"search": dict.fromkeys("abcde", "n"), "duplicate_key_ttl": 0},
    "batches": {"batch": Batch(100, "1s"), "keep_completed": 0},
    "a debounce": {"debounce": Debounce("group", "1s"), "keep_completed": 0},
}


@pytest.mark.parametrize("kind", LEAVES)
def test_the_forecast_is_near_what_messages_have_really_left(make_stack, rabbit, kind):
    stack, app = make_stack(rabbit, RedisServer()), App()

    @app.process(**{"duplicate_key": "n", "duplicate_key_ttl": "1d", "keep_completed": "1d"} | LEAVES[kind])
    async def job(ctx, body):
        pass

    def used_after(first, last):
        stack.amqp.publish("job", *[{"n": 10**30 + n, "group": n % 50} for n in range(first, last)])
        counter = "gathered" if kind in ("batches", "a debounce") else "started"
        stack.wait_counts("job", **{counter: last}, gathering=0, running=0, enqueued=0, created=0)
        until(lambda: kind == "search terms" or stack.counts("job")["completed"] == 0)
        list(stack.redis().scan_iter(count=1000))  # which frees the keys that have expired
        stats = stack.redis().memory_stats()
        return stats["total.allocated"] - stats["clients.normal"] - stats["aof.buffer"]

    stack.embed(app)
    before = used_after(0, 300)
    each = (used_after(300, 3300) - before) / 3000
    (found,) = [each for each in stack.client.doctor() if "will need about" in each.text]
    rate = float(found.text.split()[1].replace(",", "")) * 3300 / stack.counts("job")["completed_total"]
    forecast = float(re.search(r"about ([\d.]+) GB", found.text)[1]) * 1e9 / 86_400 / rate
    assert 0.7 < forecast / each < 1.4


@pytest.mark.parametrize(
    ("pasts", "total", "rate"),
    [
        ([(900, 5000), (280, 560), (20, 0)], 5000, 2),
        ([(280, 600), (30, 600), (20, 400)], 600, 20),
        ([(2, 600)], 600, 60),
        ([(400, 600)], 600, 0),
    ],
    ids=["the last minutes", "since the first", "at least 10 s", "no worker since"],
)
def test_the_rate(pasts, total, rate):
    assert Growth([Past(*each) for each in pasts], total).per_second == rate


@pytest.mark.parametrize("bound", [{"max_completed": 5}, {"keep_completed": 1}], ids=str)
def test_the_forecast_counts_instances_that_have_gone(make_stack, rabbit, bound):
    stack = make_stack(rabbit, RedisServer(options={"maxmemory": "20mb"}))
    stack.embed(counting(**bound, duplicate_key_ttl="1d"))
    stack.amqp.publish("job", *[{"n": n} for n in range(1, 301)])
    stack.wait_counts("job", completed_total=300, completed=bound.get("max_completed", 0))
    (found,) = [each for each in stack.client.doctor() if "will need about" in each.text]
    assert "a shorter duplicate_key_ttl" in found.fix
    assert 5 < float(found.text.split()[1]) <= 30


def test_notes_of_the_totals_grow_further_apart_with_age(stack):
    stack.embed(counting())
    redis = stack.redis()
    (meta,) = until(
        lambda: [each for each in redis.keys(f"*{stack.namespace}*:meta") if redis.hexists(each, "totals")]
    )
    now, totals = int(redis.hget(meta, "noted")), {"completed": 0, "failed": 0, "cancelled": 0}
    day = [[now - age * 1000, totals] for age in range(86_400, 0, -10)]
    redis.hset(meta, mapping={"totals": pack(day), "noted": 0})
    until(lambda: int(redis.hget(meta, "noted")))
    ages = [(now - at) / 1000 for at, _ in unpack(redis.hget(meta, "totals"))]
    assert ages[0] == 86_400 and len(ages) < 100
    assert all(older - newer <= max(older / 5, 10) for older, newer in pairwise(ages[:-1]))


def test_the_doctor_warns_before_memory_runs_out_and_not_with_a_bound(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer(options={"maxmemory": "20mb"}))

    def forecast():
        (found,) = [each for each in stack.client.doctor() if "will need about" in each.text]
        return found

    worker = stack.embed(counting())
    stack.amqp.publish("job", *[{"n": n} for n in range(1, 301)])
    stack.wait_counts("job", completed=300)
    assert forecast().level == "warning" and "its maxmemory is 21 MB" in forecast().text
    assert "give process job a lower max_completed" in forecast().fix
    worker.stop()
    stack.embed(counting(max_completed=1000, duplicate_key_ttl="1m"))
    until(lambda: forecast().level == "ok")
    stack.amqp.publish("job", *[{"n": 0.0}] * 5)
    until(lambda: "shorter keep_failed" in (forecast().fix or ""))


@pytest.mark.parametrize("earlier", ["1d", "forever"])
def test_a_lowered_retention_does_not_make_the_newest_go(stack, earlier):
    worker = stack.embed(counting(keep_completed=earlier))
    unsent = stack.client.start("job", {"n": -1, "send": True})
    stack.amqp.publish("job", *[{"n": n} for n in range(1, 150)])
    stack.wait_counts("job", completed=150)
    worker.stop()
    stack.embed(counting(keep_completed="1h", max_completed=150))
    new = {stack.client.start("job", {"n": n}).id for n in range(200, 320)}
    stack.wait_counts("job", completed_total=270, completed=151)
    assert new | {unsent.id} <= {each.id for each in stack.client.list("job", limit=200)}


def test_the_forecast_sees_a_few_large_instances_among_many(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer(options={"maxmemory": "20mb"}))
    stack.embed(counting(max_completed=4000, duplicate_key_ttl=0))
    stack.amqp.publish("job", *[{"n": n, "note": "x" * 200_000 * (n <= 5)} for n in range(1, 101)])
    stack.wait_counts("job", completed=100)
    (found,) = [each for each in stack.client.doctor() if "will need about" in each.text]
    assert found.level == "warning"
