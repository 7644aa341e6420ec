"""Servers with permissions, limits and queues of other kinds."""

import pytest

from tests.support.journal import note
from worker import App, SettingsError, UnavailableError, WorkerError
from worker.broker.connection import DENIED, RefusedError
from worker.broker.rabbit import RabbitBroker
from worker.servers import RedisServer


def sleeper(**options):
    app = App()
    app.process(name="job", **options)(lambda ctx, body: (ctx.sleep(0.01), ctx.step(note, "ran")))
    return app


def findings(client, level):
    return [str(each) for each in client.doctor() if each.level == level]


@pytest.fixture
def shop(stack):
    """The URL of a user of its own, and a function that gives it permissions."""
    stack.rabbit.ctl("add_user", stack.namespace, "pw")
    url = stack.rabbit.url.replace("guest:guest", f"{stack.namespace}:pw")
    return url, lambda *patterns: stack.rabbit.ctl("set_permissions", stack.namespace, *patterns)


@pytest.mark.slow
def test_a_missing_permission_is_named_at_start_and_by_the_doctor(stack, shop):
    url, permit = shop
    own = rf"^(job|job\.dead|{stack.namespace}\..*)$"
    permit(own, r"^amq\.default$", own)
    worker = stack.embed(sleeper(), amqp_url=url)
    stack.amqp.publish("job", 1, b"not JSON")
    stack.wait_counts("job", completed=1, dead=1)
    worker.stop()
    assert findings(stack.new_client(amqp_url=url), "error") == []

    for patterns, named in [
        ((own, own, own), "write access to exchange amq.default"),
        (("^job", ".*", own), f"configure access to queue {stack.namespace}.replies.job.dead"),
        ((own, ".*", "^job"), f"read access to queue {stack.namespace}.replies.job"),
    ]:
        permit(*patterns)
        with pytest.raises(SettingsError, match=named):
            stack.embed(sleeper(), amqp_url=url)
        assert any(named in each for each in findings(stack.new_client(amqp_url=url), "error"))
    permit(own, ".*", rf"^(job|{stack.namespace}\..*)$")
    (unread,) = findings(stack.new_client(amqp_url=url), "error")
    assert "read access to queue job.dead" in unread


def test_a_refused_passive_declare_of_another_teams_queue_is_no_obstacle(stack, monkeypatch):
    """RabbitMQ 4.2.6 and 4.3.0 ask for `configure` there. The one that the tests run asks for nothing."""
    depth = RabbitBroker.depth

    async def refuse(broker, name):
        if name == "job":
            raise RefusedError(DENIED, "ACCESS_REFUSED - configure access to queue 'job' refused")
        return await depth(broker, name)

    stack.amqp.declare("job")
    monkeypatch.setattr(RabbitBroker, "depth", refuse)
    with pytest.raises(WorkerError, match="configure access to queue 'job'"):
        stack.embed(sleeper(serial=True))
    stack.embed(sleeper())
    stack.client.send("job", [1])
    stack.wait_counts("job", completed=1)
    assert findings(stack.client, "error") == []


def test_a_refused_passive_declare_does_not_hide_a_missing_dead_queue(stack, shop, monkeypatch):
    (url, permit), depth = shop, RabbitBroker.depth

    async def refuse(broker, name):
        if name == "job.dead":
            raise RefusedError(DENIED, "ACCESS_REFUSED - configure access to queue 'job.dead' refused")
        return await depth(broker, name)

    monkeypatch.setattr(RabbitBroker, "depth", refuse)
    permit(rf"^(job|{stack.namespace}\..*)$", ".*", ".*")
    with pytest.raises(SettingsError, match=r"configure access to queue job\.dead"):
        stack.embed(sleeper(), amqp_url=url)


@pytest.mark.slow
def test_a_limit_of_the_virtual_host_is_named_and_is_no_fault_of_the_settings(stack):
    host, url = stack.namespace, f"{stack.rabbit.url.rpartition('/')[0]}/{stack.namespace}"
    stack.rabbit.ctl("add_vhost", host)
    stack.rabbit.ctl("set_permissions", "-p", host, "guest", ".*", ".*", ".*")
    stack.rabbit.ctl("set_vhost_limits", "-p", host, '{"max-connections": 0}')
    with pytest.raises(UnavailableError, match="takes no more connections"):
        stack.embed(sleeper(), amqp_url=url)
    stack.rabbit.ctl("set_vhost_limits", "-p", host, '{"max-queues": 2}')
    with pytest.raises(RefusedError, match="queue limit"):
        stack.embed(sleeper(), amqp_url=url)


def test_a_stream_is_refused(stack):
    stack.amqp.declare("job", x_queue_type="stream", x_max_length_bytes=10**8)
    with pytest.raises(SettingsError, match="queue job is a stream"):
        stack.embed(sleeper())


def test_a_confirm_before_the_checkpoint_is_warned_of_on_a_quorum_queue(stack, caplog):
    stack.amqp.declare("job", x_queue_type="quorum")
    stack.embed(sleeper(confirm="before_checkpoint"))
    assert "may start twice" in caplog.text
    assert any("may start twice" in each for each in findings(stack.client, "warning"))


def test_the_doctor_says_what_a_redis_user_may_not_see_or_use(make_stack, rabbit):
    stack = make_stack(rabbit, RedisServer())
    stack.redis().execute_command(
        *[
            "ACL",
            "SETUSER",
            "shop",
            "on",
            ">pw",
            "~*",
            "resetchannels",
            "+@all",
            "-@admin",
            "-@dangerous",
            "+info",
        ]
    )
    client = stack.new_client(redis_url=stack.redis_server.url.replace("//", "//shop:pw@"))
    assert not any("persists" in each for each in findings(client, "ok"))
    for words in ("cannot be told whether it persists", "channels"):
        assert any(words in each for each in findings(client, "warning"))
