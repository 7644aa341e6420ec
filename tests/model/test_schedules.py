"""When a schedule ticks, and what the options of flow control refuse."""

from datetime import UTC, datetime, timedelta
from itertools import islice, pairwise
from zoneinfo import ZoneInfo

import pytest

from worker import App, Batch, Debounce, DefinitionError, Limit, Schedule, SettingsError, step
from worker.model.settings import load_settings

BERLIN = "Europe/Berlin"


def ms(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1000)


def ticks(schedule, after, count):
    found = islice(schedule.ticks_after(ms(after)), count)
    return [f"{datetime.fromtimestamp(each / 1000, UTC):%d %H:%M}" for each in found]


@pytest.mark.parametrize(
    ("cron", "after", "expected"),
    [
        ("30 2 * * *", "2026-03-28 00:00", ["28 01:30", "29 01:00", "30 00:30"]),
        ("15,45 2 * * *", "2026-03-29 00:00", ["29 01:00", "30 00:15"]),
        ("30 2 * * *", "2026-10-24 00:00", ["24 00:30", "25 00:30", "26 01:30"]),
        ("30 2 * * *", "2026-10-25 01:10", ["26 01:30"]),
        ("0 * * * *", "2026-10-24 23:30", ["25 00:00", "25 01:00", "25 02:00"]),
    ],
    ids=["skipped", "two skipped", "repeated", "from inside the repeat", "hourly keeps its pace"],
)
def test_a_time_that_a_clock_change_skips_or_repeats_runs_once(cron, after, expected):
    assert ticks(Schedule(cron, timezone=BERLIN), after, len(expected)) == expected


@pytest.mark.parametrize("zone", [BERLIN, "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("cron", ["30 2 * * *", "0 0 * * *", "45 1 * * *", "30 23 * * *"])
def test_a_daily_one_ticks_once_a_day_from_wherever_it_is_asked(cron, zone):
    schedule, start = Schedule(cron, timezone=zone), ms("2026-01-01 00:00")
    year = list(islice(schedule.ticks_after(start), 365))
    days = [datetime.fromtimestamp(each / 1000, ZoneInfo(zone)).date() for each in year]
    assert days == [days[0] + timedelta(n) for n in range(365)]
    for tick, following in pairwise(year):
        for later in (0, 1, 40 * 60_000, 70 * 60_000, following - tick - 1):
            assert next(schedule.ticks_after(tick + later)) == following


@pytest.mark.parametrize(
    ("catch_up", "late", "count"),
    [("latest", "9d", 1), ("all", "3h", 4), ("all", "3000d", 100), ("none", "3h", 1), ("none", "3h2m", 0)],
)
@pytest.mark.parametrize("when", [{"cron": "0 * * * *"}, {"every": "1h"}])
def test_what_is_caught_up(when, catch_up, late, count):
    due = ms("2020-01-01 00:00")
    now = due + {"9d": 216 * 60, "3h": 180, "3000d": 72_000 * 60, "3h2m": 182}[late] * 60_000
    last = now - now % 3_600_000
    expected = [last - n * 3_600_000 for n in reversed(range(count))]
    assert Schedule(**when, catch_up=catch_up).to_start(due, now) == expected


@pytest.mark.parametrize(
    ("rate", "interval"), [("100/s", 0.01), ("30/min", 2), ("5/10s", 2), (" 2 / Hour", 1800), ("0.5/s", 2)]
)
def test_rates(rate, interval):
    assert Limit("x", rate=rate).interval == interval


def process(body=dict, **options):
    def job(ctx, body: body): ...

    app = App()
    app.process(**options)(job)
    return app.worker()


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: Schedule(), "either cron"),
        (lambda: Schedule("* * * * *", every=5), "either cron"),
        (lambda: Schedule("@daily"), "needs five fields"),
        (lambda: Schedule("* * * * * *"), "needs five fields"),
        (lambda: Schedule("61 * * * *"), "is wrong: bad minute"),
        (lambda: Schedule("0 0 30 2 *"), "is wrong: bad day-of-month"),
        (lambda: Schedule("0 3 * * *", timezone="Europe/Berln"), "no timezone.*Europe/Berlin"),
        (lambda: Schedule("0 3 * * *", timezone="../x"), "no timezone"),
        (lambda: Schedule(every="1d", timezone=BERLIN), "for a timezone, use cron"),
        (lambda: Schedule(every=0), "100ms or more"),
        (lambda: Schedule(every=1, overlap="queue"), "one of skip, allow"),
        (lambda: Schedule(every=1, catch_up=True), "one of latest, all, none"),
        (lambda: Limit("a b"), "not allowed"),
        *[(lambda rate=rate: Limit("x", rate=rate), "not a rate") for rate in (5, "5", "0/s", "5/0s", "1/x")],
        (lambda: Limit("x", rate="2000000/s"), "out of range"),
        (lambda: Limit("x", burst=0), "whole number from 1"),
        (lambda: Limit("x", key="tenant"), "a plain function of the step's arguments"),
        (lambda: step(limit="10/s"), "give a Limit"),
        (lambda: Batch(0, 1), "whole number from 1 to 10,000"),
        (lambda: Batch(5, "soon"), "not a duration"),
        (lambda: Debounce("id", 10, max_wait=5), "max_wait"),
        (lambda: Debounce("", 10), "key of a debounce"),
        (lambda: process(batch=Batch(5, 1)), r"list\[Order\]"),
        (lambda: process(list, batch=5), r"give Batch\("),
        (lambda: process(list, batch=Batch(5, 1), confirm="on_completion"), "after_checkpoint"),
        (lambda: process(list, batch=Batch(5, 1), search={"a": "a"}), "search attributes"),
        (lambda: process(list, batch=Batch(5, 1), debounce=Debounce("a", 1)), "give one of them"),
        (lambda: process(list[str], batch=Batch(5, 1, key="a")), "no fields"),
        (lambda: process(debounce=Debounce("a", 1), duplicate_key="a"), "also the duplicate_key"),
        (lambda: process(debounce=Debounce("a", 1), partitions=2), "needs partitions=1"),
        (lambda: process(max_running_per_key=2), "by a serial key rule"),
        (lambda: process(max_running_per_key=2, serial=True), "by a serial key rule"),
        (lambda: process(deadline=0), "1ms or more"),
        (lambda: process(schedule=Schedule(every=1)), "payload of its schedule"),
        (lambda: process(schedule=Schedule(every=1, payload={}), serial="a"), "payload of its schedule"),
        (lambda: process(schedule=Schedule(every=1), serial="a", partitions=2), "partitions=1"),
    ],
)
def test_a_mistake_is_refused_in_one_line(make, error):
    with pytest.raises(DefinitionError, match=error) as raised:
        make()
    assert "\n" not in str(raised.value)


