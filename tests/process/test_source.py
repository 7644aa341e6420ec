"""Reading where in its source a call is made."""

import ast
import gc
import runpy

from worker.process.reading import source


def test_a_file_is_read_though_other_code_is_parsed_meanwhile(tmp_path):
    """Python 3.11 fails a parse that another overlaps, as a traceback's does on another thread."""
    overlaps = []

    def parse_once(*_):
        if not overlaps:
            overlaps.append(ast.parse("x"))

    def look():
        gc.collect()
        gc.callbacks.append(parse_once)
        try:
            return source.is_in_finally()
        finally:
            gc.callbacks.remove(parse_once)

    file = tmp_path / "long.py"
    file.write_text("x = [1, 2]\n" * 2000 + "try:\n    pass\nfinally:\n    found = look()\n")
    assert runpy.run_path(str(file), {"look": look})["found"]
    assert overlaps
