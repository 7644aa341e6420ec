-- Closes the wait that is meant for one thing, a child's news or a request's answer, even before it opens.
--
-- Returns: 'stored', 'duplicate', 'late' (it had timed out) or 'gone' (the instance has ended).
-- Twice: the first answer stands unless the process rejects it, and so does a child's last word.

local UNOPENED, EMPTY = {NOW, 0, '', {}}, cmsgpack.pack({})

local function was_failed_by(instance, step)
  local waits = instance.blame and cmsgpack.unpack(instance.blame)[1] or cmsgpack.unpack(instance.failed_steps or EMPTY)
  for _, wait in ipairs(waits) do
    if wait == step then return true end
  end
end

local function read_record(id, step) return unpack(cmsgpack.unpack(call('HGET', STEPS .. id, step) or EMPTY)) end

local function keep_spare(id, step, message)
  local answers = spare_answers(id, step)
  if #answers == MAX_SPARES then return 'late' end
  answers[#answers + 1] = message
  store_spare_answers(id, step, answers)
  return 'duplicate'
end

local function deliver_answer(instance, step, message)
  local before, first, _, _, _, detail = read_record(instance.id, step)
  local has_ended = FINISHED[instance.status] and instance.status ~= 'failed'
  if before == 'received' and message ~= first and not has_ended and not is_overdue(detail) then
    return keep_spare(instance.id, step, message)
  end
  if before == 'timeout' and was_failed_by(instance, step) then -- it is kept for a retry
    local kept = call('HSETNX', STEPS .. instance.id, step .. ':late', wait_record(UNOPENED, 'received', message, ''))
    return kept == 1 and 'stored' or 'duplicate'
  end
  if before then return before == 'received' and 'duplicate' or 'late' end
  if has_ended then return 'gone' end
  local wait = open_wait(instance.id, step) or UNOPENED
  if is_overdue(wait) then
    close_wait(instance, step, wait, 'timeout', '', '')
    return 'late'
  end
  close_wait(instance, step, wait, 'received', message, '')
  return 'stored'
end

local function deliver_news(instance, step, status, value)
  local before, failure = read_record(instance.id, step)
  if before and before ~= 'failed' and before ~= 'interrupted' then return 'duplicate' end
  make_way_for_news(instance, step, before)
  if status == 'retried' then
    call('HDEL', STEPS .. instance.id, step)
  else
    if status == 'purged' and before == 'failed' then value = failure end
    close_wait(instance, step, open_wait(instance.id, step) or UNOPENED, status, value, '')
  end
  return 'stored'
end

function transitions.deliver(id, step, state, value)
  local instance = load(id)
  if not instance then return 'gone' end
  if state == 'received' then return deliver_answer(instance, step, value) end
  return deliver_news(instance, step, state, value)
end

-- A retried parent asks after a child whose failure it has forgotten. One that has yet to end, or can still
-- be retried, will report by itself.
function transitions.ask_after(id, parent)
  local status, rerun_as, undone = unpack(call('HMGET', STATE .. id, 'status', 'rerun_as', 'undone'))
  if not status or status == 'completed' or status == 'cancelled' or rerun_as or undone then
    report_finally(id, parent, call('HGET', STEPS .. id, END))
  end
end
