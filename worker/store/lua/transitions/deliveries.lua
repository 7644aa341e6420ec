-- What intake needs to know or note about a delivery that has no instance of its own.

-- Takes: `versions`, the set of those that the sender has.
-- Returns: {'ok', for each id 'settled', 'gone', 'unsettled' or, in another version, 'stranded'}.
function transitions.check_settled(ids, versions)
  local answers = {}
  for n, id in ipairs(ids) do
    local instance = peek(id)
    local is_stranded = instance and instance.status == 'enqueued' and next(versions) and not versions[instance.version]
    answers[n] = not instance and 'gone' or is_settled(instance) and 'settled' or is_stranded and 'stranded' or 'unsettled'
  end
  return {'ok', answers}
end

-- Notes that the sender is about to run a redelivered message before storing anything. A worker that
-- survives removes itself, so those left in the set died with it.
--
-- Returns: {'ok', the crashes so far}, or 'suspect' as `claim` does.
function transitions.begin_try(fingerprint, suspect_at)
  local key = PREFIX .. 'tries:' .. fingerprint
  -- The first delivery left no note.
  local crashes = call('SCARD', key) - call('SISMEMBER', key, SENDER) + 1
  if suspect_at and crashes >= suspect_at then return 'suspect' end
  call('SADD', key, SENDER)
  call('PEXPIRE', key, WEEK)
  return {'ok', crashes}
end

-- Takes: `over`, whether the message is confirmed, so that its crashes no longer matter.
function transitions.end_try(fingerprint, over)
  local key = PREFIX .. 'tries:' .. fingerprint
  if over then call('DEL', key) else call('SREM', key, SENDER) end
end

function transitions.count(name) count(name) end
