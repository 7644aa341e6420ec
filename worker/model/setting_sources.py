"""Gathering settings from the file, the variables and the caller, remembering where each came from."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from worker.model.errors import SettingsError, WorkerError
from worker.model.text import read_text
from worker.model.wording import excerpt, redact

_PREFIX = "WORKER_"
_KINDS = ("process", "limit")
"""The settings that hold a table for each name."""
_DEFAULT_FILE = "worker.toml"
_FILE_SETTINGS = ("amqp_ca_file", "amqp_cert_file", "amqp_key_file")


def process_key(name: str) -> str:
    """Return a process's name as a variable can spell it."""
    return name.lower().replace("-", "_").replace(".", "_")


class Sources:
    """Unchecked settings. Add the weakest source first: a later value replaces an earlier one."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self._origins: dict[tuple[object, ...], str] = {}

    def origin(self, place: tuple[object, ...]) -> str:
        """Say where the setting at a place such as ("process", "fulfil", "confirm") came from."""
        return self._origins.get(place[:3]) or self._origins.get(place[:1], "the defaults")

    def add_file(self, config: str | Path | None) -> None:
        named = config or os.environ.get("WORKER_CONFIG", "").strip()
        if not named and not os.path.lexists(_DEFAULT_FILE):
            return
        path = _expanded(named or _DEFAULT_FILE)
        values = _read_toml(path, "WORKER_CONFIG" if named and not config else "--config")
        for name in _FILE_SETTINGS:
            if isinstance(values.get(name), str):
                values[name] = str(path.parent / _expanded(values[name]))
        self.add(values, str(path))

    def add_variables(self, known: Collection[str]) -> None:
        """Add the variables that name a setting. Platforms set others, such as WORKER_ID."""
        for variable in sorted(name for name in os.environ if name.upper().startswith(_PREFIX)):
            value, origin = os.environ[variable].strip(), f"the variable {variable}"
            name = variable[len(_PREFIX) :].lower()
            if not value:
                continue  # a compose file or a unit passes an unset variable on as empty
            kind, has_more, rest = name.partition("__")
            if kind in _KINDS and has_more:
                table, _, option = rest.rpartition("__")
                if not table:
                    raise SettingsError(
                        f"{origin} names no option: write {_PREFIX}{kind.upper()}__NAME__OPTION"
                    )
                self._add_to_matching(kind, table, {option: value}, origin)
            elif name == "encryption_key" and redact(value) != value:
                raise SettingsError(f"{origin} is not a setting, so nothing would be encrypted: add an S")
            elif name in known and name not in _KINDS:
                self.add({name: value}, origin)

    def add(self, values: Mapping[str, Any], origin: str) -> None:
        for name, value in values.items():
            if name in _KINDS:
                self._add_tables(name, value, origin)
            elif value is not None:
                self.values[name] = value
                self._origins[name,] = origin

    def _add_tables(self, kind: str, tables: object, origin: str) -> None:
        if tables is None:
            return
        if not isinstance(tables, Mapping):
            raise SettingsError(f"{kind} in {origin}: write one [{kind}.NAME] table for each {kind}")
        for name, table in tables.items():
            if hasattr(table, "model_fields_set"):
                table = {option: getattr(table, option) for option in table.model_fields_set}
            if not isinstance(table, Mapping):
                raise SettingsError(f"{kind}.{name} in {origin}: put options in a [{kind}.NAME] table")
            self._add_options(kind, name, table, origin)

    def _add_to_matching(self, kind: str, given: str, options: Mapping[str, Any], origin: str) -> None:
        matching = [name for name in self.values.get(kind, ()) if process_key(name) == process_key(given)]
        for name in matching or [given]:
            self._add_options(kind, name, options, origin)

    def _add_options(self, kind: str, name: str, options: Mapping[str, Any], origin: str) -> None:
        self.values.setdefault(kind, {}).setdefault(name, {}).update(options)
        self._origins.update({(kind, name, option): origin for option in options})


def _expanded(path: str | Path) -> Path:
    try:
        return Path(path).expanduser()
    except RuntimeError:  # no such user: opening the file will say that it is missing
        return Path(path)


def _read_toml(path: Path, option: str) -> dict[str, Any]:
    try:
        text = read_text(path.read_bytes(), str(path))
        return tomllib.loads(text)
    except OSError as error:
        fault = f"cannot read the settings file {path} ({error.strerror}): give its path with {option}"
    except WorkerError as error:
        fault = str(error)
    except (ValueError, RecursionError) as error:
        fault = f"{path} is not valid TOML: {excerpt(str(error))}; {_toml_fix(text, str(error))}"
    # Raised out here because a parser's error can hold the whole file, with any passwords in it.
    raise SettingsError(redact(fault))


def _toml_fix(text: str, error: str) -> str:
    number = re.search(r"at line ([0-9]+)", error)
    lines = text.split("\n")
    line = lines[int(number[1]) - 1] if number else lines[-1]
    if "twice" in error or "overwrite" in error:
        return "give each setting and table once"
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return 'replace the curly quotes with straight ones (")'
    if re.search("[\u00a0\u200b\u202f\u3000\ufeff]", line):
        return "the line has a no-break or invisible space; type it again"
    if "\\" in line:
        return "put text that has a backslash in single quotes"
    return 'write name = value, with text in quotes, as in lease = "15s"'
