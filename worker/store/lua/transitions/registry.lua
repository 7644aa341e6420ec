-- The namespace's own tag, which lists its processes and workers.

local PROCESSES, PARTITIONS = PREFIX .. 'processes', PREFIX .. 'partitions'
local WORKERS, WORKER_DEADLINES = PREFIX .. 'workers', PREFIX .. 'worker-deadlines'
-- Format 1 notes its number in `meta`, from each worker and each client that starts an instance, and refuses any
-- other. This format notes none, so a 1 there shows that the first release has used the namespace.
local FIRST_FORMAT = '1'

-- Takes: `replace`, whether to overwrite what is known about the process; `was_shared`, whether the sender has seen
--   that 1 before, which Redis may have lost.
-- Returns: {'ok', whether the 1 is there}, {'partitions', the stored count} or {'format', the stored format version}.
function transitions.register(name, partitions, description, replace, was_shared)
  local format = call('HGET', META, 'format')
  if format and format ~= FIRST_FORMAT then return {'format', format} end
  local stored = call('HGET', PARTITIONS, name)
  if stored and stored ~= partitions then return {'partitions', stored} end
  if was_shared then call('HSET', META, 'format', FIRST_FORMAT) end
  call('HSET', PARTITIONS, name, partitions)
  call(replace and 'HSET' or 'HSETNX', PROCESSES, name, description)
  return {'ok', was_shared or format == FIRST_FORMAT}
end

function transitions.register_limit(name, description) call('HSET', PREFIX .. 'limits', name, description) end

-- Readers leave out a worker whose time is up. Its entry stays this long, so that its keeper can renew it after an outage.
local KEPT_LONGER = 3600 * 1000

-- Lists the sender as alive for `lifetime` ms, and unlists workers whose time is long up.
function transitions.announce(description, lifetime)
  local gone = call('ZRANGEBYSCORE', WORKER_DEADLINES, '-inf', text(NOW - KEPT_LONGER), 'LIMIT', 0, 100)
  for _, worker in ipairs(gone) do transitions.unlist(worker) end
  call('HSET', WORKERS, SENDER, description)
  call('ZADD', WORKER_DEADLINES, NOW + lifetime, SENDER)
end

-- From the keeper of a worker that is too busy to announce itself.
function transitions.keep_listed(worker, lifetime) call('ZADD', WORKER_DEADLINES, 'XX', 'GT', NOW + lifetime, worker) end

function transitions.unlist(worker)
  call('HDEL', WORKERS, worker)
  call('ZREM', WORKER_DEADLINES, worker)
end
