-- An instance's state, history, indexes and owner.

local FINISHED = {completed = true, failed = true, cancelled = true}
local MAX_HISTORY = 1000

local function load(id)
  local fields = call('HGETALL', STATE .. id)
  if #fields == 0 then return nil end
  local instance = {id = id}
  for n = 1, #fields, 2 do instance[fields[n]] = fields[n + 1] end
  return instance
end

-- The fencing check.
local function load_owned(id, token)
  local instance = load(id)
  if instance and instance.owner == SENDER and instance.token == token then return instance end
end

local function set(instance, ...)
  call('HSET', STATE .. instance.id, ...)
  local fields = {...}
  for n = 1, #fields, 2 do instance[fields[n]] = fields[n + 1] end
end

local function unset(instance, ...)
  local any = false
  for _, field in ipairs({...}) do
    any = any or instance[field]
    instance[field] = nil
  end
  if any then call('HDEL', STATE .. instance.id, ...) end
end

local function remember(id, event, detail)
  local entry = NOW_TEXT .. ' ' .. event .. (detail and ' ' .. detail or '')
  if call('RPUSH', HISTORY .. id, entry) > MAX_HISTORY then
    call('LTRIM', HISTORY .. id, -MAX_HISTORY, -1)
  end
end

-- Every score is 0: ids begin with their time, so the order of the members is the order of creation.
local function index(id, status, search)
  call('ZADD', INDEX .. status, '0', id)
  if not search then return end
  for _, term in ipairs(cmsgpack.unpack(search)) do call('ZADD', INDEX .. status .. ':' .. term, '0', id) end
end

local function unindex(id, status, search)
  call('ZREM', INDEX .. status, id)
  if not search then return end
  for _, term in ipairs(cmsgpack.unpack(search)) do call('ZREM', INDEX .. status .. ':' .. term, id) end
end

-- Further arguments are fields to set in the same write.
local function set_status(instance, status, detail, ...)
  if instance.status ~= status then
    if instance.status then unindex(instance.id, instance.status, instance.search) end
    index(instance.id, status, instance.search)
    remember(instance.id, status, detail)
  end
  set(instance, 'status', status, 'updated', NOW_TEXT, ...)
end

local function disown(instance)
  if not instance.owner then return end
  call('SREM', OWNED .. instance.owner, instance.id)
  unset(instance, 'owner')
end

-- Leaves the instance to the sweeper, which keeps asking for a worker until one claims it.
local function enqueue(instance, reason)
  disown(instance)
  unset(instance, 'resumes_sent')
  if instance.pause then
    set_status(instance, 'paused')
  else
    set_status(instance, 'enqueued', reason)
    schedule(DUE, instance.id, NOW)
  end
end

-- Whether a delivery that is held until "the instance ends or first has to wait" may be confirmed.
local function is_settled(instance)
  return instance.waited ~= nil or (instance.status ~= 'running' and instance.status ~= 'enqueued')
end

-- What an operator has asked of a running instance.
local function request(cancel, pause)
  return pause and 'pause' or cancel and 'cancel' or 'ok'
end
