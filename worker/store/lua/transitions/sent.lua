-- Takes sent items off an outbox.
--
-- Takes: `through`, the last number sent, or '0'; `steps`, records that say so; `problem`, why the
--   next item could not be sent, or false.
-- Returns: {'ok', the next items for the sender, the time}.
-- Twice: items are removed by number, so two senders of one outbox remove each item once.
function transitions.sent(outbox, through, steps, problem)
  local key, removed = OUTBOX .. outbox, false
  while removed ~= through do
    local head = call('LINDEX', key, 0)
    local number = head and cmsgpack.unpack(head)[1]
    if not number or tonumber(number) > tonumber(through) then break end
    call('LPOP', key)
    removed = number
  end
  if removed then
    call('HDEL', OUTBOX_ERRORS, outbox)
    local instance = load(outbox)
    if instance then
      write_changes(outbox, steps, {})
      if FINISHED[instance.status] then retire(instance) end
    end
  end
  if not problem or call('EXISTS', key) == 0 then return {'ok', take_outbox(outbox), NOW} end
  local before = call('HGET', OUTBOX_ERRORS, outbox)
  local tries = before and cmsgpack.unpack(before)[1] + 1 or 1
  call('HSET', OUTBOX_ERRORS, outbox, cmsgpack.pack({tries, problem}))
  schedule(OUTBOXES, outbox, NOW + math.min(250 * 2 ^ math.min(tries, 10), 30000))
  return {'ok', {}, NOW}
end
