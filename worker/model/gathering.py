"""`Batch` and `Debounce`: several messages for one instance."""

from dataclasses import dataclass

from worker.model.durations import Duration, seconds
from worker.model.errors import DefinitionError
from worker.model.key_rules import KeyRule, compile_key
from worker.model.option_checks import OptionError, check_count, checked_period

_LARGEST_BATCH = 10_000


@dataclass(frozen=True)
class Batch:
    """The process takes a list of up to `size` messages, at most `wait` after the first of them.

    `key` is a key rule, and only messages with the same key share a batch.
    """

    size: int
    wait: Duration
    key: KeyRule | None = None

    def __post_init__(self) -> None:
        check_count(self.size, "the size of a batch", _LARGEST_BATCH)
        checked_period(self.wait, "the wait of a batch")
        if self.key is not None:
            _check_rule(self.key, "the key of a batch")


@dataclass(frozen=True)
class Debounce:
    """One instance, for the last message, once a key has been quiet for `period`.

    `key` is a key rule. With `max_wait`, the instance begins no later than that after the first message.
    """

    key: KeyRule
    period: Duration
    max_wait: Duration | None = None

    def __post_init__(self) -> None:
        _check_rule(self.key, "the key of a debounce")
        checked_period(self.period, "the period of a debounce")
        if self.max_wait is not None:
            checked_period(self.max_wait, "the max_wait of a debounce", seconds(self.period))


def _check_rule(rule: KeyRule, what: str) -> None:
    try:
        compile_key(rule, what)
    except DefinitionError as error:
        raise OptionError(str(error)) from None
