"""Health checks, metrics and alert rules."""

import re
import socket
import subprocess
import threading
import time
from contextlib import closing

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.apps import flowing
from tests.apps.watched import app
from tests.support.journal import pass_gate, until
from tests.support.stack import ROOT
from worker import App, SettingsError
from worker.runtime.monitoring import serve_for_children
from worker.runtime.monitoring.metrics import MAX_STEP_NAMES
from worker.servers.ports import free_port

ANY_PORT = "127.0.0.1:0"


def get(address, path):
    response = httpx.get(f"http://{address}{path}", trust_env=False, verify=False, timeout=20)
    return response.status_code, response.text


def samples(address):
    return [
        sample
        for family in text_string_to_metric_families(get(address, "/metrics")[1])
        for sample in family.samples
    ]


def values(address, name, **labels):
    return [
        each.value for each in samples(address) if each.name == name and labels.items() <= each.labels.items()
    ]


def order(number, **more):
    return {"order_id": number, "customer": "Ada", **more}


def promtool(*arguments, input=None):
    done = subprocess.run(["promtool", *arguments], input=input, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


def test_metrics_begin_at_zero_and_count_what_happened(stack):
    address = stack.embed(app, http=ANY_PORT).http_address
    expected = [
        ("worker_starts_total", {}, 4),
        ("worker_outcomes_total", {"outcome": "completed"}, 3),
        ("worker_outcomes_total", {"outcome": "failed"}, 1),
        ("worker_duplicates_total", {}, 1),
        ("worker_dead_messages_total", {}, 1),
        ("worker_instances", {"status": "completed"}, 3),
        ("worker_stuck_outboxes", {}, 1),
    ]

    def read():
        return [
            (name, labels, *values(address, name, process="fulfil", **labels)) for name, labels, _ in expected
        ]

    assert read() == [(name, labels, 0) for name, labels, _ in expected]
    orders = order(1), order(1), order(2), order(3, decline="no"), order(4, notify="watched-nowhere"), b"{"
    stack.amqp.publish("watched-orders", *orders)
    until(lambda: read() == expected, read)
    assert values(address, "worker_step_seconds_count", step="charge_card") == [5]
    assert values(address, "worker_step_seconds_bucket", step="charge_card", le="3600.0") == [5]
    assert values(address, "worker_step_failures_total", step="charge_card") == [2]
    assert values(address, "worker_checkpoint_seconds_count", process="fulfil")[0] >= 4 + 12 + 4
    promtool("check", "metrics", input=get(address, "/metrics")[1])


def test_made_up_step_names_do_not_make_endless_series(stack):
    address = stack.embed(app, http=ANY_PORT).http_address
    stack.client.start("import_rows", {"rows": 300, "names": 150}).result(timeout=30)
    assert len(values(address, "worker_step_seconds_count")) == MAX_STEP_NAMES + 1
    assert values(address, "worker_step_seconds_count", step="(other)") == [100]


def test_readiness_follows_the_servers_and_health_does_not(stack):
    to_redis, to_rabbit = stack.proxy(stack.redis_server), stack.proxy(stack.rabbit)
    address = stack.embed(
        app, http=ANY_PORT, redis_url=to_redis.address, amqp_url=to_rabbit.address
    ).http_address
    assert get(address, "/readyz") == (200, "ok\n")
    for proxy, reasons in (
        (to_redis, ["Redis is unreachable"]),
        (to_rabbit, ["RabbitMQ is unreachable", "queue watched-orders has no consumer"]),
    ):
        proxy.refuse()
        until(lambda reasons=reasons: set(reasons) <= set(get(address, "/readyz")[1].splitlines()))
        assert (get(address, "/readyz")[0], get(address, "/healthz")[0]) == (503, 200)
        assert values(address, "worker_ready") == [0]
        proxy.accept()
        until(lambda: get(address, "/readyz")[0] == 200)


@pytest.mark.slow
def test_a_stuck_worker_is_unhealthy_and_its_losses_are_counted(stack):
    stuck = stack.embed(app, http=ANY_PORT, lease=1)
    stack.amqp.publish("watched-orders", order(1, gate="card"))
    stack.journal.wait("charging")
    other = stack.embed(app, http=ANY_PORT, lease=1)
    children = {0: stuck.http_address, 1: other.http_address}
    release = threading.Event()
    stuck._engine.core.lanes.engine.post(release.wait, 60)  # no process can block the engine's loop
    try:
        until(lambda: get(stuck.http_address, "/healthz")[0] == 503)
        with closing(serve_for_children(ANY_PORT, lambda: children)) as both:
            status, text = get(both.address, "/healthz")
        assert status == 503
        assert re.fullmatch(r"slot 0: the engine's loop has been stuck for \d+ s\n", text)
        stack.journal.wait("charging", 2)
    finally:
        release.set()
    stack.journal.open("card")
    until(lambda: values(stuck.http_address, "worker_refused_writes_total", process="fulfil") == [1])
    assert values(other.http_address, "worker_recoveries_total", process="fulfil") == [1]
    assert values(other.http_address, "worker_refused_writes_total", process="fulfil") == [0]
    until(lambda: get(stuck.http_address, "/healthz") == (200, "ok\n"))

    stuck._ask_to_stop(None)
    stuck.wait()
    assert get(stuck.http_address, "/healthz") == (503, "the engine's loop has ended\n")
    stuck.stop()
    with closing(serve_for_children(ANY_PORT, lambda: children)) as both:
        assert get(both.address, "/healthz")[0] == 200
        assert get(both.address, "/readyz") == (503, "slot 0: the worker is not running\n")
        assert values(both.address, "worker_slot_up") == [0, 1]


def test_a_taken_port_is_one_line_and_takes_no_message(stack):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(SettingsError, match=rf"\A[^\n]*{address}[^\n]*in use[^\n]*\Z"):
            stack.embed(app, http=address)
    assert stack.client.stats() == {"processes": {}, "workers": [], "schedules": {}, "limits": {}}


def test_a_worker_that_asks_for_nothing_has_no_observers(stack):
    import opentelemetry.trace  # noqa: F401 - being installed and imported is not asking

    worker = stack.embed(app)
    assert (worker.http_address, worker._engine.core.observers) == (None, ())


def test_several_os_processes_share_one_address_and_the_alerts_fit_it(stack):
    address = f"127.0.0.1:{free_port()}"
    stack.spawn("watched", "--processes", "2", "--http", address)
    until(lambda: get(address, "/readyz")[0] == 200)
    stack.amqp.publish("watched-orders", *map(order, range(20)))
    until(lambda: sum(values(address, "worker_outcomes_total", outcome="completed")) == 20)
    assert len(values(address, "worker_starts_total", process="fulfil")) == 2
    promtool("check", "metrics", input=get(address, "/metrics")[1])

    served = {each.name for each in samples(address)}
    assert set(re.findall(r"\bworker_\w+", (ROOT / "config/alerts.yml").read_text())) <= served
    documented = set(re.findall(r"`(worker_\w+)", (ROOT / "docs/monitoring.md").read_text()))
    of_a_schedule = {f"worker_{each}_tick_timestamp_seconds" for each in ("next", "last")}
    assert documented - of_a_schedule == {
        re.sub("_(bucket|count|sum)$", "", name) for name in served if name.startswith("worker_")
    }


def test_every_alert_fires_when_it_should_and_not_before():
    rules, cases = ((ROOT / "config" / name).read_text() for name in ("alerts.yml", "alerts.test.yml"))
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r"alertname: (\w+)", cases))
    promtool("check", "rules", "--lint-fatal", "config/alerts.yml")
    promtool("test", "rules", "config/alerts.test.yml")


