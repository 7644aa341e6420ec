"""Where settings come from, and the one line that a wrong one gives."""

import os
import pickle
import re
from datetime import timedelta
from pathlib import Path

import pytest

from worker.model.durations import retention, seconds
from worker.model.errors import SettingsError
from worker.model.settings import Binding, ProcessSettings, Settings, load_settings, redact

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def no_outside_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("WORKER_")]:
        monkeypatch.delenv(name)


def write(text, name="worker.toml", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))


def fault(*args, **overrides):
    with pytest.raises(SettingsError) as raised:
        load_settings(*args, **overrides)
    assert raised.value.__context__ is None
    assert "\n" not in str(raised.value)
    assert "hush" not in str(raised.value)
    return str(raised.value)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("30m", 1800),
        ("1h30m", 5400),
        ("250ms", 0.25),
        ("2d", 172800),
        ("1.5", 1.5),
        (" 30 min ", 1800),
        (0, 0),
        (timedelta(hours=1), 3600),
    ],
)
def test_durations(value, expected):
    assert seconds(value) == retention(value) == expected


@pytest.mark.parametrize(
    "value",
    [-2, "-5m", float("nan"), "inf", 10**400, True, None, "", "1h30", "1,5s", "2 months"],
    ids=lambda value: repr(value)[:12],
)
def test_what_is_not_a_duration(value):
    for read in (seconds, retention):
        with pytest.raises(ValueError, match='such as "250ms"'):
            read(value)


@pytest.mark.parametrize("value", [-1, "-1", "Forever"])
def test_only_a_retention_can_be_forever(value):
    assert retention(value) == -1
    with pytest.raises(ValueError):
        seconds(value)


@pytest.mark.parametrize(
    ("value", "size"), [(5, 5), ("5", 5), ("2 kB", 2000), ("64MiB", 2**26), ("1gib", 2**30)]
)
def test_sizes(value, size):
    assert load_settings(max_running_bytes=value).max_running_bytes == size


@pytest.mark.parametrize("value", [0, -1, True, "", "1.5MiB", "5 TB", "MiB", "9" * 99])
def test_what_is_not_a_size(value):
    with pytest.raises(SettingsError, match="max_running_bytes"):
        load_settings(max_running_bytes=value)


def test_the_strongest_source_wins(monkeypatch):
    write('lease = "1m"\nconcurrency = 1\nprefetch = 1\nnamespace = "file"')
    monkeypatch.setenv("WORKER_CONCURRENCY", "2")
    monkeypatch.setenv("WORKER_PREFETCH", "2")
    monkeypatch.setenv("WORKER_NAMESPACE", "")
    monkeypatch.setenv("WORKER_ID", "unrelated")
    loaded = load_settings(concurrency=3, prefetch=None)
    assert (loaded.concurrency, loaded.prefetch, loaded.lease, loaded.namespace) == (3, 2, 60.0, "file")
    assert (loaded.duplicate_key_ttl, loaded.confirm) == (1800.0, "after_checkpoint")
    assert pickle.loads(pickle.dumps(loaded)) == loaded


