-- The namespace's own tag, which lists its processes and workers.

local PROCESSES, PARTITIONS = PREFIX .. 'processes', PREFIX .. 'partitions'
local WORKERS, WORKER_DEADLINES = PREFIX .. 'workers', PREFIX .. 'worker-deadlines'
-- The oldest format whose clients can use the namespace. They refuse any other number.
local CLIENT_FORMAT = '1'

-- Takes: `replace`, whether to overwrite what is known about the process.
-- Returns: 'ok', {'partitions', the stored count} or {'format', the stored format version}.
function transitions.register(name, partitions, description, replace)
  local format = call('HGET', META, 'format')
  if format and format ~= CLIENT_FORMAT then return {'format', format} end
  local stored = call('HGET', PARTITIONS, name)
  if stored and stored ~= partitions then return {'partitions', stored} end
  call('HSET', META, 'format', CLIENT_FORMAT)
  call('HSET', PARTITIONS, name, partitions)
  call(replace and 'HSET' or 'HSETNX', PROCESSES, name, description)
end

function transitions.register_limit(name, description) call('HSET', PREFIX .. 'limits', name, description) end

-- Lists the sender as alive for `lifetime` ms, and unlists workers whose time is up.
function transitions.announce(description, lifetime)
  for _, worker in ipairs(due_members(WORKER_DEADLINES, 100)) do transitions.unlist(worker) end
  call('HSET', WORKERS, SENDER, description)
  call('ZADD', WORKER_DEADLINES, NOW + lifetime, SENDER)
end

-- From the keeper of a worker that is too busy to announce itself.
function transitions.keep_listed(worker, lifetime) call('ZADD', WORKER_DEADLINES, 'XX', 'GT', NOW + lifetime, worker) end

function transitions.unlist(worker)
  call('HDEL', WORKERS, worker)
  call('ZREM', WORKER_DEADLINES, worker)
end
