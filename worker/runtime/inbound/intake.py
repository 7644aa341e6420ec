"""A message's way, in a process whose instances take no turns. `_see_through` is the whole of it."""

import asyncio

from worker.broker.interface import Delivery
from worker.codec import unpacked_size
from worker.model.errors import StoreError
from worker.process.sources import Source
from worker.runtime.core import Core, log
from worker.runtime.execution.places import NO_SHARE, SMALL_BODY, Share, outwait_shortage
from worker.runtime.inbound.arrival import Arrival, Entrance, Entrances
from worker.runtime.inbound.first_run import FirstRun
from worker.runtime.inbound.stoppable import StoppableSubscription
from worker.runtime.inbound.subscription import Subscription

# Redis does not say when it has memory again.
_FULL_POLL = 0.25


def subscribe(core: Core, source: Source) -> Subscription:
    entrances = Entrances(core, source)

    def receive(delivery: Delivery) -> None:
        only = entrances.only
        core.work.start(_take(only, delivery) if only else _choose_and_take(entrances, delivery))

    subscription = StoppableSubscription(core, source, receive)
    for entrance in entrances.each:
        entrance.holds.window, entrance.give_back = subscription.window, subscription.give_back
    return subscription


async def _see_through(arrival: Arrival, share: Share) -> bool:
    """Admit, store, run, record and confirm. Returns False if the message must be started afresh."""
    first_run = FirstRun(arrival)
    if not await first_run.admit():
        return True
    try:
        ending = await first_run.store_and_run()
        recording = first_run.record(ending)
    finally:
        first_run.leave()  # without waiting for the record, so that the next start shares its batch
    ended = await recording if recording else False
    share.give_back()  # the delivery may be held for long
    return await arrival.settle(ended=ended and ending.settles, handled=ending.kind == "handled_duplicate")


async def _choose_and_take(entrances: Entrances, delivery: Delivery) -> None:
    while delivery.alive and not entrances.core.stopping:
        try:
            entrance = entrances.choose(delivery)
        except MemoryError:
            await outwait_shortage()
        else:
            return await _take(entrance, delivery) if entrance else None


async def _take(entrance: Entrance, delivery: Delivery) -> None:
    core = entrance.core
    # A worker that is stopping gives the message back, by closing its channel.
    while delivery.alive and not core.stopping:
        if entrance.process.name in core.valves.stopped:
            return entrance.give_back(delivery)
        size, share = unpacked_size(delivery.message), NO_SHARE
        try:
            if size > SMALL_BODY:
                share = await core.new_bytes.take(entrance.process.name, size)
                if not delivery.alive or core.stopping:
                    return None
            try:
                if (arrival := entrance.decode(delivery)) is None:
                    return None
            except MemoryError:
                await outwait_shortage()
                continue
            writer = core.store.writer(arrival.new.address.partition)
            while writer.full and delivery.alive and not core.stopping:
                await asyncio.sleep(_FULL_POLL)
            if await _see_through(arrival, share):
                return None
        except StoreError as error:
            log.error("cannot store a message, and will try again: %s", error, extra={"event": "store_error"})
            await asyncio.sleep(1)
        finally:
            delivery.message.data = arrival = None  # an instance with tasks is freed only by the collector
            share.give_back()
        await asyncio.sleep(_FULL_POLL)
