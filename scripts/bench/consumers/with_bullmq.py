"""A BullMQ job that saves its place after each of three steps, and whose id is the duplicate key.

Its queue is in Redis, so it fills that itself before it begins, and RabbitMQ has no part in it.
"""

import asyncio

import uvloop
from bullmq import Job, Queue, Worker

from scripts.bench import messages
from scripts.bench.consumers import tally


async def fulfil(job: Job, token: str) -> None:
    tally.begin()
    for step in range(3):
        await job.updateData(job.data | {"step": step})
    tally.end(job.data["number"])


async def main() -> None:
    place = {"connection": tally.URLS["redis"]}
    queue, orders = Queue("bench", place), list(map(messages.order, range(tally.COUNT)))
    jobs = [{"name": "fulfil", "data": each, "opts": {"jobId": each["order_id"]}} for each in orders]
    for first in range(0, len(jobs), 500):
        await queue.addBulk(jobs[first : first + 500])
    worker = Worker("bench", fulfil, place | {"concurrency": tally.OPTIONS["concurrency"]})
    await asyncio.Future()
    await worker.close()


if __name__ == "__main__":
    uvloop.run(main())
