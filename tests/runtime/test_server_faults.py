"""Servers that are full, silent, away or wrongly set up."""

import asyncio
import os
import signal
import time
from collections import Counter

import pytest

from tests.apps import busy
from tests.support.journal import note, pass_gate, until
from tests.support.topologies import TlsRabbitServer, TlsRedisServer, valkey_binary
from worker import App, SettingsError, UnavailableError
from worker.runtime.inbound.ordered_intake import OrderedIntake
from worker.servers import RabbitServer, RedisServer, free_port


def jobs(first, last, **more):
    return [{"id": n, **more} for n in range(first, last)]


@pytest.mark.slow
def test_under_a_disk_alarm_acks_flow_the_outbox_waits_and_sigterm_is_in_time(make_stack, redis_server):
    stack = make_stack(RabbitServer(), redis_server)
    stack.amqp.declare("news")
    stack.amqp.declare("announce")
    stack.amqp.publish("announce", *jobs(0, 300, count=1))
    stack.rabbit.ctl("set_disk_free_limit", "1000000GB")
    worker = stack.spawn("sending", prefetch=5, shutdown_grace=20)

    stack.wait_counts("announce", completed=300)
    until(lambda: worker.logged("rabbitmq_blocked"))
    until(lambda: stack.unconfirmed("announce") == 0)
    assert stack.counts("announce")["outboxes"] >= 299
    assert worker.stop(timeout=20) == 0

    stack.rabbit.ctl("set_disk_free_limit", "1MB")
    stack.spawn("sending")
    stack.wait_counts("announce", outboxes=0)
    assert len({properties.message_id for properties, _ in stack.amqp.take("news")}) == 300


@pytest.mark.slow
@pytest.mark.parametrize("server", ["rabbitmq", "redis"])
def test_a_silent_link_is_noticed_and_replaced(stack, server):
    rabbit, redis = stack.proxy(stack.rabbit), stack.proxy(stack.redis_server)
    # With the default timeouts of either client library, this test would run out of time.
    worker = stack.spawn(
        "busy", amqp_url=f"{rabbit.address}?heartbeat=2", redis_url=f"{redis.address}?socket_timeout=2"
    )
    (rabbit if server == "rabbitmq" else redis).stall(existing_only=True)
    stack.amqp.publish("job", *jobs(0, 20))
    stack.wait_counts("job", completed=20)
    (noticed, *_) = worker.logged(f"{server}_down")
    assert ("nothing heard for 3 s" if server == "rabbitmq" else "Timeout") in noticed["message"]
    assert Counter(stack.journal.events()) == {"first": 20, "second": 20}


@pytest.mark.slow
def test_at_maxmemory_intake_stops_and_running_work_finishes(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer())
    stack.spawn("orders", concurrency=12)
    stack.spawn("serial")
    stack.spawn("waiting")
    stack.amqp.publish("orders", *jobs(0, 10, block="charge"))
    waiting = stack.client.start("await_payment", {"id": 1})
    stack.journal.wait("charge", 10)
    stack.wait_status(waiting.id, "waiting")
    stack.redis().config_set("maxmemory", 1)

    stack.amqp.publish("orders", *jobs(10, 60))
    stack.amqp.publish("post", *[{"key": 1, "n": n} for n in range(20)])
    stack.amqp.publish("payments", {"id": 1, "amount": 5})
    stack.journal.open("go")
    assert waiting.result(30) == 5
    until(lambda: len(stack.journal.read("mail")) == 10)
    with pytest.raises(UnavailableError, match="nothing was started: Redis is out of memory"):
        stack.client.start("fulfil", {"id": 99}, timeout=1)
    counts = stack.wait_counts("fulfil", completed=10)
    assert (counts["started"], counts["dead"], stack.counts("post")["started"]) == (10, 0, 0)

    stack.redis().config_set("maxmemory", 0)
    stack.wait_counts("fulfil", completed=60, dead=0)
    stack.wait_counts("post", completed=20)
    assert [entry["n"] for entry in stack.journal.read("end", half=2)] == list(range(20))


