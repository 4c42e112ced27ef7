"""A client's writes to the limit registers of model 123, as a claim on `power_limit`.

A client may write many times a second, and the device must not be written that often. So a write
that changes something waits for its turn, and a newer one takes its place. A write that changes
nothing only renews the claim. After a refused write, the claim ends when it would have.

A client writes 50 %, and the device gets that at once. Within the next half second it writes 48
and 45 %. It reads back 45 right away, and the device gets 45 at the next turn, but never 48.
"""

import asyncio
import time
from typing import NamedTuple

from msgspec import Struct

from sunwire.config.model import ServerConfig
from sunwire.control.claims import POWER_LIMIT
from sunwire.control.commander import Commander
from sunwire.protocol.modbus import ILLEGAL_VALUE
from sunwire.schema.commands import Command, Result, Stream
from sunwire.schema.errors import Refused
from sunwire.schema.fields import Values
from sunwire.schema.numbers import scaled, unscaled
from sunwire.server.client_writer import (
    FAILURES,
    LEAST_REST,
    LONGEST_RESTART,
    REPLY_PATIENCE,
    TICK,
    ClientWriter,
    SavedClient,
    seconds_since,
)
from sunwire.server.limit_writes import Wish
from sunwire.server.listener import Session
from sunwire.server.models import PERCENT_EXPONENT
from sunwire.server.served import Served
from sunwire.state.records import UnitRecord
from sunwire.state.store import Store

# With a shorter revert time, the limit would have to be repeated all the time.
_LEAST_REVERT_TIME = 10  # s
_OUT_OF_RANGE = "it is out of range; WMaxLimPct goes up to 10000, and WMaxLim_Ena is 0 or 1"


class _Registers(NamedTuple):
    """Raw values, in the order and with the names of model 123."""

    WMaxLimPct: int = 10_000
    WMaxLimPct_WinTms: int = 0
    WMaxLimPct_RvrtTms: int = 0
    WMaxLimPct_RmpTms: int = 0
    WMaxLim_Ena: int = 0


class _Client(SavedClient):
    registers: _Registers = _Registers()  # These were last passed on to the commander.
    waiting: _Registers | None = None  # These are newer, and wait for their turn.
    # What it reads back while a limit of 0 % stands in for the disconnection that it has asked for.
    disconnected: _Registers | None = None


class _Clients(Struct, omit_defaults=True):
    """A section of the unit's record, so that no write that waits can reach another unit."""

    clients: dict[str, _Client] = {}  # The key is the source of its claims.


def limit_clients(unit: UnitRecord) -> dict[str, _Client]:
    return unit.section(_Clients).clients


class _Request(NamedTuple):
    """The write that waits, in this run."""

    client: _Client
    received_at: float  # It is on the loop's clock.
    outcome: asyncio.Future[Result]


