"""The quick ways of reading and writing a message give what pika's do, wherever the bytes are cut."""

from datetime import UTC, datetime

import pika
from hypothesis import given, settings
from hypothesis import strategies as st
from pika import frame, spec

from worker.broker.frames import read_delivery, write_message
from worker.broker.properties import to_message
from worker.model.message import Message

TEXT = st.text(max_size=20) | st.binary(max_size=5)
VALUES = st.recursive(
    TEXT
    | st.integers(-(2**63), 2**63 - 1)
    | st.booleans()
    | st.none()
    | st.just(datetime(2030, 1, 1, tzinfo=UTC)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)
NAMES = "content_type content_encoding correlation_id reply_to expiration message_id type user_id app_id"
NAMES += " cluster_id"
PROPERTIES = st.fixed_dictionaries(
    {},
    optional=dict.fromkeys(NAMES.split(), st.text(max_size=20))
    | {
        "headers": st.dictionaries(TEXT | st.just("x-worker-routing-key"), VALUES, max_size=3),
        "delivery_mode": st.integers(1, 2),
        "priority": st.integers(0, 255),
        "timestamp": st.integers(0, 2**64 - 1),
    },
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(PROPERTIES, st.binary(min_size=1, max_size=40), st.text(max_size=5), TEXT, st.booleans(), st.data())
def test_it_agrees_with_pika_or_leaves_the_delivery_to_it(properties, body, exchange, key, redelivered, data):
    method = frame.Method(3, spec.Basic.Deliver("tag", 2**40, redelivered, exchange, key)).marshal()
    header = frame.Header(3, len(body), pika.BasicProperties(**properties)).marshal()
    whole = method + header + frame.Body(3, body).marshal()
    expected = to_message(
        frame.decode_frame(method)[1].method, frame.decode_frame(header)[1].properties, body
    )
    is_text = isinstance(key, str) or key.decode(errors="replace").encode() == key
    found = read_delivery(whole + b"next", 0, len(method), 3)
    assert found == ((2**40, expected, len(whole)) if is_text else None)
    assert (
        read_delivery(whole[: data.draw(st.integers(len(method), len(whole) - 1))], 0, len(method), 3) is None
    )
    assert read_delivery(whole, 0, len(method), 4) is None


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(PROPERTIES, st.binary(max_size=40), st.text(max_size=5), st.text(max_size=100), st.booleans())
def test_it_writes_what_pika_does_or_leaves_the_message_to_it(properties, body, exchange, key, mandatory):
    found = write_message(Message(body, exchange=exchange, routing_key=key, **properties), 3, mandatory)
    if properties.pop("headers", None) or not body or len(key.encode()) > 255:
        assert found is None
    else:
        assert found == b"".join(
            each.marshal()
            for each in (
                frame.Method(3, spec.Basic.Publish(0, exchange, key, mandatory)),
                frame.Header(3, len(body), pika.BasicProperties(**properties)),
                frame.Body(3, body),
            )
        )
