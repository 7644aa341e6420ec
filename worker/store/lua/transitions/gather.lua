-- Claims a message's duplicate key and gives the message to the instance that gathers its group, or does neither.
--
-- That instance is a delayed one. A batch appends each message to its payload, and a debounce replaces that.
-- It lists the duplicate keys, which live as long as its own would.

-- A debounce can go on for ever. Past so many, its oldest keys begin their own time.
local MAX_DEBOUNCED_KEYS = 1000

-- Within one transition nothing else changes an instance, so a run of messages loads it once.
local loaded, loaded_in

local function gatherer_of(group)
  if loaded_in ~= transition_number then loaded, loaded_in = {}, transition_number end
  if not loaded[group] then
    local id = call('HGET', GATHERING, group)
    loaded[group] = id and load(id) or nil
  end
  local instance = loaded[group]
  return instance and instance.due and not FINISHED[instance.status] and instance or nil
end

local function open(id, version, payload, fields, rule)
  transitions.start(id, version, payload, false, '', {'due', '+' .. rule.wait, 'group', rule.group, unpack(fields)},
    'child', {}, {})
  call('HSET', GATHERING, rule.group, id)
  loaded[rule.group] = load(id)
  return loaded[rule.group]
end

local function replace(instance, version, payload, fields, rule)
  call('SET', PAYLOAD .. instance.id, payload)
  unindex(instance.id, instance.status, instance.search)
  unset(instance, 'search', 'serial', 'max_running', 'per_key', 'deadline')
  set(instance, 'version', version, 'arrival', next_number(), unpack(fields))
  set_indexed(instance.id, instance.status, instance.search, '0')
  postpone(instance, math.min(NOW + rule.wait, rule.max_wait and instance.created + rule.max_wait or math.huge))
end

local function keep_key(instance, key, digest, rule)
  call('SET', DUPLICATE .. key, instance.id .. ' ' .. digest)
  if call('RPUSH', GATHERED_KEYS .. instance.id, key) > MAX_DEBOUNCED_KEYS and not rule.size then
    local oldest = call('LPOP', GATHERED_KEYS .. instance.id)
    if rule.key_ttl >= 0 then call('PEXPIRE', DUPLICATE .. oldest, rule.key_ttl) end
  end
end

local function can_take(instance, version, rule)
  if instance.due + 0 <= NOW then return false end
  return not rule.size or (instance.version == version and instance.bytes + rule.bytes <= rule.max_bytes)
end

-- Takes: what `start` does, and `rule`: {group, wait, max_wait, key_ttl}, and for a batch {size, bytes, max_bytes,
--   head}. `head` begins the payload of a batch.
-- Returns: {'gathered', the instance's id}, or what `start` returns for a duplicate or a full Redis.
function transitions.gather(id, version, payload, key, digest, fields, rule)
  if FULL then return {'full'} end
  local holder = key and call('GET', DUPLICATE .. key)
  if holder then
    count('duplicates')
    local original_id, original_digest = string.match(holder, '^(%w+) (.*)$')
    return {'duplicate', original_id, original_digest ~= digest, true, false}
  end
  local instance = gatherer_of(rule.group)
  if instance and not can_take(instance, version, rule) then
    begin_now(instance)
    instance = nil
  end
  if not instance then
    instance = open(id, version, (rule.head or '') .. payload, fields, rule)
  elseif rule.size then
    call('APPEND', PAYLOAD .. instance.id, payload)
  else
    replace(instance, version, payload, fields, rule)
  end
  count('gathered')
  local messages = (instance.messages or 0) + 1
  set(instance, 'messages', messages, 'bytes', (instance.bytes or 0) + (rule.bytes or 0))
  if key then keep_key(instance, key, digest, rule) end
  if rule.size and (messages >= rule.size or instance.bytes >= rule.max_bytes) then begin_now(instance) end
  return {'gathered', instance.id}
end