def test_each_can_be_set_in_the_file_and_by_variables(tmp_path, monkeypatch):
    (file := tmp_path / "worker.toml").write_text(
        '[process.a]\ndeadline = "1h"\nmax_running_per_key = 3\nbatch = { size = 5, wait = "1s" }\n'
        '[process.a.schedule]\ncron = "0 3 * * *"\npayload = { full = true }\n'
        "[process.b]\nschedule = false\n"
        '[limit.mail-out]\nrate = "5/s"\nburst = 2\n'
    )
    monkeypatch.setenv("WORKER_PROCESS__B__DEBOUNCE", '{"key": "user", "period": 2}')
    monkeypatch.setenv("WORKER_LIMIT__MAIL_OUT__RATE", "9/s")
    settings = load_settings(file)
    assert settings.for_process("a") == {
        "deadline": 3600,
        "max_running_per_key": 3,
        "batch": Batch(5, "1s"),
        "schedule": Schedule("0 3 * * *", payload={"full": True}),
    }
    assert settings.for_process("b") == {"schedule": None, "debounce": Debounce("user", 2)}
    assert settings.for_limit("mail-out") == {"rate": "9/s", "burst": 2}


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('[process.a.schedule]\ncrn = "1"\npayload = "secret"', "process.a.schedule in .*no crn.*cron"),
        ('[process.a.schedule]\ncron = "x"\npayload = "secret"', "five fields"),
        ("[process.a.batch]\nsize = 5", "add wait"),
        ('[limit.a]\nrate = "fast"', "limit.a.rate in .*not a rate"),
        ('[limit.a]\nrat = "1/s"', "not a setting.*rate"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, error):
    (file := tmp_path / "worker.toml").write_text(text)
    with pytest.raises(SettingsError, match=error) as raised:
        load_settings(file)
    assert "secret" not in str(raised.value)
