-- An instance's state, history, indexes and owner.

local FINISHED = {completed = true, failed = true, cancelled = true}
local MAX_HISTORY = 1000

local function instance_of(id, fields)
  if #fields == 0 then return nil end
  local instance = {id = id}
  for n = 1, #fields, 2 do instance[fields[n]] = fields[n + 1] end
  return instance
end

local function load(id)
  local fields = redis.pcall('HGETALL', STATE .. id)
  return instance_of(id, fields.err and unfold(id) or fields)
end

-- Like `load`, for a look that leaves a compact instance as it is.
local function peek(id)
  local log = log_of(id)
  return instance_of(id, log and read_log(log) or call('HGETALL', STATE .. id))
end

-- `owner` stays after a run has ended, to say who ran it.
local function is_owned_by(instance, worker)
  return instance and instance.status == 'running' and instance.owner == worker
end

-- The fencing check.
local function load_owned(id, token)
  local instance = load(id)
  if is_owned_by(instance, SENDER) and instance.token == token then return instance end
end

local function set(instance, ...)
  call('HSET', STATE .. instance.id, ...)
  local fields = {...}
  for n = 1, #fields, 2 do instance[fields[n]] = fields[n + 1] end
end

local function unset(instance, field, ...)
  if instance[field] then
    call('HDEL', STATE .. instance.id, field)
    instance[field] = nil
  end
  if ... then unset(instance, ...) end
end

-- Most instances run once, and end or wait. Their state tells that much, so they are `plain`, and have no
-- history until something else happens to them.
local function remember(instance, event, detail)
  local key = HISTORY .. instance.id
  undisturbed[instance.id] = nil
  if instance.plain then
    call('RPUSH', key, instance.created .. ' running ' .. instance.owner)
    if instance.status ~= 'running' then call('RPUSH', key, instance.updated .. ' ' .. instance.status) end
    unset(instance, 'plain')
  end
  local entry = NOW_TEXT .. ' ' .. event .. (detail and ' ' .. detail or '')
  if call('RPUSH', key, entry) > MAX_HISTORY then call('LTRIM', key, -MAX_HISTORY, -1) end
end

-- Every score is '0': ids begin with their time, so the order of the members is the order of creation.
local function set_indexed(id, status, search, score)
  change_member('Z', INDEX .. status, id, score)
  if not search then return end
  for _, term in ipairs(cmsgpack.unpack(search)) do change_member('Z', INDEX .. status .. ':' .. term, id, score) end
end

local function unindex(id, status, search) set_indexed(id, status, search, false) end

-- Moves an instance between the indexes, and into or out of its owner's set.
local function move(id, search, before, status, owner)
  if before then unindex(id, before, search) end
  set_indexed(id, status, search, '0')
  if before == 'running' then change_member('S', OWNED .. owner, id, false) end
  if status == 'running' then change_member('S', OWNED .. SENDER, id, true) end
end

-- Further arguments are fields to set in the same write.
local function set_status(instance, status, detail, ...)
  local before = instance.status
  undisturbed[instance.id] = nil
  if before ~= status then
    move(instance.id, instance.search, before, status, instance.owner)
    if instance.throttled then
      change_member('S', THROTTLED, instance.id, false)
      unset(instance, 'throttled')
    end
    local stays_plain = instance.plain and (not before or FINISHED[status] or status == 'waiting')
    if not stays_plain then remember(instance, status, detail) end
  end
  set(instance, 'status', status, 'updated', NOW_TEXT, ...)
end

-- Unless the sender takes it, the sweeper keeps asking for a worker until one claims it. With `delay`, in ms,
-- it is always left to the sweeper.
local function enqueue(instance, reason, delay)
  unset(instance, 'resumes_sent')
  if instance.pause then return set_status(instance, 'paused') end
  if instance.due then return set_status(instance, 'waiting') end
  if delay then
    set_status(instance, 'enqueued', reason, 'resumes_sent', '0')
    return schedule(DUE, instance.id, NOW + delay)
  end
  -- One that was waiting may be listed under its timer.
  local is_listed = instance.status == 'waiting'
  set_status(instance, 'enqueued', reason)
  if not OFFER then return schedule(DUE, instance.id, NOW) end
  if is_listed then call('ZREM', DUE, instance.id) end
  woken[#woken + 1] = instance.id
end

-- Notes that a step may have been in flight on this worker, with the marks of its code. Those of an earlier crash
-- stay, if no step has ended since.
local MAX_MARKS = 2000
local function cast_doubt(instance, worker)
  local marks = call('SCARD', MARKS .. worker) > MAX_MARKS and '?' or table.concat(call('SMEMBERS', MARKS .. worker), ' ')
  set(instance, 'doubt', (instance.doubt and instance.doubt .. ';' or '') .. 'marks ' .. marks)
end

-- Whether a delivery that is held until "the instance ends or first has to wait" may be confirmed.
local function is_settled(instance)
  return instance.waited ~= nil or (instance.status ~= 'running' and instance.status ~= 'enqueued')
end

-- What an operator, or its deadline, has asked of a running instance.
local function request(cancel, pause)
  return pause and 'pause' or cancel == 'deadline' and cancel or cancel and 'cancel' or 'ok'
end

-- Tells the owner of a running instance that a wait has closed, or of an operator's request. The reply
-- to the owner's next batch carries it.
local function notify(instance, what)
  if instance.status ~= 'running' then return end
  call('SADD', NEWS .. instance.owner, instance.id .. ' ' .. what)
  call('PEXPIRE', NEWS .. instance.owner, 60000)
  news_for_others = news_for_others or instance.owner ~= SENDER
end
