"""Helpers for error messages: suggesting a spelling, and hiding passwords."""

import re
from collections.abc import Iterable

_HIDDEN = "***"
_QUERY_PASSWORD = re.compile(r"(password=)(?:[^&\s'\"]|['\"](?![\s,)\]]|$))+", re.IGNORECASE)
_ENCRYPTION_KEY = re.compile(r"\b([0-9a-f]{8}:)[A-Za-z0-9_-]{40,46}(?![A-Za-z0-9_-])")
_NOT_A_PORT = r"(?![0-9]+(?:[/?#,;:.)\]'\"\s]|$))"
_PLACEHOLDER = r"(?-i:/*(?:\[?USER:PASSWORD@|HOST:PORT\b))"  # as error messages show a URL's form
_START = rf"(?P<start>\b(?:[a-z][a-z0-9+.-]{{0,30}}:/+|(?:amqps?|rediss?)//))(?!{_PLACEHOLDER})"
_USER = r"[^\s:/\[]{0,256}:"
# A password that is not percent-encoded can hold any character, so it runs to the last "@" before
# the next URL. The later forms are URLs that are malformed in some other way.
_URL_PASSWORDS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_START}(?P<user>{_USER})(?:(?![,;][a-z+]+://)\S){{1,2048}}(?=@)",
        rf"{_START}(?P<user>{_USER}){_NOT_A_PORT}(?!\*\*\*@)(?:(?!://)[^@\n]){{1,256}}(?=@)",  # with a space
        rf"{_START}(?P<user>{_USER}){_NOT_A_PORT}(?!\*\*\*@)[^\s'\"]+",  # with no host after it
        r"(?P<start>\b(?:amqps?|rediss?)[a-z+]{0,10}://)(?P<user>)[^\s:/@]+(?=@[^\s:]*(?::[0-9]|[\s'\",]|$))",
        r"(?P<start>^|[\s'\"=,(])(?P<user>[\w.%-]{0,256}:)(?!/)\S{1,256}(?=@)",  # with no scheme
    )
)


def redact(text: str) -> str:
    """Hide encryption keys, and the passwords of URLs, also of malformed ones. In doubt it hides too much."""
    text = _ENCRYPTION_KEY.sub(rf"\1{_HIDDEN}", text)
    text = _QUERY_PASSWORD.sub(rf"\1{_HIDDEN}", text)
    if "@" in text or "/" in text:
        for pattern in _URL_PASSWORDS:
            text = pattern.sub(rf"\g<start>\g<user>{_HIDDEN}", text)
    return text


def suggest(name: str, known: Iterable[str]) -> str:
    """Return ` (did you mean "lease"?)`, to be appended to a message, or "" if nothing is close."""
    import difflib  # needed only once something is wrong

    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower().replace("-", "_"), by_lower_case, n=1)
    return f' (did you mean "{by_lower_case[close[0]]}"?)' if close else ""


def excerpt(text: str, length: int = 120) -> str:
    """Return a text as one short line that can be encoded as UTF-8."""
    line = " ".join(text[: length + 1].split()).encode("utf-8", "backslashreplace").decode()
    return f"{line[:length]}..." if len(text) > length else line


def printable(text: str) -> str:
    """Return a text with its control characters escaped, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def as_advice(complaint: str) -> str:
    """Turn pydantic's words for a wrong value into what to do."""
    advice = complaint.removeprefix("Value error, ").replace("Input should be", "give")
    return advice.replace("give greater", "give a number greater").replace("give less", "give a number less")


def how_to_install(extra: str) -> str:
    """The README gives the same command."""
    return f'pip install "path/to/checkpoint-worker[{extra}]"'
