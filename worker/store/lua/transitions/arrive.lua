-- Runs a transition that came through another partition's outbox.
--
-- Takes: the outbox's full name, and the item's number.
-- Twice: an outbox is sent in order, so any number up to the last one seen is a repeat.
function transitions.arrive(source, number, packed)
  local seen = PREFIX .. 'arrived:' .. source
  if tonumber(number) <= (tonumber(call('GET', seen)) or 0) then return 'ok' end
  local transition = cmsgpack.unpack(packed)
  transitions[transition[1]](unpack(transition, 2))
  call('SET', seen, number, 'PX', WEEK)
end
