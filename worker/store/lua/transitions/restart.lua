-- Gives an instance a new payload and no past, and enqueues it. It keeps its id, keys and turn.
--
-- Returns: 'ok' or 'lost'.
function transitions.restart(id, token, outbox, payload)
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, {}, outbox)
  drop_waits(instance)
  unset(instance, 'plain')
  call('UNLINK', STEPS .. id, HISTORY .. id)
  call('SET', PAYLOAD .. id, payload)
  unset(instance, 'crashes', 'doubt', 'resumed_for')
  set(instance, 'restarts', (tonumber(instance.restarts) or 0) + 1, 'waited', '1', 'format', FORMAT)
  remember(instance, 'restarted')
  enqueue(instance)
end
