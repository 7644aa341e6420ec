local function fencing_state(id)
  local state = redis.pcall('HMGET', STATE .. id, 'status', 'token', 'cancel', 'pause', 'doubt', 'owner', 'resumed_for')
  return state.err and unfold(id) and fencing_state(id) or state
end

-- Stores what is new. With nothing new, it only checks that the sender still owns the instance.
--
-- Takes: `advanced`, whether this is a step's outcome, which ends a run of crashes, and the doubt
--   about the step that was in flight at the last.
-- Returns: 'ok', 'lost', or an operator's request: 'cancel', 'deadline' or 'pause'.
function transitions.checkpoint(id, token, steps, outbox, advanced)
  if type(steps) == 'string' and append(id, steps) then return end
  if undisturbed[id] then return write_changes(id, steps, outbox) end
  local state = fencing_state(id)
  if state[1] ~= 'running' or state[2] ~= token or state[6] ~= SENDER then return 'lost' end
  write_changes(id, steps, outbox)
  if advanced and (state[5] or state[7]) then call('HDEL', STATE .. id, 'crashes', 'doubt', 'resumed_for') end
  return request(state[3], state[4])
end

-- Fences a whole batch's checkpoints with three reads, where it can. A takeover and an operator's request both begin
-- an instance's history. So one that the sender owns, and that has none, is as the sender started it. It is not
-- compact if its payload has a key.
function transitions.fence_together(batch)
  local ids, histories, payloads = {}, {}, {}
  for _, transition in ipairs(batch) do
    if transition[1] == 'checkpoint' and type(transition[4]) == 'table' then
      ids[#ids + 1] = transition[2]
      histories[#ids], payloads[#ids] = HISTORY .. transition[2], PAYLOAD .. transition[2]
    end
  end
  if #ids < 8 or #ids > 1000 or call('EXISTS', unpack(histories)) > 0 then return end
  if call('EXISTS', unpack(payloads)) < #ids then return end
  for n, is_owned in ipairs(call('SMISMEMBER', OWNED .. SENDER, unpack(ids))) do undisturbed[ids[n]] = is_owned == 1 end
end