@pytest.mark.parametrize("outage", [3, pytest.param(60, marks=[pytest.mark.slow, pytest.mark.timeout(200)])])
def test_a_redis_outage_drops_nothing_from_a_quorum_queue_and_orphans_nobody(make_stack, rabbit, outage):
    stack = make_stack(rabbit, RedisServer())
    stack.amqp.declare("job", x_queue_type="quorum", x_delivery_limit=20)
    stack.spawn_many(2, "busy", lease=2, concurrency=10)
    stack.amqp.publish("job", *jobs(0, 100, seconds=0.2))
    stack.journal.wait("first", 30)
    stack.redis_server.kill()
    stack.amqp.publish("job", *jobs(100, 150))
    time.sleep(outage)
    stack.redis_server.start()

    counts = stack.wait_counts("job", completed=150)
    assert (counts["recoveries"], counts["duplicates"], counts["dead"]) == (0, 0, 0)
    assert Counter(stack.journal.events(attempt=1)) == {"first": 150, "second": 150}


@pytest.mark.slow
def test_a_worker_stops_in_its_grace_while_both_servers_are_silent(stack):
    rabbit, redis = stack.proxy(stack.rabbit), stack.proxy(stack.redis_server)
    worker = stack.spawn("orders", amqp_url=rabbit.address, redis_url=redis.address, shutdown_grace=1)
    stack.amqp.publish("orders", {"id": 1, "block": "charge"})
    stack.journal.wait("charge")
    rabbit.stall()
    redis.stall()
    stack.journal.open("go")
    worker.signal(signal.SIGTERM)
    assert worker.process.wait(30) == 0
    stack.spawn("orders")
    stack.wait_counts("fulfil", completed=1)


def start_error(stack, app=busy.app, **settings):
    with pytest.raises((SettingsError, UnavailableError)) as caught:
        app.worker(**stack.settings | settings).start()
    assert "\n" not in str(caught.value)
    assert "s3cret" not in str(caught.value)
    return str(caught.value)


def test_a_redis_that_may_evict_is_refused_and_one_that_does_not_persist_is_a_warning(
    make_stack, rabbit, caplog
):
    stack = make_stack(rabbit, RedisServer(options={"maxmemory-policy": "allkeys-lru", "appendonly": "no"}))
    assert "set maxmemory-policy noeviction, or accept the risk with allow_eviction" in start_error(stack)
    stack.embed(busy.app, allow_eviction=True)
    assert "does not persist each write" in caplog.text


def test_a_wrong_server_setting_names_its_cause(stack):
    port, nobody = stack.rabbit.port, free_port()
    assert "refused the login" in start_error(stack, amqp_url=f"amqp://guest:s3cret@127.0.0.1:{port}/")
    assert "denies virtual host 'nope'" in start_error(
        stack, amqp_url=f"amqp://guest:guest@127.0.0.1:{port}/nope"
    )
    assert "cannot reach RabbitMQ" in start_error(stack, amqp_url=f"amqp://a:s3cret@127.0.0.1:{nobody}/")
    assert "Unknown URL parameter" in start_error(stack, amqp_url=f"{stack.rabbit.url}?hartbeat=1")
    assert "refused the login" in start_error(
        stack, redis_url=f"redis://a:s3cret@127.0.0.1:{stack.redis_server.port}"
    )
    assert "cannot use Redis" in start_error(stack, redis_url=f"redis://:s3cret@127.0.0.1:{nobody}")
    assert "option that Redis's client refuses" in start_error(
        stack, redis_url=f"{stack.redis_server.url}?nope=1"
    )


def test_a_worker_that_disagrees_on_partitions_or_format_is_refused(stack):
    stack.embed(busy.app, process={"job": {"partitions": 4}})
    assert "process job is stored with partitions=4, not 1" in start_error(stack)
    stack.redis().hset(f"{{{stack.namespace}}}:meta", "format", "2")
    assert "holds data of format 2" in start_error(stack)


@pytest.mark.parametrize("channels", ["allchannels", "resetchannels"])
def test_an_acl_user_confined_to_its_namespace_is_enough(stack, channels):
    user, rules = (
        stack.namespace,
        f"on >s3cret ~{{{stack.namespace}[:}}]* {channels} +@all -@admin -@dangerous +info",
    )
    stack.redis().execute_command("ACL", "SETUSER", user, *rules.split())
    stack.settings["redis_url"] = f"redis://{user}:s3cret@127.0.0.1:{stack.redis_server.port}"
    stack.embed(busy.app)
    stack.amqp.publish("job", *jobs(0, 11))
    stack.client.start("job", {"id": 11})
    stack.wait_counts("job", completed=12)
    assert [each["fast_takeover"] for each in stack.client.stats()["workers"]] == [channels == "allchannels"]
    assert "denies this user" in start_error(stack, namespace="another")


