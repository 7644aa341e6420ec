"""Bodies and headers as producers really send them, and queues as they really are."""

import gzip
import json
import struct
from datetime import UTC, datetime
from decimal import Decimal

import msgpack
import pika.data
import pytest

from tests.support.journal import note, until
from worker import App, Binding
from worker.model.limits import MAX_BODY_BYTES

ORDER = {"id": 1, "name": "Zoë"}


@pytest.fixture
def app():
    app = App()

    @app.process(duplicate_key="id")
    def job(ctx, body: dict):
        ctx.step(note, "ran", id=body["id"])
        return body["name"], ctx.message.headers

    return app


def test_every_usual_encoding_gives_the_same_result(stack, app):
    stack.embed(app, duplicate_detection=False)
    text = json.dumps(ORDER, ensure_ascii=False)
    forms = [
        (text.encode(), {}),
        (text.encode("utf-8-sig"), {"content_type": "application/json"}),
        (text.encode("utf-16"), {}),
        (text.encode("latin-1"), {"content_type": "application/json; charset=ISO-8859-1"}),
        (msgpack.packb(ORDER), {"content_type": "application/msgpack"}),
        (gzip.compress(text.encode()), {"content_encoding": "gzip"}),
    ]
    for body, properties in forms:
        stack.amqp.publish("job", body, **properties)
    stack.wait_counts("job", completed=len(forms))
    assert {stack.client.get(each.id).result[0] for each in stack.client.list()} == {"Zoë"}


def test_headers_of_every_type_reach_a_resumed_run(stack):
    app = App()

    @app.process
    def job(ctx, body: str):
        ctx.sleep(0.01)
        return body, ctx.message.headers

    headers = {
        "float": 1.75,
        "long": 2**40,
        "when": datetime(2026, 1, 2, tzinfo=UTC),
        "money": Decimal("1.5"),
        "bytes": b"\xff",
        "nested": [{"a": None}, True],
    }
    stack.embed(app)
    stack.amqp.publish("job", b"<order/>", headers=headers, content_type="text/xml", message_id=b"\xff\xfe")
    stack.wait_counts("job", completed=1)
    assert stack.only().result == ("<order/>", headers)


def test_unusable_messages_go_once_to_the_dead_queue_and_the_good_one_runs(stack, app):
    unusable = {
        b"": "empty",
        b'{"id": 1, "na': "JSON",
        b'{"id": "\xff\xfe\xfa"}': "UTF-8",
        b'{"name": "no key"}': 'duplicate_key "id" is missing',
        b'{"id": "%s"}' % (b"k" * 2000): "longer than 1024 bytes",
        b"[" * 5000 + b"]" * 5000: "nest",
        gzip.compress(b" " * (MAX_BODY_BYTES + 1)): "16 MiB",
        b"[1]": "object",
    }
    worker = stack.embed(app)
    properties = {
        "headers": {"tenant": "acme", "CC": ["nowhere"]},
        "expiration": "600000",
        "user_id": "guest",
    }
    stack.amqp.publish("job", *unusable, ORDER, **properties)
    stack.wait_counts("job", completed=1, dead=len(unusable))
    worker.stop()

    dead = stack.amqp.take("job.dead")
    assert sorted(body for _, body in dead) == sorted(unusable)
    for properties, body in dead:
        assert unusable[body] in properties.headers["x-worker-reason"]
        assert (properties.headers["tenant"], properties.delivery_mode) == ("acme", 2)
        assert (properties.expiration, properties.user_id, properties.headers.get("CC")) == (None, None, None)
    assert stack.amqp.depth("job") == (0, 0)


def test_headers_that_pika_would_drop_or_choke_on_lose_nothing(stack, app, monkeypatch):
    stack.embed(app)
    deep = "bottom"
    for _ in range(40):
        deep = {"in": deep}
    encode = pika.data._encode_value

    def like_another_client(pieces, value, depth):
        if value == "milliseconds":
            pieces.append(struct.pack(">cQ", b"T", 1_800_000_000_000))
            return 9
        return encode(pieces, value, 0)

    with monkeypatch.context() as patch:
        patch.setattr(pika.data, "_encode_value", like_another_client)
        stack.amqp.publish("job", b"too deep", headers=deep)
        stack.amqp.publish("job", b"too wide", headers={"small": 1, "large": "x" * 130_900})
        stack.amqp.publish("job", ORDER, headers={"sent": "milliseconds"})
    stack.wait_counts("job", completed=1, dead=2)
    assert stack.only().result[1] == {"sent": 1_800_000_000_000}
    dead = {body: properties.headers for properties, body in stack.amqp.take("job.dead", 2)}
    assert "nest more than 32 deep" in dead[b"too deep"]["x-worker-reason"]
    assert (dead[b"too wide"]["small"], dead[b"too wide"]["x-worker-dropped-headers"]) == (1, "large")


def test_a_body_past_pikas_own_limit_does_not_drop_the_connection(stack, app, caplog):
    stack.embed(app)
    stack.amqp.publish("job", bytes(65 * 2**20), ORDER)
    stack.wait_counts("job", completed=1, dead=1)
    assert stack.amqp.depth("job.dead")[0] == 1
    assert "lost RabbitMQ" not in caplog.text


@pytest.mark.slow
def test_a_message_is_not_confirmed_while_the_dead_queue_refuses_it(stack, app, caplog):
    stack.amqp.declare("job.dead", x_max_length=0, x_overflow="reject-publish")
    stack.embed(app)
    stack.amqp.publish("job", b"junk")
    until(lambda: "cannot publish to job.dead" in caplog.text)
    assert stack.unconfirmed("job") == 1
    stack.amqp.delete("job.dead")
    stack.wait_counts("job", dead=1)
    assert [body for _, body in stack.amqp.take("job.dead")] == [b"junk"]


@pytest.mark.parametrize(
    "arguments", [{"x_queue_type": "quorum"}, {"x_max_priority": 5, "x_message_ttl": 600000}]
)
def test_an_existing_queue_is_used_as_it_is(stack, app, arguments):
    stack.amqp.declare("job", **arguments)
    stack.amqp.publish("job", ORDER)
    stack.embed(app)
    stack.wait_counts("job", completed=1)
    stack.amqp.declare("job", **arguments)  # RabbitMQ would refuse this if anything had changed


def test_a_deleted_queue_is_declared_and_consumed_again(stack, app):
    stack.embed(app)
    stack.amqp.delete("job")
    until(lambda: [queue.consumers for queue in stack.client.queues() if queue.name == "job"] == [1])
    stack.amqp.publish("job", ORDER)
    stack.wait_counts("job", completed=1)


def test_quorum_queues_exchanges_and_bindings_come_from_settings(stack, app):
    exchange = f"{stack.namespace}.shop"
    stack.embed(app, queue_type="quorum", process={"job": {"bindings": [Binding(exchange, "order.*")]}})
    stack.amqp.publish("refund.made", ORDER | {"id": 2}, exchange=exchange)
    stack.amqp.publish("order.placed", ORDER, exchange=exchange)
    stack.wait_counts("job", completed=1)
    assert stack.only().message.routing_key == "order.placed"
    types = dict(
        row.split() for row in stack.rabbit.ctl("list_queues", "--quiet", "name", "type").splitlines()
    )
    assert types["job"] == types["job.dead"] == types[f"{stack.namespace}.resume.job.v1"] == "quorum"
