"""The kinds of value that settings have. Each takes both its TOML form and the text of a variable."""

import json
import re
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, get_args

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, PlainValidator

from worker.model import urls
from worker.model.durations import retention, seconds
from worker.model.encryption_keys import checked_keys
from worker.model.errors import DefinitionError
from worker.model.gathering import Batch, Debounce
from worker.model.key_rules import compile_key, compile_number
from worker.model.option_checks import OptionError
from worker.model.rate_limits import interval_of
from worker.model.schedules import Schedule
from worker.model.wording import suggest

Confirm: TypeAlias = Literal["after_checkpoint", "before_checkpoint", "on_completion", "manual"]
FirstCheckpoint: TypeAlias = Literal["on_start", "manual"]
OnFailure: TypeAlias = Literal["continue", "hold"]
QueueType: TypeAlias = Literal["classic", "quorum"]
ExchangeType: TypeAlias = Literal["direct", "topic", "fanout", "headers"]

_SWITCHES = {"true": True, "yes": True, "on": True, "1": True}
_SWITCHES |= {"false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True, slots=True)
class Binding:
    """Binds a process's queue to an exchange. `type` is used only if the exchange is missing."""

    __pydantic_config__ = ConfigDict(extra="forbid")

    exchange: str
    routing_key: str = ""
    type: ExchangeType = "topic"
    arguments: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not self.exchange or len(self.exchange.encode()) > 255 or len(self.routing_key.encode()) > 255:
            raise OptionError("a binding needs an exchange, and its names are at most 255 bytes")
        if self.type not in get_args(ExchangeType):
            raise OptionError(f"a binding's type is one of {', '.join(get_args(ExchangeType))}")


def _word(value: object) -> object:
    return value.strip().lower().replace("-", "_") if isinstance(value, str) else value


def _level(value: object) -> object:
    return "warning" if _word(value) == "warn" else _word(value)


def _switch(value: object) -> bool:
    switch = _SWITCHES.get(str(value).strip().lower())
    if switch is None:
        raise ValueError("give true or false")
    return switch


def _not_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a whole number")
    return value


def _period(value: Any) -> float:
    period = seconds(value)
    if period < 0.001:
        raise ValueError("give a duration of 1ms or more")
    return period


def _size(value: object) -> object:
    if not isinstance(value, str):
        return _not_switch(value)
    found = re.fullmatch(r"([0-9]{1,15})\s*(?:([kmg])(i?))?b?", value.strip().lower())
    if found is None:
        raise ValueError('give a number of bytes, or a size such as "64MiB"')
    return int(found[1]) * (1024 if found[3] else 1000) ** " kmg".index(found[2] or " ")


def _namespace(value: str) -> str:
    # It goes into Redis hash tags, key patterns and queue names.
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", value):
        raise ValueError("use 1 to 64 letters, digits, _ . or -")
    return value


def _queue(value: str) -> str:
    if not value.strip() or len(value.encode()) > 250:  # AMQP allows 255, and ".dead" is appended
        raise ValueError("give a queue name of 1 to 250 bytes")
    return value


def _existing_file(value: Path) -> Path:
    try:
        value.open("rb").close()
    except OSError as error:
        raise ValueError(f"cannot read it ({error.strerror}); give the path of a PEM file") from None
    return value


def _list(value: object, begins: str = "[") -> object:
    """A variable holds a list as JSON."""
    if not (isinstance(value, str) and value.lstrip().startswith(begins)):
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        what = "a list" if begins == "[" else "a table"
        raise ValueError(f"write {what} as JSON, with its texts in double quotes") from None


def _rule(value: object) -> Any:
    value = _list(value)
    if isinstance(value, str) and "," in value:
        raise ValueError('write several key rules as a list, such as ["customer.id", "order.id"]')
    rule: Any = tuple(value) if isinstance(value, list) else value
    try:
        compile_key(rule, "the rule")
    except DefinitionError as error:
        raise ValueError(str(error).replace(", or a function", "").replace("a tuple", "or a list")) from None
    return rule


def _rule_or_switch(value: object) -> Any:
    if isinstance(value, str) and not value.strip().isdigit():  # "0" is a path: a list's first item
        value = _SWITCHES.get(value.strip().lower(), value)
    return value if isinstance(value, bool) else _rule(value)


def _rule_or_none(value: object) -> Any:
    rule = False if value is None else _rule_or_switch(value)
    if rule is True:
        raise ValueError('give a key rule such as "order.id", or false for none')
    return rule or None


def _number_rule(value: object) -> Any:
    rule = _rule(value)
    try:
        compile_number(rule, "it")
    except DefinitionError:
        raise ValueError("give one key rule, not a list") from None
    return rule


def _is_off(value: object) -> bool:
    return (
        value is None or value is False or (isinstance(value, str) and _word(value) in ("false", "off", "no"))
    )


def _table_of(kind: Any) -> PlainValidator:
    """An option that is a `kind` in code, a table in the file and a JSON object in a variable."""
    names = {each.name: each.default is MISSING for each in fields(kind)}

    def read(value: object) -> Any:
        if isinstance(value, kind) or _is_off(value):
            return value if isinstance(value, kind) else None
        if not isinstance(table := _list(value, "{"), dict):
            raise ValueError(f"give {kind.__name__}(...), or in the settings a table of {', '.join(names)}")
        for name in table.keys() - names.keys():
            raise ValueError(f"there is no {name}{suggest(name, names) or ': use ' + ', '.join(names)}")
        if missing := [name for name, is_needed in names.items() if is_needed and name not in table]:
            raise ValueError(f"add {' and '.join(missing)}")
        return kind(**table)

    return PlainValidator(read)


def _rate(value: Any) -> Any:
    interval_of(value)
    return value


WORD = BeforeValidator(_word)

Switch = Annotated[bool, BeforeValidator(_switch)]
Count = Annotated[int, Field(ge=0, le=2**31 - 1), BeforeValidator(_not_switch)]
PositiveCount = Annotated[int, Field(ge=1, le=2**31 - 1), BeforeValidator(_not_switch)]
Prefetch = Annotated[int, Field(ge=1, le=65535), BeforeValidator(_not_switch)]
Size = Annotated[int, Field(ge=1), BeforeValidator(_size)]
Partitions = Annotated[int, Field(ge=1, le=256), BeforeValidator(_not_switch)]
Seconds = Annotated[float, BeforeValidator(seconds)]
Period = Annotated[float, BeforeValidator(_period)]
Retention = Annotated[float, BeforeValidator(retention)]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(_level)]
Namespace = Annotated[str, AfterValidator(_namespace)]
QueueName = Annotated[str, AfterValidator(_queue)]
PemFile = Annotated[Path, AfterValidator(_existing_file)]
AmqpUrls = Annotated[tuple[str, ...], BeforeValidator(lambda value: urls.amqp_urls(_list(value)))]
RedisUrl = Annotated[str, BeforeValidator(urls.redis_url)]
EncryptionKeys = Annotated[tuple[str, ...], BeforeValidator(lambda value: checked_keys(_list(value)))]
HttpAddress = Annotated[str, BeforeValidator(urls.http_address)]
RuleOrNone = Annotated[str | tuple[str, ...] | None, BeforeValidator(_rule_or_none)]
RuleOrSwitch = Annotated[bool | str | tuple[str, ...], BeforeValidator(_rule_or_switch)]
NumberRule = Annotated[str, BeforeValidator(_number_rule)]
Bindings = Annotated[list[Binding], BeforeValidator(_list)]
PeriodOrOff = Annotated[
    float | None, BeforeValidator(lambda value: None if _is_off(value) else _period(value))
]
Rate = Annotated[str, BeforeValidator(_rate)]
Burst = Annotated[int, Field(ge=1, le=1_000_000), BeforeValidator(_not_switch)]
ScheduleTable = Annotated[Any, _table_of(Schedule)]
BatchTable = Annotated[Any, _table_of(Batch)]
DebounceTable = Annotated[Any, _table_of(Debounce)]
