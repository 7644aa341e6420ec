"""Checking the parts of an option that can be given in code or in the settings."""

import re
from typing import Any

from worker.model.durations import seconds
from worker.model.errors import DefinitionError

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")


class OptionError(DefinitionError, ValueError):
    """Also a ValueError, so that pydantic reports it with the place of the setting."""


def check_name(name: object, what: str, error: type[DefinitionError] = DefinitionError) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise error(f"{what} {name!r} is not allowed: use up to 100 ASCII letters, digits, _ . and -")


def checked_period(value: Any, what: str, least: float = 0.001) -> float:
    try:
        period = seconds(value)
    except ValueError as error:
        raise OptionError(f"{what}: {error}") from None
    if period < least:
        raise OptionError(f"{what} is {value!r}: give {least * 1000:g}ms or more")
    return period


def check_count(value: object, what: str, most: int) -> None:
    if type(value) is not int or not 1 <= value <= most:
        raise OptionError(f"{what} is {value!r}: give a whole number from 1 to {most:,}")


def check_choice(value: object, what: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{what} is {value!r}: use one of {', '.join(choices)}")
