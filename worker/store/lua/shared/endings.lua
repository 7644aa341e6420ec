-- How an instance ends, and when what it leaves expires.

local END = ':end'

local function data_keys(instance)
  local id = instance.id
  if instance.plain then return {STATE .. id, PAYLOAD .. id, STEPS .. id} end
  return {STATE .. id, PAYLOAD .. id, STEPS .. id, HISTORY .. id, instance.messages and GATHERED_KEYS .. id}
end

-- Holds all that the sweeper needs to clear the indexes once the state itself has expired.
local function expiring_member(instance)
  return instance.id .. ' ' .. instance.status .. ' ' .. (instance.search or '')
end

local function on_duplicate_keys(instance, command, ...)
  if instance.key then call(command, DUPLICATE .. instance.key, ...) end
  if instance.start_key then call(command, DUPLICATE .. instance.start_key, ...) end
  if not instance.messages then return end
  for _, key in ipairs(call('LRANGE', GATHERED_KEYS .. instance.id, 0, -1)) do call(command, DUPLICATE .. key, ...) end
end

local function expire_duplicate_key(instance, milliseconds)
  if tonumber(instance.key_ttl) >= 0 then on_duplicate_keys(instance, 'PEXPIREAT', later_by(milliseconds)) end
end

-- Starts the expiry, unless the instance still has messages to send or holds a serial key.
local function retire(instance)
  local keep = tonumber(instance.keep)
  if keep < 0 or turns_of(instance) > 0 then return end
  if (instance.posted or instance.parent) and call('EXISTS', OUTBOX .. instance.id) == 1 then return end
  if instance.status == 'failed' then
    -- It can be retried for as long as it is kept, so no second instance may take its key.
    expire_duplicate_key(instance, math.max(keep, tonumber(instance.key_ttl)))
    if instance.parent then call('ZADD', FAILED_CHILDREN, NOW + keep + 1000, instance.id .. ' ' .. instance.parent) end
  end
  local at = later_by(instance.keep)
  for _, key in ipairs(data_keys(instance)) do call('PEXPIREAT', key, at) end
  change_member('Z', EXPIRING, expiring_member(instance), at)
end

-- `policy` is {ms to keep the instance, ms to keep its duplicate key, whether a failure holds its turn}.
local function conclude(instance, status, value, policy)
  local id = instance.id
  if instance.overdue and status == 'cancelled' then value = cmsgpack.pack({'DeadlinePassed', '', ''}) end
  call('HSET', STEPS .. id, END, cmsgpack.pack({status, value, NOW, NOW, 0}))
  drop_waits(instance)
  drop_alarms(instance)
  unset(instance, 'pause')
  set_status(instance, status, nil, 'keep', policy[1], 'key_ttl', policy[2])
  count(status)
  if instance.arrival then leave_gates(instance, (status == 'failed' and policy[3] and instance.serial) and 1 or 0) end
  if status ~= 'failed' then expire_duplicate_key(instance, instance.key_ttl) end
  if instance.parent then report(id, id, instance.parent, status, value) end
  retire(instance)
end

-- A worker that runs it hears the news, and then finds that it has lost it.
local function cancel_now(instance, policy)
  notify(instance, ':cancel')
  call('ZREM', DUE, instance.id)
  conclude(instance, 'cancelled', '', policy)
end
