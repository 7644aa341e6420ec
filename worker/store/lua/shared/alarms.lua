-- Instances that begin later, and deadlines.
--
-- One that has yet to begin is `waiting`, and has `due`. It takes no turn, and its deadline does not count yet.

local DELAYED, DEADLINES = PREFIX .. 'delayed', PREFIX .. 'deadlines'
-- For each group of messages, the instance that is gathering them. See gather.lua.
local GATHERING = PREFIX .. 'gathering'

local function set_deadline(instance)
  if not instance.deadline then return end
  set(instance, 'deadline_at', text(NOW + instance.deadline))
  schedule(DEADLINES, instance.id, NOW + instance.deadline)
end

local function postpone(instance, at)
  set(instance, 'due', text(at))
  schedule(DELAYED, instance.id, at)
end

local function end_delay(instance)
  call('ZREM', DELAYED, instance.id)
  if instance.group and call('HGET', GATHERING, instance.group) == instance.id then
    call('HDEL', GATHERING, instance.group)
  end
  unset(instance, 'due', 'group')
end

local function begin_now(instance)
  end_delay(instance)
  set_deadline(instance)
  if instance.arrival then set(instance, 'arrival', next_number()) end
  line_up(instance)
end

local function drop_alarms(instance)
  if instance.due then end_delay(instance) end
  if instance.deadline then call('ZREM', DEADLINES, instance.id) end
end
