-- Rate limits. Each has a hash tag of its own.
--
-- A key has four times. `paid` is the generic cell rate algorithm's, and alone decides whether an attempt begins.
-- Two are the ends of lines, which only say when to ask again, so that those who wait come one by one:
-- `line` for newcomers, and `late` for those who came back and found no room, as after an outage.
-- `expected` is when the next of them should come back, going by how many have.

local RATE, BUSY = PREFIX .. 'rate:', PREFIX .. 'busy'
local EXACT_NOW = clock[1] * 1000 + clock[2] / 1000
-- If a key's turns have gone unused for so long, those in its lines have been cancelled, or have no worker.
local DESERTED = 2000
-- If so many ms' worth of them have stayed away, as past their deadlines, newcomers no longer line up behind the rest.
local HOLLOW = 1000

local function read(key)
  local packed = call('GET', RATE .. key)
  local paid, line, late, expected = unpack(packed and cmsgpack.unpack(packed) or {0})
  if paid < NOW - DESERTED then return paid, 0, 0, 0 end
  return paid, line, late, expected or 0
end

local function write(key, paid, ...)
  call('SET', RATE .. key, cmsgpack.pack({paid, ...}), 'PXAT', text(paid + DESERTED + 1))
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
  local paid, line, late, expected = read(key)
  if waited > 0 then
    expected = math.max(expected, math.min(expected, EXACT_NOW) + interval)
  elseif expected < EXACT_NOW - HOLLOW then
    line, late = 0, 0
  end
  -- The turn is given back, as far as the key would not have been idle without it. Not while later turns have yet
  -- to come, or the last of them would be given twice.
  if missed and (missed == paid or paid - burst * interval <= EXACT_NOW) then
    paid = paid - math.max(math.min(interval, missed - EXACT_NOW), 0)
  end
  local free_in = paid - (burst - 1) * interval - EXACT_NOW
  local free_at = EXACT_NOW + math.max(free_in, 0)
  if may_go(free_in, interval, waited, patience, line, late) then
    paid = math.max(paid, EXACT_NOW) + interval
    write(key, paid, line, late, expected)
    return {'go', free_at - EXACT_NOW, paid}
  end
  local at = math.max(free_at, late, waited == 0 and line or 0)
  if math.max(line, late) <= free_at then expected = at end
  if waited == 0 then line = at + interval else late = at + interval end
  write(key, paid, line, late, expected)
  list_as_busy(key, at)
  return {'wait', math.ceil(at - EXACT_NOW)}
end

-- Lets no attempt begin for `length` ms, and then one at a time.
function transitions.hold_limit(key, interval, burst, length)
  local paid, line, late, expected = read(key)
  local ends = EXACT_NOW + length
  write(key, math.max(paid, ends + (burst - 1) * interval), line, late, math.max(expected, ends))
  list_as_busy(key, NOW + length)
end

-- For the test kit: the next to ask finds room.
function transitions.skip_limit(key) call('DEL', RATE .. key) end