class ClientLimit(ClientWriter):
    def __init__(
        self, served: Served, commander: Commander, config: ServerConfig, store: Store
    ) -> None:
        super().__init__(served, commander, config, store, config.source(served.unit_id))
        self._request: _Request | None = None
        self._is_passing_on = False

    @property
    def _client(self) -> _Client:
        clients = limit_clients(self._commander.device.record.unit)
        return clients.setdefault(self._source, _Client())

    def values(self) -> Values:
        if POWER_LIMIT not in self._commander.device.controls:
            return {}
        shown = self._shown()
        has_no_output = shown.WMaxLim_Ena == 1 and shown.WMaxLimPct == 0
        disconnected = self._client.disconnected if has_no_output else None
        shown = disconnected or shown
        percent = scaled(shown.WMaxLimPct, PERCENT_EXPONENT)
        # Were `Conn` the device's own, a client's echo of a 0 would be taken for its wish.
        return shown._asdict() | {"WMaxLimPct": percent, "Conn": int(disconnected is None)}

    async def write(self, wish: Wish, session: Session) -> None:
        asked = _Registers(*(wish.stand_in or wish.limit))
        self._check(asked)
        client = self._client
        client.note_address(session)
        before = client.disconnected
        client.disconnected = _Registers(*wish.limit) if wish.stand_in else None
        try:
            await self._take(asked)
        except Refused:
            client.disconnected = before
            raise

    async def _take(self, asked: _Registers) -> None:
        shown = self._shown()
        # The claim is renewed at once, or it could run out while this write waits for its turn.
        due_before = self._commander.due(POWER_LIMIT, self._source)
        if asked.WMaxLim_Ena and asked.WMaxLimPct_RvrtTms:
            self._commander.renew(POWER_LIMIT, self._source, asked.WMaxLimPct_RvrtTms)
        is_busy = self._client.waiting or self._is_passing_on
        if not is_busy and self._is_through(asked):
            self._client.registers = asked
            return
        is_lift = shown.WMaxLim_Ena == 1 and asked.WMaxLim_Ena == 0
        if code := await self._await_outcome(self._enqueue(asked), is_lift):
            if due_before is not None:
                self._commander.renew(POWER_LIMIT, self._source, due_before - self._loop.time())
            raise Refused("the device did not take it", code)

    async def run(self) -> None:
        while True:
            self._wake.clear()
            self._recall_last_change(self._client.passed_at)
            self._end_if_shut_out()
            request = self._waiting_request()
            delay = self._seconds_to_turn() if request else TICK
            if request and delay == 0:
                self._request = None
                request.outcome.set_result(await self._pass_on(request))
                continue
            await self._sleep_until_woken(delay)

    def _end_if_shut_out(self) -> None:
        client = self._client
        if client.is_shut_out(self._config):
            client.peer = None
            client.waiting = None
            self._request = None
            self._commander.withdraw(POWER_LIMIT, self._source)

    async def _await_outcome(self, outcome: asyncio.Future[Result], is_lift: bool) -> int | None:
        """The exception code, if the write fails before the client has to be answered."""
        await asyncio.wait([outcome], timeout=REPLY_PATIENCE)
        if outcome.done():
            return FAILURES.get(outcome.result().status)
        if is_lift:
            self._store.save()  # Nothing else would ever end the limit after a crash.
            await self._store.wait_briefly()
        return None

    def _enqueue(self, asked: _Registers) -> asyncio.Future[Result]:
        client = self._client
        client.waiting = asked
        client.written_at = time.time()
        outcome = self._request.outcome if self._request else self._loop.create_future()
        self._request = _Request(client, self._loop.time(), outcome)
        self._wake.set()
        return outcome

    def _waiting_request(self) -> _Request | None:
        """A write that was answered goes through after a restart too, unless it is outdated."""
        client = self._client
        if self._request and self._request.client is not client:
            self._request = None  # It has left with its unit.
        if self._request is None and client.waiting:
            age = seconds_since(client.written_at)
            if self._is_outdated(client.waiting, age):
                client.waiting = None
            else:
                now = self._loop.time()
                self._request = _Request(client, now - age, self._loop.create_future())
        return self._request

    def _is_outdated(self, asked: _Registers, age: float) -> bool:
        if not asked.WMaxLim_Ena:
            return False  # A lift is never too late.
        has_run_out = 0 < asked.WMaxLimPct_RvrtTms <= age
        return has_run_out or age >= self._least_gap + LONGEST_RESTART

    def _seconds_to_turn(self) -> float:
        if self._commander.device.awaits_first_poll:
            return LEAST_REST  # Another unit may answer by now, and the write is not for that one.
        return self._pace.seconds_to_turn(self._loop.time())

    async def _pass_on(self, request: _Request) -> Result:
        client = request.client
        pace = self._pace
        started = self._loop.time()
        asked = client.waiting
        before = client.registers
        assert asked
        is_news = not self._is_through(asked)
        # In this order, the save that comes with the claim has the registers that belong to it.
        client.waiting = None
        client.registers = asked
        if not is_news:
            return Result("ok")
        self._is_passing_on = True
        try:
            result = await self._claim(asked, request.received_at)
        except asyncio.CancelledError:
            client.waiting = client.waiting or asked  # It is passed on after the reload or restart.
            client.registers = before
            raise
        finally:
            self._is_passing_on = False
        self._served.report_refusal(POWER_LIMIT, result.error)
        now = self._loop.time()
        has_failed = result.status in FAILURES
        if has_failed:
            client.registers = before
            self._take_back_renewal(request.received_at + before.WMaxLimPct_RvrtTms)
        else:
            client.passed_at = time.time()
            pace.note_change(now)
        if has_failed or not self._least_gap:
            # The polls get at least as much of the line's time as this write has taken.
            pace.rest_until(now + max(LEAST_REST, now - started))
        return result

    def _take_back_renewal(self, latest_due: float) -> None:
        """The registers have gone back, and so does the lifetime."""
        due = self._commander.due(POWER_LIMIT, self._source)
        if due is not None and due > latest_due:
            self._commander.renew(POWER_LIMIT, self._source, latest_due - self._loop.time())

    async def _claim(self, asked: _Registers, received_at: float) -> Result:
        lifetime = None
        if asked.WMaxLimPct_RvrtTms:
            lifetime = received_at + asked.WMaxLimPct_RvrtTms - self._loop.time()
        if not asked.WMaxLim_Ena or (lifetime is not None and lifetime <= 0):
            self._commander.withdraw(POWER_LIMIT, self._source)
            return Result("ok")
        return await self._carry_out(self._command(asked, lifetime))

    def _command(self, asked: _Registers, lifetime: float | None) -> Command:
        stream = None
        if lifetime and self._least_gap:
            # A revert time would have to be repeated, and each repeat would wear the memory.
            stream = Stream(revert_time=None)
        elif lifetime:
            stream = Stream(max(asked.WMaxLimPct_RvrtTms, _LEAST_REVERT_TIME))
        return Command(
            POWER_LIMIT,
            scaled(asked.WMaxLimPct, PERCENT_EXPONENT),
            lifetime,
            ramp=asked.WMaxLimPct_RmpTms or None,
            window=asked.WMaxLimPct_WinTms or None,
            stream=stream,
            least_gap=self._least_gap,
        )

    def _is_through(self, asked: _Registers) -> bool:
        """Whether the claim already is what these registers ask for."""
        claimed = self._commander.claimed(POWER_LIMIT, self._source)
        if claimed is None:
            return not asked.WMaxLim_Ena
        is_timed = self._commander.due(POWER_LIMIT, self._source) is not None
        if is_timed != bool(asked.WMaxLimPct_RvrtTms):
            return False
        return asked == self._client.registers and asked == self._with_claim(claimed)

    def _shown(self) -> _Registers:
        """What was written, unless it ran out or failed. A claim also outlives a restart."""
        client = self._client
        if client.waiting:
            return client.waiting
        if self._is_passing_on:
            return client.registers
        if (claimed := self._commander.claimed(POWER_LIMIT, self._source)) is None:
            return client.registers._replace(WMaxLim_Ena=0)
        return self._with_claim(claimed)

    def _with_claim(self, percent: float) -> _Registers:
        raw = unscaled(percent, PERCENT_EXPONENT)
        return self._client.registers._replace(WMaxLimPct=raw, WMaxLim_Ena=1)

    def _check(self, asked: _Registers) -> None:
        if asked.WMaxLimPct > _Registers().WMaxLimPct or asked.WMaxLim_Ena > 1:
            self._served.report_refusal(POWER_LIMIT, _OUT_OF_RANGE)
            raise Refused(_OUT_OF_RANGE, ILLEGAL_VALUE)
        if asked.WMaxLim_Ena:
            self._check_command(self._command(asked, None))
