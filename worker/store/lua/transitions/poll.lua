-- A checkpoint that also opens a wait, if it is not open yet, and closes it if it is over.
--
-- Takes: `timeout` in ms, or -1; `addresses` of the callbacks that would close it; `cancellable`,
--   whether a request to cancel closes it.
-- Returns: {the answer of a checkpoint, the wait's step record or false}.
local function subscribe_all(id, step, wait)
  -- Of the callbacks that came early, the oldest wins.
  local addresses, oldest = {unpack(wait[4])}, {}
  for _, address in ipairs(addresses) do oldest[address] = first_in(MAILBOX, address[2]) or '~' end
  table.sort(addresses, function(a, b) return oldest[a] < oldest[b] end)
  for _, address in ipairs(addresses) do
    if call('HEXISTS', WAITS .. id, step) == 0 then return end
    tell(address[1], address[2], 'subscribe', address[2], subscriber(id, step, wait))
  end
end

-- A callback that came in time may still be on its way from another partition, so each box is asked.
local function time_out(instance, step, wait)
  local addresses = wait[4]
  if #addresses == 0 then return close_wait(instance, step, wait, 'timeout', '', '') end
  wait[5] = #addresses
  call('HSET', WAITS .. instance.id, step, cmsgpack.pack(wait))
  for _, address in ipairs(addresses) do
    tell(address[1], address[2], 'last_call', address[2], subscriber(instance.id, step, wait))
  end
end

function transitions.poll(id, token, steps, outbox, step, timeout, addresses, cancellable)
  local instance = load_owned(id, token)
  if not instance then return {'lost', false} end
  write_changes(id, steps, outbox)
  if call('HEXISTS', STEPS .. id, step) == 0 then
    local opened = open_wait(id, step)
    local wait = opened or {NOW, timeout < 0 and 0 or NOW + timeout, next_number(), addresses}
    if instance.cancel and cancellable then
      close_wait(instance, step, wait, 'interrupted', '', '')
    else
      if not opened then
        call('HSET', WAITS .. id, step, cmsgpack.pack(wait))
        set(instance, 'polled', '1')
        subscribe_all(id, step, wait)
      end
      if is_overdue(wait) and not wait[5] and open_wait(id, step) then time_out(instance, step, wait) end
    end
  end
  return {request(instance.cancel, instance.pause), call('HGET', STEPS .. id, step)}
end

-- A checkpoint that drops a wait whose task the process has cancelled, so that it takes no callback.
function transitions.abandon(id, token, steps, outbox, step)
  if not load_owned(id, token) then return 'lost' end
  write_changes(id, steps, outbox)
  local wait = open_wait(id, step)
  if wait then drop_wait(id, step, wait) end
end
