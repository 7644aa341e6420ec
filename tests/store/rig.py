"""The state machine's fixed part: senders on real Redis, and the comparison after each rule."""

import asyncio
from functools import partial
from itertools import count
from types import SimpleNamespace

import redis
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant

from tests.store import snapshot as stored
from tests.store.model import Instance, Model
from worker.store import transitions
from worker.store.addresses import Address, Partition
from worker.store.link import Link
from worker.store.logs import Log
from worker.store.records import NewInstance, Outgoing, Record, read_outbox_item
from worker.store.writer import Sender, Writer

# No lease, key or long wait runs out by itself, so a run does not depend on the machine's speed.
HOUR = 3_600_000
WORKERS = ("ann", "bob", "cy")
PARTITIONS = 2
CARRIERS = (b"offer", b"keep")
LOG = Log(0, "shop")


class LossyLink(Link):
    """Remembers every batch, and loses a reply when told to. The writer then sends the batch again."""

    def __init__(self, url):
        super().__init__(url, patience=10)
        self.lose_next = False
        self.lost = None
        self.batches = []

    async def send(self, tag, commands):
        replies = await super().send(tag, commands)
        if isinstance(replies[0], bytes):
            if self.lose_next:
                self.lose_next, self.lost = False, replies
                raise redis.ConnectionError("the reply was lost")
            assert self.lost in (None, replies)
            self.lost = None
            self.batches.append((commands[0], replies[0]))
        return replies


def address_of(instance):
    return Address(Partition("p", instance.partition), instance.id)


def as_log(steps):
    changed = [(name, Record.read(each), None) for name, each in zip(steps[::2], steps[1::2], strict=True)]
    return LOG.packed(changed), ()


