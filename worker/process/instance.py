"""One run of an instance: who it is, and the parts that keep the run's state."""

import hashlib
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING

from worker.model.errors import UsageError
from worker.model.message import Message
from worker.process.checkpoints import Checkpoints
from worker.process.definition import Process
from worker.process.first_checkpoint import FirstCheckpoint
from worker.process.flow import Flow
from worker.process.host import Host, Lane, Observer
from worker.process.journal.crashes import Crash
from worker.process.journal.failures import Failures
from worker.process.journal.journal import Journal
from worker.process.journal.marks import After
from worker.process.journal.patches import Patches
from worker.process.matching.rounds import Rounds
from worker.process.standing import Standing
from worker.process.tasks.branches import Branch, current_branch
from worker.process.undoing.tally import Tally
from worker.store.addresses import Address
from worker.store.records import State
from worker.store.writer import Writer

if TYPE_CHECKING:
    from worker.process.progress import Progress
    from worker.process.stepping.running import RunningStep
    from worker.process.undoing.undo_list import Compensation

running_instance: ContextVar["Instance | None"] = ContextVar("running_instance", default=None)
running_step: ContextVar["RunningStep | None"] = ContextVar("running_step", default=None)


class Instance:
    progress: "Progress | None" = None
    scheduled_for = 0
    """The time of the tick that started it, in ms."""

    def __init__(
        self, host: Host, lane: Lane, process: Process, address: Address, writer: Writer, message: Message
    ) -> None:
        self.host = host
        self.lane = lane
        self.process = process
        self.address = address
        self.message = message
        self.observers: tuple[Observer, ...] = host.observers
        self.seed: str | None = None
        """Stands for the id in idempotency keys where a redelivery may start the instance afresh."""
        self.restarts = 0
        self.recovered = False
        self.last_step: After = "", 0, 0
        self.next_payload = b""
        """What `ctx.restart` was given."""
        self.held_sends: list[Callable[[], None]] = []
        """Each adds a send to the next checkpoint. They wait here while they may yet be taken back."""

        self.compensations: list[Compensation] = []

        self.standing = Standing()
        self.checkpoints = Checkpoints(lane, writer, address.local, self.standing, host.cipher)
        self.first_checkpoint = FirstCheckpoint()
        self.journal = Journal(self.checkpoints, self.standing)
        self.flow = Flow(host, process, self.standing, self.journal)

    @property
    def id(self) -> str:
        return str(self.address)

    @property
    def failures(self) -> Failures:
        return self.flow.failures

    @cached_property
    def patches(self) -> Patches:
        return Patches(self)

    @cached_property
    def crash(self) -> Crash:
        return Crash(self)

    @cached_property
    def tally(self) -> Tally:
        return Tally(self.journal, self.checkpoints)

    def restore(self, state: State) -> None:
        """Take in the stored state of a resumed instance."""
        self.seed, self.restarts = state.text("seed"), state.number("restarts")
        self.recovered = state.number("recoveries") > 0
        self.first_checkpoint.key, self.first_checkpoint.salts = state.text("key"), state.number("format") > 1
        self.first_checkpoint.is_rerun = bool(state.text("rerun_of"))
        self.standing.died_in = state.text("doubt") or ""
        self.standing.in_doubt = bool(self.standing.died_in)
        self.standing.cancel_requested |= bool(state.text("cancel"))
        self.standing.is_overdue |= bool(state.text("overdue"))
        self.scheduled_for = state.number("scheduled_for")

    def turn_to_undoing(self) -> None:
        """The process has ended. Give its compensations a journal and a flow of their own."""
        journal, flow = self.journal, self.flow
        self.standing.halt = None
        self.journal = Journal(self.checkpoints, self.standing)
        self.journal.load(journal.records, journal.rounds or Rounds({}), undoing=True)
        self.flow = Flow(self.host, self.process, self.standing, self.journal)
        self.flow.rehearsed, self.flow.threads, self.flow.is_undoing = flow.rehearsed, flow.threads, True
        self.flow.stopped_at = flow.stopped_at

    def idempotency_key(self, key: str) -> str:
        """A UUID of version 4, written out here as the `uuid` module is slow."""
        x = hashlib.sha256(f"{self.seed or self.id}/{self.restarts}/{key}".encode()).hexdigest()
        return f"{x[:8]}-{x[8:12]}-4{x[13:16]}-{'89ab'[int(x[16], 16) % 4]}{x[17:20]}-{x[20:32]}"

    def branch(self) -> Branch:
        """Return the caller's branch, or raise `UsageError` where `ctx` may not be used."""
        branch = current_branch.get()
        if branch is not None and running_instance.get() is self:
            return branch
        if (step := running_step.get()) is not None:
            what = "transaction" if step._run.is_transaction else "step"
            raise UsageError(
                f"{what} {step._run.name} calls ctx, but a {what} is recorded as a whole: make that call "
                "from the process, or call this function directly with ctx so that it is part of the "
                "process. In an async process, also look for an argument that lacks its `await`"
            )
        raise UsageError(
            "ctx is used outside its process, such as on another thread, where the order of calls is chance: "
            "use an async def process with asyncio.gather, or ctx.spawn"
        )

    def logged(self, mistake: UsageError) -> UsageError:
        """Return an error, having logged it once. A broad `except` would take it for a passing failure."""
        self.host.warn_once(f"in process {self.process.name}, {mistake}", "misuse")
        return mistake

    def release_sends(self) -> None:
        sends, self.held_sends = self.held_sends, []
        for add_to_checkpoint in sends:
            add_to_checkpoint()

    def notify(self, news: str = "") -> None:
        """From any thread: a wait has closed, an operator asks for something, or the worker is stopping."""
        self.lane.post(self.flow.hear_news, news)
