"""Following the steps' log, only to pace the run and the operator. The verdict is the checker's."""

import re
import time
from pathlib import Path

from scripts.chaos import logs

_FIRST_OR_LAST = re.compile(rf"\n[\d.]+\t([^\t/]+)\t([^\t]+)\t({logs.FIRST_STEP}|{logs.LAST_STEP})\t")


class Progress:
    def __init__(self, path: Path) -> None:
        self.begun: set[str] = set()
        self.ended: set[str] = set()
        self.moved = time.monotonic()
        path.touch()
        self._file = path.open(encoding="utf-8")
        self._tail = ""

    def look(self) -> list[tuple[str, str]]:
        """Return the key and instance id of the first steps just read. One can be returned twice."""
        firsts = []
        if text := self._file.read():
            if text.count("\n") > text.count(logs.TICK):  # a schedule ticks whatever is stuck
                self.moved = time.monotonic()
            text = self._tail + text
            self._tail = text[text.rfind("\n") :]
            for key, instance, name in _FIRST_OR_LAST.findall(text):
                if name == logs.FIRST_STEP:
                    self.begun.add(key)
                    firsts.append((key, instance))
                else:
                    self.ended.add(key)
        return firsts

    def close(self) -> None:
        self._file.close()
