"""Encryption at rest: what is covered, who can read it, and how keys change."""

import json
import sqlite3
import zlib
from contextlib import closing

import pytest

from tests.apps.secretive import app
from tests.support.journal import until
from tests.support.stack import has_outcome
from worker import Encrypted, InstanceFailedError, SettingsError
from worker.codec import Cipher
from worker.model.encryption_keys import new_key
from worker.model.settings import load_settings
from worker.servers import RedisServer
from worker.store.addresses import Address
from worker.store.records import Record

OLD, NEW = new_key(), new_key()
RESULT = ["SECRET-outcome", "SECRET-row", "SECRET-callback", "SECRET-answer", "SECRET-child-result"]


def id_of(key):
    return key.partition(":")[0]


def run_with(stack, *keys, **settings):
    """Replace the workers."""
    for worker in stack.workers:
        if worker.alive:
            worker.stop()
    return stack.spawn("secretive", encryption_keys=",".join(keys), **settings)


def waiting(stack, client):
    stack.journal.open("ship")
    return stack.wait_status(client.start("simple", ["SECRET"]).id, "waiting").id


def key_of_state(stack, instance_id, kind):
    partition, local = Address.parse(instance_id)
    return f"{partition.tag(stack.namespace)}:{kind}:{local}"


@pytest.mark.parametrize("encrypted", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_no_plain_text_reaches_the_files_of_redis_or_the_sql_table(make_stack, rabbit, encrypted):
    server = RedisServer(options={"rdbcompression": "no"})
    stack = make_stack(rabbit, server)
    keys = [OLD] if encrypted else []
    client = stack.new_client(encryption_keys=keys)
    for queue in ("secretive.out", "secretive.asks"):
        stack.amqp.declare(queue)
    first = run_with(stack, *keys)
    stack.amqp.publish("order", {"again": "SECRET-body"}, headers={"token": "SECRET-header"})
    stack.journal.wait("charge")
    old = stack.only("order").id
    until(lambda: client.get(old).steps[0].progress)
    client.send_callback("order", "paid", "SECRET-unclaimed", correlation_id="nobody")
    first.kill()
    stack.journal.open("charge")
    second = run_with(stack, *keys)
    stack.amqp.publish("secretive.paid", "SECRET-callback", correlation_id=old)
    ((asked, question),) = stack.amqp.take("secretive.asks", 1)
    stack.amqp.publish(asked.reply_to, "SECRET-answer", correlation_id=asked.correlation_id)
    stack.wait_status(old, "failed")
    failed = client.get(old)
    assert "SECRET-ERROR" in failed.error and "SECRET-ERROR" in failed.traceback
    stack.journal.open("ship")
    assert client.rerun(old, "ship").result(30) == [*RESULT, "secret-error"]

    ((sent, body),) = stack.amqp.take("secretive.out", 1)
    assert (question, body, sent.headers) == (
        b"SECRET-question",
        b"SECRET-outbox",
        {"token": "SECRET-sent-header"},
    )
    assert [each["progress"] for each in stack.journal.read("charge")] == [None, "SECRET-progress"]
    assert len({each["key"] for each in stack.journal.read("charge")}) == len(stack.journal.read("book")) == 1
    stack.redis().save()
    files = [*server.directory.rglob("*.aof"), *server.directory.rglob("*.rdb"), stack.folder / "db"]
    stored = b"".join(file.read_bytes() for file in files)
    words = "body header progress outcome row unclaimed callback outbox sent-header question answer child"
    leaked = [
        word for word in [*words.split(), "child-result", "ERROR"] if f"SECRET-{word}".encode() in stored
    ]
    assert len(leaked) == (0 if encrypted else 14), leaked
    checksum = zlib.crc32(b"'SECRET-body'").to_bytes(4)
    assert (b"secret-" in stored.lower(), checksum in stored) == (not encrypted, not encrypted)
    assert OLD.partition(":")[2] not in first.log + second.log + stored.decode(errors="replace")


@pytest.mark.slow
def test_keys_are_brought_in_rotated_and_taken_out_with_instances_under_way(stack):
    stages = [[], ["plain", OLD], [OLD], [OLD, NEW], [NEW, OLD], ["plain", NEW, OLD]]
    ids = []
    for keys in stages:
        run_with(stack, *keys)
        ids.append(waiting(stack, client := stack.new_client(encryption_keys=keys)))
    seen = [stack.client.get(each).input for each in ids]
    assert seen == [["SECRET"]] * 2 + [Encrypted(id_of(key)) for key in (OLD, OLD, NEW)] + [["SECRET"]]
    for instance_id in ids:
        client.send_callback(instance_id, "go", 1)
    assert [client.handle(each).result(30) for each in ids] == [[["SECRET"], 1, None]] * 6


@pytest.mark.slow
@pytest.mark.parametrize("keys", [[], [NEW]], ids=["no key", "another key"])
def test_a_worker_that_lacks_a_key_pauses_the_instance(stack, keys):
    client = stack.new_client(app, encryption_keys=[OLD, NEW])
    run_with(stack, OLD)
    instance_id = waiting(stack, client)
    (finding,) = stack.new_client(app, encryption_keys=keys).check()
    assert (finding.kind, id_of(OLD) in finding.text, client.check()) == ("key", True, [])
    lacking = run_with(stack, *keys)
    assert bool(lacking.logged("no_keys")) == (not keys)
    assert any(each.level == "error" and id_of(OLD) in each.text for each in client.doctor())
    client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, "paused")
    assert f"key {id_of(OLD)}, which is not in encryption_keys" in client.get(instance_id).error
    run_with(stack, NEW, OLD)
    client.resume(instance_id)
    assert client.handle(instance_id).result(30) == [["SECRET"], None, None]


