"""What each page reads from the client, and what each button does."""

import asyncio
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from worker.client import Client
from worker.model.errors import NotFoundError, StatusError, UnavailableError, UsageError, WorkerError
from worker.model.views import FINISHED, InstanceDetails, QueueView
from worker.web import timeline
from worker.web.rates import Rates
from worker.web.rendering import Renderer, link

T = TypeVar("T")

PAGE_SIZE = 50
MAX_ROWS = 100

_PATIENCE = 4.0
_QUEUE_PATIENCE = 1.5
_READING_PATIENCE = 30.0
# Reading an instance reads all its steps, which is too much to repeat every few seconds.
_MAX_STEPS_TO_REFRESH = 1000
_DONE = {
    "retry": "The instance was queued to run again.",
    "rerun": "This is the new instance.",
    "cancel": "The instance was asked to cancel.",
    "pause": "The instance was asked to pause.",
    "resume": "The instance was resumed.",
    "purge": "The instance was purged.",
}
_TROUBLES: dict[type[Exception], tuple[int, str]] = {
    NotFoundError: (404, "Not found"),
    StatusError: (409, "Nothing was changed"),
    UsageError: (400, "That cannot be done"),
}
_INSTANCE_ID = re.compile(r"[\w.-]+-[0-9]+-[0-9a-f]{28}", re.ASCII)


