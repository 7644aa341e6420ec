-- Gives up an instance that has unwound to wait. From here on it is only data.
--
-- Takes: the steps it waits in; `cancellable`, whether it has yet to learn of a request to cancel.
-- Returns: 'ok' or 'lost'.
function transitions.suspend(id, token, steps, outbox, waiting_in, cancellable)
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, steps, outbox)
  unset(instance, 'crashes', 'doubt', 'resumed_for')
  set(instance, 'waited', '1')
  if instance.pause or (instance.cancel and cancellable) then return enqueue(instance) end
  local deadline, is_throttled
  for _, step in ipairs(waiting_in) do
    local wait = open_wait(id, step)
    -- It closed while the instance was unwinding, and nothing else would wake it.
    if not wait then return enqueue(instance) end
    if wait[2] > 0 and not wait[5] then deadline = math.min(deadline or wait[2], wait[2]) end
    is_throttled = is_throttled or string.find(step, '^:back%-off:.*:limit[%d.]+$')
  end
  set_status(instance, 'waiting')
  if is_throttled then
    set(instance, 'throttled', '1')
    change_member('S', THROTTLED, id, true)
  end
  if deadline then schedule(DUE, id, deadline) end
end
