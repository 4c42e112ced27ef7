"""What the power limit and the battery's reserve share in passing a client's writes to a device."""

import asyncio
import contextlib
import time
from abc import ABC, abstractmethod

from msgspec import Struct

from sunwire.config.model import ServerConfig
from sunwire.control.commander import Commander
from sunwire.control.pace import Pace
from sunwire.protocol.modbus import BUSY, DEVICE_FAILURE, ILLEGAL_VALUE
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import DeviceError, NotNow, Refused, Rejected
from sunwire.server.listener import Session, is_admitted
from sunwire.server.served import Served
from sunwire.state.store import Store

# Commands go ahead of polls, so without a rest after each write a client could starve the polls.
LEAST_REST = 0.5  # s
# Some clients give up after a second, so a slower write is answered before its result is known.
REPLY_PATIENCE = 0.7  # s
# A write that has waited through a longer restart may no longer be wanted.
LONGEST_RESTART = 300  # s
# `run` looks this often, since the record of a unit that is swapped in may hold a waiting write.
TICK = 1  # s
# The Modbus exception for each status of a command that did not go through.
FAILURES = {"rejected": ILLEGAL_VALUE, "failed": DEVICE_FAILURE}


class SavedClient(Struct):
    """What is saved of a served unit's last client. The times are Unix times."""

    peer: str | None = None  # Its address.
    own_address: tuple[str, int] | None = None  # Where it had reached the server.
    waiting: object = None  # The newest of what it has written, until it is its turn.
    written_at: float = 0  # When it wrote that.
    passed_at: float = 0  # When a write last got through.

    def note_address(self, session: Session) -> None:
        self.peer = session.peer
        self.own_address = session.own_address

    def is_shut_out(self, config: ServerConfig) -> bool:
        """Such a client could never end its claim."""
        return self.peer is not None and not is_admitted(config, self.peer, self.own_address)


class ClientWriter(ABC):
    def __init__(
        self, served: Served, commander: Commander, config: ServerConfig, store: Store, source: str
    ) -> None:
        """`source` is the name under which the unit's clients hold their claim."""
        self._served = served
        self._commander = commander
        self._config = config
        self._store = store
        self._source = source
        self._least_gap = served.table.min_write_interval or 0
        self._loop = asyncio.get_running_loop()
        self._wake = asyncio.Event()

    @abstractmethod
    async def run(self) -> None:
        """Passes on the newest of what was written, whenever it is its turn."""

    @property
    def _pace(self) -> Pace:
        return Pace(self._commander, self._source, self._least_gap)

    def _recall_last_change(self, passed_at: float) -> None:
        """A restart must not let a write come early. `passed_at` is a Unix time, or 0 for never."""
        pace = self._pace
        if passed_at and not pace.has_changed:
            pace.note_change(self._loop.time() - seconds_since(passed_at))

    async def _sleep_until_woken(self, longest: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(longest, TICK)):
                await self._wake.wait()

    def _check_command(self, command: Command) -> None:
        """Raises the client's answer, if the command cannot be taken now."""
        try:
            self._commander.check(command, self._source)
        except Rejected as error:
            self._served.report_refusal(command.control, str(error))
            raise Refused(str(error), ILLEGAL_VALUE) from None
        except DeviceError as error:
            raise NotNow(str(error), BUSY) from None

    async def _carry_out(self, command: Command) -> Result:
        results = asyncio.Queue[Result]()
        self._commander.submit(command, results.put_nowait, self._source)
        return await results.get()


def seconds_since(unix_time: float) -> float:
    return max(time.time() - unix_time, 0)