@pytest.mark.slow
def test_both_servers_over_tls_with_client_certificates(make_stack):
    rabbit, redis = TlsRabbitServer(verify_clients=True), TlsRedisServer(verify_clients=True)
    stack = make_stack(rabbit, redis)
    redis_files = f"ssl_ca_certs={redis.ca_file}&ssl_certfile={redis.client_file}"
    secure = {"amqp_url": rabbit.tls_url, "redis_url": f"{redis.tls_url.partition('?')[0]}?{redis_files}"}
    assert "not trusted" in start_error(stack, **secure)
    assert "CERTIFICATE_VERIFY_FAILED" in start_error(stack, redis_url=redis.tls_url.partition("?")[0])
    stack.embed(busy.app, **secure, amqp_ca_file=rabbit.ca_file, amqp_cert_file=rabbit.client_file)
    stack.amqp.publish("job", *jobs(0, 50))
    stack.wait_counts("job", completed=50)


@pytest.mark.slow
def test_valkey_works_and_wait_fsync_holds_the_confirm_until_the_write_is_on_disk(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer(binary=valkey_binary(), options={"appendfsync": "everysec"}))
    stack.embed(busy.app, process={"job": {"partitions": 3}})
    stack.amqp.publish("job", *jobs(0, 50))
    stack.wait_counts("job", completed=50)

    app = App()
    app.process(name="synced")(lambda ctx, body: ctx.step(int))
    # A sweep or a renewal that waited for the disk would keep the start from being sent at all.
    stack.redis().config_set("appendfsync", "always")
    stack.embed(app, wait_fsync=True, lease=600, sweep_interval=600)
    stack.amqp.publish("synced", {})
    stack.wait_counts("synced", completed=1)
    assert stack.unconfirmed("synced") == 0
    stack.redis().config_set("appendfsync", "no")
    stack.amqp.publish("synced", {})
    stack.wait_counts("synced", running=1)
    assert stack.unconfirmed("synced") == 1
    stack.redis().config_set("appendfsync", "always")
    stack.wait_counts("synced", completed=2)
    assert stack.unconfirmed("synced") == 0


def test_wait_fsync_is_refused_where_the_server_cannot_do_it(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer(options={"appendonly": "no"}))
    assert "set appendonly yes" in start_error(stack, wait_fsync=True)


@pytest.mark.slow
def test_an_instance_that_redis_rolled_back_under_a_live_worker_is_not_stranded(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer())
    worker = stack.spawn("orders")
    stack.amqp.publish("orders", {"id": 1, "block": "mail"})
    stack.journal.wait("mail")
    (log,) = stack.redis_server.directory.rglob("*.incr.aof")
    size = log.stat().st_size
    stack.journal.open("go")
    stack.wait_counts("fulfil", completed=1)
    stack.redis_server.kill()
    os.truncate(log, size)  # as a crash under `everysec`, or a failover, would
    stack.redis_server.start()

    stack.journal.wait("mail", 2)
    stack.wait_counts("fulfil", completed=1)
    assert worker.logged("rolled_back")


def test_a_start_that_fails_after_it_has_taken_work_lets_its_steps_end(stack, monkeypatch):
    app = App()

    @app.process
    def job(ctx, body):
        ctx.step(lambda: (note("slow"), pass_gate("go"), time.sleep(0.3))[0])
        ctx.step(note, "next")

    @app.process(serial=True)
    def last(ctx, body):
        pass

    async def refuse(_):
        await asyncio.to_thread(stack.journal.wait, "slow")
        stack.journal.open("go")
        raise SettingsError("refused")

    stack.amqp.declare("job")
    stack.amqp.publish("job", {})
    with monkeypatch.context() as patch, pytest.raises(SettingsError, match="refused"):
        patch.setattr(OrderedIntake, "start", refuse)
        stack.embed(app)
    stack.embed(app)
    assert stack.wait_counts("job", completed=1)["recoveries"] == 0
    assert stack.journal.events() == ["slow", "next"]


def test_a_connection_lost_while_queues_are_declared_does_not_fail_the_start(stack):
    rabbit = stack.proxy(stack.rabbit)
    drops = [rabbit.on(name, "drop_reply") for name in (b"job.dead", b"resume.job")]
    stack.embed(busy.app, amqp_url=rabbit.address)
    assert [drop.fired for drop in drops] == [1, 1]
    stack.amqp.publish("job", {"id": 1})
    stack.wait_counts("job", completed=1)
