"""An earlier commit's package, to run in turn with today's."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scripts.bench.checks import BenchError

_ROOT = Path(__file__).parents[2]


@contextmanager
def installed(commit: str) -> Iterator[Path]:
    """Give a folder to put first on the path. The dependencies are today's."""
    with tempfile.TemporaryDirectory(prefix="worker-bench-") as folder:
        archive = subprocess.run(
            ["git", "archive", "--end-of-options", commit], cwd=_ROOT, capture_output=True
        )
        if archive.returncode:
            raise BenchError(f"--against: {archive.stderr.decode(errors='replace').strip()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            package = [each for each in files if each.name.startswith("worker")]
            files.extractall(folder, package, filter="data")
        yield Path(folder)
