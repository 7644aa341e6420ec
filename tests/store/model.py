"""What the store should do, said again in plain Python with no indexes. It shares no code with the store."""

from dataclasses import dataclass, field
from itertools import count

FINISHED = ("completed", "failed", "cancelled")


@dataclass
class Wait:
    boxes: list
    short: bool
    """Its deadline has passed by the next transition. Any other never passes."""
    closing: bool = False
    """It has timed out, and waits to hear that a box in another partition has nothing for it."""

    @property
    def due(self):
        return self.short and not self.closing


@dataclass(eq=False)
class Instance:
    id: str
    partition: int
    key: str | None = None
    serial: str | None = None
    priority: int = 0
    search: list = field(default_factory=list)
    parent: str | None = None
    payload: bytes = b"first"
    arrival: int = 0
    got_serial: int = 0
    """Keys take turns for a place, so with its serial turn it goes to the end of that line."""
    status: str = "created"
    owner: str | None = None
    token: bytes | None = None
    holds_serial: bool = False
    holds_place: bool = False
    pause: bool = False
    cancel: bool = False
    crashes: int = 0
    key_outlives: bool = True
    blamed: list | None = None
    """The waits that failed it, until a retried run has forgotten them."""
    steps: dict = field(default_factory=dict)
    waits: dict = field(default_factory=dict)
    waiting_in: list = field(default_factory=list)
    writes_log: bool = False
    """Whether its first run still takes it for compact."""
    asked_for: bool = False
    """Whether a sweep has named it since it was enqueued."""

    @property
    def finished(self):
        return self.status in FINISHED

    @property
    def request(self):
        return b"pause" if self.pause else b"cancel" if self.cancel else b"ok"


class Model:
    def __init__(self, max_running):
        self.max_running = max_running
        self.instances = {}
        self.keys = {}
        self.revoked = set()
        self.counts = {}
        self._arrivals = count()

    def where(self, condition):
        return [each for each in self.instances.values() if condition(each)]

    def count(self, partition, name):
        self.counts[partition, name] = self.counts.get((partition, name), 0) + 1

    def takes_turns(self, instance):
        return instance.serial is not None or self.max_running is not None

    def lacks_serial(self, instance):
        return instance.serial is not None and not instance.holds_serial

    def lacks_turn(self, instance):
        return self.lacks_serial(instance) or (self.max_running is not None and not instance.holds_place)

    def start(self, instance, owner):
        """Return the id of the original, if this is a duplicate."""
        if original := self.keys.get((instance.partition, instance.key)):
            self.count(instance.partition, "duplicates")
            return original
        self.count(instance.partition, "started")
        if instance.key:
            self.keys[instance.partition, instance.key] = instance.id
        instance.arrival = next(self._arrivals)
        self.instances[instance.id] = instance
        if owner:
            instance.status, instance.owner = "running", owner
        else:
            self.go_on(instance)
        return None

    def go_on(self, instance):
        """Put an instance where it waits for a worker, or for whatever has to come before that."""
        instance.owner, instance.asked_for = None, False
        waiting_for = "created" if self.lacks_turn(instance) else "enqueued"
        instance.status = "paused" if instance.pause else waiting_for
        self._give_turns(instance.partition)

    def suspend(self, instance, waiting_in, cancellable):
        instance.crashes = 0
        if instance.pause or (instance.cancel and cancellable) or set(waiting_in) - set(instance.waits):
            self.go_on(instance)
        else:
            instance.status, instance.owner, instance.waiting_in = "waiting", None, waiting_in

    def close_wait(self, instance, step, state):
        instance.waits.pop(step, None)
        instance.steps[step] = state
        if instance.status == "waiting":
            self.go_on(instance)

    def claim(self, instance):
        for step, wait in list(instance.waits.items()):
            if wait.short and not wait.boxes and not instance.cancel:
                self.close_wait(instance, step, "timeout")

    def hear_of_child(self, parent, step, status):
        if parent.steps.get(step, "failed") != "failed":
            return  # that was its last word
        if status == "retried":
            parent.steps.pop(step, None)
        else:
            self.close_wait(parent, step, status)

    def forget(self, instance):
        for step in instance.blamed:
            del instance.steps[step]
            if f"{step}:late" in instance.steps:
                instance.steps[step] = instance.steps.pop(f"{step}:late")
        instance.blamed = None

    def finish(self, instance, status, key_outlives, hold):
        instance.status, instance.owner, instance.pause = status, None, False
        instance.steps[":end"], instance.waits, instance.key_outlives = status, {}, key_outlives
        instance.holds_place = False
        instance.holds_serial &= hold and status == "failed"
        self.count(instance.partition, status)
        if status != "failed":
            self._free_key(instance)
        self._give_turns(instance.partition)

    def sweep(self, partition, can_publish):
        """Return the orphans."""
        orphans = self.where(lambda each: each.partition == partition and self._is_orphan(each))
        for instance in orphans:
            instance.crashes += 1
            self.count(partition, "recoveries")
            self.go_on(instance)
        for instance in self.where(lambda each: each.partition == partition and each.status == "waiting"):
            if can_publish and any(instance.waits[step].due for step in instance.waiting_in):
                self.go_on(instance)
        return orphans

    def retry(self, instance):
        if instance.status != "failed":
            return False
        del instance.steps[":end"]
        instance.crashes, instance.got_serial = 0, next(self._arrivals)
        self.go_on(instance)
        return True

    def cancel(self, instance, key_outlives):
        if instance.finished and not instance.holds_serial:
            return False
        if instance.token is None or instance.finished:
            self.finish(instance, "cancelled", key_outlives, hold=False)
            return True
        instance.cancel, instance.pause = True, False
        if instance.status in ("waiting", "paused"):
            self.go_on(instance)
        return True

    def pause(self, instance):
        if instance.finished:
            return False
        instance.pause = True
        if instance.status != "running":
            instance.status = "paused"
        return True

    def resume(self, instance):
        if instance.finished:
            return False
        instance.pause = False
        if instance.status == "paused":
            self.go_on(instance)
        return True

    def purge(self, instance):
        del self.instances[instance.id]
        self._free_key(instance)
        self._give_turns(instance.partition)

    def _is_orphan(self, instance):
        return (instance.owner, instance.partition) in self.revoked

    def _free_key(self, instance):
        if not instance.key_outlives and self.keys.get((instance.partition, instance.key)) == instance.id:
            del self.keys[instance.partition, instance.key]

    def _give_turns(self, partition):
        # A free place goes to one that already waits for it, before a serial key brings another.
        while instance := self._give_place(partition) or self._give_serial(partition):
            if not self.lacks_turn(instance) and not instance.pause:
                instance.status, instance.asked_for = "enqueued", False

    def place_in_line(self, instance):
        return -instance.priority, instance.got_serial if instance.holds_serial else instance.arrival

    def _in_line(self, partition):
        found = self.where(
            lambda each: each.partition == partition and not each.finished and self.lacks_turn(each)
        )
        return sorted(found, key=self.place_in_line)

    def _give_place(self, partition):
        taken = len(self.where(lambda each: each.partition == partition and each.holds_place))
        for instance in self._in_line(partition):
            if not self.lacks_serial(instance) and taken < self.max_running:
                instance.holds_place = True
                return instance

    def _give_serial(self, partition):
        held = {each.serial for each in self.where(lambda it: it.partition == partition and it.holds_serial)}
        for instance in self._in_line(partition):
            if self.lacks_serial(instance) and instance.serial not in held:
                instance.holds_serial, instance.got_serial = True, next(self._arrivals)
                return instance
