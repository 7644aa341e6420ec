-- What an operator can do to an instance.
--
-- Each returns: 'ok', 'missing', or {'refused', the status that forbids it}.

local function operation(allowed, action)
  return function(id, ...)
    local instance = load(id)
    if not instance then return 'missing' end
    if not allowed(instance, ...) then return {'refused', instance.status} end
    return action(instance, ...)
  end
end

local function is_unfinished(instance) return not FINISHED[instance.status] end

-- Runs it again, and that run forgets its failure. It keeps its old place in a serial key's order.
transitions.retry = operation(function(instance) return instance.status == 'failed' end, function(instance)
  local id = instance.id
  if instance.rerun_as then return {'refused', 'rerun'} end
  if instance.undone then return {'refused', 'undone'} end
  call('ZREM', EXPIRING, expiring_member(instance))
  for _, key in ipairs(data_keys(instance)) do call('PERSIST', key) end
  on_duplicate_keys(instance, 'PERSIST')
  call('HDEL', STEPS .. id, END)
  if not is_upgraded() then -- a worker of format 1 may run it, and expects this to be done
    for _, step in ipairs(cmsgpack.unpack(instance.failed_steps)) do call('HDEL', STEPS .. id, step) end
    unset(instance, 'failed_steps')
  elseif instance.parent then
    call('ZREM', FAILED_CHILDREN, id .. ' ' .. instance.parent)
    report(id, id, instance.parent, 'retried', '')
  end
  unset(instance, 'error', 'crashes', 'keep', 'key_ttl', 'resumed_for')
  remember(instance, 'retried')
  set_deadline(instance)
  line_up(instance)
end)

-- An instance that has run is resumed to compensate, unless the cancel is forced. One that never ran, or
-- failed and holds its serial key, ends here.
transitions.cancel = operation(
  function(instance) return is_unfinished(instance) or turns_of(instance) > 0 end,
  function(instance, policy, force)
    -- There is nothing left to cancel.
    if not force and instance.mismatch and call('HEXISTS', STEPS .. instance.id, ':undoing') == 1 then
      return {'refused', 'undoing'}
    end
    if force or not instance.cancel then remember(instance, force and 'cancel_forced' or 'cancel_requested') end
    if force or not instance.token or instance.status == 'failed' then return cancel_now(instance, policy) end
    set(instance, 'cancel', instance.cancel or '1')
    notify(instance, ':cancel')
    unset(instance, 'pause', 'verdict')
    if instance.status == 'waiting' or instance.status == 'paused' then
      if awaits_turn(instance) then set_status(instance, 'created') else enqueue(instance) end
    end
  end)

-- A running instance stops before its next step. A serial one keeps its turn, or its place in line.
transitions.pause = operation(is_unfinished, function(instance)
  if instance.pause then return end
  set(instance, 'pause', '1')
  notify(instance, ':pause')
  if instance.status == 'running' then return remember(instance, 'pause_requested') end
  call('ZREM', DUE, instance.id)
  set_status(instance, 'paused')
end)

transitions.resume = operation(is_unfinished, function(instance)
  unset(instance, 'pause')
  if instance.status ~= 'paused' then return end
  if instance.verdict then set(instance, 'resumed_for', instance.verdict) end
  unset(instance, 'verdict')
  if awaits_turn(instance) and not instance.due then return set_status(instance, 'created') end
  enqueue(instance, 'resumed')
end)

-- Deletes a finished instance. Its duplicate key lives out its own time, and its parent hears of its end.
-- With `force`, a cancel that has been asked for is forced first.
local function may_purge(instance, force) return FINISHED[instance.status] or (force and instance.cancel) end

transitions.purge = operation(may_purge, function(instance, force, policy)
  local id = instance.id
  if is_unfinished(instance) then
    cancel_now(instance, policy)
    write_members()
  end
  if not force and call('EXISTS', OUTBOX .. id) == 1 then return {'refused', 'unsent'} end
  if instance.status == 'failed' then
    on_duplicate_keys(instance, 'PERSIST')
    expire_duplicate_key(instance, instance.updated + instance.key_ttl - NOW)
  end
  if instance.parent and (instance.status == 'failed' or call('EXISTS', OUTBOX .. id) == 1) then
    call('ZREM', FAILED_CHILDREN, id .. ' ' .. instance.parent)
    report_finally(id, instance.parent, call('HGET', STEPS .. id, END))
  end
  leave_gates(instance, 0)
  unindex(id, instance.status, instance.search)
  call('ZREM', EXPIRING, expiring_member(instance))
  call('ZREM', OUTBOXES, id)
  call('HDEL', OUTBOX_ERRORS, id)
  call('UNLINK', OUTBOX .. id, unpack(data_keys(instance)))
end)

-- On every worker. It is about the partition, and not one instance.
function transitions.set_intake(stopped)
  if stopped then call('HSET', META, 'stopped', NOW_TEXT) else call('HDEL', META, 'stopped') end
end
