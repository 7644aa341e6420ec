#!lua flags=no-writes
-- Takes packed read commands, and returns their replies as of one moment.
local replies = {}
for n, packed in ipairs(ARGV) do replies[n] = redis.call(unpack(cmsgpack.unpack(packed))) end
return replies
