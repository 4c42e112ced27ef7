"""A client's writes to SoCRsvMin of model 802, as a claim on `battery_min_soc`.

evcc holds a battery by raising its reserve to its present level, and charges it by raising that
further. The claim has no lifetime. It ends when the unit loses `battery_control`, or the client
is shut out, and the owner's own reserve then comes back.
"""

import asyncio
import time

from msgspec import Struct

from sunwire.config.model import ServerConfig
from sunwire.control.commander import Commander
from sunwire.control.evidence import shows
from sunwire.control.ledger import ledger_of
from sunwire.control.pace import Pace
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import Refused
from sunwire.schema.fields import Values
from sunwire.schema.numbers import scaled
from sunwire.schema.overwritten import Setting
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
from sunwire.server.listener import Session
from sunwire.server.models import PERCENT_EXPONENT
from sunwire.server.served import Served
from sunwire.state.records import UnitRecord
from sunwire.state.store import Store

RESERVE = "battery_min_soc"
# A level that the client takes for written, and that has not got through, is tried this often.
_RETRY_DELAY = 20  # s


class _Client(SavedClient):
    waiting: float | None = None  # It is a level in %.
    owners_level: float | None = None  # What the owner had sent last when that was written.


class _Clients(Struct, omit_defaults=True):
    """A section of the unit's record, so that no write that waits can reach another unit."""

    reserve_clients: dict[str, _Client] = {}  # The key is the source of its claims.


def reserve_clients(unit: UnitRecord) -> dict[str, _Client]:
    return unit.section(_Clients).reserve_clients


class ClientReserve(ClientWriter):
    def __init__(
        self, served: Served, commander: Commander, config: ServerConfig, store: Store
    ) -> None:
        super().__init__(served, commander, config, store, config.battery_source(served.unit_id))
        self._outcome: asyncio.Future[Result] = self._loop.create_future()  # of the next write
        self._retry_at: float | None = None

    @property
    def _client(self) -> _Client:
        clients = reserve_clients(self._commander.device.record.unit)
        return clients.setdefault(self._source, _Client())

    @property
    def _owners_level(self) -> float | None:
        return ledger_of(self._commander.device).asked.get(RESERVE)

    def values(self) -> Values:
        waiting = self._client.waiting
        return {} if waiting is None else {"SoCRsvMin": waiting}

    async def write(self, word: int, session: Session) -> None:
        level = scaled(word, PERCENT_EXPONENT)
        self._check_command(Command(RESERVE, level))
        client, outcome = self._client, self._outcome
        client.note_address(session)
        if client.waiting is None and self._is_in_force(level):
            return
        is_news = client.waiting != level
        client.waiting = level
        client.owners_level = self._owners_level
        client.written_at = time.time()
        self._retry_at = None
        self._wake.set()
        await asyncio.wait([outcome], timeout=REPLY_PATIENCE)
        if outcome.done() and (code := FAILURES.get(outcome.result().status)):
            if client.waiting == level:
                client.waiting = None  # The client is told, so no further try is owed.
            raise Refused("the device did not take it", code)
        if not outcome.done() and is_news:
            self._store.save()  # evcc writes each level once, so a crash must not lose it.
            await self._store.wait_briefly()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            self._end_if_shut_out()
            self._drop_if_outdated()
            self._recall_last_change(self._client.passed_at)
            pace = self._pace
            delay = pace.seconds_to_turn(self._loop.time())
            if delay == 0 and self._may_pass_on():
                await self._pass_on(self._client, pace)
                continue
            await self._sleep_until_woken(delay or TICK)

    def _may_pass_on(self) -> bool:
        is_postponed = self._retry_at is not None and self._loop.time() < self._retry_at
        is_waiting = self._client.waiting is not None
        return is_waiting and self._commander.device.online and not is_postponed

    def _is_in_force(self, level: float) -> bool:
        """The same level from the owner does not count, since that one may be about to end."""
        is_claimed = self._commander.claimed(RESERVE, self._source) == level
        return is_claimed and shows(self._commander.device, Setting(RESERVE, level))

    def _drop_if_outdated(self) -> None:
        """evcc does not repeat itself, so the end of a hold is passed on however late it is."""
        client = self._client
        if client.waiting is None:
            return
        claimed = self._commander.claimed(RESERVE, self._source)
        # A write that went unanswered is claimed already, although it may not have landed.
        ends_a_hold = claimed is not None and client.waiting <= claimed
        is_old = seconds_since(client.written_at) > self._least_gap + LONGEST_RESTART
        if client.owners_level != self._owners_level or (is_old and not ends_a_hold):
            client.waiting = None

    def _end_if_shut_out(self) -> None:
        client = self._client
        if client.is_shut_out(self._config):
            client.peer = None
            client.waiting = None
            self._commander.withdraw(RESERVE, self._source)

    async def _pass_on(self, client: _Client, pace: Pace) -> None:
        level = client.waiting
        outcome = self._outcome
        self._outcome = self._loop.create_future()
        result = await self._carry_out(Command(RESERVE, level, least_gap=self._least_gap))
        if client.waiting == level:
            if result.status == "failed":
                self._retry_at = self._loop.time() + _RETRY_DELAY
            else:
                client.waiting = None
        self._served.report_refusal(RESERVE, result.error if result.status in FAILURES else None)
        if result.status not in FAILURES:
            client.passed_at = time.time()
            pace.note_change(self._loop.time())
        pace.rest_until(self._loop.time() + LEAST_REST)
        outcome.set_result(result)
