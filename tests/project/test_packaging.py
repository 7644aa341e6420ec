"""What a user installs: a wheel or a git URL, in a new environment, away from the checkout."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import tomllib
import venv
from contextlib import ExitStack, closing, contextmanager
from importlib import metadata
from pathlib import Path

import httpx
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.journal import until
from tests.support.stack import ROOT, variables

LOCK = ROOT / "requirements.lock"
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = PYPROJECT["project"]
EXTRAS = PROJECT["optional-dependencies"]
PUBLISHED = [Requirement(line) for lines in (PROJECT["dependencies"], *EXTRAS.values()) for line in lines]
MOVED = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
INHERITED = {name: value for name, value in os.environ.items() if not name.startswith(("WORKER_", "PYTHON"))}


def locked():
    return [Requirement(line) for line in LOCK.read_text().splitlines() if not line.startswith("#")]


def version_in(pin):
    (specifier,) = pin.specifier
    assert specifier.operator == "==", pin
    return specifier.version


def test_the_lock_holds_only_names_and_versions():
    assert not re.search(r"[/\\@]|--", LOCK.read_text())
    assert all(version_in(pin) for pin in locked())


def test_the_lock_meets_every_requirement():
    groups = [Requirement(line) for lines in PYPROJECT["dependency-groups"].values() for line in lines]
    pins = locked()
    for wanted in PUBLISHED + groups:
        versions = [version_in(pin) for pin in pins if pin.name == canonicalize_name(wanted.name)]
        assert versions and all(each in wanted.specifier for each in versions), f"{wanted}: run `make lock`"


def test_every_dependency_has_a_lower_bound_and_is_installed_for_the_tests():
    for wanted in PUBLISHED:
        assert ">=" in {specifier.operator for specifier in wanted.specifier}, wanted
        assert metadata.version(wanted.name) in wanted.specifier, wanted


def test_the_benchmark_installs_the_extra_that_its_encrypted_row_needs():
    installed = {Requirement(line).name for line in PYPROJECT["dependency-groups"]["bench"]}
    assert {Requirement(line).name for line in EXTRAS["encryption"]} <= installed


def run(*command, cwd, env=INHERITED, input="", code=0):
    done = subprocess.run(command, cwd=cwd, env=env, input=input, capture_output=True, text=True, timeout=400)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def source_files():
    """Return what a commit of the work tree would hold."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout
    return {name for name in listed.split("\0") if (ROOT / name).is_file()}