def test_which_file_is_read(monkeypatch):
    write("lease = 1")
    write("lease = 2", "named.toml")
    write("lease = 3", "given.toml")
    monkeypatch.setenv("WORKER_CONFIG", "named.toml")
    assert (load_settings().lease, load_settings("given.toml").lease) == (2, 3)
    assert "cannot read the settings file absent.toml" in fault("absent.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_from_windows(encoding):
    write('# café\r\n\r\nlease = "5s"\r\n', encoding=encoding)
    assert load_settings().lease == 5


def test_tls_files_are_found_beside_the_settings_file():
    Path("etc").mkdir()
    write("", "etc/ca.pem")
    write('amqp_ca_file = "ca.pem"', "etc/worker.toml")
    assert load_settings("etc/worker.toml").amqp_ca_file == Path("etc/ca.pem")


def test_options_of_a_process(monkeypatch):
    write("""
        [process."Shop.send-mail"]
        confirm = "manual"
        duplicate_key = false
        serial = ["tenant", "header:id"]
        bindings = [{exchange = "shop", routing_key = "order.*"}]
    """)
    monkeypatch.setenv("WORKER_PROCESS__SHOP_SEND_MAIL__CONFIRM", "on_completion")
    monkeypatch.setenv("WORKER_PROCESS__A__B__SERIAL", "true")
    monkeypatch.setenv("WORKER_PROCESS__A__B__DUPLICATE_KEY", '["x", "y"]')
    monkeypatch.setenv("WORKER_PROCESS__A__B__KEEP_FAILED", "forever")
    loaded = load_settings(process={"given": ProcessSettings(max_running=2)})
    assert loaded.for_process("Shop.send-mail") == {
        "confirm": "on_completion",
        "duplicate_key": None,
        "serial": ("tenant", "header:id"),
        "bindings": [Binding("shop", "order.*", "topic", {})],
    }
    assert loaded.for_process("A__b") == {"serial": True, "duplicate_key": ("x", "y"), "keep_failed": -1}
    assert loaded.for_process("given") == {"max_running": 2}
    assert loaded.for_process("other") == {}


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("leese = 5", 'leese in worker.toml is not a setting (did you mean "lease"?)'),
        ('amqp_uri = "amqp://u:hush@h"', '(did you mean "amqp_url"?)'),
        ('lease = "soon"', "lease in worker.toml: 'soon' is not a duration: give"),
        ("lease = 0", "lease in worker.toml is 0: give a duration of 1ms or more"),
        ("concurrency = true", "give a whole number"),
        ("prefetch = 65536", "less than or equal to 65535"),
        ('confirm = "on_complete"', '(did you mean "on_completion"?)'),
        ('namespace = "redis://:hush@h"', "use 1 to 64 letters"),
        ('http = "localhost"', 'give "HOST:PORT" or ":PORT"'),
        ('amqp_ca_file = "absent.pem"', "is 'absent.pem': cannot read it"),
        ('amqp_key_file = "worker.toml"', "set amqp_cert_file too"),
        ("serial = true", "put it in a [process.NAME] table"),
        ("[worker]\nlease = 5", "settings go at the top of the file"),
        ("[process]\nserial = true", "put options in a [process.NAME] table"),
        ("[process.a]\nlease = 5", "set it at the top level"),
        ("[process.a.b]\nserial = true", '[process."a.b"]'),
        (
            "[process.a]\nserail = true",
            'process.a.serail in worker.toml is not a setting (did you mean "serial"?)',
        ),
        ("[process.a]\nduplicate_key = true", "or false for none"),
        ('[process.a]\nserial = "property:mesage_id"', '(did you mean "message_id"?)'),
        ("[process.a]\npartitions = 257", "less than or equal to 256"),
        ('[process.a]\nbindings = [{exchang = "x"}]', '(did you mean "exchange"?)'),
        ('[process.a]\nbindings = [{exchange = ""}]', "a binding needs an exchange"),
        ("\nredis_url = redis://:hush@h", "(at line 2, column 13); write name = value, with text in quotes"),
        ("lease = “5s”", "replace the curly quotes"),
    ],
)
def test_a_fault_is_one_line_with_the_fix(text, line):
    write(text)
    assert line in fault()


def test_a_fault_names_its_source(monkeypatch):
    assert fault(concurrency=0).startswith("concurrency in the flags or arguments is 0")
    monkeypatch.setenv("WORKER_PROCESS__A__CONFRIM", "manual")
    assert "the variable WORKER_PROCESS__A__CONFRIM" in fault()


@pytest.mark.parametrize(
    "url",
    [
        "redis://h",
        "rediss://u:hush@[::1]:6380/2?ssl_ca_certs=/etc/ca.pem",
        "unix:///run/redis.sock?db=1&password=hush@",
        "redis+sentinel://:hush@h1:26379,h2:26379/main/1?sentinel_password=hush",
        "rediss+cluster://u:hush@h1:7000,h2:7001",
    ],
)
def test_redis_urls(url):
    loaded = load_settings(redis_url=url)
    assert loaded.redis_url == url
    assert "hush" not in f"{loaded} {loaded!r}"


