-- Changes to the sets that most transitions touch: indexes, owners and expiries. A command costs far
-- more than a member does, so they are gathered, and made with one command for each set.

local gathered = {}

-- `score` is a text for a sorted set, true for a plain one, and false to remove the member.
local function change_member(kind, key, member, score)
  local set_changes = gathered[key]
  if not set_changes then
    set_changes = {kind = kind, members = {}}
    gathered[key] = set_changes
  end
  set_changes.members[member] = score
end

-- Compact instances that expire together, and have the same search terms, share a member of `expiring-groups`. It
-- begins with their ids in a row. A client of format 1 would drop one from `expiring`, and leave them in the indexes.
local ID_LENGTH, MOST_IN_A_GROUP = 28, 32
local groups = {}

local function expire_in_group(id, search, at)
  local name = search and at .. search or at
  groups[name] = groups[name] or {at = at, rest = ' completed ' .. (search or '')}
  table.insert(groups[name], id)
end

local function close_groups()
  for name, ids in pairs(groups) do
    for first = 1, #ids, MOST_IN_A_GROUP do
      local row = table.concat(ids, '', first, math.min(first + MOST_IN_A_GROUP - 1, #ids))
      change_member('Z', EXPIRING_GROUPS, row .. ids.rest, ids.at)
    end
    groups[name] = nil
  end
end

local function call_in_parts(command, key, values)
  if #values <= 1000 then return #values > 0 and call(command, key, unpack(values)) end
  for first = 1, #values, 1000 do call(command, key, unpack(values, first, math.min(first + 999, #values))) end
end

-- Needed before any of these sets is read, and at the end of the batch.
local function write_members()
  close_groups()
  for key, set_changes in pairs(gathered) do
    local added, removed = {}, {}
    for member, score in pairs(set_changes.members) do
      if score and score ~= true then added[#added + 1] = score end
      if score then added[#added + 1] = member else removed[#removed + 1] = member end
    end
    call_in_parts(set_changes.kind .. 'ADD', key, added)
    call_in_parts(set_changes.kind .. 'REM', key, removed)
    gathered[key] = nil
  end
end
