-- Claims the duplicate key and stores a new instance, or does neither.
--
-- Takes: `fields`, further state as {name, value, ...}; `mode`, which is 'run' (the sender runs it),
--   'go_on' (the sender is already running it), 'enqueue' or 'child'. A full Redis refuses only
--   'run' and 'enqueue', so that work under way can finish. A stopped intake refuses 'run' in the same way.
--   The field `due` is a time, or with a + a delay. With `opening`, the first part of a journal, it is compact.
-- Returns: {'running', token}, {'enqueued'}, {'created'}, {'waiting'}, {'full'} or
--   {'duplicate', the original's id, whether its body differs, whether it is settled, whether it has
--   the same seed, which `fields` has last}.
-- Twice: the key holds the id, so a repeat knows itself even without the batch's receipt.
function transitions.start(id, version, payload, key, digest, fields, mode, steps, outbox, opening)
  if FULL and mode == 'enqueue' or mode == 'run' and (FULL or is_stopped) then return {'full'} end
  local holder = key and call('SET', DUPLICATE .. key, id .. ' ' .. digest, 'NX', 'GET')
  local original_id, original_digest
  if holder then original_id, original_digest = string.match(holder, '^(%w+) (.*)$') end
  if original_id == id or (not key and call('EXISTS', STATE .. id) == 1) then
    local stored = load(id)
    return is_owned_by(stored, SENDER) and {'running', stored.token} or {'enqueued'}
  elseif holder then
    count('duplicates')
    local original = peek(original_id)
    local seed = fields[#fields - 1] == 'seed' and fields[#fields]
    return {'duplicate', original_id, original_digest ~= digest, not original or is_settled(original),
      original ~= nil and original.seed == seed}
  end

  if opening then
    local token = next_number()
    start_log(id, tonumber(token), version, fields, payload, opening)
    move(id, field_in(fields, 'search'), nil, 'running')
    count('started')
    return {'running', token}
  end
  local instance = {id = id, plain = mode == 'run' or mode == 'go_on'}
  if not instance.plain and key and call('EXISTS', STATE .. id) == 1 then
    -- A client's repeat, after the instance has ended and let its key go.
    call('DEL', DUPLICATE .. key)
    return {'enqueued'}
  end
  count('started')
  call('SET', PAYLOAD .. id, payload)
  write_changes(id, steps, outbox)
  for n = 1, #fields, 2 do instance[fields[n]] = fields[n + 1] end
  if instance.plain then
    set_status(instance, 'running', SENDER, 'format', FORMAT, 'version', version, 'created', NOW_TEXT,
      'plain', '1', 'owner', SENDER, 'token', next_number(), unpack(fields))
    set_deadline(instance)
    return {'running', instance.token}
  end
  local format = is_upgraded() and FORMAT or '1'
  if awaits_turn(instance) and not instance.arrival then fields = {'arrival', next_number(), unpack(fields)} end
  set_status(instance, 'created', nil, 'format', format, 'version', version, 'created', NOW_TEXT, unpack(fields))
  if instance.due then
    postpone(instance, (string.sub(instance.due, 1, 1) == '+' and NOW or 0) + instance.due)
    set_status(instance, 'waiting')
  else
    set_deadline(instance)
    line_up(instance)
  end
  return {instance.status}
end

-- Several starts, or messages to gather, that Redis must take or refuse together, since their order matters.
--
-- Takes: `deadline`, the end of the sender's intake lease, or false; `counted`, a status.
-- Returns: {'ok', the result of each start or {'late'}, how many instances now have that status}.
function transitions.start_in_order(starts, deadline, counted)
  local results, is_late = {}, deadline and (NOW > deadline or is_stopped)
  for n, packed in ipairs(starts) do
    local start = cmsgpack.unpack(packed)
    results[n] = is_late and {'late'} or transitions[start[1]](unpack(start, 2))
  end
  write_members()
  return {'ok', results, call('ZCARD', INDEX .. counted)}
end

-- Looks for an instance that an earlier delivery of this very message stored. A process with a manual
-- first checkpoint would otherwise run its early steps again before it found out.
--
-- Returns: what `start` returns for a duplicate, or {'none'}.
function transitions.find_own(key, digest, seed)
  local id, stored_digest = string.match(call('GET', DUPLICATE .. key) or '', '^(%w+) (.*)$')
  if stored_digest ~= digest then return {'none'} end
  local original = peek(id)
  if original and (original.seed or false) ~= seed then return {'none'} end
  count('duplicates')
  return {'duplicate', id, false, not original or is_settled(original), true}
end
