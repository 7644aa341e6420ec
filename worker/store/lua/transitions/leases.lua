-- Leases, apart from their renewal, which every batch does.

-- Does nothing, so that an idle worker has a batch to send.
function transitions.renew() end

-- For a worker that is too busy to do it: renews its lease, unless that has ended.
function transitions.extend(worker, lease)
  if (tonumber(call('ZSCORE', LEASES, worker)) or 0) > NOW then call('ZADD', LEASES, NOW + lease, worker) end
end

-- Ends a lease now: that of a worker which both servers saw go, or the sender's own.
function transitions.revoke(worker)
  if call('ZADD', LEASES, 'XX', 'CH', 0, worker) == 1 then soonest = NOW end
end

-- The right to take a serial process's messages in. Returns {'held', its end} or {'taken', 0}.
function transitions.hold_intake()
  local key = PREFIX .. 'intake'
  if (call('GET', key) or SENDER) ~= SENDER then return {'taken', 0} end
  call('SET', key, SENDER, 'PX', LEASE)
  return {'held', NOW + LEASE}
end

function transitions.release_intake()
  if call('GET', PREFIX .. 'intake') == SENDER then call('DEL', PREFIX .. 'intake') end
end
