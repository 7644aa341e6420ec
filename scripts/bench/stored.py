"""Reading back what a run left in its store."""

import asyncio
import json
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection

import redis

from scripts.bench.checks import Stored, check_completed
from scripts.bench.messages import key_of
from worker import Client, InstanceSummary
from worker.store.addresses import Address, Partition
from worker.store.steps import read_steps
from worker.store.store import Store

PROCESS = "bench"


def count(client: Client, status: str) -> int:
    return int(client.stats()["processes"].get(PROCESS, {}).get(status, 0))


def redis_totals(url: str) -> dict[str, float]:
    with redis.Redis.from_url(url) as store:
        info = store.info()
    data = info["used_memory"] - info["mem_not_counted_for_evict"] - info["mem_clients_normal"]
    return {"commands": info["total_commands_processed"], "stored_bytes": data}


def pages(client: Client) -> Iterator[list[InstanceSummary]]:
    after = None
    while page := client.list(PROCESS, limit=1000, after=after):
        yield page
        after = page[-1].id


def check_ours(client: Client, sent: int, steps: int = 3, batch: int = 1) -> None:
    """A batch shows the key of its first message."""
    check_completed(_instances(client), _keys(sent)[::batch], steps)


def check_hand_written(url: str, sent: int) -> None:
    """It deletes its checkpoints, so a key with no state beside it is an instance that has completed."""
    with redis.Redis.from_url(url, decode_responses=True) as store:
        names = set(store.keys())
    keys = [name.removeprefix("key:") for name in names if name.startswith("key:")]
    found = [Stored(key, "running" if f"state:{key}" in names else "completed", 0) for key in keys]
    check_completed(found, _keys(sent), 0)


def check_dbos(dsn: str, sent: int) -> None:
    import psycopg

    query = """
        SELECT workflow_uuid, CASE status WHEN 'SUCCESS' THEN 'completed' ELSE status END, count(function_id)
        FROM dbos.workflow_status LEFT JOIN dbos.operation_outputs USING (workflow_uuid) GROUP BY 1, 2
    """
    with psycopg.connect(dsn) as connection:
        check_completed(map(Stored._make, connection.execute(query)), _keys(sent), 3)


def check_bullmq(url: str, sent: int) -> None:
    with redis.Redis.from_url(url, decode_responses=True) as store:
        found = [Stored(key, "completed", 0) for key in store.zrange("bull:bench:completed", 0, -1)]
    check_completed(found, _keys(sent), 0)


def check_restate(admin: str, sent: int) -> None:
    query = json.dumps({"query": "SELECT idempotency_key, status FROM sys_invocation"}).encode()
    headers = dict.fromkeys(("Content-Type", "Accept"), "application/json")
    with closing(HTTPConnection(admin.removeprefix("http://"), timeout=60)) as connection:
        connection.request("POST", "/query", query, headers)
        rows = json.load(connection.getresponse())["rows"]
    check_completed([Stored(row["idempotency_key"], row["status"], 0) for row in rows], _keys(sent), 0)


def _keys(sent: int) -> list[str]:
    return [key_of(number) for number in range(sent)]


def _instances(client: Client) -> Iterator[Stored]:
    # `Client.get` for each instance would take longer than the run, so the steps are read in bulk.
    with asyncio.Runner() as runner:
        store = Store(client.settings, "bench")
        for page in pages(client):
            locals_ = [Address.parse(instance.id).local for instance in page]
            found = runner.run(store.read_many(Partition(PROCESS, 0), locals_))
            for instance, (_, _, steps) in zip(page, found, strict=True):
                records = read_steps(steps)
                done = sum(each.state == "done" for name, each in records.items() if not name.startswith(":"))
                yield Stored(instance.duplicate_key, instance.status, done)
        runner.run(store.close())
