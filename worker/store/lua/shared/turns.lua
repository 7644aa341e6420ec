-- Serial keys and max_running. Each is a gate: a set of instances that have a turn, and a backlog
-- ordered by priority, then arrival. An instance passes its gates in order; `turns` counts them.
--
-- Keys take turns at the second gate. Each has one instance in that backlog at a time, which arrives there anew.

local GATES, TURNS, BACKLOG = PREFIX .. 'gates', PREFIX .. 'turns:', PREFIX .. 'backlog:'
local NEXT_UP = PREFIX .. 'next-up' -- that one instance, for each key that has room for several

local function gates_of(instance)
  local gates = {}
  if instance.serial then gates[1] = {name = 'key:' .. instance.serial, room = tonumber(instance.per_key) or 1} end
  if instance.max_running then gates[#gates + 1] = {name = 'all', room = tonumber(instance.max_running)} end
  return gates
end

local function turns_of(instance) return tonumber(instance.turns) or 0 end

local function awaits_turn(instance) return turns_of(instance) < #gates_of(instance) end

local function has_room(gate)
  if call('SCARD', TURNS .. gate.name) >= gate.room then return false end
  local next_up = gate.room > 1 and call('HGET', NEXT_UP, gate.name)
  if not next_up then return true end
  local status, turns = unpack(call('HMGET', STATE .. next_up, 'status', 'turns'))
  return turns ~= '1' or FINISHED[status] -- a client of format 1 has ended it
end

local function take_turn(instance, gate)
  call('SADD', TURNS .. gate.name, instance.id)
  set(instance, 'turns', turns_of(instance) + 1)
end

local function join_backlog(instance, gates, n)
  if n == 2 then
    set(instance, 'first_arrival', instance.arrival, 'arrival', next_number())
    if gates[1].room > 1 then call('HSET', NEXT_UP, gates[1].name, instance.id) end
  end
  call('ZADD', BACKLOG .. gates[n].name, 0 - tonumber(instance.priority), instance.arrival .. instance.id)
  set_status(instance, instance.pause and 'paused' or 'created', nil, 'waited', '1')
end

-- Returns whether the next instance of its key may now come up.
local function leave_second_backlog(instance)
  if not instance.first_arrival then return false end
  set(instance, 'arrival', instance.first_arrival)
  unset(instance, 'first_arrival')
  return instance.per_key and call('HDEL', NEXT_UP, 'key:' .. instance.serial) == 1
end

-- Passes every gate that has room, then enqueues the instance or leaves it in a backlog.
local function line_up(instance, reason)
  local gates = gates_of(instance)
  for n = turns_of(instance) + 1, #gates do
    local gate = gates[n]
    call('ZADD', GATES, 'NX', NOW, gate.name)
    if not has_room(gate) or call('EXISTS', BACKLOG .. gate.name) == 1 then return join_backlog(instance, gates, n) end
    take_turn(instance, gate)
  end
  enqueue(instance, reason)
end

-- The hand-over: fills a gate's room from its backlog.
local function promote(name)
  for _ = 1, 100 do
    local head = call('ZRANGE', BACKLOG .. name, 0, 0)[1]
    if not head then break end
    local instance = load(string.sub(head, 17))
    local gate = instance and gates_of(instance)[turns_of(instance) + 1]
    if gate and not has_room(gate) then break end
    call('ZREM', BACKLOG .. name, head)
    if gate then
      take_turn(instance, gate)
      local is_key_free = leave_second_backlog(instance)
      line_up(instance)
      if is_key_free then promote('key:' .. instance.serial) end
      if gate.room == 1 then return end
    end
  end
  if call('EXISTS', TURNS .. name, BACKLOG .. name) == 0 then call('ZREM', GATES, name) end
end

-- Gives up the instance's place in a backlog, and all but its first `keep` turns.
local function leave_gates(instance, keep)
  local gates, turns = gates_of(instance), turns_of(instance)
  if #gates == 0 then return end
  set(instance, 'turns', math.min(turns, keep))
  for n = math.min(turns + 1, #gates), keep + 1, -1 do
    if n > turns then
      call('ZREM', BACKLOG .. gates[n].name, instance.arrival .. instance.id)
      leave_second_backlog(instance)
    else
      call('SREM', TURNS .. gates[n].name, instance.id)
    end
    promote(gates[n].name)
  end
end
