-- Outboxes: ordered lists of what must leave the partition. Most are named by an instance id.
-- An item is {number, kind, label, target, payload}.

-- The outboxes that this batch has begun and given to the sender, as a sweep would: {outbox, items, the time}.
local posted, room_to_send, MAX_POSTED_BYTES = {}, tonumber(ARGV[7]), 8192

local function post(outbox, kind, label, target, payload)
  local item = cmsgpack.pack({next_number(), kind, label, target, payload})
  if call('RPUSH', OUTBOX .. outbox, item) == 1 and #posted < room_to_send and #item <= MAX_POSTED_BYTES then
    posted[#posted + 1] = {outbox, {item}, NOW}
    call('ZADD', OUTBOXES, later_by(LEASE), outbox)
  -- An outbox that is already listed is being sent, or is backing off.
  elseif call('ZADD', OUTBOXES, 'NX', NOW_TEXT, outbox) == 1 then
    soonest = NOW
  end
end

-- Gives the sender the first items, and hides the outbox from other sweepers for one lease.
local function take_outbox(outbox)
  local items, size = {}, 0
  while #items < 64 and size < 262144 do
    local item = call('LINDEX', OUTBOX .. outbox, #items)
    if not item then break end
    items[#items + 1] = item
    size = size + #item
  end
  if #items == 0 then
    call('ZREM', OUTBOXES, outbox)
  else
    call('ZADD', OUTBOXES, later_by(LEASE), outbox)
  end
  return items, size
end

-- What is new in a checkpoint: step records as {name, record, ...}, and outbox items. The records can also be
-- entries for a log, from a run that does not know that its instance has been unfolded.
local function write_changes(id, steps, outbox)
  if type(steps) == 'string' then steps = {LOG, call('HGET', STEPS .. id, LOG) .. steps} end
  if #steps > 0 then call_in_parts('HSET', STEPS .. id, steps) end
  if #outbox == 0 then return end
  call('HSET', STATE .. id, 'posted', '1')
  for _, item in ipairs(outbox) do post(id, unpack(item)) end
end
