"""The manual's links lead somewhere, its reference is complete, and the files in config/ work."""

import re
from pathlib import Path

import pytest

import worker
from scripts.support.topology import command
from tests.support.stack import ROOT
from worker.model.settings import Settings
from worker.model.wording import how_to_install
from worker.process.definition import ProcessOptions
from worker.servers import RabbitServer, RedisServer

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))]
    broken = []
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((page.name, link))
    assert len(links) > 50
    assert broken == []


def test_the_reference_names_the_whole_api():
    reference = (ROOT / "docs/reference.md").read_text()
    classes = (worker.App, worker.Context, worker.Client, worker.Handle, worker.Worker)
    methods = [name for each in classes for name in dir(each) if not name.startswith("_")]
    names = [*worker.__all__, *methods, *ProcessOptions.__annotations__]
    assert [name for name in names if not re.search(rf"[`.@\[]{name}\b", reference)] == []
    settings = (ROOT / "docs/settings.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name}`" not in settings] == ["process"]


def test_the_first_example_of_the_readme_runs_as_it_stands(worker_kit, capsys):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert worker_kit(names["app"]).send("orders", {"order_id": 1}).status() == "completed"
    assert capsys.readouterr().out == "charging for order 1\nsending the receipt for payment-1\n"


def test_there_is_one_install_command():
    commands = [each for page in PAGES for each in re.findall(r"pip install [^`\n]*", page.read_text())]
    assert {re.sub(r"\[.*\]", "[extra]", each) for each in commands} == {how_to_install("extra")}


def settings_in(name, separator):
    lines = [line for line in Path(ROOT, "config", name).read_text().splitlines() if line and line[0] != "#"]
    return dict(line.split(separator, 1) for line in lines)


@pytest.mark.slow
def test_a_worker_has_no_complaint_about_servers_with_the_sample_settings(make_stack):
    redis = RedisServer(options=settings_in("redis.conf", " "))
    stack = make_stack(RabbitServer(config=settings_in("rabbitmq.conf", " = ")), redis)
    user = re.search(r"ACL SETUSER .*", (ROOT / "docs/production.md").read_text())[0]
    command(redis, *user.split())
    stack.settings |= {"namespace": "shop", "redis_url": f"redis://shop:PASSWORD@127.0.0.1:{redis.port}"}
    running = stack.spawn("orders", "--config", str(ROOT / "config/worker.toml"))
    assert stack.new_client().start("fulfil", {"id": 1}).result(30)["pids"] == [running.pid] * 3
    assert [each["fast_takeover"] for each in stack.new_client().stats()["workers"]] == [True]
    assert '"level": "warning"' not in running.log
