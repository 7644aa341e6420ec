-- The sweeper's part in delayed starts and deadlines.

local AT_ONCE = 200

-- Like an operator's cancel, except that it leaves a paused instance paused.
local function pass_deadline(instance, policy)
  if instance.cancel then return end
  count('deadlines_passed')
  remember(instance, 'deadline_passed')
  set(instance, 'overdue', '1')
  if not instance.token and not instance.pause then return cancel_now(instance, policy) end
  set(instance, 'cancel', 'deadline')
  notify(instance, ':deadline')
  if instance.status == 'waiting' then enqueue(instance) end
end

local function ring(index, id, policy)
  call('ZREM', index, id)
  local instance = load(id)
  if not instance or FINISHED[instance.status] then return end -- a client of format 1 drops no alarm
  if index == DEADLINES then return pass_deadline(instance, policy) end
  if instance.due then begin_now(instance) end
end

-- Takes: `policy`, as `conclude` does. Returns: when the next alarm is due, or false.
function transitions.ring_alarms(policy)
  if call('EXISTS', DELAYED, DEADLINES) == 0 then return false end
  for _, index in ipairs({DELAYED, DEADLINES}) do
    for _, id in ipairs(due_members(index, AT_ONCE)) do ring(index, id, policy) end
  end
  return math.min(first_score(DELAYED) or math.huge, first_score(DEADLINES) or math.huge)
end

-- For the test kit: rings an instance's alarm now, if it comes before the time `unless`.
function transitions.skip_alarm(id, policy, unless)
  for _, index in ipairs({DELAYED, DEADLINES}) do
    if (tonumber(call('ZSCORE', index, id)) or math.huge) < unless then
      ring(index, id, policy)
      return true
    end
  end
end
