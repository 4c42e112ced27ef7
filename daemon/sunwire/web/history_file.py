"""The minutes on disk. These functions block, and raise OSError or `Damaged`."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

KEPT_MINUTES = 8 * 24 * 60
_Number = Annotated[float, msgspec.Meta(ge=-1e15, le=1e15)]  # A backup may hold anything.


class Minute(NamedTuple):
    """A value is None if it was unknown at any time in that minute."""

    minute: int  # Counted from 1970, in UTC.
    pv_power: _Number | None = None  # These four are means.
    load_power: _Number | None = None
    battery_power: _Number | None = None
    grid_power: _Number | None = None
    battery_soc: _Number | None = None  # The others are as they stood at its end.
    pv_energy_today: _Number | None = None
    load_energy_today: _Number | None = None
    energy_import_today: _Number | None = None
    energy_export_today: _Number | None = None


_COLUMNS = ", ".join(Minute._fields)
_CREATE = f"CREATE TABLE IF NOT EXISTS minutes ({_COLUMNS}, PRIMARY KEY (minute)) WITHOUT ROWID"
# What is on file stays, since a Pi that has started without a clock may be repeating that time.
_INSERT = (
    f"INSERT OR IGNORE INTO minutes ({_COLUMNS}) VALUES ({', '.join('?' * len(Minute._fields))})"
)
# The file's own newest minute counts too, so that one leap of the clock does not empty it.
_PRUNE = "DELETE FROM minutes WHERE minute < min(?, (SELECT max(minute) FROM minutes)) - ?"
_SELECT = f"SELECT {_COLUMNS} FROM minutes WHERE minute >= ? AND minute < ?"
_SIGNS_OF_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_MAIN_CODE = 0xFF  # The rest of an error code is detail.


class Damaged(Exception):
    """The file does not hold what it should."""


def add(path: Path, minutes: Sequence[Minute]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with _opened(path) as database:
        database.execute(_CREATE)
        database.execute(_PRUNE, (max(each.minute for each in minutes), KEPT_MINUTES))
        database.executemany(_INSERT, minutes)


def between(path: Path, first: int, end: int) -> list[Minute]:
    if not path.exists():
        return []
    with _opened(path) as database:
        database.execute(_CREATE)
        return msgspec.convert(database.execute(_SELECT, (first, end)).fetchall(), list[Minute])


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """All that is done with it is one transaction."""
    try:
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            yield database
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & _MAIN_CODE
        if code in _SIGNS_OF_DAMAGE:
            raise Damaged from None
        raise OSError(0, str(error)) from None
    except (msgspec.ValidationError, UnicodeError):
        raise Damaged from None
