-- Waits and callbacks.
--
-- An open wait is {opened, deadline or 0, number, addresses, boxes yet to say that they have nothing}.
-- Closing it writes its record, so whatever closes it first is the one winner on every run.
-- An address is {partition, box, name}. A box stands for a correlation id and a callback name, and
-- lives in the correlation id's partition.
-- A callback is {number, box, name, message, dead queue, arrived, deadline}.

local MAILBOX, SUBSCRIPTIONS = PREFIX .. 'mailbox', PREFIX .. 'subscriptions'
local CALLBACK, UNCLAIMED = PREFIX .. 'callback:', PREFIX .. 'unclaimed'
local CHOICES = PREFIX .. 'choices' -- the boxes of each subscriber that has several
local RESULT = ':result:'

-- The wait that a `poll` is looking at. Its answer says if that closes, so no news is needed.
local polling = {}

local function is_for_child(step) return string.sub(step, 1, #RESULT) == RESULT end

-- Runs a transition in a partition of this process: at once if it is this one, else by outbox. The
-- boxes of one correlation id share an outbox, so that their callbacks keep their order.
local function tell(partition, box, name, ...)
  if partition == PARTITION then return transitions[name](...) end
  local length, from = string.match(box, '^(%d+):()')
  local outbox = 'box:' .. redis.sha1hex(string.sub(box, 1, from + length - 1))
  post(outbox, 'transition', '', PROCESS .. ':' .. partition, cmsgpack.pack({name, ...}))
end

-- The oldest entry of a box, without the box. Entries begin with a 16-digit number.
local function first_in(set_key, box)
  local member = call('ZRANGEBYLEX', set_key, '[' .. box, '(' .. box .. '~', 'LIMIT', 0, 1)[1]
  return member and string.sub(member, #box + 1)
end

local function subscriber(id, step, wait) return wait[3] .. PARTITION .. ':' .. id .. ':' .. step end

local function read_subscriber(waiter)
  local partition, id, step = string.match(waiter, '^(%d+):(%w+):(.*)$', 17)
  return partition, id, step, string.sub(waiter, 1, 16)
end

local function open_wait(id, step)
  local packed = call('HGET', WAITS .. id, step)
  return packed and cmsgpack.unpack(packed)
end

local function is_overdue(wait) return wait[2] > 0 and wait[2] <= NOW end

local function drop_wait(id, step, wait)
  call('HDEL', WAITS .. id, step)
  for _, address in ipairs(wait[4]) do
    tell(address[1], address[2], 'unsubscribe', address[2], subscriber(id, step, wait))
  end
end

local function drop_waits(instance)
  if not instance.polled then return end
  local fields = call('HGETALL', WAITS .. instance.id)
  for n = 1, #fields, 2 do drop_wait(instance.id, fields[n], cmsgpack.unpack(fields[n + 1])) end
end

local function wait_record(wait, state, value, name, way_back)
  return cmsgpack.pack({state, value, wait[1], NOW, 0, {name, wait[2], wait[4], way_back}})
end

-- `way_back` is what it takes to put a callback into its box again, should the process never get it.
local function close_wait(instance, step, wait, state, value, name, way_back)
  call('HSET', STEPS .. instance.id, step, wait_record(wait, state, value, name, way_back))
  drop_wait(instance.id, step, wait)
  if step ~= polling.step or instance.id ~= polling.id then notify(instance, step) end
  if instance.status == 'waiting' then enqueue(instance) end
end

local function take_callback(number)
  local callback = cmsgpack.unpack(call('GETDEL', CALLBACK .. number))
  call('ZREM', MAILBOX, callback[2] .. number)
  call('ZREM', UNCLAIMED, number)
  return callback
end

local function hand_over(callback, waiter)
  local partition, id, step, wait_number = read_subscriber(waiter)
  tell(partition, callback[2], 'offer', id, step, wait_number, callback, PARTITION)
end

-- Answers that came after a request's first, for when that turns out not to fit. They are a record's value.
local SPARE, MAX_SPARES = ':spare:', 20

local function spare_answers(id, step)
  local record = call('HGET', STEPS .. id, SPARE .. step)
  return record and cmsgpack.unpack(cmsgpack.unpack(record)[2]) or {}
end

local function store_spare_answers(id, step, answers)
  if #answers == 0 then return call('HDEL', STEPS .. id, SPARE .. step) end
  call('HSET', STEPS .. id, SPARE .. step, cmsgpack.pack({'spare', cmsgpack.pack(answers), NOW, NOW, 0}))
end

local function take_spare_answer(id, step)
  local answers = spare_answers(id, step)
  local first = table.remove(answers, 1)
  store_spare_answers(id, step, answers)
  return first
end
