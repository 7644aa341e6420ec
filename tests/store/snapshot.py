"""All that Redis holds for a partition, read without the store's code, and what must be true of it."""

from collections import defaultdict
from itertools import islice
from textwrap import wrap

import msgpack

_DUMP = """
local read = {string = {'GET'}, hash = {'HGETALL'}, set = {'SMEMBERS'}, list = {'LRANGE', 0, -1},
  zset = {'ZRANGE', 0, -1, 'WITHSCORES'}}
local found = {}
for n, key in ipairs(redis.call('KEYS', '*')) do
  local kind = redis.call('TYPE', key).ok
  local value = redis.call(read[kind][1], key, unpack(read[kind], 2))
  found[n] = {key, kind, value, redis.call('PEXPIRETIME', key)}
end
return found
"""


def unpack(data):
    return msgpack.unpackb(data, raw=True)


def _text(data):
    return data.decode("latin-1")


def snapshots(redis, partitions):
    found = [Snapshot() for _ in range(partitions)]
    for key, kind, value, expires in redis.eval(_DUMP, 0):
        tag, _, name = _text(key).partition("}:")
        if kind in (b"hash", b"zset"):
            value = dict(zip(map(_text, value[::2]), value[1::2], strict=True))
        elif kind == b"set":
            value = set(map(_text, value))
        snapshot = found[int(tag.rpartition(":")[2])]
        snapshot.data[name], snapshot.expires[name] = value, expires
    for snapshot in found:
        snapshot.unfold()
    return found


def _unpack_each(data):
    """Yield each value, with where it ends."""
    unpacker = msgpack.Unpacker(raw=True)
    unpacker.feed(data)
    return ((each, unpacker.tell()) for each in unpacker)


def _parts_of(log):
    (ending, created, token, owner, version, fields, payload), ends = zip(
        *islice(_unpack_each(log), 7), strict=True
    )
    took, result, keep, key_ttl = ending or (0, None, None, None)
    numbers = {"format": 2, "plain": 1, "created": created, "updated": created + took, "token": token}
    numbers |= {"keep": keep, "key_ttl": key_ttl} if ending else {}
    state = {name: b"%d" % number for name, number in numbers.items()}
    state |= {"status": b"completed" if ending else b"running", "owner": owner, "version": version}
    state |= zip(map(_text, fields[::2]), fields[1::2], strict=True)
    steps = {":log": log[ends[-1] :]}
    if ending:
        record = ["completed", result, created + took, created + took, 0]
        steps[":end"] = msgpack.packb(record, use_bin_type=False)
    return {"state": state, "payload": payload, "steps": steps}


class Snapshot:
    def __init__(self):
        self.data, self.expires = {}, {}

    def __getitem__(self, name):
        return self.data.get(name, {})

    def unfold(self):
        """Show compact instances as others are."""
        self.compact = {local for local, state in self.under("state:").items() if isinstance(state, bytes)}
        for local in self.compact:
            for prefix, part in _parts_of(self[f"state:{local}"]).items():
                assert prefix == "state" or f"{prefix}:{local}" not in self.data
                self.data[f"{prefix}:{local}"] = part
                self.expires[f"{prefix}:{local}"] = self.expires[f"state:{local}"]

    def under(self, prefix):
        return {name[len(prefix) :]: value for name, value in self.data.items() if name.startswith(prefix)}

    def content(self):
        """All but what any batch touches."""
        return {
            name: (value, self.expires[name])
            for name, value in self.data.items()
            if name not in ("worker-leases", "meta") and not name.startswith(("receipt:", "news:"))
        }

    def steps(self, local):
        """Return each record's state and value."""
        steps = dict(self[f"steps:{local}"])
        checkpoints = islice(_unpack_each(steps.pop(":log", b"")), 1, None)
        logged = {_text(name): record for entries, _ in checkpoints for name, record in entries}
        return {name: unpack(record)[:2] for name, record in (logged | steps).items() if record}

    def transitions_on_the_way(self, arrived):
        """Return the transitions in outboxes, less those whose payload is in `arrived`."""
        items = [unpack(item) for outbox in self.under("outbox:").values() for item in outbox]
        return [unpack(item[4]) for item in items if item[1] == b"transition" and item[0] not in arrived]


