-- Gives up an instance between two steps, for a shutdown or a pause. It does not count as a crash.
--
-- Returns: 'ok' or 'lost'.
function transitions.release(id, token, steps, outbox)
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, steps, outbox)
  enqueue(instance, 'handed over')
end
