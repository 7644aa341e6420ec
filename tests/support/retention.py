"""The check, after every test, that no key in Redis would outlive what it belongs to."""

import re

MINUTE, WEEK = 60_000, 7 * 86_400_000
FOREVER = -1
# One of each in a partition, or a set that goes with its last member.
SHARED = {
    *("meta", "counts", "processes", "partitions", "workers", "worker-deadlines", "worker-leases", "leases"),
    *("due", "expiring", "index", "owned", "failed-children", "gates", "turns", "backlog"),
    *("outboxes", "outbox", "outbox-errors", "mailbox", "callback", "unclaimed", "subscriptions", "choices"),
    *("delayed", "deadlines", "gathering", "throttled", "next-up", "schedule", "limits"),
    *("expiring-groups", "marks"),
}
LONGEST = {
    "news": MINUTE,
    "vouched": MINUTE,
    "receipt": WEEK,
    "tries": WEEK,
    "arrived": WEEK,
    "intake": None,
    "rate": None,
    "busy": None,
    "callback-seen": None,
}
OF_AN_INSTANCE = {"state", "payload", "steps", "history", "waits", "keys"}
# One script, so that it sees one moment.
_READ = """#!lua flags=no-writes
local found = {}
for n, key in ipairs(redis.call('KEYS', ARGV[1])) do
  local more = {}
  if string.find(key, '^{[^}]*}:state:') and redis.call('TYPE', key).ok == 'string' then
    local _, ending = cmsgpack.unpack_one(redis.call('GET', key))
    more = {'running', false, false, false}
    if ending then more = {'completed', ('%.0f'):format(ending[3]), ('%.0f'):format(ending[4]), false} end
  elseif string.find(key, '^{[^}]*}:state:') then
    more = redis.call('HMGET', key, 'status', 'keep', 'key_ttl', 'turns')
  end
  if string.find(key, '^{[^}]*}:key:') then more = {redis.call('GET', key)} end
  found[n] = {key, redis.call('PTTL', key), more}
end
return found"""


def overstayers(redis, namespace):
    """Yield a line for each key that lacks its expiry, has too long a one, or is of an unknown kind."""
    keys = {}
    for name, ttl, more in redis.eval(_READ, 0, f"{{{namespace}[-:}}]*"):
        tag, kind, rest = re.fullmatch(
            r"({.*?}):([^:]*):?(.*)", name.decode(errors="replace"), re.DOTALL
        ).groups()
        keys[tag, kind, rest] = ttl, [each and each.decode(errors="replace") for each in more]
    for (tag, kind, rest), (ttl, more) in keys.items():
        if kind in OF_AN_INSTANCE:
            fits = _fits_its_instance(keys, tag, kind, rest, ttl)
        elif kind == "key":
            fits = ttl != FOREVER or _may_hold_its_key(keys.get((tag, "state", more[0].split()[0])))
        elif kind in LONGEST:
            fits = 0 <= ttl <= (LONGEST[kind] or ttl)
        else:
            fits = kind in SHARED
        if not fits:
            yield f"{tag}:{kind}:{rest} stays {'for ever' if ttl == FOREVER else f'for {ttl} ms'}"


def _fits_its_instance(keys, tag, kind, local, ttl):
    if (tag, "state", local) not in keys:
        return ttl == 0
    _, (status, keep, _, turns) = keys[tag, "state", local]
    if status not in ("completed", "failed", "cancelled"):
        return True
    is_held = int(keep) < 0 or int(turns or 0) > 0 or (tag, "outbox", local) in keys
    return kind != "waits" and (is_held or 0 <= ttl <= int(keep))


def _may_hold_its_key(state):
    """An instance that has gone says nothing, as its key may be meant to stay for ever."""
    if state is None:
        return True
    ttl, (status, _, key_ttl, _) = state
    return (
        status not in ("completed", "failed", "cancelled")
        or int(key_ttl) < 0
        or (status, ttl) == ("failed", FOREVER)
    )
