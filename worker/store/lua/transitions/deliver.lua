-- Closes the wait that is meant for one thing, a child's result or a request's answer, even before it opens.
--
-- Returns: 'stored', 'duplicate', 'late' (it had timed out) or 'gone' (the instance has ended).
-- Twice: the first one stands.

-- A retried child reports again, and an answer can come after its timeout. The instance may see either
-- only if the first outcome failed it.
local function take_back_failure(instance, step)
  if instance.status ~= 'failed' then return false end
  local failed_steps = cmsgpack.unpack(instance.failed_steps)
  for n, failed in ipairs(failed_steps) do
    if failed == step then
      table.remove(failed_steps, n)
      set(instance, 'failed_steps', cmsgpack.pack(failed_steps))
      return true
    end
  end
  return false
end

function transitions.deliver(id, step, state, value)
  local instance = load(id)
  if not instance then return 'gone' end
  local record = call('HGET', STEPS .. id, step)
  if record and not ((state == 'completed' or state == 'received') and take_back_failure(instance, step)) then
    return cmsgpack.unpack(record)[1] == state and 'duplicate' or 'late'
  end
  if FINISHED[instance.status] and instance.status ~= 'failed' and state == 'received' then return 'gone' end
  local wait = open_wait(id, step) or {NOW, 0, '', {}}
  if is_overdue(wait) then
    close_wait(instance, step, wait, 'timeout', '', '')
    return 'late'
  end
  close_wait(instance, step, wait, state, value, '')
  return 'stored'
end
