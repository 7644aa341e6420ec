"""The `Observer` that puts boundaries around steps, and follows each run's path."""

from worker.process.host import Observer
from worker.process.instance import Instance
from worker.process.stepping.running import current_step
from worker.testing.gate import Gate
from worker.testing.paths import Path


class Paths:
    """Outlives the workers, as the instances do."""

    def __init__(self) -> None:
        self.latest: dict[tuple[str, int], Path] = {}
        self.faults: list[str] = []


class Watcher(Observer):
    def __init__(self, gate: Gate, paths: Paths) -> None:
        self.runs: dict[Instance, Path] = {}
        self.steps: set[tuple[Instance, str]] = set()
        """Those whose function is running."""
        self._gate = gate
        self._paths = paths

    def run_began(self, instance: Instance) -> None:
        if not self._gate.open:
            instance.standing.unwind("lost")
        # After `ctx.restart` it has no past to repeat.
        life = instance.address.local, instance.restarts
        self.runs[instance] = self._paths.latest[life] = Path(instance, self._paths.latest.get(life))

    def run_ended(self, instance: Instance, ending: str, error: BaseException | None) -> None:
        if fault := self.runs[instance].end(instance, ending if self._gate.open else "lost"):
            self._paths.faults.append(fault)
        del self.runs[instance]

    def called(self, instance: Instance, step: str) -> None:
        if self._gate.open:
            self.runs[instance].call(step)

    def attempt_began(self, instance: Instance, step: str, attempt: int) -> None:
        self.runs[instance].begin_step(step, _arguments())
        self.steps.add((instance, step))  # first, so that a crash on another thread waits for it
        if not self._gate.passes(f"before {_words(instance, step)}", at_step=True):
            self.steps.discard((instance, step))
            instance.standing.unwind("lost")

    def attempt_ended(
        self, instance: Instance, step: str, seconds: float, error: BaseException | None
    ) -> None:
        if path := self.runs.get(instance):
            path.end_step(step)
        lives = self._gate.passes(f"after {_words(instance, step)}", at_step=True)
        self.steps.discard((instance, step))
        if not lives:
            instance.standing.unwind("lost")


def _words(instance: Instance, step: str) -> str:
    return f"step {step} in {instance.process.name}"


def _arguments() -> dict[object, object]:
    args, kwargs = current_step()._run.given
    return dict([*enumerate(args, 1), *kwargs.items()])
