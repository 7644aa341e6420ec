-- The first part of the one script: the batch's arguments, the clock and the key names.
--
-- KEYS[1] is the hash tag, and is never stored as a key. A Cluster node refuses a script that
-- declares a missing key while its slot is moving, so no batch ever sees half a partition.
-- ARGV: sender, batch number, lease in ms (0 for a client), receipt lifetime in ms, the packed transitions,
--   the packed offer or '', and how many new outboxes the sender would send at once

local call = redis.call
local PREFIX = KEYS[1] .. ':'
local PROCESS, PARTITION = string.match(KEYS[1], '^{[^:]*:([^:]*):(%d+)}$')
local SENDER, LEASE = ARGV[1], tonumber(ARGV[3])
-- What the sender would take of the instances that become runnable: {room, version, peer, peers}.
local OFFER = ARGV[6] ~= '' and cmsgpack.unpack(ARGV[6])
local FORMAT = '2'
local WEEK = 7 * 24 * 3600 * 1000

-- Lua would print a number this large with an exponent.
local function text(number) return string.format('%.0f', number) end

local clock = call('TIME')
local NOW = clock[1] * 1000 + math.floor(clock[2] / 1000)
local NOW_TEXT = text(NOW)

-- A batch's instances mostly share their retention, and printing a number is slow.
local moments = {}
local function later_by(milliseconds)
  moments[milliseconds] = moments[milliseconds] or text(NOW + milliseconds)
  return moments[milliseconds]
end

-- Followed by an instance id.
local STATE, PAYLOAD, STEPS = PREFIX .. 'state:', PREFIX .. 'payload:', PREFIX .. 'steps:'
local HISTORY, WAITS, OUTBOX = PREFIX .. 'history:', PREFIX .. 'waits:', PREFIX .. 'outbox:'
local GATHERED_KEYS = PREFIX .. 'keys:'
-- Followed by a duplicate key, a worker id and a status.
local DUPLICATE, OWNED, INDEX = PREFIX .. 'key:', PREFIX .. 'owned:', PREFIX .. 'index:'
local NEWS, MARKS = PREFIX .. 'news:', PREFIX .. 'marks:' -- followed by a worker id
-- One of each in a partition.
local META, COUNTS, LEASES = PREFIX .. 'meta', PREFIX .. 'counts', PREFIX .. 'worker-leases'
local FORMAT_1_LEASES = PREFIX .. 'leases'
local DUE = PREFIX .. 'due'
local EXPIRING, EXPIRING_GROUPS = PREFIX .. 'expiring', PREFIX .. 'expiring-groups'
local THROTTLED, SCHEDULE = PREFIX .. 'throttled', PREFIX .. 'schedule'
local OUTBOXES, OUTBOX_ERRORS = PREFIX .. 'outboxes', PREFIX .. 'outbox-errors'

local transitions, BATCH = {}, cmsgpack.unpack(ARGV[5])

-- Redis runs the whole script for each batch, and to define all the transitions is half the cost of a small one.
-- So a batch that has only these leaves the others out.
local IS_USUAL = true
for _, transition in ipairs(BATCH) do
  local name = transition[1]
  IS_USUAL = IS_USUAL and (name == 'checkpoint' or name == 'start' or name == 'finish')
end

-- What the batch gathers, and writes or reports once at its end.
local counts, sequence, soonest, news_for_others, woken = {}, nil, nil, false, {}

-- The instances that need no fencing check of their own. See checkpoint.lua.
local undisturbed = {}

-- Which transition of the batch this is, and whether an operator has stopped the intake. Only workers read that.
local transition_number, is_stopped = 0, false

-- False while the partition may still be run by workers of format 1. See upgrade.lua.
local function is_upgraded() return LEASE > 0 or call('TYPE', FORMAT_1_LEASES).ok == 'string' end

-- If no worker was heard for a while, Redis itself was probably away: let the living renew first.
local function hear_worker(lease)
  local heard, stopped = unpack(call('HMGET', META, 'heard', 'stopped'))
  is_stopped = stopped ~= false
  if heard and NOW - heard > lease / 2 then call('HSET', META, 'no_orphans_before', NOW + math.min(lease, 6000)) end
  call('HSET', META, 'heard', NOW_TEXT)
end

local function count(name) counts[name] = (counts[name] or 0) + 1 end

-- Rises within the partition. It follows the clock, so it goes on rising after Redis lost data.
local function next_number()
  sequence = sequence or math.max(tonumber(call('HGET', META, 'sequence')) or 0, NOW * 1000)
  sequence = sequence + 1
  return text(sequence)
end

-- Puts work in one of the sweeper's indexes, and tells the sender when to sweep.
local function schedule(index, member, at)
  call('ZADD', index, at, member)
  if not soonest or at < soonest then soonest = at end
end

local function due_members(index, limit)
  return call('ZRANGEBYSCORE', index, '-inf', NOW_TEXT, 'LIMIT', 0, limit)
end

local function first_score(index) return tonumber(call('ZRANGE', index, 0, 0, 'WITHSCORES')[2]) end
