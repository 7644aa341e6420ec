"""The messages of a run, which follow from its seed alone."""

import json
import random
from typing import Any, NamedTuple

ANSWERS_QUEUE, RECEIPTS_QUEUE, DEAD_QUEUE = "answers", "receipts", "plain.dead"
DUPLICATE_SHARE = 0.2

_WEIGHTS = {"plain": 30, "awaiting": 28, "serial": 17, "timer": 9, "callback": 9, "parent": 6, "unusable": 1}
_SERIAL_KEYS = 24
_FARTHEST_DUPLICATE, _FARTHEST_ANSWER = 2000, 200


class Planned(NamedTuple):
    """`kind` is a process's name, "answer" or "unusable". `parameter` is what the checker must know of it."""

    key: str
    kind: str
    parameter: object
    queue: str
    body: bytes
    message_id: str | None = None


def plan(seed: int, count: int) -> list[Planned]:
    """Return `count` starting messages, a fifth of them duplicates, with their callbacks in between."""
    dice = random.Random(f"messages {seed}")
    originals: list[Planned] = []
    placed: list[tuple[float, Planned]] = []
    duplicates = set(dice.sample(range(1, count), int(count * DUPLICATE_SHARE)))
    for place in range(count):
        if place in duplicates:
            # Half race their original on another worker, and half come when it has long ended.
            back = dice.choice([1, dice.randint(1, min(len(originals), _FARTHEST_DUPLICATE))])
            placed.append((place, originals[-back]))
            continue
        (kind,) = dice.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
        originals.append(message(f"m{place}", kind, dice))
        placed.append((place, originals[-1]))
        if kind == "callback":
            answer = _answer(originals[-1], dice)
            copies = 1 + (dice.random() < DUPLICATE_SHARE)
            placed += [(place + dice.uniform(-0.25, 1) * _FARTHEST_ANSWER, answer) for _ in range(copies)]
    return [each for _, each in sorted(placed, key=lambda pair: pair[0])]


def message(key: str, kind: str, dice: random.Random) -> Planned:
    if kind == "unusable":
        return Planned(key, kind, "", "plain", _json({"not the key": key}))
    body: dict[str, Any] = {"key": key}
    parameter: object = ""
    if kind == "timer":
        parameter = body["sleep"] = round(dice.uniform(0.05, 2), 3)
    elif kind == "callback":
        body["answer"] = f"{dice.getrandbits(64):x}"
    elif kind == "parent":
        parameter = body["children"] = dice.randint(1, 3)
    else:
        if kind == "serial":
            parameter = body["serial_key"] = f"s{dice.randrange(_SERIAL_KEYS)}"
        if kind == "plain":
            body["once"] = dice.random() < 0.25
        if dice.random() < 0.05:
            body["fails"] = dice.randint(1, 2)
        if dice.random() < 0.05:
            body["takes"] = round(dice.uniform(0.01, 0.2), 3)
    return Planned(key, kind, parameter, kind, _json(body))


def _answer(start: Planned, dice: random.Random) -> Planned:
    value = f"{dice.getrandbits(48):x}"
    body = _json({"for": json.loads(start.body)["answer"], "value": value})
    return Planned(start.key, "answer", value, ANSWERS_QUEUE, body, f"answer-{start.key}")


def _json(body: dict[str, Any]) -> bytes:
    return json.dumps(body).encode()
