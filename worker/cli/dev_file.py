"""The file through which other commands find a `worker dev` that runs in the same folder.

It counts only while it is locked. The kernel drops the lock however `worker dev` ends, so a file that
was left behind, or copied, never sends a command anywhere.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from worker.model.settings import Settings

_NAME = ".worker-dev.json"


@contextmanager
def hold(settings: Settings, config: str | None) -> Iterator[bool]:
    """Yield False if the folder is read-only, or another `worker dev` holds the file."""
    path = Path(_NAME).absolute()
    facts = {
        "amqp_url": ",".join(settings.amqp_url),
        "redis_url": settings.redis_url,
        "namespace": settings.namespace,
        "config": _config_path(config),
    }
    with ExitStack() as cleanup:
        held = False
        with suppress(OSError):
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            cleanup.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            cleanup.callback(path.unlink, missing_ok=True)
            os.ftruncate(descriptor, 0)
            os.write(descriptor, json.dumps(facts).encode())
            held = True
        yield held


def read(config: str | None) -> dict[str, str] | None:
    """Return the settings of this user's running `worker dev`, unless `config` is another file than its."""
    with suppress(OSError, ValueError), Path(_NAME).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            facts: dict[str, str] = json.load(file)
            if os.fstat(file.fileno()).st_uid == os.getuid() and _config_path(config) in (
                "",
                facts["config"],
            ):
                return facts
    return None


def _config_path(config: str | None) -> str:
    named = config or os.environ.get("WORKER_CONFIG", "").strip()
    return named and str(Path(named).expanduser().resolve())
