-- Leases, apart from their renewal, which every batch does.

-- Does nothing, so that an idle worker has a batch to send.
function transitions.renew() end

-- Adds to what is known of the sender's code, for the instances that it may leave behind.
function transitions.note_marks(marks) call_in_parts('SADD', MARKS .. SENDER, marks) end

local VOUCHED = PREFIX .. 'vouched:'

-- From the keeper of a worker that is too busy to do it: renews its lease, unless that has been revoked or swept.
-- Such a worker cannot reconnect either, so for a moment its absence from the servers means nothing.
function transitions.extend(worker, lease)
  hear_worker(lease)
  if (tonumber(call('ZSCORE', LEASES, worker)) or 0) == 0 then return end
  call('ZADD', LEASES, NOW + lease, worker)
  call('SET', VOUCHED .. worker, '', 'PX', 2000)
end

-- Ends a lease now.
function transitions.revoke(worker)
  if call('ZADD', LEASES, 'XX', 'CH', 0, worker) == 1 then soonest = NOW end
end

-- Ends the lease of a worker which both servers saw go, unless it has been renewed: the worker may be back by
-- the time that this arrives.
--
-- Takes: `seen`, the lease's end as this returned it before the sender last looked for the worker, or 0.
-- Returns: the lease's end, or 0 if it is revoked or there is none.
function transitions.revoke_unless_renewed(worker, seen)
  local lease_end = tonumber(call('ZSCORE', LEASES, worker)) or 0
  if lease_end ~= seen or call('EXISTS', VOUCHED .. worker) == 1 then return lease_end end
  transitions.revoke(worker)
  return 0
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
