-- The last part of the one script: runs a batch of transitions, each at most once.
--
-- A sender has one batch in flight in a partition, and numbers its batches. The receipt keeps the
-- last number and its reply, so a batch sent again after a lost reply gets the same answers and
-- changes nothing, and one that was delayed past its successor is refused. That is what makes every
-- transition safe to send twice.
--
-- Returns msgpack: {whether the sender's lease had lapsed, ms until new work is due or -1, results, news
--   of the sender's running instances, whether the batch made news for another worker, the instances taken,
--   whether the intake is stopped, the outboxes to send}.

-- Any batch from a worker renews its lease.
local function renew_lease()
  local deadline = tonumber(call('ZSCORE', LEASES, SENDER))
  call('ZADD', LEASES, later_by(LEASE), SENDER)
  hear_worker(LEASE)
  return not deadline or deadline <= NOW
end

-- These read none of the sets whose changes are gathered.
local FREQUENT = {start = true, claim = true, checkpoint = true, poll = true, suspend = true, finish = true,
  arrive = true, departed = true, sent = true, deliver = true, callback = true}

local function run(transition)
  if not FREQUENT[transition[1]] then write_members() end
  return transitions[transition[1]](unpack(transition, 2))
end

local receipt = PREFIX .. 'receipt:' .. SENDER
local number, last = tonumber(ARGV[2]), tonumber(call('HGET', receipt, 'number')) or 0
if number < last then return redis.error_reply('STALE a later batch has already run') end

local lapsed = LEASE > 0 and renew_lease()
local reply
if number == last then
  reply = call('HGET', receipt, 'reply')
else
  local results = {}
  transitions.fence_together(BATCH)
  for n, transition in ipairs(BATCH) do
    transition_number = n
    local ok, result = pcall(run, transition)
    if not ok then result = {'error', type(result) == 'table' and result.err or tostring(result)} end
    results[n] = result or 'ok'
  end
  write_members()
  take_woken()
  write_members()
  for name, amount in pairs(counts) do call('HINCRBY', COUNTS, name, amount) end
  if sequence then call('HSET', META, 'sequence', text(sequence)) end
  local news = LEASE > 0 and call('SPOP', NEWS .. SENDER, 10000) or {}
  local due_in = soonest and math.max(soonest - NOW, 0) or -1
  reply = cmsgpack.pack({lapsed, due_in, results, news, news_for_others, taken, is_stopped, posted})
end
-- Written on a repeat too: WAIT covers earlier writes only if this connection has just written.
call('HSET', receipt, 'number', ARGV[2], 'reply', reply)
call('PEXPIRE', receipt, ARGV[4])
return reply
