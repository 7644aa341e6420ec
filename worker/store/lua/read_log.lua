-- Reading a compact instance, for both scripts. shared/logs.lua says what that is.

-- Returns: its state as {name, value, ...}, its payload, and its steps in the same way.
local function read_log(log)
  local at, ending, created, token, owner, version, fields, payload = cmsgpack.unpack_limit(log, 7)
  local updated = created + (ending and ending[1] or 0)
  local function digits(number) return string.format('%.0f', number) end
  local state = {'status', ending and 'completed' or 'running', 'updated', digits(updated), 'format', '2',
    'version', version, 'created', digits(created), 'plain', '1', 'owner', owner, 'token', digits(token),
    unpack(fields)}
  local steps = {':log', string.sub(log, at + 1)}
  if ending then
    steps[3], steps[4] = ':end', cmsgpack.pack({'completed', ending[2], updated, updated, 0})
    for _, part in ipairs({'keep', digits(ending[3]), 'key_ttl', digits(ending[4])}) do state[#state + 1] = part end
  end
  return state, payload, steps
end