def test_a_callback_that_a_running_instance_cannot_read_pauses_it_and_is_kept(stack):
    run_with(stack, OLD)
    client = stack.new_client(encryption_keys=[NEW, OLD])
    stack.amqp.publish("order", {"card": "1"})
    stack.journal.wait("charge")
    instance_id = stack.only("order").id
    client.send_callback(instance_id, "paid", "SECRET")
    stack.journal.open("charge")
    stack.wait_status(instance_id, "paused")
    found = client.get(instance_id)
    assert (id_of(NEW) in found.error, [each.data for each in found.callbacks]) == (True, ["SECRET"])


@pytest.mark.slow
def test_a_committed_transaction_that_cannot_be_read_pauses_and_is_not_made_again(stack):
    proxy = stack.proxy(stack.redis_server)
    worker = run_with(stack, OLD, redis_url=proxy.address)
    held = proxy.on(has_outcome, "hold")
    handle = stack.new_client(encryption_keys=["plain", OLD]).start("booking", {})
    held.wait()
    worker.kill()
    proxy.cut()
    run_with(stack, "plain", NEW)
    assert id_of(OLD) in stack.wait_status(handle.id, "paused").error
    run_with(stack, NEW, OLD)
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "completed")
    assert stack.new_client(encryption_keys=[NEW]).get(handle.id).result == "SECRET-row"
    with closing(sqlite3.connect(stack.folder / "db")) as database:
        assert database.execute("SELECT count(*) FROM worker_transactions").fetchone() == (1,)
    assert stack.journal.events() == ["book"]


def test_a_changed_value_is_never_used(stack):
    run_with(stack, OLD)
    client = stack.new_client(encryption_keys=[OLD])
    instance_id = waiting(stack, client)
    steps = key_of_state(stack, instance_id, "steps")
    record = Record.read(stack.redis().hget(steps, "ship#1"))
    changed = record.value[:-1] + bytes([record.value[-1] ^ 1])
    stack.redis().hset(steps, "ship#1", record._replace(value=changed).packed())
    client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, "paused")
    assert ("has been damaged or changed" in client.get(instance_id).error, stack.journal.events()) == (
        True,
        [],
    )


