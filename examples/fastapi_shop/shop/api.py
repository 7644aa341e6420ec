"""The web service. Run it with `uvicorn shop.api:api`. It starts instances, and the workers run them."""

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse

from shop.models import Approval, Order
from shop.orders import app, fulfil
from worker import NotFoundError, StartUnknownError, UnavailableError

api = FastAPI()


@api.post("/orders", status_code=202)
async def place(order: Order) -> dict[str, object]:
    """Safe to repeat, as the order's id is the duplicate key."""
    handle = await app.async_client().start(fulfil, order, timeout=5)
    return {"instance": handle.id, "created": handle.created}


@api.get("/orders/{order_id}")
async def status(order_id: str) -> dict[str, object]:
    client = app.async_client()
    found = await client.get((await client.by_key(fulfil, order_id)).id)
    return {"status": found.status, "progress": found.progress, "result": found.result}


@api.post("/orders/{order_id}/approval", status_code=202)
async def approve(order_id: str, approval: Approval) -> None:
    client = app.async_client()
    handle = await client.by_key(fulfil, order_id)
    await client.send_callback(handle.id, "approval", approval, message_id="the one decision")


@api.exception_handler(NotFoundError)
def not_found(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "there is no such order"}, 404)


@api.exception_handler(UnavailableError)
@api.exception_handler(StartUnknownError)
def try_again(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "try again"}, 503)