def test_the_sweeper_serves_the_demand_of_queues_and_instances_and_then_0(stack):
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.receive("never") if body else ctx.step(pass_gate, "go"))
    stack.embed(app).stop()
    address = f"127.0.0.1:{free_port()}"
    stack.spawn("sweep", http=address)

    def demand():
        text = httpx.get(f"http://{address}/metrics", trust_env=False, verify=False).text
        return float(re.search(r'worker_demand{process="job"} (.*)', text)[1])

    assert demand() == 0
    stack.amqp.publish("job", 0, 0, 1)
    stack.client.start("job", 0)
    assert demand() == 4
    stack.embed(app)
    stack.wait_counts("job", running=3, waiting=1)
    assert (stack.amqp.depth("job")[0], demand()) == (0, 3)
    stack.journal.open("go")
    until(lambda: demand() == 0)


def test_demand_counts_what_a_worker_holds_and_has_not_stored(stack):
    app = App()
    app.process(name="job", first_checkpoint="manual", concurrency=2)(
        lambda ctx, body: ctx.step(pass_gate, "go")
    )
    worker = stack.embed(app, http=ANY_PORT, prefetch=5)

    def shows(demand):
        text = httpx.get(f"http://{worker.http_address}/metrics", trust_env=False, verify=False).text
        return f'worker_demand{{process="job"}} {demand}.0' in text

    stack.amqp.publish("job", *[{}] * 9)
    until(lambda: stack.amqp.depth("job")[0] == 4 and shows(9))
    stack.journal.open("go")
    until(lambda: shows(0))


@pytest.mark.slow
def test_flow_control_shows_in_the_metrics_and_the_commands(stack):
    options = {"ticking": {"schedule": {"every": 0.2}}, "limited": {"deadline": "1d"}}
    address = stack.embed(
        flowing.app, http=ANY_PORT, limit={"gateway": {"rate": "1/h"}}, process=options
    ).http_address
    stack.amqp.publish("limited", {"id": 1}, {"id": 2})
    stack.amqp.publish("reindex", {"id": 1, "user": "a"}, {"id": 2, "user": "a"})
    stack.client.start("limited", {"id": 3}, delay="1h")
    stack.client.stop_intake("bulk")
    stack.amqp.publish("bulk", {"id": 1})
    stack.wait_counts("limited", throttled=1)
    stack.wait_counts("reindex", gathered=2)
    stack.journal.wait("tick")
    for name, process, value in [
        ("throttled_instances", "limited", 1),
        ("delayed_instances", "limited", 1),
        ("gathering_instances", "reindex", 1),
        ("gathered_messages_total", "reindex", 2),
        ("intake_stopped", "bulk", 1),
        ("demand", "bulk", 0),
    ]:
        assert values(address, f"worker_{name}", process=process) == [value]
    (last,), (following,) = (
        values(address, f"worker_{each}_tick_timestamp_seconds") for each in ("last", "next")
    )
    assert time.time() - 60 < last < following
    promtool("check", "metrics", input=get(address, "/metrics")[1])

    stats = " ".join(stack.command("stats").stdout.split())
    assert ("ticking every 0.2s" in stats, "gateway 1/h 1 1 all" in stats, "bulk stopped" in stats) == (
        True,
    ) * 3
    found = map(stack.client.get, (each.id for each in stack.client.list("limited", "waiting")))
    shown = stack.command("show", next(each.id for each in found if each.steps)).stdout
    assert all(words in shown for words in ("deadline", "throttled", "its turn under limit gateway"))