class Installation:
    """A new virtual environment, and a folder with a copy of the examples to work in."""

    def __init__(self, stack, requirement):
        self.home, self.folder = stack.folder / "environment", stack.folder / "project"
        self._environment = INHERITED | variables(stack.settings)
        assert not self.folder.is_relative_to(ROOT)
        venv.create(self.home, symlinks=True)
        (self._packages,) = self.home.glob("lib/python*/site-packages")
        shutil.copytree(ROOT / "examples" / "tutorial", self.folder, ignore=shutil.ignore_patterns("__*"))
        shutil.copy(ROOT / "examples" / "transactions.py", self.folder)
        pip = [sys.executable, "-m", "pip", "--python", self.home / "bin" / "python"]
        run(*pip, "install", "--no-compile", "--constraint", LOCK, requirement, cwd=self.folder)

    def distributions(self):
        found = metadata.distributions(path=[str(self._packages)])
        return {canonicalize_name(each.name): each for each in found}

    def run(self, program, *arguments, **options):
        return run(self.home / "bin" / program, *arguments, cwd=self.folder, env=self._environment, **options)

    @contextmanager
    def serving(self, *arguments, ready):
        """Keep `worker ...` running. Gives the match of `ready` in its output."""
        log = self.folder / f"{arguments[0]}.log"
        with ExitStack() as cleanup:
            output = cleanup.enter_context(log.open("w"))
            process = subprocess.Popen(
                [self.home / "bin" / "worker", *arguments],
                cwd=self.folder,
                env=self._environment,
                stdout=output,
                stderr=output,
            )
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            yield until(lambda: re.search(ready, log.read_text()), log.read_text, 60)

    def check_contents(self):
        ours = self.distributions()[PROJECT["name"]]
        shipped = {str(file) for file in ours.files if not re.match(r"\.\./|.*\.dist-info/", str(file))}
        assert shipped == {MOVED.get(name, name) for name in source_files() if name.startswith("worker/")}
        assert "worker/py.typed" in shipped
        assert {".lua", ".html", ".css", ".js", ".svg"} <= {Path(name).suffix for name in shipped}
        assert ours.read_text("licenses/LICENSE") == (ROOT / "LICENSE").read_text()
        imported = self.run("python", "-c", "import worker; print(worker.__file__)").stdout
        assert Path(imported.strip()).is_relative_to(self._packages)
        assert self.run("worker", "--version").stdout.split() == [PROJECT["name"], PROJECT["version"]]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_wheel_with_no_extras_runs_an_example(stack, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    user = Installation(stack, wheel)
    user.check_contents()
    optional = {canonicalize_name(Requirement(line).name) for lines in EXTRAS.values() for line in lines}
    assert {"pytest", "sqlalchemy", "starlette", "opentelemetry-api"} <= optional
    assert not optional & user.distributions().keys()

    with user.serving("run", "shop:app", ready="is ready"):
        user.run("worker", "send", "orders", "-", input='{"order_id": 1, "amount": 30}\n' * 2)
        stack.wait_counts("fulfil", completed=1, duplicates=1)
    instance_id = json.loads(user.run("worker", "list", "--json").stdout)["id"]
    assert json.loads(user.run("worker", "show", instance_id, "--json").stdout)["result"] == "packed"
    assert re.findall(r"charged \d+", (user.folder / "run.log").read_text()) == ["charged 30"]

    (line,) = user.run("worker", "ui", "--listen", "127.0.0.1:0", code=2).stderr.splitlines()
    assert line.startswith("error: ") and "checkpoint-worker[ui]" in line
    attempt = "import worker\ntry:\n    {}\nexcept worker.WorkerError as error:\n    print(error)"
    for code, advice in [
        (
            "from worker.testing import Kit; import shop; Kit(shop.app).__enter__()",
            "checkpoint-worker[testing]",
        ),
        ("worker.Client().prune_transactions(None, older_than=0)", "checkpoint-worker[sql]"),
        ("from worker.contrib.django import setup; setup(worker.App())", "checkpoint-worker[django]"),
    ]:
        (line,) = user.run("python", "-c", attempt.format(code)).stdout.splitlines()
        assert advice in line


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_git_url_with_every_extra_runs_an_example_its_web_page_and_its_tests(stack, tmp_path):
    # A repository of its own, so that changes which are not committed yet are tested too.
    repository = tmp_path / "repository"
    for name in source_files():
        (repository / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, repository / name)
    unconfigured = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Test"]):
        run(*git, *arguments, cwd=repository, env=unconfigured)
    # The pip that comes with Python 3.11 wants a host in the URL.
    url = repository.as_uri().replace("file://", "git+file://localhost")
    user = Installation(stack, f"{PROJECT['name']}[{','.join(EXTRAS)}] @ {url}")
    shutil.rmtree(repository)
    user.check_contents()

    with user.serving("run", "transactions:app", ready="is ready"):
        user.run("worker", "send", "transfers", "-", input='{"reference": "T1", "amount": 5}\n' * 2)
        stack.wait_counts("move_money", completed=1, duplicates=1)
    with closing(sqlite3.connect(user.folder / "bank.db")) as bank:
        assert bank.execute("SELECT * FROM transfers").fetchall() == [("T1", 5)]

    with (
        user.serving("ui", "--listen", "127.0.0.1:0", ready=r"is at (\S+)\n") as found,
        httpx.Client(base_url=found[1], trust_env=False, timeout=30) as web,
    ):
        assert "move_money" in web.get("/").raise_for_status().text
        assert "T1" in web.get(f"/instances/{stack.only().id}").raise_for_status().text
        for file in (ROOT / "worker" / "web" / "static").iterdir():
            assert web.get(f"/static/{file.name}").content == file.read_bytes()

    # Only the plugin's entry point can give these tests their `worker_kit` fixture.
    assert "3 passed" in user.run("pytest", "test_shop.py").stdout

    shutil.copytree(ROOT / "examples" / "django_shop", user.folder, dirs_exist_ok=True)
    assert "Ran 2 tests" in user.run("python", "manage.py", "test", "orders").stderr
