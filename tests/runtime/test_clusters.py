"""The servers' own clustering: Sentinel, Redis Cluster and a RabbitMQ cluster."""

import json
import os
import signal
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from scripts.support.sentinels import SentinelSet
from scripts.support.topology import command
from tests.apps import flowing
from tests.support.amqp import Amqp
from tests.support.journal import until
from tests.support.topologies import RabbitCluster, RedisCluster
from worker import SettingsError
from worker.servers import RedisServer

COUNT = 600
JOBS = [{"id": n, "seconds": 0.02} for n in range(COUNT)]


def assert_nothing_lost_or_repeated(stack):
    counts = stack.wait_counts("job", completed=COUNT, timeout=100)
    assert (counts["started"], counts["dead"]) == (COUNT, 0)
    assert stack.wait_counts("helper", completed=COUNT // 10)["started"] == COUNT // 10
    steps = Counter((entry["event"], entry["id"]) for entry in stack.journal.read(attempt=1))
    assert steps == {(name, n): 1 for name in ("first", "second") for n in range(COUNT)}


def start_mid_run(stack, **settings):
    workers = stack.spawn_many(2, "busy", concurrency=8, lease=15, **settings)
    stack.amqp.publish("job", *JOBS)
    stack.journal.wait("second", 50)
    return workers


@pytest.mark.slow
def test_a_promoted_replica_is_found_when_the_primary_is_demoted_mid_run(make_stack, rabbit):
    # One address for whichever is primary, as a managed Redis gives. Old connections stay with the old one.
    with ExitStack() as servers:
        primary, replica = servers.enter_context(RedisServer()), servers.enter_context(RedisServer())
        command(primary, "CONFIG", "SET", "repl-diskless-sync-delay", "0")
        command(replica, "REPLICAOF", "127.0.0.1", str(primary.port))
        until(lambda: "master_link_status:up" in command(replica, "INFO", "replication"))
        stack = make_stack(rabbit, primary)
        address = stack.proxy(primary)
        workers = start_mid_run(stack, redis_url=address.address)

        command(primary, "FAILOVER")
        until(lambda: all(worker.logged("redis_down") for worker in workers))
        assert len(stack.journal.read("second")) < COUNT
        address.target_port = replica.port
        assert_nothing_lost_or_repeated(stack)


@pytest.mark.slow
def test_with_replica_waits_nothing_is_confirmed_that_a_replica_lacks(make_stack, rabbit):
    with ExitStack() as servers:
        primary, replica = servers.enter_context(RedisServer()), servers.enter_context(RedisServer())
        command(primary, "CONFIG", "SET", "repl-diskless-sync-delay", "0")
        command(replica, "REPLICAOF", "127.0.0.1", str(primary.port))
        stack = make_stack(rabbit, primary)
        worker = stack.spawn("busy", wait_replicas=1, lease=15)
        command(replica, "REPLICAOF", "NO", "ONE")
        until(lambda: worker.logged("redis_down"))
        stack.amqp.publish("job", {"id": 1})
        until(lambda: stack.unconfirmed("job") == 1)
        assert stack.journal.read() == []
        command(replica, "REPLICAOF", "127.0.0.1", str(primary.port))
        stack.wait_counts("job", completed=1)


@pytest.mark.slow
@pytest.mark.timeout(200)
@pytest.mark.parametrize("failure", ["killed", "frozen"])
def test_a_sentinel_failover_with_replica_waits_loses_nothing(make_stack, rabbit, failure):
    sentinels = SentinelSet()
    stack = make_stack(rabbit, sentinels)
    workers = start_mid_run(stack, wait_replicas=1)
    old = sentinels.primary()
    if failure == "killed":
        sentinels.kill_primary()
    else:
        os.kill(old.pid, signal.SIGSTOP)
    try:
        until(lambda: all(worker.logged("redis_back") for worker in workers), timeout=90)
    finally:
        if failure == "frozen":
            os.kill(old.pid, signal.SIGCONT)
    assert sentinels.primary() is not old
    assert_nothing_lost_or_repeated(stack)


def lost_in_a_planned_failover(make_stack, rabbit, count=400, **settings):
    """Send a message every 10 ms across `SENTINEL FAILOVER`. Returns how many the new primary lacks."""
    sentinels = SentinelSet()
    stack = make_stack(rabbit, sentinels)
    old = sentinels.primary()
    stack.spawn_many(2, "orders", lease=15, **settings)
    with stack.amqp.channel() as channel:
        for number in range(count):
            if number == count // 4:
                command(sentinels.sentinels[2], "SENTINEL", "FAILOVER", sentinels.service)
            channel.basic_publish("", "orders", json.dumps({"id": number}))
            time.sleep(0.01)
    until(lambda: len({each["id"] for each in stack.journal.read("mail")}) == count, timeout=90)
    until(lambda: sentinels.primary() is not old)
    until(lambda: command(old, "ROLE")[0] == "slave")
    return count - stack.wait_counts("fulfil", running=0, enqueued=0)["completed"]


@pytest.mark.slow
@pytest.mark.timeout(200)
def test_a_planned_sentinel_failover_with_replica_waits_loses_nothing(make_stack, rabbit):
    assert lost_in_a_planned_failover(make_stack, rabbit, wait_replicas=1) == 0


@pytest.mark.slow
@pytest.mark.timeout(200)
def test_without_replica_waits_the_old_primary_is_left_at_once(make_stack, rabbit):
    lost = lost_in_a_planned_failover(make_stack, rabbit)
    print(f"lost {lost} of 400")
    assert lost < 30  # the old primary would take all the 300 that follow the failover


@pytest.mark.slow
@pytest.mark.timeout(200)
@pytest.mark.parametrize("kind", ["cluster", "one address"])
def test_presence_follows_the_primary(make_stack, rabbit, kind):
    """Or a worker that then lost only RabbitMQ would seem to have left both servers."""
    with ExitStack() as servers:
        if kind == "cluster":
            cluster = RedisCluster(options={"repl-diskless-sync-delay": "0"})
            stack = make_stack(rabbit, cluster)
            primary = cluster.owner(cluster.slot(f"{{{stack.namespace}}}"))
            replica = servers.enter_context(type(primary)())
            command(replica, "CLUSTER", "MEET", "127.0.0.1", primary.port, primary.bus_port)
            until(lambda: "cluster_state:ok" in command(replica, "CLUSTER", "INFO"))
            command(replica, "CLUSTER", "REPLICATE", command(primary, "CLUSTER", "MYID"))
            until(lambda: all("slave" in command(node, "CLUSTER", "NODES") for node in cluster.nodes))
            url = cluster.url
        else:
            primary = servers.enter_context(RedisServer(options={"repl-diskless-sync-delay": "0"}))
            replica = servers.enter_context(RedisServer(options={"replicaof": f"127.0.0.1 {primary.port}"}))
            stack = make_stack(rabbit, primary)
            address = stack.proxy(primary)
            url = address.address
        until(lambda: "master_link_status:up" in command(replica, "INFO", "replication"))
        link = stack.proxy(rabbit)
        first = stack.spawn("orders", lease=60, redis_url=url, amqp_url=link.address)
        stack.amqp.publish("orders", {"id": 1, "block": "charge"})
        stack.journal.wait("charge")

        if kind == "cluster":
            command(replica, "CLUSTER", "FAILOVER")
        else:
            address.target_port = replica.port
            command(primary, "FAILOVER")
        until(lambda: first.logged("redis_back"))
        second = stack.spawn("orders", lease=60, redis_url=url)
        link.close()
        until(lambda: first.logged("rabbitmq_down"))
        time.sleep(5)
        stack.journal.open("go")
        stack.journal.wait("mail")
        assert (stack.journal.events(), second.logged("takeover")) == (["reserve", "charge", "mail"], [])


@pytest.mark.slow
@pytest.mark.timeout(200)
def test_a_cluster_spreads_partitions_and_survives_a_slot_moved_mid_run(make_stack, rabbit):
    cluster = RedisCluster()
    stack = make_stack(rabbit, cluster)
    workers = start_mid_run(stack, process__job__partitions=24, process__helper__partitions=2)
    slots = [cluster.slot(f"{{{stack.namespace}:job:{number}}}") for number in range(24)]
    assert len({cluster.owner(slot).port for slot in slots}) == 3

    for slot in (slots[0], cluster.slot(f"{{{stack.namespace}}}")):
        owner = cluster.owner(slot)
        cluster.move_slot(slot, pause=0.1, batch=5)
        assert cluster.owner(slot) is not owner
    assert all(worker.logged("redis_down") for worker in workers)
    assert_nothing_lost_or_repeated(stack)
    assert len({each.id for each in stack.client.list("job", limit=1000)}) == COUNT

    errors = []
    for node in cluster.nodes:
        try:
            stack.new_client(redis_url=node.url).stats()
        except SettingsError as error:
            errors.append(str(error))
    assert len(errors) == 3
    assert all("begin redis_url with redis+cluster://" in error for error in errors)


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_a_quorum_queue_survives_the_loss_of_its_leaders_node(make_stack, redis_server):
    with RabbitCluster() as cluster:
        stack = make_stack(cluster.nodes[0], redis_server)
        # Every queue is declared through the first node, which so becomes its leader.
        workers = stack.spawn_many(
            2, "busy", concurrency=8, lease=15, amqp_url=",".join(cluster.urls), queue_type="quorum"
        )
        members = cluster.nodes[0].ctl("list_queues", "--quiet", "name", "type", "online").splitlines()
        assert {row.count("@") for row in members if "quorum" in row.split()} == {3}, members
        stack.amqp.publish("job", *JOBS)
        stack.journal.wait("second", 50)
        cluster.nodes[0].kill()
        stack.amqp = Amqp(cluster.urls[1])
        assert len(stack.journal.read("second")) < COUNT
        assert_nothing_lost_or_repeated(stack)
        assert all(worker.logged("rabbitmq_back") for worker in workers)


@pytest.mark.slow
def test_flow_control_works_on_a_redis_cluster(make_stack, rabbit):
    stack = make_stack(rabbit, RedisCluster())
    spread = {"partitions": 4, "deadline": "1h"}
    options = dict.fromkeys(("limited", "bulk"), spread) | {"ticking": {"schedule": {"every": 0.2}}}
    stack.embed(flowing.app, process=options)
    stack.client.stop_intake("limited")
    for process in ("limited", "bulk", "reindex"):
        stack.amqp.publish(process, *[{"id": n, "user": n % 5} for n in range(40)])
    stack.client.start("limited", {"id": 40}, delay=0.5).result(30)
    stack.client.start_intake("limited")
    stack.wait_counts("limited", completed=41)
    stack.wait_counts("bulk", gathered=40, waiting=0)
    stack.wait_counts("reindex", gathered=40, gathering=5)
    stack.journal.wait("tick", 2)
    assert list(stack.client.stats()["limits"]) == ["gateway"]
