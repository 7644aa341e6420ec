"""Ending a forked child that leaves the step which forked it, before it goes on as a second worker."""

import os
import sys
import traceback
from contextlib import suppress


class ForkGuard:
    __slots__ = ("_pid",)

    def __enter__(self) -> None:
        self._pid = os.getpid()

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if os.getpid() != self._pid:
            end_child(error)


def end_child(error: BaseException | None) -> None:
    code = error.code if isinstance(error, SystemExit) else int(error is not None)
    with suppress(BaseException):
        if error is not None and not isinstance(error, SystemExit):
            traceback.print_exception(error)
        sys.stdout.flush()
    os._exit(code if isinstance(code, int) else int(code is not None))
