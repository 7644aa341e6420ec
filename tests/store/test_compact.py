"""An instance that only runs steps is one key, and nobody can tell, whatever happens to it."""

import asyncio
import json
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.store.test_upgrade import released_client
from tests.support.journal import is_open, note, pass_gate, until
from tests.support.stack import ROOT
from worker import App, Retry, StatusError, current_step, step
from worker.model.settings import Settings
from worker.servers import RedisServer
from worker.store import transitions
from worker.store.addresses import Address, Partition, new_local_id
from worker.store.logs import MAX_BYTES, Log, read_log
from worker.store.records import CONFIRM, NewInstance, Record, Tie
from worker.store.store import Store


def reserve(number):
    note("reserve", number=number)
    return {"number": number}


def hold(how):
    note("hold", key=current_step().idempotency_key)
    if how == "held":
        pass_gate("go")


@step(retry=Retry(attempts=1))
def ship(how):
    note("ship")
    if how == "fails" and not is_open("mended"):
        raise ConnectionError
    return "x" * MAX_BYTES if how == "large" else "shipped"


def release():
    note("release")


def job(ctx, body):
    how = body.get("how")
    reserved = ctx.step(reserve, body["id"])
    if how != "fails":
        ctx.add_compensation(release)
    ctx.step(hold, how)
    if how == "publishes":
        ctx.publish("out", 1)
    if how == "sleeps":
        ctx.sleep(0.01)
    return [reserved, ctx.step(ship, how)[:7]]


def embed(stack, **settings):
    app = App()
    app.process(duplicate_key="id", search={"colour": "colour"})(job)
    stack.amqp.declare("out")
    return stack.embed(app, **settings)


def kinds_of_key(stack, instance_id):
    redis = stack.redis()
    return {
        key.split(b":")[-2].decode(): redis.type(key).decode() for key in redis.keys(f"*:{instance_id[-28:]}")
    }


def is_compact(stack, instance_id):
    return kinds_of_key(stack, instance_id) == {"state": "string"}


def sent(stack, number=1, **body):
    stack.amqp.publish("job", {"id": number, **body})
    return until(
        lambda: next((each.id for each in stack.client.list() if each.duplicate_key == str(number)), None)
    )


def timeless(found):
    steps = [(each.name, each.state, each.attempts, each.outcome) for each in found.steps]
    history = [each.event for each in found.history]
    return found.status, found.version, found.search, found.result, found.message.body, steps, history


def test_it_reads_as_the_same_instance_does_in_the_usual_keys(stack):
    found = []
    for compact in (True, False):
        worker = embed(stack, compact=compact, duplicate_key_ttl=0)
        began = time.time()
        instance_id = sent(stack, colour="Red")
        found.append(stack.wait_status(instance_id, "completed"))
        assert is_compact(stack, instance_id) == compact
        assert all(began - 0.01 < each.started.timestamp() < time.time() for each in found[-1].steps)
        assert stack.client.handle(instance_id).result(5) == [{"number": 1}, "shipped"]
        assert [each.id for each in stack.client.find({"colour": "red"})] == [instance_id]
        stack.client.purge(instance_id)
        assert (kinds_of_key(stack, instance_id), stack.counts("job")["completed"]) == ({}, 0)
        worker.stop()
    assert timeless(found[0]) == timeless(found[1])
    assert timeless(found[0])[-1] == ["running", "confirmed", "completed"]


@pytest.mark.parametrize("how", ["publishes", "sleeps", "large"])
def test_what_a_log_cannot_hold_unfolds_it(stack, how):
    embed(stack)
    found = stack.wait_status(sent(stack, how=how), "completed")
    assert kinds_of_key(stack, found.id)["state"] == "hash"
    assert [each.name for each in found.steps] == ["reserve#1", "hold#1", "ship#1"]
    assert stack.journal.events() == ["reserve", "hold", "ship"]


@pytest.mark.parametrize(
    ("action", "status", "events"),
    [
        ("resume", "completed", ["ship"]),
        ("pause", "paused", []),
        ("cancel", "cancelled", ["release"]),
        ("force", "cancelled", []),
    ],
)
def test_an_operator_reaches_one_that_runs(stack, action, status, events):
    worker = embed(stack)
    instance_id = sent(stack, how="held")
    stack.journal.wait("hold")
    assert is_compact(stack, instance_id)
    assert stack.client.get(instance_id).worker == worker.id
    if action == "force":
        stack.client.cancel(instance_id, force=True)
    else:
        getattr(stack.client, action)(instance_id)
    stack.journal.open("go")
    stack.wait_status(instance_id, status)
    worker.stop()
    assert stack.journal.events() == ["reserve", "hold", *events]
    states = [each.state for each in stack.client.get(instance_id).steps[:2]]
    assert states == ["done", "running" if action == "force" else "done"]


