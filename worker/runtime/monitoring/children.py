"""The health and metrics of a supervisor's workers, as one."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Literal, NamedTuple

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.parser import text_string_to_metric_families

# Longer than a worker waits for Redis during a scrape.
_PATIENCE = 3.0


class _Answer(NamedTuple):
    state: Literal["ok", "bad", "down"]
    text: str


class Children:
    def __init__(self, addresses: Callable[[], dict[int, str | None]]) -> None:
        self._addresses = addresses

    def faults(self) -> list[str]:
        # The supervisor starts a dead worker again, and restarting it for that would stop the healthy ones.
        # It cannot mend a stuck one.
        answers = self._ask_all("/healthz")
        if any(answer.state == "ok" for answer in answers.values()):
            answers = {slot: answer for slot, answer in answers.items() if answer.state != "down"}
        return _reasons(answers)

    def problems(self) -> list[str]:
        return _reasons(self._ask_all("/readyz"))

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily(
            "worker_slot_up", "1 if the slot's worker answered this scrape.", labels=["slot"]
        )
        merged: dict[str, Metric] = {}
        for slot, answer in self._ask_all("/metrics").items():
            up.add_metric([str(slot)], answer.state == "ok")
            for family in text_string_to_metric_families(answer.text if answer.state == "ok" else ""):
                into = merged.setdefault(family.name, Metric(family.name, family.documentation, family.type))
                for sample in family.samples:
                    into.add_sample(sample.name, {**sample.labels, "slot": str(slot)}, sample.value)
        yield up
        yield from merged.values()

    def _ask_all(self, path: str) -> dict[int, _Answer]:
        addresses = dict(sorted(self._addresses().items()))
        with ThreadPoolExecutor(len(addresses) or 1, "worker-http") as pool:
            return dict(
                zip(addresses, pool.map(lambda each: _ask(each, path), addresses.values()), strict=True)
            )


def _ask(address: str | None, path: str) -> _Answer:
    if address is None:
        return _Answer("down", "the worker is not running")
    try:
        # Not urllib, which would send this to the proxy that the environment names.
        with closing(HTTPConnection(address, timeout=_PATIENCE)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return _Answer("ok" if response.status == HTTPStatus.OK else "bad", response.read().decode())
    except TimeoutError:
        return _Answer("bad", f"the worker did not answer within {_PATIENCE:g} s")
    except (OSError, HTTPException):
        return _Answer("down", "the worker is not running")


def _reasons(answers: dict[int, _Answer]) -> list[str]:
    if not answers:
        return ["no worker has been started"]
    return [
        f"slot {slot}: {line}"
        for slot, answer in answers.items()
        if answer.state != "ok"
        for line in answer.text.splitlines()
    ]
