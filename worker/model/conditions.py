"""`when`: the values that a message must have for a process to take it."""

from collections.abc import Callable, Mapping
from typing import Any

from worker.model.errors import DefinitionError
from worker.model.key_rules import compile_optional_key, key_text, reads_body
from worker.model.message import Message


class Condition:
    """Every rule must give one of its values. They are compared as keys are, so 7 is "7"."""

    def __init__(self, when: Mapping[Any, object]) -> None:
        if not isinstance(when, Mapping) or not when:
            raise DefinitionError('when is a dict of key rules and values, such as {"type": "order.created"}')
        self._values = {rule: _texts(rule, values) for rule, values in when.items()}
        self._readers: list[tuple[Callable[[Message], str | None], frozenset[str]]] = [
            (compile_optional_key(rule, "when"), values) for rule, values in self._values.items()
        ]
        self.reads_body = any(map(_may_read_body, when))

    def matches(self, message: Message) -> bool:
        """Raises `UnusableMessageError` if a rule's function fails."""
        return all(read(message) in values for read, values in self._readers)

    def covers(self, other: "Condition") -> bool:
        """Whether this surely matches every message that the other does."""
        return all(
            rule in other._values and other._values[rule] <= values for rule, values in self._values.items()
        )


def _may_read_body(rule: object) -> bool:
    return any(map(_may_read_body, rule)) if isinstance(rule, tuple) else callable(rule) or reads_body(rule)


def _texts(rule: object, values: object) -> frozenset[str]:
    # A tuple is one value only for a tuple of rules.
    is_several = isinstance(values, list | set | frozenset) or (
        isinstance(values, tuple) and not isinstance(rule, tuple)
    )
    given: Any = values if is_several else [values]
    name = getattr(rule, "__name__", rule)
    if not given:
        raise DefinitionError(f"when has no value for {name}, so no message would match")
    if isinstance(rule, tuple) and any(
        not isinstance(each, tuple) or len(each) != len(rule) for each in given
    ):
        raise DefinitionError(f"when has {len(rule)} rules in a tuple, so each value is a tuple of as many")
    try:
        texts = frozenset(map(key_text, given))
    except ValueError as error:
        raise DefinitionError(f"when has a value for {name} that no message can have: {error}") from None
    if rule == "property:routing_key" and any({"*", "#"} & set(text.split(".")) for text in texts):
        raise DefinitionError(
            "when compares whole routing keys, and has no wildcards: list the keys, or use a "
            "function as the rule"
        )
    return texts
