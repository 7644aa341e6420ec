"""Schedules on real workers."""

import json
import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from tests.support.journal import note, pass_gate, until
from worker import App, Batch, Schedule
from worker.testing import KitError

ALL = {"overlap": "allow", "catch_up": "all"}


def scheduled(schedule, gate=None, **options):
    app = App()

    @app.process(**({"schedule": schedule} if schedule else {}), **options)
    def job(ctx, payload):
        ctx.step(note, "tick", time=ctx.scheduled_for.timestamp(), payload=payload)
        if gate:
            ctx.step(pass_gate, gate)

    return app


def ticks(stack):
    return sorted(round(each["time"] * 1000) for each in stack.journal.read("tick"))


def shown(stack):
    return stack.client.stats()["schedules"].get("job", {}).get("when")


def rewind(stack, process, to):
    """As if no worker had run since then."""
    stack.redis().hset(f"{{{stack.namespace}:{process}:0}}:schedule", "next", to)


def started(stack):
    """The tick of each instance, since a step that a kill cuts short runs again."""
    found = (stack.client.get(each.id) for each in stack.client.list("ticking", limit=1000))
    return sorted(each.scheduled_for for each in found)


@pytest.mark.slow
def test_no_tick_is_missed_or_doubled_by_three_workers_with_kills(stack):
    settings = {"process__ticking__schedule": json.dumps({"every": 0.25, **ALL})}
    workers = stack.spawn_many(3, "flowing", **settings)
    for number in range(4):
        stack.journal.wait("tick", len(ticks(stack)) + 6)
        workers[number].kill()
        workers.append(stack.spawn("flowing", **settings))
    for worker in workers[4:]:
        worker.kill()
    time.sleep(1)
    stack.spawn("flowing", **settings)
    stack.client.stop_intake("ticking")
    stack.wait_counts("ticking", running=0, enqueued=0)
    times = started(stack)
    assert {later - earlier for earlier, later in pairwise(times)} == {timedelta(seconds=0.25)}
    keys = {(each["time"], each["key"]) for each in stack.journal.read("tick")}
    assert len(keys) == len({key for _, key in keys}) == len(times) == stack.counts("ticking")["ticks"]


@pytest.mark.slow
def test_nor_across_both_clock_changes(stack):
    """Berlin skips and repeats 02:30 on two Sundays a year."""
    schedule = {"cron": "30 2 * * sun", "timezone": "Europe/Berlin", "catch_up": "all"}
    settings = {"process__ticking__schedule": json.dumps(schedule)}
    workers = stack.spawn_many(3, "flowing", **settings)
    since = datetime.now(UTC) - timedelta(weeks=60)
    rewind(stack, "ticking", next(Schedule(**schedule).ticks_after(int(since.timestamp() * 1000))))
    for worker, count in zip(workers, (10, 35), strict=False):
        stack.journal.wait("tick", count)
        worker.kill()
    stack.wait_counts("ticking", completed=60, ticks=60, ticks_skipped=0, timeout=90)
    local = [each.astimezone(ZoneInfo("Europe/Berlin")) for each in started(stack)]
    assert {(later.date() - earlier.date()).days for earlier, later in pairwise(local)} == {7}
    assert {f"{each:%H:%M %z}" for each in local} == {"02:30 +0100", "02:30 +0200", "03:00 +0200"}


def test_ticks_go_on_under_a_sweeper_alone(stack):
    app = scheduled(Schedule(every=0.2, payload={"full": True}, **ALL))
    stack.embed(app).stop()
    before = stack.counts("job")["ticks"]
    sweeper = stack.spawn("sweep")
    until(lambda: stack.counts("job")["enqueued"] >= before + 5)
    sweeper.stop()
    stack.embed(app)
    assert stack.journal.wait("tick", before + 5)[-1]["payload"] == {"full": True}
    stack.client.stop_intake("job")
    stack.wait_counts("job", enqueued=0, running=0)
    assert {later - earlier for earlier, later in pairwise(ticks(stack))} == {200}


def test_a_tick_is_skipped_while_the_last_is_unfinished(stack):
    stack.embed(scheduled(Schedule(every=0.2), gate="go"))
    until(lambda: stack.counts("job")["ticks_skipped"] >= 3)
    assert stack.counts("job")["ticks"] == 1
    stack.journal.open("go")
    stack.journal.wait("tick", 2)
    assert ticks(stack)[1] - ticks(stack)[0] >= 800


