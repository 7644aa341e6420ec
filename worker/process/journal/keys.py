"""A call's key, such as "charge#2@ship:1", is a name, a number and a task."""

import re
from collections.abc import Iterator

_KEY = re.compile(r"(.*)#(\d+)((?:@.*)?)", re.DOTALL)

TIME_LIMIT = ":sleep:limit"

Family = tuple[str, str]
"""A name, and a task's suffix."""


def is_key(field: str) -> bool:
    return _KEY.fullmatch(field) is not None


def split_key(key: str) -> tuple[Family, int]:
    found = _KEY.fullmatch(key)
    assert found is not None
    return (found[1], found[3]), int(found[2])


def task_of(key: str) -> str:
    return split_key(key)[0][1]


def is_within(task: str, outer: str) -> bool:
    """Whether a suffix is that of a task, or of one that it has made."""
    return f"{task}@".startswith(f"{outer}@")


def task_towards(inner: str, outer: str) -> str:
    """Return the one of the outer task's own tasks that is the inner one, or has led to it."""
    return "@".join(inner.split("@")[: outer.count("@") + 2])


def join_key(family: Family, number: int) -> str:
    return f"{family[0]}#{number}{family[1]}"


def free(keys: list[str], taken: set[str]) -> Iterator[str]:
    """Yield the keys of a list that has the first last, less those that are taken."""
    while keys and keys[-1] in taken:
        keys.pop()
    return (key for key in reversed(keys) if key not in taken)


def name_in_source(key: str) -> str:
    return without_id(split_key(key)[0][0])


def without_id(name: str) -> str:
    """A wait's name has its child's id, or the like, and so differs between the rounds of a loop."""
    return f":{name.split(':')[1]}" if name.startswith(":") else name