def test_another_worker_goes_on_from_a_log_with_its_idempotency_keys(stack):
    worker = embed(stack)
    instance_id = sent(stack, how="held")
    stack.journal.wait("hold")
    assert is_compact(stack, instance_id)
    worker.stop(grace=0)
    embed(stack)
    stack.journal.wait("hold", 2)
    stack.journal.open("go")
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events() == ["reserve", "hold", "hold", "ship"]
    assert len({each["key"] for each in stack.journal.read("hold")}) == 1


def test_a_failed_one_is_retried_and_the_next_begins_in_the_usual_keys(stack):
    embed(stack)
    instance_id = stack.wait_status(sent(stack, how="fails"), "failed").id
    later = [stack.wait_status(sent(stack, number), "completed").id for number in (2, 3)]
    assert [is_compact(stack, each) for each in later] == [False, True]
    stack.journal.open("mended")
    stack.client.retry(instance_id)
    stack.wait_status(instance_id, "completed")
    assert len(stack.journal.read("reserve", number=1)) == 1


def test_a_completed_one_stays_compact_for_a_duplicate_and_keeps_its_expiry_through_a_rerun(stack):
    embed(stack)
    instance_id = stack.wait_status(sent(stack), "completed").id
    stack.amqp.publish("job", {"id": 1})
    stack.wait_counts("job", duplicates=1)
    assert is_compact(stack, instance_id)
    before, redis = timeless(stack.client.get(instance_id)), stack.redis()
    expires = redis.pexpiretime(*redis.keys(f"*:state:{instance_id[-28:]}"))
    with pytest.raises(StatusError):
        stack.client.retry(instance_id)
    assert timeless(stack.client.get(instance_id)) == before
    assert stack.client.rerun(instance_id, "ship").result(30) == [{"number": 1}, "shipped"]
    assert stack.journal.events() == ["reserve", "hold", "ship", "ship"]
    assert {redis.pexpiretime(key) for key in redis.keys(f"*:{instance_id[-28:]}")} == {expires}


def many(stack, count):
    stack.amqp.publish("job", *[{"id": n, "colour": ["red", None][n % 2]} for n in range(count)])
    stack.wait_counts("job", completed_total=count)


def test_those_that_expire_together_leave_every_index(stack):
    embed(stack, keep_completed=2)
    many(stack, 100)
    redis, tag = stack.redis(), Partition("job", 0).tag(stack.namespace)
    assert 0 < redis.zcard(f"{tag}:expiring-groups") < redis.zcard(f"{tag}:index:completed")
    until(
        lambda: not redis.keys(f"{tag}:index:*") + redis.keys(f"{tag}:state:*") + redis.keys(f"{tag}:expir*")
    )


@pytest.mark.slow
def test_the_counts_stay_right_when_a_client_of_the_first_release_has_read_them(stack):
    worker = embed(stack, keep_completed=3)
    many(stack, 100)
    worker.stop()
    until(lambda: not stack.redis().keys(f"{{{stack.namespace}:job:0}}:state:*"))
    released_client(stack, "import worker; worker.Client().stats()")
    stack.wait_counts("job", completed=0)


def test_a_max_completed_that_comes_later_takes_just_the_oldest_of_a_group(stack):
    worker = embed(stack)
    many(stack, 100)
    worker.stop()
    newest_last = sorted(stack.client.list(limit=100), key=lambda each: each.updated)
    stack.client.purge(newest_last[0].id)
    embed(stack, max_completed=33)
    stack.wait_counts("job", completed=33)
    left = stack.client.list(limit=100)
    assert len(left) == len(stack.redis().keys(f"{{{stack.namespace}:job:0}}:state:*")) == 33
    assert min(each.updated for each in left) >= newest_last[-33].updated