@pytest.mark.parametrize(("catch_up", "count"), [("latest", 1), ("all", 100), ("none", 0)])
def test_catching_up_is_bounded(stack, caplog, catch_up, count):
    noon = (datetime.now(UTC) - timedelta(hours=12)).replace(minute=0, second=0, microsecond=0)
    stack.embed(scheduled(Schedule(f"0 {noon.hour} * * *", overlap="allow", catch_up=catch_up)))
    last, day = int(noon.timestamp() * 1000), 86_400_000
    rewind(stack, "job", last - 500 * day)
    until(lambda: stack.client.stats()["schedules"]["job"]["next"] * 1000 == last + day)
    stack.wait_counts("job", completed=count, ticks=count)
    assert ticks(stack) == [last - n * day for n in reversed(range(count))]
    until(lambda: "has missed ticks" in caplog.text)


def test_ticks_stop_at_max_backlog_and_rest_while_the_intake_is_stopped(stack):
    stack.embed(scheduled(Schedule(every=0.1, **ALL), gate="go", serial=True, max_backlog=2))
    until(lambda: stack.counts("job")["ticks_skipped"])
    stack.client.stop_intake("job")
    stack.journal.open("go")
    counts = stack.wait_counts("job", running=0, created=0, enqueued=0)
    time.sleep(0.5)
    assert stack.counts("job")["ticks"] == counts["ticks"] <= 3
    stack.client.start_intake("job")
    until(lambda: stack.counts("job")["ticks"] > counts["ticks"])


def test_a_deploy_that_changes_a_later_item_of_a_scheduled_batch_counts(stack):
    for payload in ([1, 2], [1, 3]):
        worker = stack.embed(scheduled(Schedule(every=0.2, payload=payload), batch=Batch(10, wait=1)))
        stack.journal.wait("tick", payload=payload)
        worker.stop()


def test_a_small_change_of_a_long_period_counts(stack):
    for every in (1_209_600, 1_209_601):
        stack.embed(scheduled(Schedule(every=every)))
        assert shown(stack) == f"every {every}s"
        assert stack.client.stats()["schedules"]["job"]["next"] % every == 0


OLD, NEW = Schedule("0 3 1 1 *"), Schedule("0 4 1 1 *")


@pytest.mark.slow
@pytest.mark.parametrize("old", [OLD, None], ids=["another", "none"])
def test_an_old_worker_neither_reverts_nor_deletes_a_schedule_until_it_is_rolled_back(stack, old):
    settings = {"lease": 1.5}
    stack.embed(scheduled(old), **settings)
    new = stack.embed(scheduled(NEW), **settings)
    restarted = stack.embed(scheduled(old), **settings)
    time.sleep(2)
    assert shown(stack) == str(NEW)
    restarted.stop()
    new.stop()
    time.sleep(2)
    assert shown(stack) == str(NEW)
    stack.embed(scheduled(old), **settings)
    until(lambda: shown(stack) == (old and str(old)))


def test_a_removed_schedule_stops_and_a_changed_one_does_not_fill_in_the_past(stack):
    stack.embed(scheduled(OLD)).stop()
    rewind(stack, "job", 1_000_000_000_000)
    began = time.time() * 1000
    stack.embed(scheduled(Schedule(every=0.2, **ALL)), lease=1.5).stop()
    worker = stack.embed(scheduled(Schedule(every=0.2, payload=2, **ALL)), lease=1.5)
    stack.journal.wait("tick", payload=2)
    assert ticks(stack)[0] > began
    worker.stop()
    stack.embed(scheduled(None))
    until(lambda: shown(stack) is None)
    count = stack.wait_counts("job", enqueued=0, running=0)["ticks"]
    time.sleep(0.6)
    assert stack.counts("job")["ticks"] == count
    assert {later - earlier for earlier, later in pairwise(ticks(stack))} <= {200}


def test_a_higher_version_counts_at_once_and_a_lower_one_waits(stack):
    stack.embed(scheduled(OLD))
    stack.embed(scheduled(None, version=2))
    until(lambda: shown(stack) is None)
    stack.embed(scheduled(NEW))
    time.sleep(0.5)
    assert shown(stack) is None


def test_the_kit_ticks_only_when_asked(worker_kit):
    app = App()

    @app.process(schedule=Schedule("0 3 * * *", payload="nightly"))
    def report(ctx, name: str):
        ctx.receive("done")
        return f"{name} {ctx.scheduled_for:%H:%M %Z}"

    kit = worker_kit(app)
    assert kit.instances() == []
    first = kit.tick(report)
    with pytest.raises(KitError, match="last tick is unfinished"):
        kit.tick(report).status()
    kit.send_callback(first, "done")
    assert first.result() == "nightly 03:00 UTC"
    assert kit.tick(report).details().scheduled_for - first.details().scheduled_for == timedelta(2)
