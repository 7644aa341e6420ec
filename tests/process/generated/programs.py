"""Hypothesis strategies for whole processes, and their source code."""

from dataclasses import dataclass, field
from itertools import count

from hypothesis import strategies as st

flags = st.booleans()
pauses = st.sampled_from([0, 0, 0, 0.005, 0.02, 0.06])
rarely = st.sampled_from([False, False, False, True])
varying = st.sampled_from(["time.time()", "uuid.uuid4()"])

steps = st.fixed_dictionaries(
    {
        "function": st.sampled_from(["billing.create", "crm.create", "on_loop", "on_loop", "cheap"]),
        "fails": st.sampled_from(["never"] * 7 + ["at first", "until retried", "until retried", "always"]),
        "takes": pauses,
        "opaque": flags,  # so that its arguments do not tell it from others
        "varies": st.none() | st.none() | varying,
        "causes": st.sampled_from([None] * 11 + ["pause", "pause", "cancel", "cancel", "crash"]),
    }
)
items = st.fixed_dictionaries({"fails": st.sampled_from(["until retried", "never"]), "takes": pauses})
calls = st.one_of(
    *[st.tuples(st.just("step"), steps) for _ in range(4)],
    st.tuples(st.just("publish"), st.sampled_from(["left", "right"])),
    st.tuples(st.just("sleep"), pauses),
    st.tuples(st.just("receive"), st.sampled_from([None, 0, 0.1, 0.4])),  # when its callback is sent
    st.tuples(st.just("child"), rarely),
)


def blocks(is_async, depth):
    return st.lists(statements(is_async, depth), min_size=1, max_size=3)


def statements(is_async, depth):
    if depth == 0:
        return calls
    block = blocks(is_async, depth - 1)
    tasks = st.lists(block, min_size=2, max_size=3)
    afterwards = st.sampled_from(["go on", "raise", "raise", "raise from", "raise later"])
    kinds = [
        calls,
        st.tuples(st.just("handle"), block, block, afterwards),
        st.tuples(st.just("compensate"), block, block),
        st.tuples(st.just("finally"), block, block),
        st.tuples(st.just("rounds"), st.lists(steps, min_size=2, max_size=3)),
    ]
    if is_async:
        kinds += [
            st.tuples(st.just("gather"), tasks, flags),
            st.tuples(st.just("turns"), tasks, st.sampled_from([1, 2]), flags),
            st.tuples(st.just("gather_steps"), st.lists(steps, min_size=2, max_size=3)),
            st.tuples(st.just("items"), st.lists(items, min_size=2, max_size=3), varying),
            st.tuples(st.just("group"), tasks, st.none() | block),
            st.tuples(st.just("background"), block, block, flags),
            st.tuples(st.just("event"), block, block),
            st.tuples(st.just("queue"), tasks),
            st.tuples(st.just("race"), tasks, flags),
            st.tuples(st.just("as_completed"), tasks),
            st.tuples(st.just("nap"), pauses),
            st.tuples(st.just("limit"), block, st.sampled_from([0.03, 0.15, 30]), flags),
        ]
    return st.one_of(kinds)


programs = st.one_of(
    st.tuples(st.just(False), blocks(False, 2)),
    st.tuples(st.just(True), blocks(True, 1)),
    st.tuples(st.just(True), blocks(True, 2)),
)

undoable_steps = st.fixed_dictionaries(
    {
        "function": st.sampled_from(["billing.create", "on_loop", "on_loop"]),
        "fails": st.sampled_from(["never"] * 4 + ["at first", "always"]),
        "takes": st.sampled_from([0, 0.02, 0.1, 0.3]),
        "opaque": st.just(False),
        "causes": st.sampled_from([None] * 8 + ["pause", "cancel", "crash", "late crash", "late crash"]),
    }
)


def undoable_blocks(depth):
    """Their steps add compensations. They cancel no task, as that could come between the two."""
    kinds = [*[st.tuples(st.just("undoable"), undoable_steps)] * 2, st.tuples(st.just("sleep"), pauses)]
    if depth:
        block = undoable_blocks(depth - 1)
        tasks = st.lists(block, min_size=2, max_size=3)
        kinds += [
            st.tuples(st.just("gather"), tasks, rarely),
            st.tuples(st.just("gather"), tasks, st.just(False)),
            st.tuples(st.just("background"), block, block, flags),
            st.tuples(st.just("race"), tasks, st.just(False)),
            st.tuples(st.just("finally"), block, block),
        ]
    return st.lists(st.one_of(kinds), min_size=1, max_size=2)


undoable_programs = st.lists(undoable_blocks(1), min_size=2, max_size=3).map(
    lambda tasks: (True, [("gather", tasks, False)])
)

