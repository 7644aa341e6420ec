-- Ends an instance as completed, failed or cancelled, and hands its turn to the next in line.
--
-- Takes: `value`, its result or error; `summary`, the error in one line; `failed_steps`, the
--   records that a retry forgets.
-- Returns: 'ok' or 'lost'.
function transitions.finish(id, token, steps, outbox, status, value, policy, summary, failed_steps)
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, steps, outbox)
  instance.posted = instance.posted or #outbox > 0
  if status == 'failed' then set(instance, 'error', summary, 'failed_steps', cmsgpack.pack(failed_steps)) end
  conclude(instance, status, value, policy)
end
