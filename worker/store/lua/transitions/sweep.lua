-- One bounded round of the sweeper. Nothing leaves an index here until the work is really done, so a
-- sweeper that dies with the reply in hand loses nothing.
--
-- Takes: how many resume messages and outboxes the sender can take on; 0 while it cannot publish.
--   `most_completed`, the partition's share of max_completed, or false; `least_age`, the ms that those stay anyway.
--   `policy`, for an instance that its deadline ends, which is kept as long as a completed one.
-- Returns: {'ok', orphan ids, {{id, version, messages sent before}}, {{outbox, items, the time}},
--   ms until the next round has work or -1, timer lag in ms, outbox lag in ms, how many instances wait for a
--   rate limit, whether the partition has a schedule}.
local SWEEP_BATCH = 200

local function enqueue_orphans()
  local orphans = {}
  if NOW < (tonumber(call('HGET', META, 'no_orphans_before')) or 0) then return orphans end
  for _, worker in ipairs(due_members(LEASES, 10)) do
    for _, id in ipairs(call('SPOP', OWNED .. worker, SWEEP_BATCH - #orphans)) do
      local instance = load(id)
      if is_owned_by(instance, worker) then
        set(instance, 'recoveries', (tonumber(instance.recoveries) or 0) + 1,
          'crashes', (tonumber(instance.crashes) or 0) + 1)
        cast_doubt(instance, worker)
        -- What it was sending need not wait for the end of its lease either.
        if instance.posted then call('ZADD', OUTBOXES, 'XX', 'LT', NOW_TEXT, id) end
        remember(instance, 'orphaned', worker)
        count('recoveries')
        enqueue(instance, nil, 0)
        orphans[#orphans + 1] = id
      end
    end
    if call('EXISTS', OWNED .. worker) == 1 then break end
    call('ZREM', LEASES, worker)
    call('UNLINK', MARKS .. worker)
  end
  return orphans
end

local function take_resumes(room)
  local resumes, lag = {}, 0
  local due = call('ZRANGEBYSCORE', DUE, '-inf', NOW_TEXT, 'WITHSCORES', 'LIMIT', 0, room)
  for n = 1, #due, 2 do
    local instance = load(due[n])
    if instance and instance.status == 'waiting' then
      lag = math.max(lag, NOW - due[n + 1])
      set_status(instance, instance.pause and 'paused' or 'enqueued')
    end
    if instance and instance.status == 'enqueued' and not take(instance) then
      local sent = tonumber(instance.resumes_sent) or 0
      set(instance, 'resumes_sent', sent + 1)
      call('ZADD', DUE, NOW + math.min(2000 * 2 ^ math.min(sent, 10), 300000), instance.id)
      resumes[#resumes + 1] = {instance.id, instance.version, sent}
    else
      call('ZREM', DUE, due[n])
    end
  end
  return resumes, lag
end

local function take_outboxes(room)
  local taken, total = {}, 0
  for _, outbox in ipairs(due_members(OUTBOXES, room)) do
    local items, size = take_outbox(outbox)
    if #items > 0 then taken[#taken + 1] = {outbox, items, NOW} end
    total = total + size
    if total > 4194304 then break end
  end
  return taken
end

local function give_up_callbacks()
  for _, number in ipairs(due_members(UNCLAIMED, 50)) do
    local callback = take_callback(number)
    count('dead')
    post('dead:' .. number, 'unclaimed', callback[3], callback[5], callback[4])
  end
end

local function report_expired_children()
  local members = due_members(FAILED_CHILDREN, SWEEP_BATCH)
  for _, member in ipairs(members) do
    local id, parent = string.match(member, '^(%w+) (.*)$')
    if call('EXISTS', STATE .. id) == 0 then report_finally(id, parent) end
    call('ZREM', FAILED_CHILDREN, member)
  end
  return #members == SWEEP_BATCH
end

-- The finishing transition hands a turn over. This only mends a chain whose head was deleted by hand.
local function check_gates()
  for _, name in ipairs(call('ZRANGEBYSCORE', GATES, '-inf', NOW - LEASE, 'LIMIT', 0, 20)) do
    call('ZADD', GATES, NOW, name)
    for _, id in ipairs(call('SRANDMEMBER', TURNS .. name, 20)) do
      if call('EXISTS', STATE .. id) == 0 then call('SREM', TURNS .. name, id) end
    end
    promote(name)
  end
end

local function ids_in(row)
  local ids = {}
  for at = 1, #row, ID_LENGTH do ids[#ids + 1] = string.sub(row, at, at + ID_LENGTH - 1) end
  return ids
end

-- Returns whether it has left some.
local function trim(index)
  local members, instances = 0, 0
  for _, member in ipairs(due_members(index, 1000)) do
    if instances >= 1000 then break end
    local row, status, search = string.match(member, '^(%w+) (%a+) (.*)$')
    for _, id in ipairs(ids_in(row)) do unindex(id, status, search ~= '' and search) end
    members, instances = members + 1, instances + #row / ID_LENGTH
  end
  if members > 0 then call('ZREMRANGEBYRANK', index, 0, members - 1) end
  return instances >= 1000
end

-- Clears the index entries of expired instances. Returns 'more' or 'ok'.
function transitions.trim()
  local has_more = trim(EXPIRING)
  return (trim(EXPIRING_GROUPS) or has_more) and 'more' or 'ok'
end

local function expire_now(id, member)
  call('UNLINK', unpack(data_keys({id = id, messages = true})))
  call('ZADD', EXPIRING, 0, member)
end

-- Those that completed under a longer retention than `keep` are the oldest, though they would expire last or never.
-- Returns whether it has found any.
local function thin_out_earlier(excess, least_age, keep)
  local gone = 0
  for _, id in ipairs(call('ZRANGE', INDEX .. 'completed', 0, 99)) do
    local instance = gone < excess and peek(id)
    local own = instance and tonumber(instance.keep) or keep
    if instance and (own < 0 or own > keep) and NOW - instance.updated >= least_age and call('EXISTS', OUTBOX .. id) == 0 then
      expire_now(id, expiring_member(instance))
      gone = gone + 1
    end
  end
  return gone > 0
end

-- Gives each instance of the first groups a member of its own, as only some may have to go.
-- Returns: when the next group expires, if there is one.
local function split_groups(wanted)
  while wanted > 0 do
    local member, at = unpack(call('ZPOPMIN', EXPIRING_GROUPS))
    if not member then break end
    local row, rest = string.match(member, '^(%w+)(.*)$')
    for _, id in ipairs(ids_in(row)) do change_member('Z', EXPIRING, id .. rest, at) end
    wanted = wanted - #row / ID_LENGTH
  end
  write_members()
  return first_score(EXPIRING_GROUPS)
end

-- Has the instances that completed first expire now, until `most` are left. Returns whether more must go.
local function thin_out(most, least_age, keep)
  -- Those with unsent messages cannot go, and must not crowd the newest out.
  local excess = call('ZCARD', INDEX .. 'completed') - most - call('ZCARD', OUTBOXES)
  local from = call('HGET', META, 'thinned') or '-inf'
  if excess <= 0 then return false end
  if thin_out_earlier(excess, least_age, keep) then return true end
  -- Failed and cancelled ones stand among them, and are passed over once.
  local next_group, passed = split_groups(math.min(excess, 1000)), nil
  local members = call('ZRANGEBYSCORE', EXPIRING, from, next_group or '+inf', 'WITHSCORES', 'LIMIT', 0, 1000)
  for n = 1, #members, 2 do
    local id = string.match(members[n], '^(%w+) completed ')
    if id then
      local instance = peek(id)
      if excess == 0 or instance and tonumber(instance.updated) > NOW - least_age then break end
      expire_now(id, members[n])
      if instance then excess = excess - 1 end -- a group goes on listing one that has been purged
    end
    passed = n
  end
  local is_through = passed == #members - 1 or #members == 0
  if is_through and #members < 2000 then
    call('HDEL', META, 'thinned')
    return excess > 0 and next_group ~= nil
  end
  if passed then call('HSET', META, 'thinned', (members[2] == members[#members] and is_through and '(' or '') .. members[passed + 1]) end
  return is_through
end

function transitions.sweep(resume_room, outbox_room, most_completed, least_age, policy)
  local before = soonest
  local orphans = enqueue_orphans()
  local unfinished = #orphans == SWEEP_BATCH
  local next_alarm = transitions.ring_alarms(policy)
  check_gates()
  transitions.census()
  transitions.note_totals()
  give_up_callbacks()
  unfinished = report_expired_children() or unfinished
  unfinished = transitions.trim() == 'more' or unfinished
  if most_completed and not unfinished then
    write_members()
    unfinished = thin_out(most_completed, least_age, tonumber(policy[1]))
    transitions.trim()
  end
  local outbox_lag = math.max(NOW - (first_score(OUTBOXES) or NOW), 0)
  local resumes, timer_lag = take_resumes(math.min(resume_room, SWEEP_BATCH))
  local outboxes = take_outboxes(math.min(outbox_room, SWEEP_BATCH))

  local next_at = math.min(
    unfinished and NOW or next_alarm or math.huge,
    resume_room > 0 and first_score(DUE) or math.huge,
    outbox_room > 0 and first_score(OUTBOXES) or math.huge,
    first_score(UNCLAIMED) or math.huge)
  -- What this round scheduled, it has taken or counted in `next_at`.
  soonest = before
  return {'ok', orphans, resumes, outboxes, next_at == math.huge and -1 or math.max(next_at - NOW, 0),
    timer_lag, outbox_lag, call('SCARD', THROTTLED), call('EXISTS', SCHEDULE) == 1}
end
