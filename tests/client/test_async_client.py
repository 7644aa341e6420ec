"""`AsyncClient` has `Client`'s methods, and blocks no loop."""

import asyncio
import inspect

import pytest

from worker import App, AsyncClient, Client, NotFoundError, StatusError, UnavailableError


def test_it_has_the_same_methods_with_the_same_parameters():
    def methods(kind):
        found = {name: each for name, each in vars(kind).items() if not name.startswith("_")}
        return {name: list(inspect.signature(each).parameters) for name, each in found.items()}

    assert methods(AsyncClient) | {"start_async": methods(Client)["start"]} == methods(Client)
    assert all(inspect.iscoroutinefunction(getattr(AsyncClient, name)) for name in methods(AsyncClient))


def test_it_starts_finds_and_operates(stack):
    app = App()

    @app.process
    def approve(ctx, body):
        return ctx.receive("answer")

    async def main():
        async with app.async_client(**stack.settings) as client:
            handle = await client.start(approve, {}, "order-1")
            assert (await client.by_key(approve, "order-1")).id == (await client.list())[0].id == handle.id
            await client.send_callback(handle.id, "answer", "yes")
            assert (await handle.result(30), await handle.status()) == ("yes", "completed")
            with pytest.raises(StatusError):
                await client.cancel(handle.id)
            await client.purge(handle.id)
            with pytest.raises(NotFoundError):
                await client.handle(handle.id)

    stack.embed(app)
    asyncio.run(main())


def test_the_loop_goes_on_while_redis_does_not_answer(stack):
    proxy = stack.proxy(stack.redis_server)
    proxy.stall()

    async def main():
        async with AsyncClient(**stack.settings | {"redis_url": proxy.address}) as client:
            starting = asyncio.create_task(client.start("job", {}, timeout=1))
            await asyncio.sleep(0.05)
            assert not starting.done()
            with pytest.raises(UnavailableError):
                await starting

    asyncio.run(main())


def test_under_the_kit_the_apps_own_is_a_client_of_the_kit(worker_kit):
    app = App()
    app.process(name="double")(lambda ctx, body: body * 2)
    worker_kit(app)

    async def main():
        return await (await app.async_client().start("double", 4)).result(30)

    assert asyncio.run(main()) == 8
