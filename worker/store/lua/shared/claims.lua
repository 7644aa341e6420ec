-- Giving an enqueued instance to the sender: one that a resume message names, or one that it has offered to take.

-- Beyond these, the sender reads the instance by itself, as a reply is stored with its receipt.
local MAX_FIELDS, MAX_BYTES = 64, 8192

-- Closed now, the timers that ran out meanwhile take their true place among the callbacks that came.
local function close_overdue_timers(instance)
  local fields = call('HGETALL', WAITS .. instance.id)
  for n = 1, #fields, 2 do
    local wait = cmsgpack.unpack(fields[n + 1])
    if #wait[4] == 0 and is_overdue(wait) then close_wait(instance, fields[n], wait, 'timeout', '', '') end
  end
end

local function small_data(id)
  local size, fields = call('STRLEN', PAYLOAD .. id), call('HLEN', STEPS .. id)
  if size == 0 or size > MAX_BYTES or fields > MAX_FIELDS then return false end
  local steps = fields > 0 and call('HGETALL', STEPS .. id) or {}
  for n = 2, #steps, 2 do size = size + #steps[n] end
  return size <= MAX_BYTES and {call('GET', PAYLOAD .. id), steps}
end

-- Returns: {id, the new fencing token, the state as a map, {payload, steps} or false}.
local function claim(instance)
  if not instance.token and instance.format ~= FORMAT then set(instance, 'format', FORMAT) end
  if instance.crashes and not instance.doubt then set(instance, 'doubt', '1') end -- format 1 had only the count
  if instance.polled and not instance.cancel then close_overdue_timers(instance) end
  unset(instance, 'resumes_sent', 'mismatch', 'verdict')
  set_status(instance, 'running', SENDER, 'owner', SENDER, 'token', next_number())
  return {instance.id, instance.token, instance, small_data(instance.id)}
end

local taken, own, peers_own, left_to_peers = {}, nil, nil, 0

-- The sender takes no more than its share, going by how many instances one of its peers has.
local function has_share()
  if not OFFER.peer then return true end
  own = own or call('SCARD', OWNED .. SENDER)
  peers_own = peers_own or call('SCARD', OWNED .. OFFER.peer)
  if own + #taken <= 1.25 * peers_own + left_to_peers / OFFER.peers then return true end
  left_to_peers = left_to_peers + 1
end

-- Claims an enqueued instance if the sender has offered to. One that may have killed a worker, or has been
-- handed over or published, is left to RabbitMQ.
local function take(instance)
  local is_wanted = OFFER and #taken < OFFER.room and instance.version == OFFER.version
  if not is_wanted or instance.crashes or instance.resumes_sent or instance.due then return false end
  if tonumber(instance.format) > tonumber(FORMAT) or not has_share() then return false end
  taken[#taken + 1] = claim(instance)
  return true
end

local function needs_sweeper(id)
  local instance = load(id)
  return instance and instance.status == 'enqueued' and not take(instance)
end

-- At the end of the batch, when nothing else changes them. A damaged one must not fail the whole batch.
local function take_woken()
  for _, id in ipairs(woken) do
    local ok, is_left = pcall(needs_sweeper, id)
    if is_left or not ok then schedule(DUE, id, NOW) end
  end
end