@pytest.mark.slow
def test_a_client_without_the_key_shows_that_values_are_encrypted_and_stores_none(stack):
    run_with(stack, OLD)
    client, hidden = stack.new_client(encryption_keys=[OLD]), Encrypted(id_of(OLD))
    failed = stack.wait_status(client.start("simple", "SECRET").id, "failed")
    assert failed.error == failed.steps[0].error == str(hidden)
    with pytest.raises(InstanceFailedError, match="encrypted with key"):
        stack.client.handle(failed.id).result()
    done = waiting(stack, client)
    client.send_callback(done, "go", "SECRET")
    found = stack.wait_status(done, "completed")
    assert [found.input, found.result, found.steps[0].outcome, found.callbacks[0].data] == [hidden] * 4
    assert json.loads(stack.command("show", done, "--json").stdout)["result"] == str(hidden)
    assert str(hidden) in stack.command("show", failed.id).stdout
    with pytest.raises(SettingsError, match=id_of(OLD)):
        stack.client.handle(done).result()
    for store in (
        lambda: stack.client.start("simple", 1),
        lambda: stack.new_client(app).start("simple", 1),
        lambda: stack.client.send_callback(failed.id, "go"),
        lambda: stack.client.rerun(done),
    ):
        with pytest.raises(SettingsError, match="is stored encrypted"):
            store()
    stack.client.retry(failed.id)
    stack.wait_status(failed.id, "waiting")


def test_a_worker_that_only_decrypts_does_not_lift_the_guard_of_one_that_encrypts(stack):
    stack.embed(app, encryption_keys=[OLD])
    stack.embed(app, encryption_keys=["plain", OLD]).stop()
    with pytest.raises(SettingsError, match="is stored encrypted"):
        stack.client.start("simple", 1)


def test_a_key_under_the_singular_name_is_not_ignored(monkeypatch):
    monkeypatch.setenv("WORKER_ENCRYPTION_KEY", OLD)
    with pytest.raises(SettingsError, match="nothing would be encrypted"):
        load_settings()


@pytest.mark.slow
def test_an_outbox_waits_for_a_worker_that_has_its_key(stack):
    run_with(stack, OLD)
    client = stack.new_client(encryption_keys=[OLD])
    stack.journal.open("charge")
    instance_id = client.start("order", {"card": "1"}).id
    client.send_callback(instance_id, "paid")
    stack.wait_counts("order", stuck_outboxes=1, waiting=1)
    stack.workers[0].stop()
    for queue in ("secretive.out", "secretive.asks"):
        stack.amqp.declare(queue)
    stack.spawn("sweep")
    until(lambda: id_of(OLD) in client.get(instance_id).outbox[0].problem)
    run_with(stack, OLD)
    assert [body for _, body in stack.amqp.take("secretive.out", 1)] == [b"SECRET-outbox"]


@pytest.mark.slow
def test_a_client_does_not_encrypt_for_workers_of_the_first_release(stack):
    stack.spawn("upgraded", released=True)
    with pytest.raises(SettingsError, match="first release"):
        stack.new_client(encryption_keys=[OLD]).start("parcel", {"case": "new"})
    assert stack.client.list() == []


def test_keygen_prints_a_new_key_that_the_settings_take(stack):
    first, second = (stack.command("keygen").stdout for _ in "12")
    settings = load_settings(encryption_keys=f"{first}, {second}")
    assert len(set(Cipher(settings.encryption_keys).key_ids)) == 2
    assert first.strip().partition(":")[2] not in repr(settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"encryption_keys": OLD[:-1]}, "entry 1 is not a key"),
        ({"encryption_keys": [NEW, f"{id_of(NEW)}:{OLD[9:]}"]}, "entry 2 does not match its id"),
        ({"encryption_keys": [OLD, "plain"]}, "can only come first"),
        ({"encryption_keys": {"first": OLD}}, "give a list"),
        ({"encryption_key": OLD}, "did you mean"),
        ({"namespace": OLD}, "namespace"),
    ],
)
def test_a_wrong_key_is_refused_and_never_shown(settings, words):
    with pytest.raises(SettingsError, match=words) as raised:
        load_settings(**settings)
    assert OLD[9:30] not in str(raised.value)


def test_equal_values_are_not_stored_alike():
    cipher = Cipher([OLD])
    first, second = cipher.seal(b"same"), cipher.seal(b"same")
    assert (first != second, cipher.open(first), cipher.open(second)) == (True, b"same", b"same")