class StoreRig(RuleBasedStateMachine):
    def __init__(self, url, seen):
        super().__init__()
        self.seen = seen
        self.redis = redis.Redis.from_url(url)
        self.redis.flushall()
        self.loop = asyncio.new_event_loop()
        self.link = LossyLink(url)
        senders = [Sender(name, HOUR / 1000) for name in WORKERS] + [Sender("operator")]
        self.writers = {
            (sender.id, number): Writer(self.link, f"{{test:p:{number}}}", sender)
            for sender in senders
            for number in range(PARTITIONS)
        }
        self.model = Model(None)
        self.numbers = count(1)
        self.grants = []
        """Every (instance, worker, token) that was ever handed out."""
        self.taken = []
        """Every (partition, outbox, items) that a sender was ever given."""
        for number in range(PARTITIONS):
            send_new = partial(self.take_new_outbox, number)
            self.writers["ann", number].courier = SimpleNamespace(room=1, send_new=send_new)
        self.arrived = [set() for _ in range(PARTITIONS)]
        self.unborn = {}
        self.unsent = {}
        self.callbacks = {}
        self.callback_ids = set()
        self.consumed = set()
        for number in range(PARTITIONS):
            self.redis.set(f"{{test:p:{number}}}:leases", "format 2")
        self.now = stored.snapshots(self.redis, PARTITIONS)

    def teardown(self):
        self.loop.run_until_complete(self.link.close())
        self.loop.close()
        self.redis.close()

    def write(self, sender, partition, *batch):
        """Send transitions as one batch, and return the last one's result."""

        async def send():
            return await asyncio.gather(*[self.writers[sender, partition].write(each) for each in batch])

        self.link.lose_next = self.sent_twice = self.data.draw(st.booleans(), label="lose the reply")
        self.model.revoked.discard((sender, partition))
        return self.loop.run_until_complete(send())[-1]

    def take_new_outbox(self, partition, outbox, items, _):
        self.taken.append((partition, outbox, items))
        self.seen["outbox sent at once"] += 1

    def look(self):
        self.now = stored.snapshots(self.redis, PARTITIONS)
        return [snapshot.content() for snapshot in self.now]

    def pick(self, number, condition=lambda _: True):
        found = self.model.where(condition)
        return found[number % len(found)]

    def as_owner(self, instance, transition, *arguments):
        completes = transition is transitions.finish and arguments[1] == "completed"
        instance.writes_log &= (transition is transitions.checkpoint or completes) and not arguments[0][1]
        if instance.writes_log:
            is_compact = instance.id in self.now[instance.partition].compact
            self.seen[f"{transition.__name__} of a log" if is_compact else "log entries after unfolding"] += 1
            arguments = (as_log(arguments[0][0]), *arguments[1:])
        return self.write(
            instance.owner, instance.partition, transition(instance.id, instance.token, *arguments)
        )

    def grant(self, instance, worker, token):
        earlier = [int(old) for other, _, old in self.grants if other.partition == instance.partition]
        assert int(token) > max(earlier, default=0)
        instance.status, instance.owner, instance.token = "running", worker, token
        instance.writes_log = False
        self.grants.append((instance, worker, token))

    def plan(self, options, parent=None):
        instance = Instance(f"{next(self.numbers):028x}", parent=parent and parent.id, **options)
        new = NewInstance(
            address_of(instance),
            version=1,
            payload=instance.payload,
            digest="0",
            key=instance.key,
            serial=instance.serial,
            max_running=self.model.max_running,
            priority=instance.priority,
            search=instance.search,
            parent=parent and str(address_of(parent)),
        )
        return instance, new

    def changes(self, instance, publish=False):
        """Return a new step's record, and perhaps a message, and tell the model of them."""
        name = f"step#{next(self.numbers)}"
        instance.steps[name] = "done"
        if publish:
            self.unsent.setdefault(instance.id, []).append(name)
        outbox = [Outgoing("publish", name, "", b"")] if publish else []
        return ([name, Record.instant("done").packed()], outbox)

    def notice_closed_waits(self):
        """Which wait a callback closes depends on the outboxes' order, so it is judged, not foretold."""
        self.look()
        for instance in self.model.instances.values():
            records = self.now[instance.partition].steps(instance.id)
            for step in [step for step in instance.waits if step in records]:
                state, value = records[step]
                if state == b"received":
                    assert self.callbacks[value] in instance.waits[step].boxes
                    assert value not in self.consumed
                    self.consumed.add(value)
                else:
                    assert state == b"timeout" and instance.waits[step].short
                self.seen[f"wait {state.decode()}"] += 1
                self.model.close_wait(instance, step, state.decode())

    def let_the_clock_tick(self):
        def now():
            seconds, microseconds = self.redis.time()
            return seconds * 1000 + microseconds // 1000

        began = now()
        while now() <= began:
            pass

    @invariant()
    def redis_matches_the_model(self):
        self.look()
        for number, snapshot in enumerate(self.now):
            instances = [each for each in self.model.instances.values() if each.partition == number]
            stored.check_states(snapshot, instances)
            stored.check_indexes(snapshot, instances)
            stored.check_findable(snapshot, instances)
            stored.check_turns(snapshot, instances, self.model)
            stored.check_expiry(snapshot, instances)
            self.check_keys_and_counts(number, snapshot)
            for instance in instances:
                items = [read_outbox_item(item)[1] for item in snapshot[f"outbox:{instance.id}"]]
                assert [item.label for item in items if item.label] == self.unsent.get(instance.id, [])
        self.check_callbacks()
        self.seen.update({each.status for each in self.model.instances.values()})

    def check_keys_and_counts(self, number, snapshot):
        keys = {(number, key): value.split()[0].decode() for key, value in snapshot.under("key:").items()}
        assert keys == {key: holder for key, holder in self.model.keys.items() if key[0] == number}
        counts = {(number, name): int(value) for name, value in snapshot["counts"].items()}
        assert counts == {name: value for name, value in self.model.counts.items() if name[0] == number}

    def check_callbacks(self):
        """Each is in one place. Once nothing is on the way, each wait is subscribed and has none to take."""
        kept = [stored.unpack(each) for snapshot in self.now for each in snapshot.under("callback:").values()]
        moving = [
            transition
            for snapshot, arrived in zip(self.now, self.arrived, strict=True)
            for transition in snapshot.transitions_on_the_way(arrived)
        ]
        carried = [each[4] if each[0] == b"offer" else each[1] for each in moving if each[0] in CARRIERS]
        assert sorted([*(each[3] for each in kept + carried), *self.consumed]) == sorted(self.callbacks)
        for index in ("mailbox", "unclaimed"):
            assert sum(len(snapshot[index]) for snapshot in self.now) == len(kept)
        if all(each[0] in (b"start", b"deliver") for each in moving):
            waits = [wait for each in self.model.instances.values() for wait in each.waits.values()]
            # An overdue wait turns a late callback away, and has then used up that subscription.
            wanted = [place for wait in waits if not wait.short for place in wait.boxes]
            assert not {self.callbacks[each[3]] for each in kept} & set(wanted)
            subscribed = sum(len(snapshot["subscriptions"]) for snapshot in self.now)
            assert len(wanted) <= subscribed <= sum(len(wait.boxes) for wait in waits)
