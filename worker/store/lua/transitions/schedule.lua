-- A process's schedule, in its first partition. The sender works out the times, and these make each count once.
--
-- `mark` is a checksum of the schedule, or 'none' once it is removed. `since` is when the youngest worker that has it
-- began, and `held_until` how long one is surely alive. `next` is the first tick that has not been dealt with.

local SHOWN = {'mark', 'rule', 'next', 'last', 'last_id', 'since', 'held_until', 'version', 'seen'}

-- Takes: the sender's own `mark`, or false if it only sweeps; `age`, the ms since it began.
-- Returns: {'ok', the time, the fields in SHOWN}.
function transitions.look_at_schedule(mark, age)
  local stored, since = unpack(call('HMGET', SCHEDULE, 'mark', 'since'))
  if mark and mark == stored then
    call('HSET', SCHEDULE, 'held_until', text(NOW + LEASE), 'since', text(math.max(since, NOW - age)))
  end
  return {'ok', NOW, call('HMGET', SCHEDULE, unpack(SHOWN))}
end

-- Takes: `replaced`, the mark that the sender has seen; `fields`, as {name, value, ...}.
function transitions.set_schedule(replaced, fields)
  if call('HGET', SCHEDULE, 'mark') ~= replaced then return 'changed' end
  call('HSET', SCHEDULE, 'held_until', text(NOW + LEASE), unpack(fields))
end

-- Returns: 'start', 'skip', or 'wait' for a missed tick that is older than the instance before it.
local function verdict_on(time, skips_overlap, max_backlog)
  if call('ZCARD', INDEX .. 'enqueued') + call('ZCARD', INDEX .. 'created') >= max_backlog then return 'skip' end
  local last = skips_overlap and load(call('HGET', SCHEDULE, 'last_id') or '')
  if not last then return 'start' end
  local is_busy = not FINISHED[last.status]
  if last.created + 0 > time then return is_busy and 'wait' or 'start' end
  return (is_busy or last.updated + 0 > time) and 'skip' or 'start'
end

-- Starts an instance for each tick, and moves `next` past them.
--
-- Takes: `mark` and `due`, as the sender has seen them; `ticks`, each {time, id, seed}; `after`, the next tick.
-- Returns: {'ok', the verdict on each}, {'changed'} if another sender was first, or {'later'}.
function transitions.tick(mark, due, ticks, after, skips_overlap, max_backlog)
  local stored, next_tick, start = unpack(call('HMGET', SCHEDULE, 'mark', 'next', 'start'))
  if stored ~= mark or tonumber(next_tick) ~= due then return {'changed'} end
  if FULL or is_stopped then return {'later'} end
  local verdicts = {}
  for n, tick in ipairs(ticks) do
    local time, id, seed = unpack(tick)
    verdicts[n] = verdict_on(time, skips_overlap, max_backlog)
    if verdicts[n] == 'wait' then
      after = time
      break
    elseif verdicts[n] == 'start' then
      local version, payload, fields = unpack(cmsgpack.unpack(start))
      transitions.start(id, version, payload, false, '', {'scheduled_for', text(time), 'seed', seed, unpack(fields)},
        'enqueue', {}, {})
      call('HSET', SCHEDULE, 'last', text(time), 'last_id', id)
    end
    count(verdicts[n] == 'start' and 'ticks' or 'ticks_skipped')
  end
  call('HSET', SCHEDULE, 'next', text(after))
  return {'ok', verdicts}
end
