-- A checkpoint that also opens a wait, if it is not open yet, and closes it if it is over.
--
-- Takes: `timeout` in ms, or -1, or {the time itself}; `addresses` of the callbacks that would close it; `cancellable`,
--   whether a request to cancel closes it.
-- Returns: {the answer of a checkpoint, the wait's record or false, ms until its deadline or -1}.
local function subscribe(id, step, wait)
  local homes, boxes = {}, {}
  for _, address in ipairs(wait[4]) do
    local home = address[1]
    if not boxes[home] then homes[#homes + 1], boxes[home] = home, {} end
    table.insert(boxes[home], address[2])
  end
  for _, home in ipairs(homes) do
    if not open_wait(id, step) then return end -- a callback that came early has closed it
    local first = boxes[home][1]
    tell(home, first, 'subscribe', first, subscriber(id, step, wait), unpack(boxes[home], 2))
  end
end

local function open(instance, step, wait)
  call('HSET', WAITS .. instance.id, step, cmsgpack.pack(wait))
  if not instance.polled then set(instance, 'polled', '1') end
  subscribe(instance.id, step, wait)
end

-- A callback that came in time may still be on its way from another partition, so each box is asked.
local function time_out(instance, step, wait)
  local addresses = wait[4]
  if #addresses == 0 then return close_wait(instance, step, wait, 'timeout', '', '') end
  wait[5] = #addresses
  call('HSET', WAITS .. instance.id, step, cmsgpack.pack(wait))
  for _, address in ipairs(addresses) do
    tell(address[1], address[2], 'last_call', address[2], subscriber(instance.id, step, wait))
  end
end

local function deadline_for(timeout)
  if type(timeout) == 'table' then return math.max(timeout[1], NOW) end
  return timeout < 0 and 0 or NOW + timeout
end

function transitions.poll(id, token, steps, outbox, step, timeout, addresses, cancellable)
  local instance = load_owned(id, token)
  if not instance then return {'lost', false, -1} end
  write_changes(id, steps, outbox)
  local answer, left = request(instance.cancel, instance.pause), -1
  if is_for_child(step) then make_way_for_news(instance, step, 'interrupted') end
  if call('HEXISTS', STEPS .. id, step) == 0 then
    local opened = open_wait(id, step)
    local wait = opened or {NOW, deadline_for(timeout), next_number(), addresses}
    if instance.cancel and cancellable and is_for_child(step) then
      -- No record, as the compensation may still want the child's news.
      drop_wait(id, step, wait)
      return {answer, wait_record(wait, 'interrupted', '', ''), -1}
    elseif instance.cancel and cancellable then
      close_wait(instance, step, wait, 'interrupted', '', '')
    else
      polling.id, polling.step = id, step
      if not opened then open(instance, step, wait) end
      if is_overdue(wait) and not wait[5] and open_wait(id, step) then time_out(instance, step, wait) end
      polling.id = nil
      if wait[2] > NOW then left = wait[2] - NOW end
    end
  end
  return {answer, call('HGET', STEPS .. id, step), left}
end

-- A checkpoint that drops a wait whose outcome the process will not get. A callback that has closed it
-- goes back to its box.
--
-- Returns: 'ok' or 'lost'.
function transitions.abandon(id, token, steps, outbox, step)
  if not load_owned(id, token) then return 'lost' end
  write_changes(id, steps, outbox)
  local wait, packed = open_wait(id, step), call('HGET', STEPS .. id, step)
  if wait then drop_wait(id, step, wait) end
  local record = packed and cmsgpack.unpack(packed)
  if record and record[1] == 'received' and record[6][4] then
    local home, number, box, dead_queue, arrived, deadline = unpack(record[6][4])
    call('HDEL', STEPS .. id, step)
    tell(home, box, 'keep', {number, box, record[6][1], record[2], dead_queue, arrived, deadline})
  end
end

-- A checkpoint that sends the message which has closed a wait to a dead queue, as its body does not fit.
-- The wait is open again, with the deadline that it had, unless `is_anew`.
--
-- Takes: `timeout` and `addresses` as `poll` does; `dead_queue`, for a message that does not name its own.
-- Returns: the answer of a checkpoint.
function transitions.reject(id, token, steps, outbox, step, timeout, addresses, is_anew, dead_queue, reason,
    message_id)
  local instance = load_owned(id, token)
  if not instance then return 'lost' end
  write_changes(id, steps, outbox)
  local _, message, opened, _, _, detail = unpack(cmsgpack.unpack(call('HGET', STEPS .. id, step)))
  local way_back = detail[4]
  count('dead')
  post('dead:' .. next_number(), 'unfit', reason, way_back and way_back[4] or dead_queue, message)
  if way_back and message_id then tell(way_back[1], way_back[3], 'unsee', way_back[3], message_id) end
  if is_anew then opened, detail[2] = NOW, 0 end
  -- An answer can come before its wait has opened, and so before that has a deadline.
  local deadline = detail[2] > 0 and detail[2] or timeout >= 0 and opened + timeout or 0
  local wait, spare = {opened, deadline, next_number(), addresses}, take_spare_answer(id, step)
  if spare then
    call('HSET', STEPS .. id, step, wait_record(wait, 'received', spare, ''))
  else
    call('HDEL', STEPS .. id, step)
    open(instance, step, wait)
  end
  return request(instance.cancel, instance.pause)
end
