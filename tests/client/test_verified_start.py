"""`client.start` makes exactly one instance for a key, and `find` finds it."""

import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.stack import ROOT, transition
from worker import (
    App,
    NotFoundError,
    ResultTimeoutError,
    SettingsError,
    StartUnknownError,
    UnavailableError,
    UnusableMessageError,
    UsageError,
)


def make_app(**options):
    app = App()
    app.process(name="job", **options)(lambda ctx, body: ctx.receive("go") if body.get("wait") else body)
    return app


@pytest.mark.parametrize("partitions", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_32_callers_racing_on_200_keys_through_dropped_replies_make_200_instances(stack, partitions):
    app = make_app(partitions=partitions)
    stack.embed(app)
    redis = stack.proxy(stack.redis_server)
    drops = redis.drop_replies(0.15, seed=4)

    def call(_):
        with app.client(**stack.settings | {"redis_url": redis.address}) as client:
            handles = [client.start("job", {}, duplicate_key=key, timeout=100) for key in range(200)]
        return [(key, handle.id, handle.created) for key, handle in enumerate(handles)]

    with ThreadPoolExecutor(32) as callers:
        results = [result for each in callers.map(call, range(32)) for result in each]
    assert drops.fired > 500
    assert Counter(key for key, _, created in results if created) == Counter(range(200))
    assert len({(key, instance_id) for key, instance_id, _ in results}) == 200
    assert stack.wait_counts("job", completed=200)["started"] == 200


def test_a_start_with_no_key_survives_lost_replies(stack):
    app = make_app(duplicate_key=None)
    stack.embed(app)
    redis = stack.proxy(stack.redis_server)
    drops = redis.on(transition("start"), "drop_reply", times=3)
    handle = stack.new_client(app, redis_url=redis.address).start("job", {"n": 1})
    assert (drops.fired, handle.created, handle.result(30)) == (3, True, {"n": 1})
    assert stack.counts("job")["started"] == 1


@pytest.mark.parametrize("key", [None, ("a", 1)])
def test_a_start_that_cannot_know_says_that_calling_again_is_safe(stack, key):
    app = make_app()
    stack.embed(app)
    redis = stack.proxy(stack.redis_server)
    client = stack.new_client(app, redis_url=redis.address)
    client.start("job", {})
    redis.on(transition("start"), "drop_reply", times=None)
    with pytest.raises(
        StartUnknownError, match="Calling start again with duplicate_key=.* is safe"
    ) as caught:
        client.start("job", {}, key, timeout=1)
    assert stack.client.start("job", {}, caught.value.duplicate_key).created is False
    stack.wait_counts("job", completed=2, started=2)


def test_a_start_that_never_reached_redis_says_so(stack):
    redis = stack.proxy(stack.redis_server)
    redis.refuse()
    with pytest.raises(UnavailableError, match="nothing was started"):
        stack.new_client(make_app(), redis_url=redis.address).start("job", {}, timeout=0.3)


def test_a_start_shares_its_key_with_the_queue_and_runs_when_a_worker_comes(stack):
    app = make_app(duplicate_key="id")
    handle = stack.new_client(app).start("job", {"id": 7})
    with pytest.raises(ResultTimeoutError, match="still enqueued"):
        handle.result(0)
    stack.embed(app)
    stack.amqp.publish("job", {"id": "7"})
    stack.wait_counts("job", completed=1, duplicates=1)
    without_app = stack.new_client().start("job", {"id": 7.0})
    assert (without_app.id, without_app.created, without_app.result(1)) == (handle.id, False, {"id": 7})


def test_a_wrong_start_is_refused_at_the_caller(stack):
    stack.embed(make_app(duplicate_key=lambda message: message.data["id"]))
    with pytest.raises(UnusableMessageError, match="process job cannot use this payload"):
        stack.client.start("job", {})
    with pytest.raises(NotFoundError, match='did you mean "job"'):
        stack.new_client().start("jobs", {})
    with pytest.raises(UsageError, match="reads its keys with a function"):
        stack.new_client().start("job", {"id": 1})
    with pytest.raises(SettingsError, match="stored with partitions=1, not 2"):
        stack.new_client(make_app(partitions=2)).start("job", {})
    assert stack.counts("job")["started"] == 0


@pytest.mark.parametrize("partitions", [1, 3])
def test_find_goes_by_several_values_and_status_ignoring_case_in_pages(stack, partitions):
    stack.embed(make_app(partitions=partitions, search={"city": "city", "tag": "tags", "n": "n"}))
    bodies = [
        {"n": n, "city": "Straße" if n % 2 else "Oslo", "tags": ["all", f"Third-{n % 3}"], "wait": n < 6}
        for n in range(30)
    ]
    numbers = {stack.client.start("job", body).id: body["n"] for body in bodies}
    stack.wait_counts("job", waiting=6, completed=24)

    def find(*args, **kwargs):
        return [numbers[each.id] for each in stack.client.find(*args, **kwargs)]

    assert find({"City": "STRASSE", "tag": "third-0"}) == [27, 21, 15, 9, 3]
    assert find({"city": "oslo"}, status="waiting") == [4, 2, 0]
    assert find({"n": 7.0}) == [7]
    assert find({"city": "*"}) == []
    pages, after = [], None
    while page := stack.client.find({"tag": "ALL", "city": "oslo"}, "job", limit=4, after=after):
        pages.append([numbers[each.id] for each in page])
        after = page[-1].id
    assert pages == [[28, 26, 24, 22], [20, 18, 16, 14], [12, 10, 8, 6], [4, 2, 0]]
    with pytest.raises(UsageError, match='no search attribute .citty. \\(did you mean "city"'):
        find({"citty": "x"})


@pytest.mark.slow
def test_the_example_starts_once_and_finds_it(stack):
    stack.spawn(f"{ROOT}/examples/verified_start.py:app")
    program = [sys.executable, ROOT / "examples/verified_start.py"]
    output = subprocess.run(
        program, env=stack.environment(), capture_output=True, text=True, check=True
    ).stdout
    assert output.splitlines() == [
        "created=True result=billed Acme",
        "created=False result=billed Acme",
        "found ['2026-001']",
    ]
