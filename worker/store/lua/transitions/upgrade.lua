-- Takes a partition over from the workers of format 1, once none of them has a lease there.
--
-- Each of their batches begins by reading `leases` as a sorted set, and a client's never does. With text
-- under that name, such a worker can write nothing more, and such a client goes on as before.
--
-- Takes: `only_ask`, to change nothing. Returns: {'ok', the workers that still have a lease}.
function transitions.upgrade(only_ask)
  if call('TYPE', FORMAT_1_LEASES).ok == 'string' then return {'ok', {}} end
  local alive = call('ZRANGEBYSCORE', FORMAT_1_LEASES, '(' .. NOW_TEXT, '+inf')
  if #alive > 0 or only_ask then return {'ok', alive} end
  -- The dead may have left orphans, and have noted nothing of their code.
  for _, worker in ipairs(call('ZRANGE', FORMAT_1_LEASES, 0, -1)) do
    call('ZADD', LEASES, 0, worker)
    call('SADD', MARKS .. worker, '?')
  end
  call('SET', FORMAT_1_LEASES, 'format ' .. FORMAT)
  return {'ok', {}}
end