class Pages:
    def __init__(self, client: Client, renderer: Renderer) -> None:
        self._client = client
        self._page = renderer.page
        self._rates = Rates()
        self._reading_queues: Future[list[QueueView]] | None = None

    async def overview(self, request: Request) -> Response:
        stats = await _from_redis(self._client.stats)
        rates = self._rates.note(time.monotonic(), stats["processes"])
        queues, problem = await self._queues()
        return self._page("overview", **stats, rates=rates, queues=queues, queue_problem=problem, live=True)

    async def instances(self, request: Request) -> Response:
        query = request.query_params
        chosen = {name: query.get(name, "").strip() for name in ("q", "process", "status")}
        if _INSTANCE_ID.fullmatch(chosen["q"]):
            return RedirectResponse(f"/instances/{chosen['q']}", 303)
        processes = (await _from_redis(self._client.stats))["processes"]
        found, problem = [], None
        try:
            where, process, status = _where(chosen["q"]), chosen["process"] or None, chosen["status"] or None
            find = partial(
                self._client.find, where, process, status, limit=PAGE_SIZE + 1, after=query.get("after")
            )
            found = await _from_redis(find)
        except (UsageError, NotFoundError) as error:
            problem = str(error)
        return self._page(
            "instances",
            400 if problem else 200,
            chosen=chosen,
            processes=processes,
            instances=found[:PAGE_SIZE],
            older=link("/instances", **chosen, after=found[PAGE_SIZE - 1].id)
            if len(found) > PAGE_SIZE
            else None,
            newest=link("/instances", **chosen) if query.get("after") else None,
            problem=problem,
            notice=_DONE.get(query.get("done", "")),
        )

    async def instance(self, request: Request) -> Response:
        found = await self._instance(request)
        pages = max((len(found.steps) + MAX_ROWS - 1) // MAX_ROWS, 1)
        asked = request.query_params.get("steps", "")
        # The last page comes first, since that is where a failure is.
        page = min(max(int(asked), 1), pages) if re.fullmatch("[0-9]{1,6}", asked) else pages
        return self._page(
            "instance",
            instance=found,
            timeline=timeline.draw(found, datetime.now(UTC)),
            actions=_actions(found),
            steps=found.steps[(page - 1) * MAX_ROWS : page * MAX_ROWS],
            page=page,
            pages=pages,
            max_rows=MAX_ROWS,
            notice=_DONE.get(request.query_params.get("done", "")),
            live=found.status not in FINISHED and len(found.steps) <= _MAX_STEPS_TO_REFRESH,
        )

    async def ask_first(self, request: Request) -> Response:
        action = request.path_params["action"]
        if action not in ("cancel", "purge", "retry", "rerun"):
            raise HTTPException(404)
        found = await self._instance(request)
        if action == "retry" and not found.after_failure:
            raise HTTPException(404)
        unsent = sum(each.state == "pending" for each in found.outbox)
        return self._page(
            "ask_first", instance=found, action=action, unsent=unsent, step=request.query_params.get("step")
        )

    async def act(self, request: Request) -> Response:
        instance_id, action = request.path_params["id"], request.path_params["action"]
        if action not in _DONE:
            raise HTTPException(404)
        options: dict[str, object] = {}
        if action in ("purge", "cancel") and "force" in request.query_params:
            options["force"] = True
        if action == "rerun":
            options["from_step"] = request.query_params.get("step")
        try:
            new = await _from_redis(partial(getattr(self._client, action), instance_id, **options))
        except UnavailableError as error:
            raise UnavailableError(
                f"{error}. The {action} may still take effect, so look before you repeat it"
            ) from None
        return RedirectResponse(
            link(
                "/instances" if action == "purge" else f"/instances/{new.id if new else instance_id}",
                done=action,
            ),
            303,
        )

    async def set_intake(self, request: Request) -> Response:
        if (action := request.path_params["action"]) not in ("stop", "start"):
            raise HTTPException(404)
        await _from_redis(partial(getattr(self._client, f"{action}_intake"), request.path_params["name"]))
        return RedirectResponse("/", 303)

    async def serial_keys(self, request: Request) -> Response:
        process = request.query_params.get("process") or None
        processes = (await _from_redis(self._client.stats))["processes"]
        keys = await _from_redis(partial(self._client.serial_keys, process, limit=MAX_ROWS))
        return self._page(
            "serial_keys", keys=keys, process=process, processes=processes, max_rows=MAX_ROWS, live=True
        )

    async def dead_messages(self, request: Request) -> Response:
        """Never refreshed by itself: reading takes the messages from their queue, and puts them back."""
        await _from_redis(self._client.stats)  # so that an outage of Redis is not blamed on RabbitMQ
        queues, problem = await self._queues(_PATIENCE)
        if problem:
            raise UnavailableError(problem)
        queue = request.query_params.get("queue") or None
        reading = _begin(partial(self._client.dead_messages, queue, limit=MAX_ROWS))
        return self._page(
            "dead",
            messages=await _within(reading, _READING_PATIENCE, "RabbitMQ"),
            queues=[each for each in queues if each.role == "dead" and each.messages],
            queue=queue,
            max_rows=MAX_ROWS,
        )

    async def trouble(self, request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return self._page("trouble", error.status_code, title=error.detail, text="There is no such page.")
        status, title = _TROUBLES.get(type(error), (503, "A server is unavailable"))
        live = status == 503 and request.method == "GET" and request.url.path != "/dead"
        return self._page("trouble", status, title=title, text=str(error), live=live)

    async def _instance(self, request: Request) -> InstanceDetails:
        reading = _begin(partial(self._client.get, request.path_params["id"]))
        return await _within(reading, _READING_PATIENCE, "Redis")

    async def _queues(self, patience: float = _QUEUE_PATIENCE) -> tuple[list[QueueView], str | None]:
        """Return the queues, or why not. Refreshes share one reading, so a silent RabbitMQ piles up none."""
        if self._reading_queues is None or self._reading_queues.done():
            self._reading_queues = _begin(self._client.queues)
        try:
            return await _within(self._reading_queues, patience, "RabbitMQ"), None
        except WorkerError as error:
            return [], str(error)


def _actions(instance: InstanceDetails) -> list[str]:
    if instance.rerun_as:
        return ["purge"]
    if instance.status == "failed":
        # Cancelling frees a serial key that a failure holds.
        return ["retry", "rerun", *(["cancel"] if instance.serial_key is not None else []), "purge"]
    if instance.status in FINISHED:
        return ["rerun", "purge"]
    return ["resume" if instance.status == "paused" or instance.requested == "pause" else "pause", "cancel"]


def _where(search: str) -> dict[str, str]:
    """Read "customer=Ada Lovelace". A value can hold any character, so there is one term at most."""
    name, _, value = (part.strip() for part in search.partition("="))
    if search and not (name and value):
        raise UsageError("search for a whole instance id, or for NAME=VALUE with a search attribute's name")
    return {name: value} if search else {}


def _begin(call: Callable[[], T]) -> Future[T]:
    """Make a client's call on a daemon thread, so that a silent server holds up neither a page nor Ctrl-C."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="worker-web", daemon=True).start()
    return future


async def _within(future: Future[T], seconds: float, server: str) -> T:
    try:
        return await asyncio.wait_for(asyncio.wrap_future(future), seconds)
    except TimeoutError:
        raise UnavailableError(f"{server} did not answer within {seconds:g} s") from None


async def _from_redis(call: Callable[[], T]) -> T:
    return await _within(_begin(call), _PATIENCE, "Redis")
