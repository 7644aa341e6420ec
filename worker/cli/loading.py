"""Finding the `App` that MODULE:APP or FILE.py:APP names, and saying in one line why not."""

import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

from worker.app import App
from worker.cli.exits import PACKAGE, CommandError, located
from worker.model.wording import suggest


def load_app(target: str) -> App:
    source, colon, name = target.strip().rpartition(":")
    if not (source and name):
        example = (source if colon else name) or "shop"
        raise CommandError(f"{target!r} names no app: write MODULE:APP or FILE.py:APP, as in {example}:app")
    folder, module_name = _place_of(source)
    _check_name_is_free(folder, module_name.partition(".")[0])
    for each in dict.fromkeys(map(str, (Path.cwd(), folder))):
        sys.path.insert(0, each)
    return _app_in(_import(module_name), name, source)


def folder_of(target: str) -> Path:
    """Return the folder from which an app that has been loaded is imported."""
    return _place_of(target.strip().rpartition(":")[0])[0]


def _place_of(source: str) -> tuple[Path, str]:
    return _place_of_file(source) if source.endswith(".py") else _place_of_module(source)


def _place_of_module(source: str) -> tuple[Path, str]:
    if os.sep in source:
        raise CommandError(f"{source} is a path, not a module: end a file's path with .py, or use dots")
    if "" in source.split("."):
        raise CommandError(f"{source} is not a module's full name: write it as in shop or shop.orders")
    return Path.cwd(), source


def _place_of_file(source: str) -> tuple[Path, str]:
    """Return the folder to import from and the module's name, which is dotted inside a package."""
    path = Path(os.path.normpath(Path(source).expanduser().absolute()))
    if not path.is_file():
        hint = suggest(path.name, (each.name for each in path.parent.glob("*.py")))
        raise CommandError(f"there is no file {source}{hint}: give its path from {Path.cwd()}")
    if "." in path.stem:
        raise CommandError(f"Python cannot import {source}, whose name has a second dot: rename it")
    folder, parts = path.parent, [] if path.stem == "__init__" else [path.stem]
    while (folder / "__init__.py").is_file() and folder != folder.parent:
        folder, parts = folder.parent, [folder.name, *parts]
    return folder, ".".join(parts)


def _own(folder: Path, name: str) -> Path | None:
    """Return the user's module or package of this name."""
    paths = folder / f"{name}.py", folder / name
    mine = [path for path in paths if path.is_file() or any(path.glob("*.py"))]
    return next((path for path in mine if path.resolve() != PACKAGE), None)


def _check_name_is_free(folder: Path, name: str) -> None:
    own = _own(folder, name)
    if own is None or name not in sys.modules:
        return
    if name == "worker":
        raise CommandError(_hides_the_package(own))
    loaded = sys.modules[name]
    places = [getattr(loaded, "__file__", None), *getattr(loaded, "__path__", ())]
    if own.resolve() not in [Path(place).resolve() for place in places if place]:
        raise CommandError(f"{own} has the name of a module that the worker itself imports: rename it")


def _hides_the_package(own: Path) -> str:
    return f"{own} hides the package `worker`: rename it, for example to tasks{own.suffix}"


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise CommandError(_import_fault(name, error)) from error


def _import_fault(name: str, error: BaseException) -> str:
    missing = (error.name or "") if isinstance(error, ImportError) else ""
    if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{missing}."):
        *parents, last = missing.split(".")
        hint = suggest(last, (each.stem for each in Path(*parents).glob("*.py")))
        return (
            f"there is no module {missing}{hint}: run this in the folder that holds it, or give FILE.py:APP"
        )
    if missing.partition(".")[0] == "worker" and (own := _own(Path.cwd(), "worker")):
        return f"{located(error)}; {_hides_the_package(own)}"
    if isinstance(error, ModuleNotFoundError):
        fix = f"install it for {sys.executable}, or correct the import"
    elif isinstance(error, SystemExit):
        fix = 'put what runs it as a script under `if __name__ == "__main__":`'
    else:
        fix = "correct it (WORKER_TRACEBACK=1 shows the traceback)"
    return f"cannot import {name}: {located(error)}; {fix}"


def _app_in(module: ModuleType, name: str, source: str) -> App:
    found = getattr(module, name, None)
    if isinstance(found, App):
        return found
    apps = [f"{source}:{each}" for each, value in vars(module).items() if isinstance(value, App)]
    fix = f"use {' or '.join(apps)}" if apps else "create one at module level, with `app = worker.App()`"
    if not hasattr(module, name):
        raise CommandError(f"{source} has no attribute {name!r}: {fix}")
    raise CommandError(f"{source}:{name} is of type {type(found).__name__}, not a worker.App: {fix}")
