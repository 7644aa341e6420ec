-- Does for a compact instance what `conclude` does. Its log is written anew, as Redis gives a text that has been
-- appended to twice the room.
local function complete_log(id, log, entries, value, policy)
  local _, _, created, _, _, _, fields = cmsgpack.unpack_limit(log, 6)
  local keep, key_ttl = tonumber(policy[1]), tonumber(policy[2])
  local key, search = field_in(fields, 'key'), field_in(fields, 'search')
  log = cmsgpack.pack({NOW - created, value, keep, key_ttl}) .. string.sub(log, 2) .. entries
  if keep < 0 then
    call('SET', STATE .. id, log)
  else
    call('SET', STATE .. id, log, 'PXAT', later_by(policy[1]))
    expire_in_group(id, search, later_by(policy[1]))
  end
  if key and key_ttl >= 0 then call('PEXPIREAT', DUPLICATE .. key, later_by(policy[2])) end
  move(id, search, 'running', 'completed', SENDER)
  count('completed')
end

-- Ends an instance as completed, failed or cancelled, and hands its turn to the next in line.
--
-- Takes: `value`, its result or error; `summary`, the error in one line; `blame`, what a retry
--   forgets: a packed list that begins with the waits; `is_undone`, whether all its compensations have run.
-- Returns: 'ok' or 'lost'.
function transitions.finish(id, token, steps, outbox, status, value, policy, summary, blame, is_undone)
  local log = type(steps) == 'string' and status == 'completed' and log_of(id)
  if log then return complete_log(id, log, steps, value, policy) end
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, steps, outbox)
  instance.posted = instance.posted or #outbox > 0
  -- A client of format 1 deletes the records in `failed_steps` when it retries.
  if status == 'failed' then set(instance, 'error', summary, 'blame', blame, 'failed_steps', cmsgpack.pack({})) end
  if is_undone then set(instance, 'undone', '1') end
  conclude(instance, status, value, policy)
end