def test_several_amqp_urls():
    urls = ("amqp://u:hush,hush@h1/%2F", "amqps://u:hush@h2:5671")
    assert (
        load_settings(amqp_url=", ".join(urls)).amqp_url
        == load_settings(amqp_url=list(urls)).amqp_url
        == urls
    )
    assert "hush" not in repr(load_settings(amqp_url=urls))


@pytest.mark.parametrize(
    ("name", "url", "fix"),
    [
        ("amqp_url", "u:hush@h", "must start with one of amqp://, amqps://"),
        ("amqp_url", "amqp://u:12/hush@h", "percent-encode"),
        ("amqp_url", "amqp://u:[hush]@h", "percent-encode"),
        ("amqp_url", "amqp://u:hush", "the host or port is wrong"),
        ("amqp_url", "amqp://u:hush@h1,h2", "a whole URL for each node"),
        ("redis_url", "redis://:hush#@h", "percent-encode"),
        ("redis_url", "redis://:hu@sh hush@h", "percent-encode"),
        ("redis_url", "redis://:hush@", "names no host"),
        ("redis_url", "redis://:hush@h/db", "the part after the host is wrong"),
        ("redis_url", "redis://h1,h2", "redis+cluster://"),
        ("redis_url", "redis+sentinel://:hush@h1:1", "/SERVICE"),
    ],
)
def test_a_wrong_url_is_never_quoted(name, url, fix):
    assert fix in fault(**{name: url})
    assert redact(fault(**{name: url})) == fault(**{name: url})


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at amqp://u:hush@h:5672/ now", "at amqp://u:***@h:5672/ now"),
        ("amqp://a:hush@h1,amqp://b:hush@h2", "amqp://a:***@h1,amqp://b:***@h2"),
        ("amqp://h1:5672,amqp://b:hush@h2", "amqp://h1:5672,amqp://b:***@h2"),
        ("redis://:hu@s/h#?@h/0", "redis://:***@h/0"),
        ("redis://:hush hush@h", "redis://:***@h"),
        ("redis://hush@h:6379/0", "redis://***@h:6379/0"),
        ("redis://hush@h/0", "redis://***@h/0"),
        ("amqp://me@example.com:hush@h", "amqp://me@example.com:***@h"),
        ("amqp:/u:hush@h", "amqp:/u:***@h"),
        ("amqp//u:hush@h", "amqp//u:***@h"),
        ("'u:hush@h'", "'u:***@h'"),
        ("amqp://u:hush", "amqp://u:***"),
        ("'unix:///s?ssl_password=hu'sh&db=1'", "'unix:///s?ssl_password=***&db=1'"),
        ("redis://h:6379/0 is down: tell ops@example.com", "redis://h:6379/0 is down: tell ops@example.com"),
        ("redis://[::1]:6379, redis://h:1: refused", "redis://[::1]:6379, redis://h:1: refused"),
        (
            "write redis://HOST:PORT or amqp://USER:PASSWORD@HOST",
            "write redis://HOST:PORT or amqp://USER:PASSWORD@HOST",
        ),
    ],
)
def test_redact(text, shown):
    assert redact(text) == redact(shown) == shown


def test_the_commented_file_and_the_manual_cover_every_setting():
    commented = (ROOT / "config/worker.toml").read_text()
    manual = (ROOT / "docs/settings.md").read_text()
    assert load_settings(ROOT / "config/worker.toml") == Settings()
    for name in {*Settings.model_fields, *ProcessSettings.model_fields} - {"process", "limit"}:
        assert f"\n#{name} = " in commented
        assert f"`{name}`" in manual

    write(re.sub(r"(?m)^#(?=\S)(?!amqp_\w+_file)", "", commented))
    examples = {"process", "limit", "prefetch", "threads", "http", "max_completed", "compact"}
    assert load_settings().model_dump(exclude=examples) == Settings().model_dump(exclude=examples)
    assert load_settings().for_limit("mail") == {"rate": "10/s", "burst": 5}
