"""The steps that call the payment provider, and the one HTTP client that they share."""

import os

import httpx

from shop.models import Order
from worker import App, RetryLaterError, current_step, step

app = App()
http: httpx.AsyncClient


class DeclinedError(Exception):
    pass


def new_client() -> httpx.AsyncClient:
    return httpx.AsyncClient(base_url=os.environ["PAYMENTS_URL"], timeout=10)


@app.on_startup
async def connect() -> None:
    """It runs on the loop of the async steps, which is where the client must be made."""
    global http
    http = new_client()


@app.on_shutdown
async def disconnect() -> None:
    await http.aclose()


@step(raises=(DeclinedError,))
async def charge(order: Order) -> str:
    response = await http.post(
        "/charges", json={"cents": order.cents}, headers={"Idempotency-Key": current_step().idempotency_key}
    )
    if response.status_code == 429:
        raise RetryLaterError(response.headers.get("Retry-After", "30") + "s")
    if response.status_code == 402:
        raise DeclinedError(response.json()["reason"])
    return str(response.raise_for_status().json()["id"])
