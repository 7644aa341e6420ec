-- The script that reads: takes packed commands, and returns their replies as of one moment.
--
-- Beside Redis's own, there is {PART, local id} for each part of an instance below, whether or not that is compact.
local PREFIX = KEYS[1] .. ':'
local PARTS = {
  state = function(id) return redis.call('HGETALL', PREFIX .. 'state:' .. id) end,
  payload = function(id) return redis.call('GET', PREFIX .. 'payload:' .. id) end,
  steps = function(id) return redis.call('HGETALL', PREFIX .. 'steps:' .. id) end,
  ending = function(id) return redis.call('HGET', PREFIX .. 'steps:' .. id, ':end') end,
}

local function read_part(part, id)
  local key = PREFIX .. 'state:' .. id
  if redis.call('TYPE', key).ok ~= 'string' then return PARTS[part](id) end
  local state, payload, steps = read_log(redis.call('GET', key))
  return ({state = state, payload = payload, steps = steps, ending = steps[4] or false})[part]
end

local replies = {}
for n, packed in ipairs(ARGV) do
  local command = cmsgpack.unpack(packed)
  replies[n] = (PARTS[command[1]] and read_part or redis.call)(unpack(command))
end
return replies
