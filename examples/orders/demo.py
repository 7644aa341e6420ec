"""Send orders to two workers, kill one of them mid-run, and count what the shop's ledger shows.

`make demo` runs this. It starts its own RabbitMQ and Redis, and leaves nothing running.
"""

import json
import os
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from worker import Client, WorkerError
from worker.model.settings import Settings
from worker.servers import RabbitServer, RedisServer
from worker.servers.child import Child

ORDERS = 200
COPIES = 50
CONCURRENCY = 8
SHOP = Path(__file__).resolve().with_name("shop.py")

Call = dict[str, Any]


class Check(NamedTuple):
    what: str
    counted: int
    expected: int


def orders(ids: range) -> list[dict[str, object]]:
    return [
        {"order_id": n, "customer": f"customer-{n % 20}", "item": "kettle", "amount": "34.90"} for n in ids
    ]


def read_calls(ledger: Path) -> list[Call]:
    lines = ledger.read_text(encoding="utf-8").split("\n")[:-1] if ledger.exists() else []
    return [json.loads(line) for line in lines]


def check(calls: list[Call], killed: int, in_flight: int) -> list[Check]:
    """Judge the run by the ledger alone. Nothing that the workers or Redis say of it is used."""
    actions: dict[str, dict[int, set[str]]] = defaultdict(lambda: defaultdict(set))
    for call in calls:
        actions[call["service"]][call["order_id"]].add(call["action"])
    asked = Counter((call["service"], call["order_id"]) for call in calls)
    # No two instances have an idempotency key in common, so each reservation is one instance.
    instances = sum(map(len, actions["warehouse"].values()))
    by_killed = {call["action"] for call in calls if call["pid"] == killed}
    resumed = {call["order_id"] for call in calls if call["pid"] != killed and call["action"] in by_killed}
    return [
        Check("orders fulfilled", sum(len(each) == 1 for each in actions["mail"].values()), ORDERS),
        Check("duplicates dropped", ORDERS + COPIES - instances, COPIES),
        Check("instances resumed on the other worker", len(resumed), in_flight),
        Check("checkpointed steps that ran again", sum(asked["warehouse", n] > 1 for n in resumed), 0),
        Check(
            "charges asked for again, with the same key",
            sum(asked["gateway", n] > 1 for n in resumed),
            in_flight,
        ),
        Check(
            "cards charged exactly once", sum(len(each) == 1 for each in actions["gateway"].values()), ORDERS
        ),
    ]


def report(checks: list[Check]) -> int:
    print("\nCounted from the shop's own ledger:\n")
    for what, counted, expected in checks:
        print(f"  {what:<44}{counted:>5}  {'ok' if counted == expected else f'WRONG: expected {expected}'}")
    right = all(counted == expected for _, counted, expected in checks)
    print("\nNo order was lost, and no card was charged twice." if right else "\nThe counts are wrong.")
    return 0 if right else 1


class Demo:
    def __init__(self, cleanup: ExitStack) -> None:
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="worker-demo-")))
        self.ledger = self.folder / "ledger.jsonl"
        self.log = self.folder / "workers.log"
        print("Starting a private RabbitMQ and Redis, and two workers.")
        rabbit, redis = cleanup.enter_context(RabbitServer()), cleanup.enter_context(RedisServer())
        # Not the user's own variables or worker.toml, which may name real servers.
        self.client = cleanup.enter_context(Client(Settings(amqp_url=(rabbit.url,), redis_url=redis.url)))
        environment = {
            name: value for name, value in os.environ.items() if not name.upper().startswith("WORKER_")
        }
        environment |= {
            "WORKER_AMQP_URL": rabbit.url,
            "WORKER_REDIS_URL": redis.url,
            "SHOP_LEDGER": str(self.ledger),
        }
        command = [sys.executable, "-m", "worker", "run", f"{SHOP}:app", "--concurrency", str(CONCURRENCY)]
        self.workers = []
        for _ in range(2):
            self.workers.append(Child(command, directory=self.folder, log=self.log, environment=environment))
            cleanup.callback(self.workers[-1].kill)

    def run(self) -> list[Check]:
        self.wait("both workers to start", lambda: self.log.read_text().count(" is ready") == 2)
        half = ORDERS // 2
        print(f"Sending {ORDERS} orders, and a second copy of {COPIES} of them.")
        self.client.send("orders", orders(range(half)) + orders(range(0, half, ORDERS // COPIES)))
        self.wait("the first orders", lambda: self.counts()["completed"] >= half)

        # The worst moment to die is after a charge and before its checkpoint. A stalled gateway
        # holds every instance just there, so the kill cannot miss.
        stall = self.ledger.with_suffix(".stall-gateway")
        stall.touch()
        self.client.send(
            "orders", orders(range(half, ORDERS, ORDERS // COPIES)) + orders(range(half, ORDERS))
        )
        victim = self.workers.pop(0)

        def charging() -> int:
            held = [call for call in read_calls(self.ledger) if call["order_id"] >= half]
            return sum(call["service"] == "gateway" and call["pid"] == victim.pid for call in held)

        self.wait("a worker to be busy charging", lambda: charging() >= CONCURRENCY)
        victim.kill()
        in_flight = charging()
        print(f"Killed worker {victim.pid} with SIGKILL, between {in_flight} charges and their checkpoints.")
        stall.unlink()

        began = time.monotonic()
        self.wait("the other worker to finish", self.finished)
        print(f"Worker {self.workers[0].pid} took over, and finished {time.monotonic() - began:.1f} s later.")
        self.workers[0].stop(signal.SIGTERM, grace=10)
        return check(read_calls(self.ledger), victim.pid, in_flight)

    def counts(self) -> dict[str, int]:
        return dict(self.client.stats()["processes"]["fulfil"])

    def finished(self) -> bool:
        counts = self.counts()
        all_taken = counts["started"] + counts["duplicates"] >= ORDERS + COPIES
        all_ended = counts["completed"] + counts["failed"] == counts["started"]
        return all_taken and all_ended and not any(queue.messages for queue in self.client.queues())

    def wait(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 60
        while not condition():
            if time.monotonic() > deadline or not all(worker.running for worker in self.workers):
                raise WorkerError(
                    f"gave up waiting for {what}. The log ends:\n{self.log.read_text()[-3000:]}"
                )
            time.sleep(0.05)


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up, as after Ctrl-C
    try:
        with ExitStack() as cleanup:
            return report(Demo(cleanup).run())
    except WorkerError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
