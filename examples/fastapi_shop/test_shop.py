"""Run `pytest` in this folder. The kit needs no server, and the payment provider is a function."""

import httpx
import pytest
from fastapi.testclient import TestClient
from shop import orders, payments
from shop.api import api


class Provider:
    def __init__(self):
        self.charges = set()
        self.refusals = []

    def __call__(self, request):
        if self.refusals:
            return self.refusals.pop(0)
        self.charges.add(request.headers["Idempotency-Key"])
        return httpx.Response(200, json={"id": "ch_1"})


@pytest.fixture
def provider(monkeypatch):
    provider = Provider()
    transport = httpx.MockTransport(provider)
    monkeypatch.setattr(
        payments,
        "new_client",
        lambda: httpx.AsyncClient(base_url="http://payments.test", transport=transport),
    )
    return provider


@pytest.fixture
def kit(worker_kit, provider):
    return worker_kit(orders.app)  # `app.async_client()` now talks to the kit


def test_a_large_order_waits_for_its_approval(kit):
    web, order = TestClient(api), {"id": "A1", "cents": 250_000}
    assert [web.post("/orders", json=order).json()["created"] for _ in range(2)] == [True, False]
    (instance,) = kit.instances()
    assert web.get("/orders/A1").json() == {
        "status": "waiting",
        "progress": "waiting for approval",
        "result": None,
    }
    web.post("/orders/A1/approval", json={"approved": True})
    assert instance.result() == "paid with ch_1"
    assert web.get("/orders/nothing").status_code == 404


def test_without_an_approval_it_expires(kit):
    order = kit.send(orders.fulfil, {"id": "A2", "cents": 250_000})
    order.skip_timer()
    assert order.result() == "expired"


def test_a_429_is_waited_out_and_uses_up_no_attempt(kit, provider):
    provider.refusals = [httpx.Response(429, headers={"Retry-After": "60"})] * 5
    order = kit.send(orders.fulfil, {"id": "A3", "cents": 500})
    for _ in range(5):
        order.skip_timer()
    assert order.result() == "paid with ch_1"


def test_a_declined_card_is_not_tried_again(kit, provider):
    provider.refusals = [httpx.Response(402, json={"reason": "expired card"})]
    assert kit.send(orders.fulfil, {"id": "A4", "cents": 500}).result() == "declined: expired card"


def test_no_crash_charges_twice(kit, provider):
    def check():
        assert len(provider.charges) == 1

    kit.crash_test(
        lambda: kit.send(orders.fulfil, {"id": "A5", "cents": 500}), reset=provider.charges.clear, check=check
    )
