"""The web page: in a real browser on real instances, and its guards over plain HTTP."""

import dataclasses
import os
import re
import shutil
import signal
import socket
import threading
from contextlib import ExitStack
from datetime import timedelta

import httpx
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from tests.apps import flowing
from tests.apps.watched import app
from tests.support.journal import is_open, note, until
from tests.support.stack import OsWorker
from worker import App, NotFoundError, Retry, SettingsError, StepError, step
from worker.web import pages, serve, timeline
from worker.web.rates import Rates
from worker.web.server import Server

MARKUP = """</pre></title>"'><img class=planted src=x><script class=planted>document.title=1</script>"""
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1240,900"
)


class Browser(webdriver.Chrome):
    def texts(self, selector):
        """Read in one go, since the page may replace itself between two commands."""
        script = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"
        return [" ".join(text.split()) for text in self.execute_script(script, selector)]

    def shows(self, selector, text):
        until(
            lambda: any(text in each for each in self.texts(selector)),
            lambda: f"{text!r} in {self.texts('main')}",
        )

    def press(self, label):
        script = """
            const all = [...document.querySelectorAll('a, button')];
            const found = all.find(each => each.innerText.trim() == arguments[0]);
            if (found) { document.documentElement.dataset.left = 1; found.click(); }
            return Boolean(found)"""
        assert self.execute_script(script, label), f"no {label!r} in {self.texts('a, button')}"
        until(lambda: not self.texts("html[data-left]") and self.texts("main"), "the next page")

    def assert_clean(self):
        assert not self.texts(".planted")
        # A script's error, or something that the Content-Security-Policy had to block.
        assert [
            each for each in self.get_log("browser") if each["source"] in ("javascript", "security")
        ] == []


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert chromium and driver, "install the packages chromium and chromium-driver"
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    profile = f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"
    for flag in (*FLAGS.split(), profile, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
        options.add_argument(flag)
    # Given the driver's path, selenium does not run its manager, which would download one and report usage.
    with Browser(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.fixture
def site(stack):
    """Return a function that serves the page on a free port, and gives its URL."""
    with ExitStack() as cleanup:

        def start(token=None, read_only=False, **settings):
            server = Server(stack.new_client(**settings), "127.0.0.1:0", token, read_only)
            thread = threading.Thread(target=server.run)
            thread.start()
            cleanup.callback(thread.join)
            cleanup.callback(server.stop)
            return server.url.rstrip("/")

        yield start


def plain(url):
    return httpx.Client(base_url=url, headers={"Origin": url}, trust_env=False, verify=False, timeout=30)


def order(number, **more):
    return {"order_id": number, "customer": "Ada Lovelace", **more}


def started(stack, status, payload, process="fulfil"):
    return stack.wait_status(stack.client.start(process, payload).id, status).id


def test_a_crash_and_takeover_are_drawn_and_the_overview_follows(stack, site, browser):
    first = stack.spawn("watched")
    stack.amqp.publish("watched-orders", order(1, gate="card", approval="90d"))
    stack.journal.wait("charging")
    url, instance = site(), stack.only()
    browser.get(url)
    browser.shows("#workers tr", instance.worker)
    browser.shows("#queues tr", "watched-orders intake 0 1")
    browser.shows("#processes tr", "fulfil 0 0 1 0 0 0 0 0")

    first.kill()
    stack.journal.open("card")
    second = stack.embed(app)
    stack.wait_status(instance.id, "waiting")
    stack.client.send_callback(instance.id, "approved", {"by": "Grace"})
    browser.shows("#processes tr", "fulfil 0 0 0 0 0 0 1 0")
    assert float(browser.texts("#rates td")[2]) > 0

    browser.press("fulfil")
    browser.press(instance.id)
    assert browser.texts(".marker text") == ["confirm", "crash", "takeover", "completed"]
    labels = [
        instance.worker,
        second.id,
        "no worker",
        "reserve_stock",
        "charge_card",
        "callback approved",
        "send_receipt",
    ]
    assert browser.texts(".label title") == labels
    assert len(browser.texts(".timeline .bar.silent")) == 1
    browser.shows("#steps tr", '"payment": "pay-1"')
    browser.shows("#callbacks tr", "Grace")
    browser.assert_clean()


def test_content_is_text_on_every_page(stack, site, browser):
    stack.embed(app)
    url = site()
    headers = {MARKUP: MARKUP, "raw": b"\xff\x00"}
    bodies = (
        order(MARKUP, customer=MARKUP, decline=MARKUP),
        order(2, note=f"{MARKUP}\u202e", rows=1, notify=MARKUP),
        MARKUP.encode(),
    )
    stack.amqp.publish("watched-orders", *bodies, headers=headers, message_id=MARKUP, type=b"\xff")
    holder = started(stack, "waiting", {"account": MARKUP}, "post_entry")
    started(stack, "created", {"account": MARKUP}, "post_entry")
    stack.wait_counts("fulfil", failed=1, completed=1, dead=1)
    failed, completed = (stack.client.list("fulfil", status)[0].id for status in ("failed", "completed"))

    for path, expected in {
        f"/instances/{failed}": {
            "#traceback": f"ValueError: {MARKUP}",
            ".facts": MARKUP,
            "#properties": MARKUP,
        },
        f"/instances/{completed}": {
            "#outbox tr": f"{MARKUP} pending",
            "#children": "import_rows",
            ".label": f"publish {MARKUP}",
            "#result": "</script>\\u202e",
            "#input": "<img class=planted src=x>",
        },
        "/instances": {"td": MARKUP[:39]},
        "/serial-keys": {"tr": f"post_entry {MARKUP} {holder} waiting", "td.number": "1"},
        "/dead": {"pre": MARKUP, "td.wide > div": stack.client.dead_messages()[0].reason},
    }.items():
        browser.get(url + path)
        for selector, text in expected.items():
            browser.shows(selector, text)
        browser.assert_clean()
    assert not browser.texts("[data-live]")
    assert stack.amqp.depth("watched-orders.dead")[0] == 1

    browser.get(f"{url}/instances")
    browser.find_element(By.NAME, "q").send_keys(f"customer={MARKUP}")
    Select(browser.find_element(By.NAME, "status")).select_by_visible_text("failed")
    browser.press("Search")
    assert browser.texts("a.id") == [failed]
    browser.assert_clean()


def test_the_buttons_work_after_logging_in(stack, site, browser):
    stack.embed(app)
    waiting = started(stack, "waiting", order(1, approval="90d"))
    failed = started(stack, "failed", order(2, decline="no funds"))
    unsent = started(stack, "completed", order(3, notify="watched-nowhere"))
    url = site(token="open sesame")
    browser.get(f"{url}/instances/{waiting}")
    browser.find_element(By.NAME, "token").send_keys("open sesame")
    browser.press("Log in")
    for labels, status in (
        (["Pause"], "paused"),
        (["Resume"], "waiting"),
        (["Cancel…", "Cancel it"], "cancelled"),
    ):
        for label in labels:
            browser.press(label)
        stack.wait_status(waiting, status)
    browser.shows("h1", "cancelled")
    browser.press("Purge…")
    assert stack.client.get(waiting).status == "cancelled"
    browser.press("Purge it")
    with pytest.raises(NotFoundError):
        stack.client.get(waiting)
    browser.press(unsent)
    browser.press("Purge…")
    browser.shows(".note", "will be dropped: 1")
    browser.press("Purge it")
    assert browser.texts("a.id") == [failed]
    browser.press(failed)
    browser.press("Retry")
    stack.journal.wait("charging", 4, order=2)
    browser.assert_clean()


def test_a_phone_shows_each_status_and_the_waiting_and_failed_counts_without_scrolling(stack, site, browser):
    app, name = App(), "reconcile_the_supplier_invoices_of_the_month"
    app.process(name=name)(lambda ctx, body: ctx.receive("go") if body else 1 / 0)
    stack.embed(app)
    ids = [stack.client.start(name, body).id for body in (0, 1)]
    stack.wait_counts(name, failed=1, waiting=1)
    url = site()
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter(each => each.getBoundingClientRect().right <= 350).map(each => each.textContent.trim())"""
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        browser.get(url)
        assert browser.execute_script(script, "#processes th")[:3] == ["Process", "Failed", "Waiting"]
        browser.get(f"{url}/instances")
        assert browser.execute_script(script, "td .status, td .id") == ["waiting", ids[1], "failed", ids[0]]
        browser.get(f"{url}/instances/{ids[0]}")
        assert browser.execute_script(script, "h1 .status") == ["failed"]
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_searching_and_paging(stack, site, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_SIZE", 2)
    stack.embed(app)
    ids = [started(stack, "completed", order(number)) for number in range(4)]
    other = started(stack, "completed", order(9, customer="Grace"))
    with plain(site()) as http:
        seen, path = [], "/instances?q=customer%3Dada+lovelace&process=fulfil"
        while path:
            text = http.get(path).text
            seen.append(re.findall(r'class="id" href="/instances/([^"]+)', text))
            path = "".join(re.findall(r'href="([^"]+)" rel="next"', text)).replace("&amp;", "&")
        assert seen == [[ids[3], ids[2]], [ids[1], ids[0]]]
        assert http.get("/instances", params={"q": f" {other} "}).headers["location"] == f"/instances/{other}"
        for path, status, text in [
            ("/instances?q=custmer%3Dx", 400, "did you mean"),
            ("/instances?q=ada", 400, "NAME=VALUE"),
            ("/instances?after=x", 400, "not an instance id"),
            ("/instances/x", 404, "not an instance id"),
            (f"/instances/{other}?steps=-x", 200, "send_receipt"),
            (f"/instances/{other}/retry", 404, "no such page"),
        ]:
            response = http.get(path)
            assert (response.status_code, text in response.text) == (status, True), path
        refused = http.post(f"/instances/{other}/retry")
        assert (refused.status_code, "only a failed instance" in refused.text) == (409, True)


def test_a_retry_asks_after_a_handler_and_each_step_can_be_rerun(stack, site):
    shop = App()

    @shop.process
    def job(ctx, body):
        ctx.step(note, "charge")
        try:
            ctx.step(step(name="ship <b>", retry=Retry(attempts=1))(lambda: 1 / is_open("mended")))
        except StepError:
            ctx.step(step(name="refund")(note), "refund")
            raise

    stack.embed(shop)
    old = stack.wait_status(stack.client.start(job, {}).id, "failed").id
    stack.journal.open("mended")
    with plain(site()) as http:
        assert "does not undo them: refund#1." in http.get(f"/instances/{old}/retry").text
        links = re.findall(r'href="([^"]*/rerun\?step=[^"]*)"', http.get(f"/instances/{old}").text)
        asking = http.get(links[1]).text
        assert (len(links), "Step ship &lt;b&gt;#1 and the later ones" in asking) == (3, True)
        http.post(re.search(r'action="([^"]*rerun[^"]*)"', asking)[1])
    stack.wait_status(stack.client.get(old).rerun_as, "completed")
    assert stack.journal.events() == ["charge", "refund"]


def test_a_timeline_stays_small_and_legible_for_thousands_of_steps_and_months_of_waiting(stack, site):
    stack.embed(app)
    instance_id = started(stack, "waiting", {"rows": 3000, "names": 40, "pause": "200d"}, "import_rows")
    with plain(site()) as http:
        text = http.get(f"/instances/{instance_id}").text
        assert "page 30 of 30, 3,000 steps" in text
        assert "copy_0#1<" in http.get(f"/instances/{instance_id}?steps=1").text
    assert len(text) < 600_000

    instance = stack.client.get(instance_id)
    drawn = timeline.draw(instance, instance.updated + timedelta(days=120))
    assert (len(drawn.work), sum(row.count for row in drawn.work)) == (20, 3001)
    steps = [bar for row in drawn.work for bar in row.bars if bar.first.kind == "step"]
    assert max(bar.right for bar in steps) - min(bar.left for bar in steps) > 50
    (wait,) = [row for row in drawn.work if row.label == "timer"]
    assert wait.seconds >= 120 * 86400
    assert wait.bars[0].right - wait.bars[0].left < 700
    assert all(
        timeline.LEFT <= bar.left < bar.right < timeline.WIDTH for row in drawn.work for bar in row.bars
    )

    bare = dataclasses.replace(
        instance, steps=[], waits=[], history=instance.history[:1], updated=instance.created
    )
    assert [row.label for row in timeline.draw(bare, instance.created).owners] == ["no worker"]


def test_changes_need_the_right_host_origin_and_mode(stack, site):
    stack.embed(app)
    instance_id = started(stack, "waiting", order(1, approval="1d"))
    page, pause, url = f"/instances/{instance_id}", f"/instances/{instance_id}/pause", site()
    with plain(url) as http:
        renamed = {"Host": "other.test", "Origin": "http://other.test"}
        assert [
            http.request(*each, headers=renamed).status_code for each in (("GET", page), ("POST", pause))
        ] == [400] * 2
        for origin in ("", "null", "http://other.test", "http://127.0.0.1:1"):
            assert http.post(pause, headers={"Origin": origin}).status_code == 403
        embedded = http.get("/dead", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"})
        assert embedded.status_code == 403
        assert embedded.headers["content-security-policy"].startswith("default-src 'none'")
        assert 'id="actions"' in http.get(page, headers={"Host": "localhost:9000"}).text
    with plain(site(read_only=True)) as http:
        shown = http.get(page)
        assert (shown.status_code, 'id="actions"' in shown.text) == (200, False)
        assert http.post(pause).status_code == 403
    assert stack.client.get(instance_id).status == "waiting"


def test_an_address_must_be_free_and_loopback_unless_there_is_a_token(stack):
    for address, token in (("0.0.0.0:0", None), (":0", ""), ("[::]:0", None)):
        with pytest.raises(SettingsError, match="needs a token"):
            serve(stack.client, address, token)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SettingsError, match="in use"):
        serve(stack.client, f"127.0.0.1:{taken.getsockname()[1]}")


def test_the_command_asks_for_its_token_and_never_logs_it(stack):
    token = "s3cret-ü"
    environment = stack.environment(ui_token=token, log_level="debug")
    command = OsWorker(["ui", "--listen", "127.0.0.1:0"], environment, stack.folder / "ui.log", stack.folder)
    stack.workers.append(command)
    url = until(lambda: re.search(r"page is at (http://\S+)/\n", command.log), lambda: command.log)[1]
    with plain(url) as http:
        closed = http.get("/", params={"token": token})
        assert (closed.status_code, stack.namespace in closed.text) == (401, False)
        assert http.post("/instances/x/purge").status_code == 401
        assert http.post("/login", data={"token": "s3cret"}).status_code == 401
        welcome = http.post("/login", data={"token": token, "back": "//other.test/"})
        assert welcome.headers["location"] == "/"
        assert "HttpOnly" in welcome.headers["set-cookie"]
        assert stack.namespace in http.get("/").text
        assert http.get("/", headers={"Host": "other.test"}).status_code == 401
    command.signal(signal.SIGINT)
    assert command.process.wait(30) == 0
    assert "s3cret" not in command.log + welcome.headers["set-cookie"]
    assert "Traceback" not in command.log


def test_an_outage_is_named_and_hides_no_more_than_it_must(stack, site, monkeypatch):
    monkeypatch.setattr(pages, "_PATIENCE", 1)
    stack.embed(app)
    instance_id = started(stack, "completed", order(1))
    to_redis, to_rabbit = stack.proxy(stack.redis_server), stack.proxy(stack.rabbit)
    with plain(site(redis_url=to_redis.address, amqp_url=to_rabbit.address)) as http:
        to_rabbit.refuse()
        overview = until(lambda: (response := http.get("/")).is_success and response.text)
        assert re.search("status=completed.*Queue depths are unknown: [^<]*RabbitMQ", overview, re.DOTALL)
        assert "pay-1" in http.get(f"/instances/{instance_id}").text
        assert http.get("/dead").status_code == 503
        to_rabbit.accept()
        to_redis.refuse()
        down = http.get("/")
        assert (down.status_code, "Redis" in down.text, "data-live" in down.text) == (503, True, True)
        to_redis.accept()
        until(lambda: "watched-orders" in http.get("/").text)


def test_rates_are_recent_and_survive_lost_totals():
    def totals(started):
        return {"fulfil": {"started": started, "completed_total": 0, "failed_total": 0}}

    rates = Rates()
    readings = (0, 100), (10, 150), (35, 150), (36, 3), (500, 900)
    found = [rates.note(now, totals(count)).get("fulfil", {}).get("started") for now, count in readings]
    assert found == [None, 5, 0, None, None]


def test_the_overview_shows_flow_control_and_stops_an_intake(stack, site, browser):
    yearly = {"ticking": {"schedule": {"cron": "0 3 1 1 *"}}}
    stack.embed(flowing.app, limit={"gateway": {"rate": "1/h"}}, process=yearly)
    stack.amqp.publish("limited", *[{"id": n, "tenant": MARKUP} for n in range(2)])
    stack.wait_counts("limited", throttled=1)
    browser.get(site())
    browser.shows("#limits tr", f"gateway 1/h 1 1 {MARKUP[:20]}")
    browser.shows("#schedules tr", "-01-01 03:00:00 0 3 1 1 * (UTC)")
    browser.press("Stop intake")
    browser.shows(".note", "The intake of bulk is stopped")
    browser.press("Start intake")
    assert stack.counts("bulk")["intake_stopped"] == 0
    browser.assert_clean()
    with plain(site(read_only=True)) as http:
        assert "Stop intake" not in http.get("/").text
        assert http.post("/processes/bulk/intake/stop").status_code == 403
