-- Gives up an instance between two steps, for a shutdown or a pause. It does not count as a crash.
--
-- Takes: `mismatch`, how its journal and its code disagree, or false. That pauses it. `delay`, the ms
--   until it is offered to a worker again. `verdict`, the {mark, field, record} that settles the mismatch, or false.
--   It does so only if a resume has been given for that mark, and the instance has not gone further since.
-- Returns: 'ok', 'settled' or 'lost'.
function transitions.release(id, token, steps, outbox, mismatch, delay, verdict)
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, steps, outbox)
  if mismatch then
    local is_settled = verdict and instance.resumed_for == verdict[1]
    unset(instance, 'resumed_for')
    if is_settled then
      call('HSET', STEPS .. id, verdict[2], verdict[3])
      enqueue(instance, 'settled')
      return 'settled'
    end
    -- An operator who has paused it may resume it without a look at the mismatch.
    if verdict and not instance.pause then set(instance, 'verdict', verdict[1]) end
    set(instance, 'pause', '1', 'mismatch', mismatch)
    return set_status(instance, 'paused', 'mismatch')
  end
  enqueue(instance, 'handed over', delay)
end

-- Enqueues what Redis says the sender owns, and the sender does not know of. After Redis has lost its
-- last writes, an instance can be running again under a lease that goes on being renewed.
--
-- Takes: the ids that the sender is starting or running. Returns: {'ok', how many it had forgotten}.
function transitions.reconcile(known)
  transitions.upgrade(false) -- its mark may have been lost too
  local is_known, forgotten = {}, 0
  for _, id in ipairs(known) do is_known[id] = true end
  for _, id in ipairs(call('SMEMBERS', OWNED .. SENDER)) do
    if not is_known[id] then
      call('SREM', OWNED .. SENDER, id)
      local instance = load(id)
      if is_owned_by(instance, SENDER) then
        cast_doubt(instance, SENDER)
        enqueue(instance, 'forgotten')
        forgotten = forgotten + 1
      end
    end
  end
  return {'ok', forgotten}
end
