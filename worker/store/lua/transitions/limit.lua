-- Rate limits. Each has a hash tag of its own.
--
-- A key has three times. `paid` is the generic cell rate algorithm's, and alone decides whether an attempt begins.
-- The other two are the ends of lines, which only say when to ask again, so that those who wait come one by one:
-- `line` for newcomers, and `late` for those who came back and found no room, as after an outage.

local RATE, BUSY = PREFIX .. 'rate:', PREFIX .. 'busy'
local EXACT_NOW = clock[1] * 1000 + clock[2] / 1000
-- If a key's turns have gone unused for so long, those in its lines have been cancelled, or have no worker.
local DESERTED = 2000

local function read(key)
  local packed = call('GET', RATE .. key)
  local paid, line, late = unpack(packed and cmsgpack.unpack(packed) or {0, 0, 0})
  if paid < NOW - DESERTED then return paid, 0, 0 end
  return paid, line, late
end

local function write(key, paid, line, late)
  call('SET', RATE .. key, cmsgpack.pack({paid, line, late}), 'PXAT', text(paid + DESERTED + 1))
end

local function list_as_busy(key, free_at)
  call('ZREMRANGEBYSCORE', BUSY, '-inf', NOW_TEXT)
  call('ZADD', BUSY, 'GT', text(free_at), key)
  call('PEXPIREAT', BUSY, text(call('ZRANGE', BUSY, -1, -1, 'WITHSCORES')[2] + 1))
end

-- Nobody is sent to a line while turns go unused, but those who have waited longer get the nearer turns.
local function may_go(free_in, interval, waited, patience, line, late)
  local others = waited == 0 and math.max(line, late) or waited == 1 and late or 0
  if others <= EXACT_NOW + interval then return free_in <= patience end
  return free_in <= (waited == 1 and patience / 2 or -math.min(interval + 50, DESERTED))
end

-- Takes: `waited`, which is 0, 1 after the first line, or 2 after the second; `patience`, the ms that the sender
--   would wait in memory; `missed`, what came with a turn that it could not use, or false.
-- Returns: {'go', the ms until its turn, `paid` after that turn}, or {'wait', the ms until it should ask again}.
function transitions.admit(key, interval, burst, waited, patience, missed)
  local paid, line, late = read(key)
  -- The turn is given back, as far as the key would not have been idle without it.
  if missed then paid = paid - math.max(math.min(interval, missed - EXACT_NOW), 0) end
  local free_in = paid - (burst - 1) * interval - EXACT_NOW
  local free_at = EXACT_NOW + math.max(free_in, 0)
  if may_go(free_in, interval, waited, patience, line, late) then
    paid = math.max(paid, EXACT_NOW) + interval
    write(key, paid, line, late)
    return {'go', free_at - EXACT_NOW, paid}
  end
  local at = math.max(free_at, late, waited == 0 and line or 0)
  if waited == 0 then line = at + interval else late = at + interval end
  write(key, paid, line, late)
  list_as_busy(key, at)
  return {'wait', math.ceil(at - EXACT_NOW)}
end

-- Lets no attempt begin for `length` ms, and then one at a time.
function transitions.hold_limit(key, interval, burst, length)
  local paid, line, late = read(key)
  write(key, math.max(paid, EXACT_NOW + length + (burst - 1) * interval), line, late)
  list_as_busy(key, NOW + length)
end

-- For the test kit: the next to ask finds room.
function transitions.skip_limit(key) call('DEL', RATE .. key) end
