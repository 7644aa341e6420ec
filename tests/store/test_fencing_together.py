"""A batch's checkpoints share one fencing check only while nothing has happened to any of their instances."""

import asyncio

import pytest

from worker.model.settings import Settings
from worker.store import transitions
from worker.store.addresses import Address, Partition, new_local_id
from worker.store.records import NewInstance
from worker.store.store import Store

PARTITION, KEEP = Partition("job", 0), transitions.Retention("60000", "60000", False)
NOTHING = ([], [])


@pytest.mark.parametrize(
    ("who", "act", "answer"),
    [
        ("client", lambda local, token: transitions.resume(local), b"ok"),
        ("client", lambda local, token: transitions.pause(local), b"pause"),
        ("client", lambda local, token: transitions.cancel(local, KEEP), b"cancel"),
        ("client", lambda local, token: transitions.cancel(local, KEEP, force=True), b"lost"),
        (
            "earlier",
            lambda local, token: transitions.finish(local, token, NOTHING, "completed", b"", KEEP),
            b"lost",
        ),
        ("together", lambda local, token: transitions.suspend(local, token, NOTHING, [], False), b"lost"),
        ("together", lambda local, token: transitions.pause(local), b"pause"),
    ],
)
def test_each_instance_gets_its_own_answer(stack, who, act, answer):
    async def run():
        settings = Settings(**stack.settings)
        worker, client = Store(settings, "worker", lease=30), Store(settings, "client")
        writer = worker.writer(PARTITION)
        news = [NewInstance(Address(PARTITION, new_local_id()), 1, b"x", "0") for _ in range(20)]
        started = await asyncio.gather(*[writer.write(transitions.start(each, "run")) for each in news])
        owned = [(new.address.local, token) for new, (_, token) in zip(news, started, strict=True)]
        acting = (client.writer(PARTITION) if who == "client" else writer).write(act(*owned[0]))
        if who != "together":
            await acting
        changes = (["step#1", b"x"], [])
        answers = await asyncio.gather(
            *[writer.write(transitions.checkpoint(*each, changes, True)) for each in owned]
        )
        for store in (worker, client):
            await store.close()
        return answers, owned[0][0]

    answers, first = asyncio.run(run())
    assert answers == [answer] + [b"ok"] * 19
    assert stack.redis().hexists(f"{PARTITION.tag(stack.namespace)}:steps:{first}", "step#1") == (
        answer != b"lost"
    )
