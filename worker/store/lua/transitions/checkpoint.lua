-- Stores what is new. With nothing new, it only checks that the sender still owns the instance.
--
-- Takes: `advanced`, whether this is a step's outcome, which ends a run of crashes, and the doubt
--   about the step that was in flight at the last.
-- Returns: 'ok', 'lost', or an operator's request: 'cancel', 'deadline' or 'pause'.
function transitions.checkpoint(id, token, steps, outbox, advanced)
  if undisturbed[id] then return write_changes(id, steps, outbox) end
  local state = call('HMGET', STATE .. id, 'status', 'token', 'cancel', 'pause', 'doubt', 'owner', 'resumed_for')
  if state[1] ~= 'running' or state[2] ~= token or state[6] ~= SENDER then return 'lost' end
  write_changes(id, steps, outbox)
  if advanced and (state[5] or state[7]) then call('HDEL', STATE .. id, 'crashes', 'doubt', 'resumed_for') end
  return request(state[3], state[4])
end

-- Fences a whole batch's checkpoints with two reads, where it can. A takeover and an operator's request both begin
-- an instance's history. So one that the sender owns, and that has none, is as the sender started it.
function transitions.fence_together(batch)
  local ids, histories = {}, {}
  for _, transition in ipairs(batch) do
    if transition[1] == 'checkpoint' then
      ids[#ids + 1] = transition[2]
      histories[#ids] = HISTORY .. transition[2]
    end
  end
  if #ids < 8 or #ids > 1000 or call('EXISTS', unpack(histories)) > 0 then return end
  for n, is_owned in ipairs(call('SMISMEMBER', OWNED .. SENDER, unpack(ids))) do undisturbed[ids[n]] = is_owned == 1 end
end
