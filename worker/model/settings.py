"""The settings, and loading them. config/worker.toml explains each one."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from worker.model import setting_types as kinds
from worker.model.errors import SettingsError
from worker.model.setting_sources import Sources, process_key
from worker.model.setting_types import WORD, Binding, Confirm, FirstCheckpoint, OnFailure, QueueType
from worker.model.wording import as_advice, excerpt, redact, suggest

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

__all__ = [
    "Binding",
    "Confirm",
    "FirstCheckpoint",
    "OnFailure",
    "ProcessSettings",
    "QueueType",
    "Settings",
    "load_settings",
    "redact",
    "suggest",
]

_CONFIG = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True, defer_build=True)
# Each may hold a database connection, and a stock PostgreSQL has 100 for all workers.
_THREADS = 16
_TABLES = ("schedule", "batch", "debounce")
_SECRET_SETTINGS = ("amqp_url", "redis_url", "encryption_keys")


class ProcessSettings(BaseModel):
    """One `[process.NAME]` table. Only the options in `model_fields_set` were given."""

    model_config = _CONFIG

    queue: kinds.QueueName | None = None
    confirm: Annotated[Confirm, WORD] | None = None
    first_checkpoint: Annotated[FirstCheckpoint, WORD] | None = None
    duplicate_key: kinds.RuleOrNone = None
    duplicate_key_ttl: kinds.Retention | None = None
    duplicate_detection: kinds.Switch | None = None
    serial: kinds.RuleOrSwitch | None = None
    priority: kinds.NumberRule | None = None
    on_failure: Annotated[OnFailure, WORD] | None = None
    max_running: kinds.PositiveCount | None = None
    max_running_per_key: kinds.PositiveCount | None = None
    concurrency: kinds.PositiveCount | None = None
    partitions: kinds.Partitions | None = None
    keep_completed: kinds.Retention | None = None
    max_completed: kinds.PositiveCount | None = None
    keep_failed: kinds.Retention | None = None
    max_backlog: kinds.PositiveCount | None = None
    queue_type: Annotated[QueueType, WORD] | None = None
    bindings: kinds.Bindings | None = None
    deadline: kinds.PeriodOrOff = None
    schedule: kinds.ScheduleTable = None
    batch: kinds.BatchTable = None
    debounce: kinds.DebounceTable = None


class LimitSettings(BaseModel):
    """One `[limit.NAME]` table."""

    model_config = _CONFIG

    rate: kinds.Rate | None = None
    burst: kinds.Burst | None = None


class Settings(BaseModel):
    """Checked settings, with durations in seconds. Only `load_settings` reads variables and the file."""

    model_config = _CONFIG

    amqp_url: kinds.AmqpUrls = ("amqp://guest:guest@localhost:5672/",)
    redis_url: kinds.RedisUrl = "redis://localhost:6379/0"
    amqp_ca_file: kinds.PemFile | None = None
    amqp_cert_file: kinds.PemFile | None = None
    amqp_key_file: kinds.PemFile | None = None
    namespace: kinds.Namespace = "worker"
    encryption_keys: kinds.EncryptionKeys = ()
    concurrency: kinds.PositiveCount = 256
    threads: kinds.PositiveCount | None = None
    prefetch: kinds.Prefetch | None = None
    max_running_bytes: kinds.Size = 64 * 2**20
    lease: kinds.Period = 15.0
    sweep_interval: kinds.Period = 1.0
    shutdown_grace: kinds.Seconds = 30.0
    confirm: Annotated[Confirm, WORD] = "after_checkpoint"
    duplicate_detection: kinds.Switch = True
    duplicate_key_ttl: kinds.Retention = 30 * 60.0
    keep_completed: kinds.Retention = 3600.0
    max_completed: kinds.PositiveCount | None = None
    compact: kinds.Switch | None = None
    keep_failed: kinds.Retention = 30 * 86400.0
    keep_callbacks: kinds.Seconds = 86400.0
    max_recoveries: kinds.Count = 5
    max_backlog: kinds.PositiveCount = 100_000
    log_format: Annotated[Literal["text", "json"], WORD] = "text"
    log_level: kinds.LogLevel = "info"
    allow_eviction: kinds.Switch = False
    wait_replicas: kinds.Count = 0
    wait_fsync: kinds.Switch = False
    fast_takeover: kinds.Switch = True
    queue_type: Annotated[QueueType, WORD] = "classic"
    http: kinds.HttpAddress | None = None
    process: dict[str, ProcessSettings] = Field(default_factory=dict)
    limit: dict[str, LimitSettings] = Field(default_factory=dict)

    @property
    def thread_limit(self) -> int | None:
        """`threads`, with its default. A `concurrency` that was given is the only limit."""
        return self.threads or (None if "concurrency" in self.model_fields_set else _THREADS)

    def for_process(self, name: str) -> dict[str, Any]:
        """Return the options that were set for a process. Names match ignoring case, and - and . as _."""
        return _options_for(name, self.process)

    def for_limit(self, name: str) -> dict[str, Any]:
        return {
            option: value for option, value in _options_for(name, self.limit).items() if value is not None
        }

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        for name, value in self:
            if name in ("amqp_url", "encryption_keys"):
                yield name, tuple(map(redact, value))
            else:
                yield name, redact(value) if name == "redis_url" else value


def _options_for(name: str, by_name: Mapping[str, BaseModel]) -> dict[str, Any]:
    key = process_key(name)
    tables = [table for other, table in by_name.items() if process_key(other) == key]
    if name in by_name:
        tables = [by_name[name]]
    return {option: getattr(table, option) for table in tables for option in table.model_fields_set}


def load_settings(config: str | Path | None = None, **overrides: Any) -> Settings:
    """Read the settings, or raise a one-line `SettingsError` that holds no password.

    Strongest first: `overrides` that are not None, WORKER_* variables, the file, the defaults. The
    file is `config`, else the one that WORKER_CONFIG names, else ./worker.toml if there is one.
    """
    sources = Sources()
    sources.add_file(config)
    sources.add_variables(Settings.model_fields)
    sources.add(overrides, "the flags or arguments")
    try:
        settings = Settings.model_validate(sources.values)
    except ValidationError as error:
        # A misspelt name is also reported as a missing one, and only the first has the fix.
        fault = _describe(min(error.errors(), key=lambda found: found["type"] == "missing"), sources)
    else:
        if settings.amqp_key_file is None or settings.amqp_cert_file is not None:
            return settings
        fault = f"amqp_key_file in {sources.origin(('amqp_key_file',))}: set amqp_cert_file too"
    # Raised out here because the validation error holds the values, with any passwords in them.
    raise SettingsError(fault)


def _describe(error: "ErrorDetails", sources: Sources) -> str:
    place = error["loc"]
    name = excerpt(redact(".".join(map(str, place))))
    origin = sources.origin(place)
    if error["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"{name} in {origin} is not a setting{_unknown_name_fix(place, error['input'])}"
    if error["type"] == "missing":
        return f"{name} in {origin} is missing: add it"
    fix = as_advice(error["msg"])
    value = error["input"]
    if place[0] in _SECRET_SETTINGS:
        return f"{name} in {origin}: {fix}"
    if error["type"] == "literal_error" and isinstance(value, str):
        fix += suggest(value, error["ctx"]["expected"].split("'")[1::2])
    shown = (
        ""
        if repr(value) in fix or place[-1] in _TABLES  # a payload may hold a secret
        else f" is {excerpt(redact(str(value) if isinstance(value, Path) else repr(value)))}"
    )
    return f"{name} in {origin}{shown}: {excerpt(redact(fix), 400)}"


def _unknown_name_fix(place: tuple[int | str, ...], value: object) -> str:
    name = str(place[-1])
    if len(place) == 1:
        known = list(Settings.model_fields)
        if name in ProcessSettings.model_fields:
            return " at the top level: put it in a [process.NAME] table"
        if isinstance(value, dict):
            return suggest(name, ["process", "limit"]) or ": settings go at the top of the file, in no table"
    elif place[0] == "limit":
        known = list(LimitSettings.model_fields)
    elif len(place) == 3:
        known = list(ProcessSettings.model_fields)
        if name in Settings.model_fields:
            return " of a process: set it at the top level, above the first table"
        if isinstance(value, dict) and not suggest(name, known):
            return f': put a name with a dot in quotes, as in [process."{place[1]}.{name}"]'
    else:
        known = [field.name for field in dataclasses.fields(Binding)]
    return suggest(name, known) or f": use one of {', '.join(known)}"
