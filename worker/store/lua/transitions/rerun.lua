-- Starts an instance that has ended anew, under another id. The original can then be neither retried nor rerun.
--
-- Takes: `updated`, as it was when its records were read; `new_id`, a full one; `start`, the transition that
--   makes the new instance, and `home`, its partition.
-- Returns: 'ok', 'missing', or {'refused', why}.
function transitions.rerun(id, updated, new_id, home, start)
  local instance = load(id)
  if not instance then return 'missing' end
  if instance.rerun_as == new_id then return end
  if instance.rerun_as then return {'refused', 'rerun'} end
  if not FINISHED[instance.status] or instance.updated ~= updated then return {'refused', 'changed'} end
  if not is_upgraded() then return {'refused', 'old workers'} end
  if FULL then return {'refused', 'full'} end
  set(instance, 'rerun_as', new_id)
  if instance.parent and instance.status == 'failed' then
    report_finally(id, instance.parent, call('HGET', STEPS .. id, END))
  end
  local had_history = not instance.plain
  remember(instance, 'rerun', new_id)
  local expires = call('PEXPIRETIME', STATE .. id)
  if expires > 0 and not had_history then call('PEXPIREAT', HISTORY .. id, expires) end
  if home == PARTITION then
    transitions.start_again(unpack(cmsgpack.unpack(start), 2))
  else
    post('rerun:' .. id, 'transition', '', PROCESS .. ':' .. home, start)
  end
  if turns_of(instance) > 0 then -- its failure has held the serial key, and now the new one has its place
    leave_gates(instance, 0)
    retire(instance)
  end
end

-- Takes: `start`, a packed transition; `children`, the copied ones that had not ended for good.
function transitions.start_again(id, start, children)
  if call('EXISTS', STATE .. id) == 1 then return end
  transitions.start(unpack(cmsgpack.unpack(start), 2))
  for _, child in ipairs(children) do
    call('HSET', STATE .. id, 'posted', '1')
    post_about(id, child, 'adopt', full_id(id))
  end
end

-- A child gets the rerun as its parent. It tells that what it has told the original, or will when it ends.
function transitions.adopt(id, parent)
  local child = load(id)
  if child and child.status == 'failed' then
    local expires = call('ZSCORE', FAILED_CHILDREN, id .. ' ' .. child.parent)
    if expires then call('ZADD', FAILED_CHILDREN, expires, id .. ' ' .. parent) end
    report('report:' .. id, id, parent, 'failed', cmsgpack.unpack(call('HGET', STEPS .. id, END))[2])
  end
  if child then set(child, 'parent', parent) end
  transitions.ask_after(id, parent)
end
