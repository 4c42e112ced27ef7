"""A client's writes to the limit registers of model 123, as a claim on `power_limit`."""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

import structlog
from msgspec import Struct

from sunwire.control.commander import Commander
from sunwire.protocol.modbus import BUSY, DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_VALUE
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import DeviceError, NotNow, Refused, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.numbers import scaled, unscaled
from sunwire.state.store import Store

_CONTROL = "power_limit"
_LEAST_GAP = 0.5  # between two writes to any device: commands go ahead of polls
_REPLY_PATIENCE = 0.7  # some clients give up after a second
_LEAST_GUARD = 10
_LONGEST_RESTART = 300
_NEVER = 366 * 86400  # a guard that is not renewed, since each renewal is a write
_FAILURES = {"rejected": ILLEGAL_VALUE, "failed": DEVICE_FAILURE}

log = structlog.get_logger()


class _Registers(NamedTuple):
    WMaxLimPct: int = 10_000
    WMaxLimPct_WinTms: int = 0
    WMaxLimPct_RvrtTms: int = 0
    WMaxLimPct_RmpTms: int = 0
    WMaxLim_Ena: int = 0


class _Kept(Struct):
    """Both times are Unix times."""

    registers: _Registers = _Registers()
    written_at: float = 0
    passed_at: float = 0
    is_waiting: bool = False


class _Clients(Struct, omit_defaults=True):
    """A device's section of the state file."""

    clients: dict[str, _Kept] = {}  # by source


class ClientLimit:
    SCALE = -2

    def __init__(
        self, commander: Commander, source: str, least_gap: float | None, store: Store
    ) -> None:
        self._commander, self._source, self._least_gap = commander, source, least_gap
        self._now = asyncio.get_running_loop().time
        self._store = store
        self._kept = store.section(commander.device.id, _Clients).clients.setdefault(
            source, _Kept()
        )
        self._written_at = self._now() - _since(self._kept.written_at)
        self._sent: _Registers | None = None
        self._outcome: asyncio.Future[Result] | None = None  # of a write that is not through yet
        self._wake = asyncio.Event()
        self._complaint: str | None = None

    def values(self) -> Values:
        if _CONTROL not in self._commander.device.controls:
            return {}
        shown = self._shown()
        return shown._asdict() | {"WMaxLimPct": scaled(shown.WMaxLimPct, self.SCALE)}

    async def write(self, offset: int, words: Sequence[int]) -> None:
        """`offset` counts from WMaxLimPct."""
        shown = self._shown()
        if not 0 <= offset <= len(shown) - len(words) or not self.values():
            raise Refused("only the limit can be written", ILLEGAL_ADDRESS)
        asked = _Registers(*shown[:offset], *words, *shown[offset + len(words) :])
        self._check(asked)
        self._written_at = self._now()
        self._kept.registers, self._kept.written_at = asked, time.time()
        if asked.WMaxLim_Ena and asked.WMaxLimPct_RvrtTms:
            self._commander.extend(_CONTROL, self._source, asked.WMaxLimPct_RvrtTms)
        if not self._outcome and self._is_through(asked):
            return
        await asyncio.wait([outcome := self._enqueue()], timeout=_REPLY_PATIENCE)
        if not outcome.done() and shown.WMaxLim_Ena and not asked.WMaxLim_Ena:
            await self._store.save()  # nothing else would ever end the limit after a crash
        if outcome.done() and (code := _FAILURES.get(outcome.result().status)):
            raise Refused("the device did not take it", code)

    async def run(self) -> None:
        """Passes on the newest of what was written."""
        await self._resume()
        while True:
            await self._wake.wait()
            self._wake.clear()
            outcome, started = self._outcome, self._now()
            assert outcome
            is_news = not self._is_through(self._kept.registers)
            result = await self._pass_on(self._kept.registers) if is_news else Result("ok")
            self._complain(result.error)
            outcome.set_result(result)
            self._outcome = (
                asyncio.get_running_loop().create_future() if self._wake.is_set() else None
            )
            self._kept.is_waiting = self._wake.is_set()
            if is_news:
                await asyncio.sleep(self._least_gap or max(_LEAST_GAP, self._now() - started))

    async def _resume(self) -> None:
        """A write that was answered goes through after a restart too, unless it may be outdated."""
        kept, device, gap = self._kept, self._commander.device, self._least_gap or 0
        is_recent = _since(kept.written_at) < gap + _LONGEST_RESTART and not self._store.has_crashed
        if was_waiting := kept.is_waiting and (is_recent or not kept.registers.WMaxLim_Ena):
            self._enqueue()
        generation = device.generation
        await asyncio.sleep(gap - _since(kept.passed_at))
        while was_waiting and device.online is None:
            await asyncio.sleep(_LEAST_GAP)
        if was_waiting and device.generation != generation:  # it was meant for another unit
            kept.registers = kept.registers._replace(WMaxLim_Ena=0)

    def _enqueue(self) -> asyncio.Future[Result]:
        self._outcome = self._outcome or asyncio.get_running_loop().create_future()
        self._kept.is_waiting = True
        self._wake.set()
        return self._outcome

    def _is_through(self, asked: _Registers) -> bool:
        if self._commander.claimed(_CONTROL, self._source) is None:
            return not asked.WMaxLim_Ena
        return asked == self._sent

    def _shown(self) -> _Registers:
        """What was written, unless it ran out or failed. A claim also outlives a restart."""
        if self._outcome:
            return self._kept.registers
        if (claimed := self._commander.claimed(_CONTROL, self._source)) is None:
            return self._kept.registers._replace(WMaxLim_Ena=0)
        return self._kept.registers._replace(
            WMaxLimPct=unscaled(claimed, self.SCALE), WMaxLim_Ena=1
        )

    def _check(self, asked: _Registers) -> None:
        if asked.WMaxLimPct > _Registers().WMaxLimPct or asked.WMaxLim_Ena > 1:
            raise Refused("out of range", ILLEGAL_VALUE)
        try:
            if asked.WMaxLim_Ena:
                self._commander.check(self._command(asked, 0), self._source)
        except Rejected as error:
            self._complain(str(error))
            raise Refused(str(error), ILLEGAL_VALUE) from None
        except DeviceError as error:
            raise NotNow(str(error), BUSY) from None

    def _command(self, asked: _Registers, lifetime: float) -> Command:
        guard = _NEVER if self._least_gap else max(asked.WMaxLimPct_RvrtTms, _LEAST_GUARD)
        return Command(
            _CONTROL,
            scaled(asked.WMaxLimPct, self.SCALE),
            lifetime or None,
            ramp=asked.WMaxLimPct_RmpTms or None,
            window=asked.WMaxLimPct_WinTms or None,
            guard=guard if lifetime else 0,
        )

    async def _pass_on(self, asked: _Registers) -> Result:
        revert, self._sent = asked.WMaxLimPct_RvrtTms, None
        self._kept.passed_at = time.time()
        left = revert and self._written_at + revert - self._now()
        if not asked.WMaxLim_Ena or (revert and left <= 0):
            self._commander.withdraw(_CONTROL, self._source)
            return Result("ok")
        results = asyncio.Queue[Result]()
        self._commander.submit(self._command(asked, left), results.put_nowait, self._source)
        result = await results.get()
        self._sent = None if result.status in _FAILURES else asked
        return result

    def _complain(self, complaint: str | None) -> None:
        if complaint and complaint != self._complaint:
            device = self._commander.device.id
            log.warning(
                "a Modbus client's limit did not go through", device=device, reason=complaint
            )
        self._complaint = complaint


def _since(moment: float) -> float:
    return max(time.time() - moment, 0)
