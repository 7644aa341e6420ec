"""Log lines for people or for machines. Any line logged inside a process carries the instance id and step."""

import json
import logging
import sys
from datetime import UTC, datetime

from worker.model.settings import Settings
from worker.model.wording import printable, redact
from worker.process.instance import running_instance, running_step


def _fields(record: logging.LogRecord, formatter: logging.Formatter) -> dict[str, str]:
    instance = running_instance.get()
    step = running_step.get()
    traceback = getattr(record, "traceback", "") or (
        record.exc_info and formatter.formatException(record.exc_info)
    )
    fields = {
        "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "logger": record.name,
        "event": getattr(record, "event", ""),
        "process": getattr(record, "process_name", instance.process.name if instance else ""),
        "instance_id": getattr(record, "instance_id", instance.id if instance else ""),
        "step": step.name if step else "",
        "message": redact(record.getMessage()),
        "traceback": redact(str(traceback or "")),
    }
    return {name: str(value) for name, value in fields.items() if value or name == "message"}


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps({**_fields(record, self), "pid": record.process})


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = _fields(record, self)
        place = " ".join(fields[name] for name in ("instance_id", "step") if name in fields)
        where = f"[{place}] " if place else ""
        line = f"{fields['time']} {fields['level']:<7} {where}{fields['message']}"
        # Only a traceback has further lines, and they are indented, so no user's text can forge an entry.
        rest = [f"    {each}" for each in fields.get("traceback", "").splitlines()]
        return "\n".join(map(printable, [line, *rest]))


def _add_place_to_records() -> None:
    """For the app's own formats and handlers. The names are ones that no `extra` is likely to have."""
    make = logging.getLogRecordFactory()

    def make_with_place(*args: object, **kwargs: object) -> logging.LogRecord:
        record, instance, step = make(*args, **kwargs), running_instance.get(), running_step.get()
        record.worker_instance = instance.id if instance else ""
        record.worker_step = step.name if step else ""
        return record

    logging.setLogRecordFactory(make_with_place)


def configure_logging(settings: Settings) -> None:
    """Log to standard error. Where the app has set up logging itself, that is left as it is."""
    _add_place_to_records()
    root = logging.getLogger()
    if not root.handlers:
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(JsonFormatter() if settings.log_format == "json" else TextFormatter())
        root.addHandler(handler)
        root.setLevel(max(logging.INFO, logging.getLevelNamesMapping()[settings.log_level.upper()]))
    logging.getLogger("worker").setLevel(settings.log_level.upper())
