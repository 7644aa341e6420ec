"""Dead messages are safe and whole."""

import bz2
import gzip
import lzma
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Literal

import pytest
from pydantic import BaseModel, Field

from tests.support.journal import note, until
from worker import App, Binding


def refusing(**options):
    app = App()
    app.process(name="job", **{"duplicate_key": "missing"} | options)(lambda ctx, body: None)
    return app


@pytest.fixture
def delivery_limit(stack):
    stack.rabbit.ctl("set_policy", "limit", "^job", '{"delivery-limit":1}', "--apply-to", "queues")
    yield
    stack.rabbit.ctl("clear_policy", "limit")


@pytest.mark.slow
@pytest.mark.usefixtures("delivery_limit")
def test_looking_wears_no_message_out_and_keeps_the_order(stack):
    worker = stack.embed(refusing(), queue_type="quorum")
    stack.amqp.publish("job", *[{"n": n} for n in range(230)], headers={"tenant": "a"}, message_id="m")
    stack.wait_counts("job", dead=230)
    worker.stop()
    first = stack.client.dead_messages(limit=1000)
    assert len(first) == 230

    with ThreadPoolExecutor() as pool:
        for found in pool.map(lambda _: stack.new_client().dead_messages(limit=3), range(4)):
            assert [each.id for each in found] == [each.id for each in first[:3]]
    assert stack.client.dead_message(first[150].id).message.data == first[150].message.data
    assert stack.client.replay_dead("job", [first[1].id]) == 1
    del first[1]
    last = stack.client.dead_messages(limit=1000)
    assert [(each.id, each.message.headers) for each in last] == [
        (each.id, each.message.headers) for each in first
    ]


@pytest.mark.slow
def test_a_virtual_hosts_default_type_does_not_decide(stack):
    stack.rabbit.ctl("add_vhost", stack.namespace, "--default-queue-type", "quorum")
    stack.rabbit.ctl("set_permissions", "-p", stack.namespace, "guest", ".*", ".*", ".*")
    worker = stack.embed(refusing(), amqp_url=f"{stack.rabbit.url.rpartition('/')[0]}/{stack.namespace}")
    rows = stack.rabbit.ctl(
        "list_queues", "-p", stack.namespace, "--quiet", "--no-table-headers", "type"
    ).split()
    worker.stop()
    assert (set(rows), len(rows) >= 4) == ({"classic"}, True)


@pytest.mark.parametrize("queue_type", ["classic", "quorum"])
def test_a_replayed_message_has_the_route_that_it_came_with(stack, queue_type):
    bindings = [Binding("shop", "parcel.*")]
    worker = stack.embed(refusing(bindings=bindings), queue_type=queue_type)
    died_before = {"x-death": [{"count": 1}], "x-first-death-queue": "delay", "tenant": "a"}
    for key in ("parcel.packed", "parcel.lost"):
        stack.amqp.publish(key, {"id": 7}, exchange="shop", headers=died_before)
    stack.wait_counts("job", dead=2)
    assert stack.client.replay_dead() == 2  # they die a second time
    stack.wait_counts("job", dead=4)
    worker.stop()
    assert "shop: parcel.lost" in stack.command("dead", "list").stdout
    assert len({each.id for each in stack.client.dead_messages()}) == 2

    app = App()

    @app.process(duplicate_key=("property:routing_key", "id"))
    def job(ctx, body):
        ctx.step(note, ctx.message.routing_key, exchange=ctx.message.exchange, headers=ctx.message.headers)

    stack.embed(app)
    stack.client.replay_dead()
    stack.wait_counts("job", completed=2)
    assert sorted(stack.journal.events(exchange="shop")) == ["parcel.lost", "parcel.packed"]
    for each in stack.journal.read():
        assert each["headers"].keys() - {"x-delivery-count"} == {"tenant"}


def test_a_dead_message_of_the_first_release_is_replayed_as_before(stack):
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.step(note, ctx.message.routing_key))
    stack.embed(app)
    stack.amqp.publish("job.dead", {}, headers={"x-worker-reason": "why", "x-worker-dead-at": 1})
    stack.client.replay_dead()
    assert until(stack.journal.events) == ["job"]


class Card(BaseModel):
    kind: Literal["card"]


class Wallet(BaseModel):
    kind: Literal["wallet"]


def test_the_reason_names_what_a_body_is(stack):
    app, java = App(), b"\xac\xed\x00\x05sr\x00\x11java.util.HashMap"

    @app.process
    def job(ctx, payment: Annotated[Card | Wallet, Field(discriminator="kind")]): ...

    expected = {
        java: "the body is a serialized Java object; give its producer a JSON converter",
        gzip.compress(java): "the body is a serialized Java object",
        bz2.compress(b"{}"): "the body is compressed with bzip2",
        lzma.compress(b"{}"): "the body is compressed with xz",
        pickle.dumps({"kind": "card"}): "the body is a Python pickle",
        b'{"kind": "secret"}': "not a valid Card | Wallet: its 'kind' should be one of 'card', 'wallet'",
        b'{"name": "Zo\xeb"}': "declare its charset",
    }
    stack.embed(app)
    stack.amqp.publish("job", *expected)
    stack.wait_counts("job", dead=len(expected))
    for each in stack.client.dead_messages():
        assert expected[each.message.body] in each.reason
        assert "secret" not in each.reason
