-- A callback's way: `callback` takes it in, `keep` matches or stores it, `offer` closes a wait with it.
-- It is in exactly one place at any time: a box, an outbox, or a step record.

local SEEN = PREFIX .. 'callback-seen:'

-- Takes: `message_id` or false; `keep`, the ms until nobody's callback goes to `dead_queue`.
-- Returns: 'stored', 'duplicate' or 'full'.
function transitions.callback(box, name, message, message_id, dead_queue, keep)
  local seen = message_id and SEEN .. box .. message_id
  if seen and call('EXISTS', seen) == 1 then return 'duplicate' end
  -- One that ends a wait helps to drain a full Redis.
  if FULL and not first_in(SUBSCRIPTIONS, box) then return 'full' end
  if seen then call('SET', seen, '1', 'PX', keep) end
  transitions.keep({next_number(), box, name, message, dead_queue, NOW, NOW + keep})
  return 'stored'
end

-- A callback has been rejected. Mended or replayed, it may come again under the same id.
function transitions.unsee(box, message_id) call('DEL', SEEN .. box .. message_id) end

function transitions.keep(callback)
  local number, box = callback[1], callback[2]
  local waiter = first_in(SUBSCRIPTIONS, box)
  if waiter then
    transitions.unsubscribe(box, waiter)
    return hand_over(callback, waiter)
  end
  call('SET', CALLBACK .. number, cmsgpack.pack(callback))
  call('ZADD', MAILBOX, '0', box .. number)
  schedule(UNCLAIMED, number, callback[7])
end

-- If the wait is over, or the callback came after its deadline, it goes back to its box in partition `home`.
function transitions.offer(id, step, wait_number, callback, home)
  local instance, wait = load(id), open_wait(id, step)
  if instance and wait and wait[3] == wait_number and (wait[2] == 0 or callback[6] <= wait[2]) then
    local way_back = {home, callback[1], callback[2], callback[5], callback[6], callback[7]}
    return close_wait(instance, step, wait, 'received', callback[4], callback[3], way_back)
  end
  tell(home, callback[2], 'keep', callback)
end

-- A wait has reached its deadline. The answer follows any offer, in the same outbox.
function transitions.last_call(box, waiter)
  transitions.unsubscribe(box, waiter)
  local partition, id, step, wait_number = read_subscriber(waiter)
  tell(partition, box, 'nothing_came', id, step, wait_number)
end

function transitions.nothing_came(id, step, wait_number)
  local instance, wait = load(id), open_wait(id, step)
  if not instance or not wait or wait[3] ~= wait_number then return end
  wait[5] = wait[5] - 1
  if wait[5] == 0 then return close_wait(instance, step, wait, 'timeout', '', '') end
  call('HSET', WAITS .. id, step, cmsgpack.pack(wait))
end

-- Takes: the subscriber's further boxes, if it has a choice. Of the callbacks that came early, the oldest wins.
function transitions.subscribe(box, waiter, ...)
  local boxes, oldest = {box, ...}, nil
  for _, each in ipairs(boxes) do
    local number = first_in(MAILBOX, each)
    if number and (not oldest or number < oldest) then oldest = number end
  end
  if oldest then return hand_over(take_callback(oldest), waiter) end
  for _, each in ipairs(boxes) do call('ZADD', SUBSCRIPTIONS, '0', each .. waiter) end
  if #boxes > 1 then call('HSET', CHOICES, waiter, cmsgpack.pack(boxes)) end
end

-- Leaves the subscriber's other boxes too, so that it is offered no second callback.
function transitions.unsubscribe(box, waiter)
  local choices = call('HGET', CHOICES, waiter)
  for _, each in ipairs(choices and cmsgpack.unpack(choices) or {box}) do call('ZREM', SUBSCRIPTIONS, each .. waiter) end
  if choices then call('HDEL', CHOICES, waiter) end
end
