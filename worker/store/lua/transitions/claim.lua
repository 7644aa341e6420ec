-- Gives an enqueued instance to the sender, with a new fencing token.
--
-- Takes: `suspect_at`, the number of crashes in a row at which the sender does not want it now.
-- Returns: {'claimed', what `claim` returns}, 'suspect', or 'stale'.
-- Twice: a repeated resume message finds the instance no longer enqueued.
function transitions.claim(id, version, suspect_at)
  local instance = load(id)
  if not instance or instance.status ~= 'enqueued' or instance.version ~= version then return 'stale' end
  if tonumber(instance.format) > tonumber(FORMAT) then return 'stale' end
  if instance.due then return enqueue(instance) or 'stale' end -- a client of format 1 has resumed it early
  if suspect_at and (tonumber(instance.crashes) or 0) >= suspect_at then return 'suspect' end
  call('ZREM', DUE, id)
  return {'claimed', claim(instance)}
end
