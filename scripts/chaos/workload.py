"""The messages of a run, which follow from its seed alone."""

import json
import random
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from scripts.chaos.logs import BOOKINGS, FIRST_STEP, GATHERED, LIMITED_STEP, UNDO

Body = dict[str, Any]

ANSWERS_QUEUE, RECEIPTS_QUEUE, DEAD_QUEUE = "answers", "receipts", "plain.dead"
DUPLICATE_SHARE = 0.2
LEASE = 2.0

_WEIGHTS = {
    "plain": 23,
    "awaiting": 20,
    "serial": 15,
    "timer": 6,
    "callback": 8,
    "parent": 5,
    "tasks": 9,
    "changing": 4,
    "changing_tasks": 2,
    "failing": 3,
    "booking": 2,
    "booking_tasks": 2,
    "limited": 2,
    "keyed": 3,
    "overdue": 2,
    "batched": 6,
    "debounced": 4,
    "unusable": 1,
}
_PAUSED_SHARE = 0.04
_LONG_BURN_EVERY = 2000
_SERIAL_KEYS = 24
_FARTHEST_DUPLICATE, _FARTHEST_ANSWER = 2000, 200


class Order(NamedTuple):
    """What the operator does, `after` so many seconds from the first step. A pause lasts for `hold`."""

    action: Literal["retry", "cancel", "pause", "purge"]
    after: float = 0
    hold: float = 0


class Planned(NamedTuple):
    """`kind` is a process's name, "answer" or "unusable". `parameter` is what the checker must know of it."""

    key: str
    kind: str
    parameter: object
    queue: str
    body: bytes
    message_id: str | None = None
    order: Order | None = None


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
        if len(originals) % _LONG_BURN_EVERY == _LONG_BURN_EVERY // 10:
            originals.append(_long_burn(f"m{place}", dice))
        else:
            originals.append(message(f"m{place}", kind, dice))
        placed.append((place, originals[-1]))
        if originals[-1].kind == "callback":
            answer = _answer(originals[-1], dice)
            copies = 1 + (dice.random() < DUPLICATE_SHARE)
            placed += [(place + dice.uniform(-0.25, 1) * _FARTHEST_ANSWER, answer) for _ in range(copies)]
    return [each for _, each in sorted(placed, key=lambda pair: pair[0])]


def message(key: str, kind: str, dice: random.Random) -> Planned:
    if kind == "unusable":
        return Planned(key, kind, "", "plain", _json({"not the key": key}))
    body: Body = {"key": key}
    parameter = _DETAILS[kind](body, dice)
    order = _order(kind, body, dice)
    return Planned(key, kind, parameter, kind, _json(body), order=order)


def _steps(body: Body, dice: random.Random, name: str = "work") -> str:
    if dice.random() < 0.05:
        body["fails"] = {name: dice.randint(1, 2)}
    if dice.random() < 0.05:
        _slow_down(body, dice, name)
    if dice.random() < 0.05:
        body["burns"] = {name: round(dice.uniform(0.005, 0.05), 3)}
    return ""


def _plain(body: Body, dice: random.Random) -> str:
    body["once"] = dice.random() < 0.25
    return _steps(body, dice)


def _serial(body: Body, dice: random.Random) -> object:
    _steps(body, dice)
    return body.setdefault("serial_key", f"s{dice.randrange(_SERIAL_KEYS)}")


def _of_a_tenant(body: Body, dice: random.Random) -> object:
    _slow_down(body, dice, "work", most=0.05)
    return body.setdefault("tenant", f"t{dice.randrange(3)}")


def _timer(body: Body, dice: random.Random) -> object:
    return body.setdefault("sleep", round(dice.uniform(0.05, 2), 3))


def _callback(body: Body, dice: random.Random) -> str:
    body["answer"] = f"{dice.getrandbits(64):x}"
    return ""


def _tasks(body: Body, dice: random.Random) -> object:
    _steps(body, dice, dice.choice(["left", "right", "left-2"]))
    _slow_down(body, dice, "left", "right", most=0.05)
    return body.setdefault("shape", dice.choice(["gather", "group", "race", "event"]))


def _changing(body: Body, dice: random.Random) -> object:
    _slow_down(body, dice, dice.choice(["audit", "price", "fax", "ship"]))
    return _timer(body, dice)


def _booking(body: Body, dice: random.Random) -> str:
    _slow_down(body, dice, *BOOKINGS, UNDO + dice.choice(BOOKINGS))
    return ""


_DETAILS: dict[str, Callable[[Body, random.Random], object]] = {
    "plain": _plain,
    "awaiting": _steps,
    "serial": _serial,
    "timer": _timer,
    "callback": _callback,
    "parent": lambda body, dice: body.setdefault("children", dice.randint(1, 3)),
    "tasks": _tasks,
    "changing": _changing,
    "changing_tasks": _changing,
    "failing": lambda body, dice: body.setdefault("failures", dice.randint(1, 2)),
    "booking": _booking,
    "booking_tasks": _booking,
    "limited": lambda body, dice: _steps(body, dice, LIMITED_STEP),
    "keyed": _of_a_tenant,
    "overdue": lambda body, dice: "",
    "batched": lambda body, dice: "",
    "debounced": _of_a_tenant,
}
"""For each process, what fills in the body and returns the parameter."""


def _order(kind: str, body: Body, dice: random.Random) -> Order | None:
    if kind == "failing":
        return Order("purge" if dice.random() < 0.2 else "retry")
    if kind.startswith("booking"):
        return Order("cancel", dice.uniform(0, 0.6))
    if kind not in GATHERED and dice.random() < _PAUSED_SHARE:
        _slow_down(body, dice, FIRST_STEP, "work")  # or it would end before the pause
        return Order("pause", dice.uniform(0, 0.1), dice.uniform(0.2, 1.5))
    return None


def _slow_down(body: Body, dice: random.Random, *names: str, most: float = 0.2) -> None:
    body.setdefault("takes", {}).update({name: round(dice.uniform(0.01, most), 3) for name in names})


def _long_burn(key: str, dice: random.Random) -> Planned:
    """A step that computes for longer than the lease, which the worker must go on renewing."""
    kind = dice.choice(["plain", "awaiting"])
    return Planned(key, kind, "", kind, _json({"key": key, "burns": {"work": 1.25 * LEASE}}))


def _answer(start: Planned, dice: random.Random) -> Planned:
    value = f"{dice.getrandbits(48):x}"
    body = _json({"for": json.loads(start.body)["answer"], "value": value})
    return Planned(start.key, "answer", value, ANSWERS_QUEUE, body, f"answer-{start.key}")


def _json(body: Body) -> bytes:
    return json.dumps(body).encode()