def check_states(snapshot, instances):
    assert set(snapshot.under("state:")) == set(snapshot.under("payload:")) == {each.id for each in instances}
    for prefix in ("steps:", "history:", "waits:"):
        assert set(snapshot.under(prefix)) <= {each.id for each in instances}
    for each in instances:
        state = snapshot[f"state:{each.id}"]
        assert state["status"].decode() == each.status
        owner = state["owner"].decode() if state["status"] == b"running" else None
        assert (owner, state.get("token")) == (each.owner, each.token)
        assert ("pause" in state, "cancel" in state) == (each.pause, each.cancel)
        assert int(state.get("crashes", 0)) == each.crashes
        assert snapshot[f"payload:{each.id}"] == each.payload
        assert {name: record[0].decode() for name, record in snapshot.steps(each.id).items()} == each.steps
        assert set(snapshot[f"waits:{each.id}"]) == set(each.waits)


def check_indexes(snapshot, instances):
    indexes, owned = defaultdict(set), defaultdict(set)
    for each in instances:
        for name in (each.status, *(f"{each.status}:{term}" for term in each.search)):
            indexes[name].add(each.id)
        if each.owner:
            owned[each.owner].add(each.id)
    assert {name: set(members) for name, members in snapshot.under("index:").items()} == indexes
    assert snapshot.under("owned:") == owned
    assert set(snapshot["outboxes"]) == set(snapshot.under("outbox:"))
    assert set(snapshot["outbox-errors"]) <= set(snapshot["outboxes"])


def check_findable(snapshot, instances):
    """Whatever is unfinished has something that will move it on."""
    for each in instances:
        if each.status == "running":
            assert each.id in snapshot[f"owned:{each.owner}"] and each.owner in snapshot["worker-leases"]
        elif each.status == "enqueued":
            assert each.id in snapshot["due"]
        elif each.status == "waiting":
            waits = [unpack(snapshot[f"waits:{each.id}"][step]) for step in each.waiting_in]
            if deadlines := [wait[1] for wait in waits if wait[1] and len(wait) == 4]:
                assert float(snapshot["due"][each.id]) == min(deadlines)
        elif each.status == "created":
            (gate,) = [
                gate
                for gate, line in snapshot.under("backlog:").items()
                if any(member.endswith(each.id) for member in line)
            ]
            assert snapshot[f"turns:{gate}"] and gate in snapshot["gates"]
        else:
            assert each.id not in snapshot["due"]


def check_turns(snapshot, instances, model):
    turns, lines = defaultdict(set), defaultdict(list)
    for each in sorted(instances, key=model.place_in_line):
        if each.holds_serial:
            turns[f"key:{each.serial}"].add(each.id)
        if each.holds_place:
            turns["all"].add(each.id)
        if not each.finished and model.lacks_turn(each):
            lines[f"key:{each.serial}" if model.lacks_serial(each) else "all"].append(each.id)
    assert snapshot.under("turns:") == turns
    assert all(len(ids) <= (model.max_running if gate == "all" else 1) for gate, ids in turns.items())
    assert {gate: [each[16:] for each in line] for gate, line in snapshot.under("backlog:").items()} == lines
    assert set(snapshot["gates"]) == set(turns)


def check_expiry(snapshot, instances):
    """Nothing expires while it is needed, and all of an instance does once it is not."""
    expiring = set()
    for each in instances:
        over = each.finished and not each.holds_serial and not snapshot[f"outbox:{each.id}"]
        for prefix in ("state", "payload", "steps", "history"):
            if expires := snapshot.expires.get(f"{prefix}:{each.id}"):
                assert (expires > 0) == over
        if over:
            expiring.add((each.id, each.status))
        if each.key and (not each.finished or each.status == "failed"):
            key_expires = snapshot.expires[f"key:{each.key}"]
            assert key_expires == -1 or (over and key_expires >= snapshot.expires[f"state:{each.id}"] - 1000)
    rows = [member.split(" ")[0] for member in snapshot["expiring-groups"]]
    # A group goes on listing one that has been purged.
    grouped = {(each.id, "completed") for each in instances if any(each.id in wrap(row, 28) for row in rows)}
    assert {tuple(member.split(" ")[:2]) for member in snapshot["expiring"]} | grouped == expiring
