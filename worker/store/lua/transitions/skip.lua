-- Time that the test kit does not wait for. Workers and clients never send these.

-- Makes the instance's next timer, or its start or deadline, due now. The ordinary `poll` then closes it.
--
-- Returns: 'ok', or 'none' if no open wait has a deadline.
-- Twice: until the instance has run, the same timer is the next one.
function transitions.skip_timer(id, policy)
  local instance, fields = load(id), call('HGETALL', WAITS .. id)
  local step, first
  for n = 1, #fields, 2 do
    local wait = cmsgpack.unpack(fields[n + 1])
    if wait[2] > 0 and (not first or wait[2] < first[2]) then step, first = fields[n], wait end
  end
  if transitions.skip_alarm(id, policy, first and first[2] or math.huge) then return end
  if not instance or not first then return 'none' end
  first[2] = math.min(first[2], NOW)
  call('HSET', WAITS .. id, step, cmsgpack.pack(first))
  if instance.status == 'waiting' then enqueue(instance) end
end

-- Runs out what a dead worker, the only one there was, had for a time: its lease, its right to take
-- messages in, the outboxes that it was sending and the resume messages that it was to publish.
--
-- Twice: nothing is left to run out.
function transitions.skip_lease(worker)
  transitions.revoke(worker)
  call('HDEL', META, 'heard', 'no_orphans_before')
  call('DEL', PREFIX .. 'intake')
  for _, outbox in ipairs(call('ZRANGE', OUTBOXES, 0, -1)) do schedule(OUTBOXES, outbox, NOW) end
  for _, id in ipairs(call('ZRANGE', INDEX .. 'enqueued', 0, -1)) do schedule(DUE, id, NOW) end
end
