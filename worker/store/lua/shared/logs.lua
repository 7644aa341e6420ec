-- Compact instances. Most instances only run steps, on the worker that took their message, and complete. All of
-- such a one is a log: one text under its state's key, to which each checkpoint appends.
--
-- A log is these msgpack values: false or its ending, created, token, owner, version, fields and payload. Its
-- journal follows, which only Python reads. An ending is {ms since created, result, keep, key_ttl}.
--
-- Whatever else happens to the instance first unfolds it into the usual keys. So while the key is a text, its
-- first run still owns it and nothing has been asked of it, and a checkpoint needs no other fencing check. That run
-- sends no entries after its ending.

local LOG = ':log'

local function field_in(fields, name)
  for n = 1, #fields, 2 do
    if fields[n] == name then return fields[n + 1] end
  end
end

local function start_log(id, token, version, fields, payload, opening)
  call('SET', STATE .. id, cmsgpack.pack(false, NOW, token, SENDER, version, fields, payload) .. opening)
end

-- Returns whether the instance is still compact.
local function append(id, entries)
  local length = redis.pcall('APPEND', STATE .. id, entries)
  if length == #entries then call('DEL', STATE .. id) end -- it had gone
  return type(length) == 'number' and length > #entries
end

local function log_of(id)
  local log = redis.pcall('GET', STATE .. id)
  return type(log) == 'string' and log
end

-- Returns the state, as HGETALL would.
local function unfold(id)
  local state, payload, steps = read_log(call('GET', STATE .. id))
  local expires = call('PEXPIRETIME', STATE .. id)
  call('SET', PAYLOAD .. id, payload)
  call('HSET', STEPS .. id, unpack(steps))
  call('DEL', STATE .. id)
  call('HSET', STATE .. id, unpack(state))
  for _, prefix in ipairs(expires > 0 and {STATE, PAYLOAD, STEPS} or {}) do call('PEXPIREAT', prefix .. id, expires) end
  return state
end
