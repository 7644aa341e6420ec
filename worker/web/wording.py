"""Times, numbers and message content, as text for people."""

import json
from datetime import UTC, datetime

from worker.codec import to_jsonable
from worker.model.wording import printable

_UNITS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


def span(seconds: float) -> str:
    """Return a duration such as "340 ms", "2.5 s" or "3 d 4 h"."""
    if seconds < 0.001:
        return "<1 ms"
    if seconds < 0.9995:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 10:
        return f"{round(seconds, 1):g} s"
    left = round(seconds)
    parts: list[str] = []
    for unit, size in _UNITS:
        count, left = divmod(left, size)
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip()


def age(moment: datetime | float) -> str:
    then = moment.timestamp() if isinstance(moment, datetime) else moment
    seconds = datetime.now(UTC).timestamp() - then
    return span(max(round(seconds), 1))


def clock(moment: datetime | float, precise: bool = False) -> str:
    moment = moment if isinstance(moment, datetime) else datetime.fromtimestamp(moment, UTC)
    return moment.replace(tzinfo=None).isoformat(" ", "milliseconds" if precise else "seconds")


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.{1 if value >= 1 else 2}f}"


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"


def content(value: object, limit: int = 20_000, indent: int | None = 2) -> str:
    """Return any decoded value as JSON, or as it is if it is text."""
    data = to_jsonable(value)
    text = data if isinstance(data, str) else json.dumps(data, indent=indent, ensure_ascii=False)
    if len(text) <= limit:
        return text
    return f"{text[:limit]}\n… and {len(text) - limit:,} more characters, which the command line shows"


def visible(text: str) -> str:
    """Spell out control characters, which could hide or reorder the text around them."""
    lines = text.replace("\r\n", "\n").replace("\t", "    ").split("\n")
    return "\n".join(map(printable, lines))
