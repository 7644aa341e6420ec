"""A Restate handler of three steps, whose idempotency key is the duplicate key.

Restate cannot read RabbitMQ, so the same OS process hands it each message, and confirms once Restate has it.
"""

import asyncio
import json
from typing import Any

import aio_pika
import aiohttp
import restate
import uvloop
from hypercorn.asyncio import serve
from hypercorn.config import Config

from scripts.bench.consumers import tally
from worker.servers.ports import HOST, free_port

orders = restate.Service("orders")


async def reserve() -> None:
    tally.begin()


async def nothing() -> None:
    pass


@orders.handler()
async def fulfil(ctx: restate.Context, order: dict[str, Any]) -> None:
    await ctx.run_typed("reserve", reserve)
    await ctx.run_typed("charge", nothing)
    await ctx.run_typed("send", nothing)
    tally.end(order["number"])


async def main() -> None:
    ingress, admin = tally.URLS["restate"].split()
    config, address = Config(), f"{HOST}:{free_port()}"
    config.bind, config.h2_max_concurrent_streams, config.keep_alive_max_requests = [address], 10_000, 2**31
    serving = asyncio.create_task(serve(restate.app([orders]), config, shutdown_trigger=asyncio.Future))
    async with aiohttp.ClientSession(raise_for_status=True) as http:
        await asyncio.sleep(0.5)
        await http.post(f"{admin}/deployments", json={"uri": f"http://{address}"})
        await asyncio.sleep(0.5)

        async def hand_over(message: aio_pika.abc.AbstractIncomingMessage) -> None:
            headers = {
                "idempotency-key": json.loads(message.body)["order_id"],
                "content-type": "application/json",
            }
            async with http.post(
                f"{ingress}/orders/fulfil/send", data=message.body, headers=headers
            ) as reply:
                await reply.read()
            await message.ack()

        channel = await (await aio_pika.connect(tally.URLS["amqp"])).channel()
        await channel.set_qos(tally.OPTIONS["prefetch"])
        await (await channel.get_queue(tally.QUEUE)).consume(hand_over)
        await serving


if __name__ == "__main__":
    uvloop.run(main())
