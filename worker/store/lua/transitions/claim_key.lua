-- Claims the duplicate key of a manual first checkpoint, for an instance that had to be stored before it:
-- by a client, a parent, a long back-off or a failure. A key that it started with stays its own.
--
-- Returns: {'ok'}, {'lost'} or {'duplicate', the original's id}.
function transitions.claim_key(id, token, key, digest)
  local instance = load_owned(id, token)
  if not instance then return {'lost'} end
  local holder = string.match(call('SET', DUPLICATE .. key, id .. ' ' .. digest, 'NX', 'GET') or id, '^%w+')
  if holder ~= id then
    count('duplicates')
    return {'duplicate', holder}
  end
  if instance.key and instance.key ~= key then set(instance, 'start_key', instance.key) end
  set(instance, 'key', key)
  return {'ok'}
end
