-- Stores what is new. With nothing new, it only checks that the sender still owns the instance.
--
-- Takes: `advanced`, whether this is a step's outcome, which ends a run of crashes, and the doubt
--   about the step that was in flight at the last.
-- Returns: 'ok', 'lost', or an operator's request: 'cancel', 'deadline' or 'pause'.
function transitions.checkpoint(id, token, steps, outbox, advanced)
  local state = call('HMGET', STATE .. id, 'status', 'token', 'cancel', 'pause', 'doubt', 'owner')
  if state[1] ~= 'running' or state[2] ~= token or state[6] ~= SENDER then return 'lost' end
  write_changes(id, steps, outbox)
  if advanced and state[5] then call('HDEL', STATE .. id, 'crashes', 'doubt') end
  return request(state[3], state[4])
end
