"""Finding a power in the messages of another device's topic.

A Shelly sends its events and its counters on the same topic as its power, so a message without the
key is no mistake. Only if the key stays away is the owner told, with the paths that did come.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import structlog

from sunwire.schema.numbers import as_number

_MAX_PAYLOAD = 16 * 1024  # bytes
# No meter sends so many other messages before its first power.
_MOST_MISSES_AT_FIRST = 5
_MOST_PATHS = 60
_LONGEST_PATH = 100  # characters

log = structlog.get_logger()


class Names(NamedTuple):
    """What a warning calls the topic and its keys."""

    topic: str
    key: str


_OF_THE_GRID = Names("`grid_topic`", "`grid_key`")


class PowerMessages:
    def __init__(
        self, key: str | None, export_key: str | None = None, names: Names = _OF_THE_GRID
    ) -> None:
        """With an `export_key`, the power is the number at `key` less the one there."""
        self._key = key
        self._export_key = export_key
        self._names = names
        self._missing_key = key  # The last message lacked this one.
        self._has_found_key = False
        self._key_warning: str | None = None  # Only one is given.
        self._has_ignored_one = False
        self._may_have_ignored_key = False
        # These three are of the messages since the last one that had the key.
        self._misses = 0
        self._first_miss_at = 0.0
        self._paths_seen: list[str] = []

    @property
    def warning(self) -> str | None:
        """The likeliest reason why no power comes."""
        if self._key_warning and not self._may_have_ignored_key:
            return self._key_warning
        return self._too_large if self._has_ignored_one else None

    @property
    def _too_large(self) -> str:
        return (
            f"a message on {self._names.topic} has over {_MAX_PAYLOAD} bytes, and is ignored; "
            "name a topic that has the power in a shorter one"
        )

    def number_in(self, payload: bytes, now: float) -> float | None:
        if len(payload) > _MAX_PAYLOAD:
            self._ignore_oversized(payload)
            return None
        numbers = _numbers_by_path(payload)
        number = numbers.get(self._key)
        # An import and an export of two messages could be of different moments.
        export = numbers.get(self._export_key) if self._export_key else 0
        if number is None or export is None:
            self._missing_key = self._key if number is None else self._export_key
            self._note_miss(numbers, now)
            return None
        if self.warning and not self._has_found_key:
            log.info(f"the power has now been found on {self._names.topic}")
        self._has_found_key = True
        self._misses = 0
        self._paths_seen = []
        return number - abs(export)  # Some readers give the export a minus sign.

    def advance(self, timeout: float, now: float) -> None:
        """After `timeout` seconds without a power, the topic counts as silent."""
        if self._misses and now > self._first_miss_at + timeout:
            self._warn_of_misses()

    def _note_miss(self, numbers: dict[str | None, float], now: float) -> None:
        if not self._misses:
            self._first_miss_at = now
        self._misses += 1
        new = (path[:_LONGEST_PATH] for path in numbers if path is not None)
        paths = dict.fromkeys([*self._paths_seen, *new])
        self._paths_seen = sorted(paths, key=_unlikeliness)[:_MOST_PATHS]
        # Other messages are JSON objects beside a JSON object. Anything else is wrong at once.
        may_be_other_message = self._key is not None and any(each is not None for each in numbers)
        is_hopeless = not may_be_other_message or self._misses >= _MOST_MISSES_AT_FIRST
        if is_hopeless and not self._has_found_key:
            self._warn_of_misses()

    def _ignore_oversized(self, payload: bytes) -> None:
        if not self._has_ignored_one:
            self._has_ignored_one = True
            log.warning(self._too_large)
        last_name = (self._key or "").rpartition(".")[2]
        if last_name.encode() in payload:
            self._may_have_ignored_key = True

    def _warn_of_misses(self) -> None:
        if self._key_warning or self._may_have_ignored_key:
            return
        paths = ", ".join(path if path.isprintable() else repr(path) for path in self._paths_seen)
        topic, key = self._names
        if self._missing_key != self._key:
            key = "`grid_export_key`"
        if paths:
            cure = f"set {key} to the path of the power, among these: {paths}"
        elif self._key:
            cure = f"check {topic}, and remove {key} if the message is a bare number"
        else:
            cure = f"check {topic}"
        place = f" at {self._missing_key!r}" if self._missing_key else ""
        self._key_warning = f"the messages on {topic} hold no number{place}; {cure}"
        log.warning(self._key_warning)


def _unlikeliness(path: str) -> tuple[bool, int]:
    """A Shelly's events hold long lists, which must not crowd out the power."""
    return "pow" not in path.lower(), path.count(".")


def _numbers_by_path(payload: bytes) -> dict[str | None, float]:
    """A bare number has the path None."""
    if (bare := as_number(payload.decode(errors="replace"))) is not None:
        return {None: bare}
    try:
        return dict(_walk(msgspec.json.decode(payload), None))
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return {}


def _walk(value: Any, path: str | None) -> Iterator[tuple[str | None, float]]:
    """A path is the keys and list positions with dots between them.

    A key may have dots itself, as Tasmota's `16.7.0` does, so paths are put together, not split.
    Of two that come out alike, the one with fewer levels is given last, and so wins.
    """
    if isinstance(value, dict | list):
        members = value.items() if isinstance(value, dict) else enumerate(value)
        for name, member in sorted(members, key=lambda each: str(each[0]).count(".")):
            yield from _walk(member, str(name) if path is None else f"{path}.{name}")
    elif path is not None and (number := as_number(value)) is not None:
        yield path, number
