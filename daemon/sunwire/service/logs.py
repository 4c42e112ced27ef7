"""Logs for a terminal, for the journal, or as JSON."""

import contextlib
import logging
import os
import re
import time
from collections import deque
from collections.abc import Iterator, MutableMapping
from typing import Any, NamedTuple

import structlog

FORMATS = ("console", "journal", "json")
LEVELS = ("debug", "info", "warning", "error")
_PRIORITIES = {"debug": 7, "info": 6, "warning": 4}
_ERROR_PRIORITY = 3
_RECENT_LINES, _LONGEST_RECENT_LINE = 500, 4000
_PLAIN = re.compile(r"[\w./:-]+")


class _Stderr:
    def _write(self, line: str) -> None:
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not end the daemon
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = exception = _write


def set_up(level: str = "info", style: str | None = None) -> str:
    """Returns the style that it has chosen."""
    style = style or ("journal" if _stderr_is_journal() else "console")
    processors: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
    ]
    if style == "json":
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    elif style == "journal":
        processors += [_journal]
    else:
        processors += [structlog.processors.TimeStamper("%Y-%m-%d %H:%M:%S", utc=False), _console]
    structlog.configure(
        processors,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _Stderr(),
    )
    return style


class Line(NamedTuple):
    time: float
    level: str
    text: str


@contextlib.contextmanager
def recent_lines() -> Iterator[deque[Line]]:
    """Meanwhile, the latest lines of the log are also kept in memory."""
    lines = deque[Line](maxlen=_RECENT_LINES)

    def keep(logger: Any, method: str, entry: MutableMapping[str, Any]) -> Any:
        copy = structlog.processors.format_exc_info(logger, method, dict(entry))
        level = "error" if method == "exception" else method
        lines.append(Line(time.time(), level, _sentence(copy)[:_LONGEST_RECENT_LINE]))
        return entry

    processors = structlog.get_config()["processors"]
    processors.insert(0, keep)
    try:
        yield lines
    finally:
        processors.remove(keep)


def _stderr_is_journal() -> bool:
    status = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def _console(_logger: Any, _method: str, entry: MutableMapping[str, Any]) -> str:
    return f"{entry.pop('timestamp')} {entry.pop('level'):7} {_sentence(entry)}"


def _journal(_logger: Any, _method: str, entry: MutableMapping[str, Any]) -> str:
    """The journal adds the time, and takes the priority from a prefix."""
    return f"<{_PRIORITIES.get(entry.pop('level'), _ERROR_PRIORITY)}>{_sentence(entry)}"


def _sentence(entry: MutableMapping[str, Any]) -> str:
    device, traceback = entry.pop("device", None), entry.pop("exception", None)
    words = [f"{_quoted(device)}:"] if device else []
    words.append(entry.pop("event"))
    words += [f"{key}={_quoted(value)}" for key, value in entry.items() if value is not None]
    return " ".join(words) + (f"\n{traceback}" if traceback else "")


def _quoted(value: Any) -> str:
    """Text from a device or a command cannot forge a line."""
    return value if isinstance(value, str) and _PLAIN.fullmatch(value) else repr(value)