HEAD = """
import asyncio, time, uuid
from worker import StepError
from tests.process.generated.world import *
"""
PLAIN = {"function": "on_loop", "fails": "never", "takes": 0, "opaque": False, "causes": None}


@dataclass
class Program:
    """Each call has a number, under which a run logs what it saw there and a step that it ran."""

    name: str
    is_async: bool
    lines: list = field(default_factory=list)
    callbacks: dict = field(default_factory=dict)
    in_handlers: set = field(default_factory=set)
    publishes: set = field(default_factory=set)
    cheap: set = field(default_factory=set)
    undoable: set = field(default_factory=set)
    crashes: int = 1
    """How many more of its steps may kill the worker."""

    def __post_init__(self):
        self._numbers, self._indent, self._handlers = count(1), 0, 0
        self._await = "await " * self.is_async

    @property
    def source(self):
        return "\n".join(self.lines) + "\n"

    def write(self, block):
        self._line(f"@app.process(partitions={1 + len(self.name) % 2})")
        self._nested(f"{'async ' * self.is_async}def {self.name}(ctx, body):", [("whole", block)])
        return self

    def _line(self, *lines):
        self.lines += ["    " * self._indent + line for line in lines]

    def _nested(self, head, block, *after, handler=False):
        self._line(head)
        self._indent, self._handlers = self._indent + 1, self._handlers + handler
        for kind, *parts in block:
            getattr(self, f"_{kind}")(*parts)
        self._line(*after)
        self._indent, self._handlers = self._indent - 1, self._handlers - handler

    def _number(self):
        number = next(self._numbers)
        if self._handlers:
            self.in_handlers.add(number)
        return number

    def _call(self, number, expression):
        self._line(f"with run.call({number}) as saw: saw({self._await}{expression})")

    def _functions(self, blocks, *after):
        """Define a task's function for each block. They share a name, and so a count."""
        names = [f"part{self._number()}" for _ in blocks]
        for name, block in zip(names, blocks, strict=True):
            self._nested("async def part():", block, *after, f"return '{name}'")
            self._line(f"{name} = part")
        return [f"{name}()" for name in names]

    def _started(self, blocks):
        return f"[{', '.join(f'run.start({part})' for part in self._functions(blocks))}]"

    def _whole(self, block):
        self._line("run = Run(ctx)")
        self._nested("if True:", [*block, ("step", PLAIN)], "run.raise_what_was_kept()")

    def _step_call(self, number, step):
        causes = step["causes"]
        if causes in ("crash", "late crash"):
            causes, self.crashes = causes if self.crashes > 0 else None, self.crashes - 1
        fails = "never" if step["function"] == "cheap" else step["fails"]
        if step["function"] == "cheap":
            self.cheap.add(number)
        order = f"run.order({number}, {fails!r}, {step['takes']}, {causes!r})"
        order = f"Opaque({order})" if step["opaque"] else order
        return f"ctx.step({step['function']}, {order}, {step.get('varies')})"

    def _step(self, step):
        number = self._number()
        self._call(number, self._step_call(number, step))

    def _undoable(self, step):
        number = self._number()
        self.undoable.add(number)
        self._call(number, self._step_call(number, step))
        self._line(f"ctx.add_compensation(undo, ctx.instance_id, {number})")

    def _publish(self, queue):
        number = self._number()
        self.publishes.add(number)
        self._call(number, f"ctx.publish({queue!r}, [ctx.instance_id, {number}])")

    def _sleep(self, seconds):
        self._call(self._number(), f"ctx.sleep({seconds})")

    def _receive(self, sent_after):
        number = self._number()
        if sent_after is not None:
            self.callbacks[number] = sent_after
        self._call(number, f"ctx.receive('news', '{self.name}/{number}', timeout=0.3)")

    def _child(self, fails):
        number = self._number()
        self._call(number, f"({self._await}ctx.spawn(child, [ctx.instance_id, {number}, {fails}])).result()")

    def _handle(self, body, handler, afterwards):
        name = f"error{self._number()}"
        last = {
            "go on": "pass",
            "raise": "raise",
            "raise from": f"raise RuntimeError('given up') from {name}",
            "raise later": f"run.kept.append({name})",
        }[afterwards]
        self._nested("try:", body)
        self._nested(f"except Exception as {name}:", handler, last, handler=True)

    def _compensate(self, body, undo):
        number = self._number()
        self._nested("try:", body)
        self._nested(
            "except InstanceCancelledError:",
            [("line", f"run.undoing({number})"), *undo],
            f"run.undone({number})",
            "raise",
            handler=True,
        )

    def _finally(self, body, final):
        self._nested("try:", body)
        self._nested("finally:", final)

    def _two_steps_each(self, firsts):
        return [
            (self._number(), each["fails"].replace("always", "never"), each["takes"], self._number())
            for each in firsts
        ]

    def _items(self, firsts, varies):
        """Only the items whose first step succeeds get a second, so a retry makes that list longer."""
        name = f"items{self._number()}"
        first = "ctx.step(on_loop, run.order(*item[:3], None))"
        second = f"ctx.step(on_loop, run.order(item[3], 'never', 0, None), {varies})"
        self._line(f"{name} = {self._two_steps_each(firsts)}")
        together = f"asyncio.gather(*[{first} for item in {name}], return_exceptions=True)"
        self._line(f"{name} = run.succeeded({name}, await {together})")
        self._line(f"{name}_ends = await asyncio.gather(*[{second} for item in {name}])")
        self._line(f"for item, end in zip({name}, {name}_ends):")
        self._line("    with run.call(item[3]) as saw: saw(end)")
        self._sleep(0.6)

    def _rounds(self, firsts):
        """A loop that goes on after a failure. Nothing but their round tells its second steps apart."""
        name, rounds = f"round{self._number()}", self._two_steps_each(firsts)
        self._line(f"for {name} in {rounds}:", "    try:")
        self._indent += 2
        self._call(f"{name}[0]", f"ctx.step(on_loop, run.order(*{name}[:3], None))")
        self._indent -= 1
        self._line(f"except StepError as {name}_error:", f"    run.kept.append({name}_error)", "    continue")
        self._call(f"{name}[3]", f"ctx.step(on_loop, Opaque(run.order({name}[3], 'never', 0, None)))")
        self._indent -= 1

    def _nap(self, seconds):
        self._call(self._number(), f"asyncio.sleep({seconds})")

    def _gather(self, tasks, return_exceptions):
        parts = ", ".join(self._functions(tasks))
        self._call(self._number(), f"asyncio.gather({parts}, return_exceptions={return_exceptions})")

    def _turns(self, tasks, places, return_exceptions):
        name = f"gate{self._number()}"
        self._line(f"{name} = asyncio.Semaphore({places})")
        self._gather([[("holding", name, task)] for task in tasks], return_exceptions)

    def _holding(self, name, body):
        self._nested(f"async with {name}:", body)

    def _gather_steps(self, together):
        numbers = [self._number() for _ in together]
        parts = ", ".join(map(self._step_call, numbers, together))
        self._call(self._number(), f"asyncio.gather({parts})")

    def _group(self, tasks, body):
        name = f"group{self._number()}"
        starts = [("line", f"{name}.create_task({part})") for part in self._functions(tasks)]
        self._nested(f"async with asyncio.TaskGroup() as {name}:", [*starts, *(body or [])])

    def _background(self, task, body, joined):
        name = f"task{self._number()}"
        self._line(f"{name} = run.start({self._functions([task])[0]})")
        self._nested("if True:", body)
        if joined:
            self._call(self._number(), name)

    def _event(self, task, body):
        name = f"event{self._number()}"
        self._line(f"{name} = asyncio.Event()")
        (part,) = self._functions([[("finally", task, [("line", f"{name}.set()")])]])
        self._line(f"run.start({part})")
        self._nested("if True:", body)
        self._call(self._number(), f"{name}.wait()")

    def _queue(self, tasks):
        name = f"queue{self._number()}"
        self._line(f"{name} = asyncio.Queue()")
        blocks = [[("finally", task, [("line", f"{name}.put_nowait({n})")])] for n, task in enumerate(tasks)]
        self._line(*[f"run.start({part})" for part in self._functions(blocks)])
        for _ in tasks:
            self._call(self._number(), f"{name}.get()")

    def _race(self, tasks, cancel_losers):
        name = f"race{self._number()}"
        self._line(f"{name} = {self._started(tasks)}")
        self._call(self._number(), f"first_of({name}, {cancel_losers})")
        self._step(PLAIN)

    def _as_completed(self, tasks):
        name = f"order{self._number()}"
        self._line(f"{name} = asyncio.as_completed([{', '.join(self._functions(tasks))}])")
        for _ in tasks:
            self._call(self._number(), f"next({name})")

    def _limit(self, body, seconds, wait_for):
        if wait_for:
            self._call(self._number(), f"asyncio.wait_for({self._functions([body])[0]}, {seconds})")
        else:
            self._nested(f"with run.call({self._number()}):", [("timeout", body, seconds)])

    def _timeout(self, body, seconds):
        self._nested(f"async with asyncio.timeout({seconds}):", body)
