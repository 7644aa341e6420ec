-- Notes how many instances have ended, and messages been gathered, for `worker doctor`'s forecast.
-- The indexes cannot show that, as they lose what has expired or been thinned out.
--
-- The notes are in `meta`, as {{time, {counter = total}}}, oldest first. They grow further apart with age, so
-- there are about 100 for a year.

local EVERY, MOST_AGE_PER_GAP = 10000, 5

function transitions.note_totals()
  if math.abs(NOW - (tonumber(call('HGET', META, 'noted')) or 0)) < EVERY then return end
  local stored, kept = call('HGET', META, 'totals'), {}
  local notes = stored and cmsgpack.unpack(stored) or {}
  for n, note in ipairs(notes) do
    local before, after = kept[#kept], notes[n + 1]
    local is_needed = not (before and after) or (after[1] - before[1]) * MOST_AGE_PER_GAP > NOW - before[1]
    if is_needed and note[1] < NOW then kept[#kept + 1] = note end
  end
  local totals = {}
  for _, counter in ipairs({'completed', 'failed', 'cancelled', 'gathered'}) do
    totals[counter] = tonumber(call('HGET', COUNTS, counter)) or 0
  end
  kept[#kept + 1] = {NOW, totals}
  call('HSET', META, 'noted', NOW_TEXT, 'totals', cmsgpack.pack(kept))
end
