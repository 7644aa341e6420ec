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

local logs = {}

local function parts_of_log(id)
  local log = redis.pcall('GET', PREFIX .. 'state:' .. id)
  if type(log) ~= 'string' then return false end
  local state, payload, steps = read_log(log)
  return {state = state, payload = payload, steps = steps, ending = steps[4] or false}
end

local function read_part(part, id)
  if logs[id] == nil then logs[id] = parts_of_log(id) end
  if logs[id] then return logs[id][part] end
  return PARTS[part](id)
end

local replies = {}
for n, packed in ipairs(ARGV) do
  local command = cmsgpack.unpack(packed)
  replies[n] = (PARTS[command[1]] and read_part or redis.call)(unpack(command))
end
return replies