@pytest.mark.parametrize("last", ["checkpoint", "finish"])
def test_a_write_to_a_log_that_redis_has_lost_is_refused_and_leaves_nothing(stack, last):
    async def run():
        store, log = Store(Settings(**stack.settings), "worker", lease=30), Log(0, "shop")
        new = NewInstance(Address(Partition("p", 0), new_local_id()), 1, b"x", "0")
        writer = store.writer(new.address.partition)
        _, token = await writer.write(transitions.start(new, "run", log=log))
        stack.redis().delete(f"{writer.tag}:state:{new.address.local}")
        owned, keep = (new.address.local, token), transitions.Retention("1000", "1000", False)
        answers = [
            await writer.write(
                transitions.checkpoint(*owned, (entries, ()), True)
                if last == "checkpoint"
                else transitions.finish(*owned, (entries, ()), "completed", b"", keep)
            )
            for entries in (b"", log.packed([("step#1", Record.instant("done"), None)]))
        ]
        await store.close()
        return answers, stack.redis().keys(f"*{new.address.local}")

    assert asyncio.run(run()) == ([b"lost", b"lost"], [])


@pytest.mark.slow
def test_once_the_first_release_has_used_the_namespace_only_the_setting_makes_instances_compact(stack):
    worker = stack.spawn("upgraded")
    released_client(stack, "client.start('order', {'case': 'completed', 'key': 'a'}).result(30)")
    worker.stop()
    for number, compact in enumerate((None, True)):
        worker = embed(stack, compact=compact)
        instance_id = stack.wait_status(sent(stack, number), "completed").id
        assert is_compact(stack, instance_id) == bool(compact)
        if not compact:
            assert released_client(stack, f"print(len(client.get({instance_id!r}).steps))") == "3"
        worker.stop()


def test_logs_as_they_were_first_stored_go_on(make_stack, rabbit):
    """The file is never changed."""
    stack = make_stack(rabbit, RedisServer())
    for command in json.loads((ROOT / "tests/data/format-2-logs.json").read_text()):
        stack.redis().execute_command(*[part.encode("latin-1") for part in command])
    stack.settings |= {"namespace": "stored", "keep_completed": -1, "duplicate_key_ttl": -1}
    stack.journal.open("go")
    embed(stack)
    stack.wait_counts("job", completed=2)
    found = [stack.client.get(each.id) for each in stack.client.list()]
    assert [each.result for each in found] == [[{"number": number}, "shipped"] for number in (2, 1)]
    assert [len(each.steps) for each in found] == [3, 3]
    assert stack.journal.events() == ["hold", "ship"]


CHECKSUMS = st.sampled_from([0, 2**32 - 1])
RECORDS = st.builds(
    Record,
    state=st.sampled_from(["done", "done", "failed"]),
    value=st.binary(max_size=3),
    started=st.sampled_from([999_000.5, 1_000_000.25]),
    ended=st.just(1_000_002.75),
    attempts=st.sampled_from([1, 1, 1, 2]),
    detail=st.sampled_from([0, 0, 0, 1]),
    arguments=CHECKSUMS,
    contents=CHECKSUMS,
    checksums=st.binary(max_size=2),
    what=st.sampled_from(["shop:pay", "shop:päy", "other:pay", ""]),
    site=CHECKSUMS,
    neighbours=CHECKSUMS,
    code=CHECKSUMS,
    has_twin=st.sampled_from([False, False, False, True]),
    made=st.sampled_from([2, 2, 2, 1, 2.5]),
    position=st.sampled_from([3, 3, 3, None]),
    tie=st.sampled_from([None, None, None, Tie("kept")]),
    is_new=st.sampled_from([False, False, False, True]),
    overtaken_at=st.sampled_from([0, 0, 0, 1]),
    fresh=st.sampled_from([(), (), (), (0, 2)]),
)
FIELDS = st.sampled_from(["pay#1", "päy#2@ship:1", "a#b#1", ":shown"])


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(st.lists(st.lists(st.tuples(FIELDS, RECORDS | st.none()), max_size=3), max_size=3))
def test_every_record_comes_back_from_a_log_as_it_was(checkpoints):
    log = Log(1000, "shop")
    checkpoints.append([(CONFIRM, Record("done", b"", 1_000_007, 1_000_007))])
    packed = [log.packed([(*each, None) for each in changed]) for changed in checkpoints]
    assert list(read_log(b"".join([log.opening, *packed]))) == [each for some in checkpoints for each in some]
