-- A callback's way: `callback` takes it in, `keep` matches or stores it, `offer` closes a wait with it.
-- It is in exactly one place at any time: a box, an outbox, or a step record.

-- Takes: `message_id` or false; `keep`, the ms until nobody's callback goes to `dead_queue`.
-- Returns: 'stored', 'duplicate' or 'full'.
function transitions.callback(box, name, message, message_id, dead_queue, keep)
  local seen = message_id and PREFIX .. 'callback-seen:' .. box .. message_id
  if seen and call('EXISTS', seen) == 1 then return 'duplicate' end
  -- One that ends a wait helps to drain a full Redis.
  if FULL and not first_in(SUBSCRIPTIONS, box) then return 'full' end
  if seen then call('SET', seen, '1', 'PX', keep) end
  transitions.keep({next_number(), box, name, message, dead_queue, NOW, NOW + keep})
  return 'stored'
end

function transitions.keep(callback)
  local number, box = callback[1], callback[2]
  local waiter = first_in(SUBSCRIPTIONS, box)
  if waiter then
    call('ZREM', SUBSCRIPTIONS, box .. waiter)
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
    return close_wait(instance, step, wait, 'received', callback[4], callback[3])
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

function transitions.subscribe(box, waiter)
  local number = first_in(MAILBOX, box)
  if number then return hand_over(take_callback(number), waiter) end
  call('ZADD', SUBSCRIPTIONS, '0', box .. waiter)
end

function transitions.unsubscribe(box, waiter)
  call('ZREM', SUBSCRIPTIONS, box .. waiter)
end
