"""The crash test: a scenario once to learn its boundaries, and once more for each of them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

from worker.model.errors import UsageError
from worker.testing.errors import CrashTestError, MessageLostError
from worker.testing.gate import Boundary
from worker.testing.world import World

_RECENT = 6


@dataclass
class CrashTest:
    close_world: Callable[[], None]
    new_world: Callable[[Boundary | None], World]
    scenario: Callable[[], object]
    reset: Callable[[], object] | None
    check: Callable[[], object] | None
    same_path: bool
    allow_loss: bool

    def run(self) -> list[str]:
        __tracebackhide__ = True
        first = self._run_once(None)
        if not first.paths.latest:
            raise CrashTestError(
                "the scenario ran no process, so it has no boundary to crash at: send it a usable message "
                "with this kit, inside the scenario",
                None,
            )
        boundaries = list(first.route.passed)
        tried = []
        for boundary in boundaries:
            if self._run_once(boundary).route.crashed:
                tried.append(boundary)
        missed = [each for each in boundaries if each not in tried and (each.at_step or not tried)]
        if missed:
            raise CrashTestError(
                f"only the first run of the scenario came to the point {missed[0]}: make reset undo all that "
                "a run changes, and give the steps the same outcomes each time",
                None,
            )
        return [str(each) for each in tried]

    def _run_once(self, crash_at: Boundary | None) -> World:
        __tracebackhide__ = True
        self.close_world()  # first, since its shutdown hooks may touch what is being reset
        if self.reset:
            _call(self.reset, "reset")
        world, part = self.new_world(crash_at), "the scenario"
        try:
            self._expect(self.scenario, "scenario")
            world.settle()
            world.route.crash_at, part = None, "the check"
            if self.check:
                self._expect(self.check, "check")
        except Exception as error:
            if self.allow_loss and isinstance(error, MessageLostError):
                return world
            cause = f"{part} failed: {type(error).__name__}: {error}".removesuffix(": ")
            raise self._failure(world, crash_at, [cause]) from error
        except BaseException as error:  # such as pytest's own outcomes, which must stay what they are
            error.add_note(str(self._failure(world, crash_at, [f"{part} raised this"])))
            raise
        finally:
            world.route.crash_at = None
        if self.same_path and world.paths.faults:
            raise self._failure(world, crash_at, [])
        return world

    def _expect(self, function: Callable[[], object], name: str) -> None:
        __tracebackhide__ = True
        if _call(function, name) is False:
            raise AssertionError("it returned False")

    def _failure(self, world: World, crash_at: Boundary | None, causes: list[str]) -> CrashTestError:
        causes = [*(world.paths.faults[:1] if self.same_path else ()), *causes]
        if crash_at is None or not world.route.crashed:
            again = " in a rerun, so reset may leave something behind" if crash_at else ""
            return CrashTestError(f"with no crash{again}: " + "\n".join(causes), None)
        passed = world.route.passed
        at = passed.index(crash_at) + 1
        lines = [*passed[:at][-_RECENT:], "CRASH, and a new worker takes over", *passed[at : at + _RECENT]]
        story = "\n".join(f"  {line}" for line in lines)
        text = f"with a crash {crash_at}: " + "\n".join(causes) + f"\nAround the crash:\n{story}"
        return CrashTestError(text, str(crash_at))


def _call(function: Callable[[], object], name: str) -> object:
    __tracebackhide__ = True
    result = function()
    if inspect.iscoroutine(result):
        result.close()
        raise UsageError(f"{name} must be a plain def: call asyncio.run inside it for what is async")
    return result
