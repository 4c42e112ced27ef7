"""What the devices of one line share: the interface, and the state frames that come unasked."""

import asyncio
import contextlib
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from sunwire.drivers import fronius_states
from sunwire.drivers.base import Link, Purpose
from sunwire.protocol import ifp
from sunwire.protocol.ifp import INTERFACE, Frame, Query
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, LineDown, NoAnswer, Refused
from sunwire.schema.fields import Values

VERSION = 0x01
OBEYED = 0xFF  # replaces the number of each inverter that carried out a broadcast
_DATE, _ACTIVE_INVERTERS, _ACTIVE_SENSOR_CARDS, _SOLAR_NET = 0x03, 0x04, 0x05, 0x06
_ERROR_SENDING, _ERROR_FORWARDING = 0x07, 0x0D
_TURN_ON, _TURN_OFF = 0x55, 0x00
_CARD, _EASY = 1, 2  # every other type is an inverter, speaking for an RS-485 ring
_SYSTEMS = {_CARD: "Interface Card or Box", _EASY: "Interface Card easy"}
_TIMEOUT = 2.0  # s
_REPEAT_DELAYS = (0.05, 0.1, 0.2)  # s


class Interface(NamedTuple):
    type: int
    version: str

    @property
    def is_ring(self) -> bool:
        return self.type not in _SYSTEMS


def dotted(version: bytes) -> str:
    return ".".join(map(str, version))


class Ring:
    """One per line, and a tap on it."""

    def __init__(self) -> None:
        self.listeners: dict[tuple[int, int], Callable[[Event], None]] = {}  # by device and number
        self.forwarding_since: date | None = None
        self.forwarding_for: set[int] = set()  # The numbers of the inverters that are to forward.
        self._states = ifp.StateListener()

    def __call__(self, data: bytes) -> None:
        for state in self._states.feed(data):
            details: Values = {"code": state.code}
            if state.is_fan:
                details["fan"] = state.part
            elif state.part:
                details["module"] = state.part - 1
            listener = self.listeners.get((state.device, state.number))
            message = fronius_states.alarm(state.code)
            if state.device != ifp.INVERTER:  # its codes are not an inverter's
                message = f"State {state.code}"
                if listener is None:  # such as a String Control, which cannot be configured
                    listener = next(iter(self.listeners.values()), None)
                    message += f" of device type {state.device}, number {state.number}"
                    details |= {"device_type": state.device, "number": state.number}
            if listener and message:
                listener(Event("alarm", message, details))


class Client:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._was_there = False
        self.ring = next((tap for tap in link.line.taps if isinstance(tap, Ring)), Ring())
        if self.ring not in link.line.taps:
            link.line.taps.append(self.ring)

    async def ask(
        self, frame: Frame, size: int | None = None, *, once: bool = False
    ) -> bytes | None:
        """The reply's data, or None if nobody took the query. Passing trouble is waited out."""
        delays = iter(_REPEAT_DELAYS)
        while True:
            try:
                data = await self._ask(frame, size, once)
            except Refused as error:
                if not self._is_passing(error.code):
                    raise
                if (delay := next(delays, None)) is None:
                    self._was_there = False
                    raise
                await asyncio.sleep(delay)
            else:
                if frame.device != INTERFACE:
                    self._was_there = True
                return data

    def _is_passing(self, code: int) -> bool:
        if code == ifp.RING_TIMEOUT:
            return self._was_there  # This is also the ordinary sign of night.
        return code in (ifp.MALFORMED, ifp.QUEUE_FULL)

    async def _ask(self, frame: Frame, size: int | None, once: bool) -> bytes | None:
        link = self._link
        query = Query(frame, size)
        timeout = link.timeout or _TIMEOUT
        try:
            reply = await link.line.exchange(query, timeout, link.pause)
        except NoAnswer as error:
            if once or isinstance(error, LineDown):
                raise
            # A scan repeats too: the Interface Card easy spends the first frame on the baud rate.
            self.ring.forwarding_since = None  # the interface may have lost its power
            reply = await link.line.exchange(query, timeout, link.pause)
        return query.decode(reply)

    async def interface(self) -> Interface:
        data = await self.ask(Frame(INTERFACE, 0, VERSION))
        if data is None or len(data) < 4:
            raise DeviceError("the ring hands queries back unanswered; its inverters are asleep")
        return Interface(data[0], dotted(data[1:4]))

    async def active(self, interface: Interface, device: int) -> list[int]:
        if device == ifp.SENSOR_CARD and interface.type != _CARD:
            return []
        command = _ACTIVE_INVERTERS if device == ifp.INVERTER else _ACTIVE_SENSOR_CARDS
        # "None is active" equals its query, and is a true answer.
        return list(await self.ask(Frame(INTERFACE, 0, command)) or b"")

    async def describe(self, interface: Interface) -> Values:
        about: Values = {
            "interface": _SYSTEMS.get(interface.type, "RS-485 ring"),
            "interface_version": interface.version,
            "active_inverters": await self.active(interface, ifp.INVERTER),
        }
        if interface.type == _CARD:
            about["active_sensor_cards"] = await self.active(interface, ifp.SENSOR_CARD)
            if status := await self._optional(_SOLAR_NET, 1):
                about["solar_net"] = "ok" if status[0] else "open ring; check cables and plugs"
            if clock := await self._optional(_DATE, 6):
                day, month, year, *time = clock
                about["date"] = "{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(
                    2000 + year, month, day, *time
                )
        return about

    async def forward_errors(self, interface: Interface, number: int) -> bool:
        """Whether the inverter will now send its state codes unasked."""
        if self._link.purpose is not Purpose.POLL:
            return True
        if interface.is_ring:
            return await self._set_sending(number, _TURN_ON)
        today = date.today()
        if self.ring.forwarding_since != today and await self._set_forwarding(interface, _TURN_ON):
            self.ring.forwarding_since = today
        return self.ring.forwarding_since == today

    async def stop_forwarding(self, interface: Interface, number: int) -> bool:
        """Whether that is done. An Interface Card has one switch for all its inverters."""
        if interface.is_ring:
            return await self._set_sending(number, _TURN_OFF)
        if self.ring.forwarding_for:
            return True
        self.ring.forwarding_since = None
        return await self._set_forwarding(interface, _TURN_OFF)

    async def _set_sending(self, number: int, order: int) -> bool:
        frame = Frame(INTERFACE, 0, _ERROR_SENDING, bytes([order, number]))
        with contextlib.suppress(Refused):
            return await self.ask(frame, 2) == bytes([order, OBEYED])
        return False

    async def _set_forwarding(self, interface: Interface, order: int) -> bool:
        extra = 2
        if interface.type == _CARD:  # it wants to be told the day of the month, by its own clock
            clock = await self._optional(_DATE, 6)
            extra = clock[0] if clock else date.today().day
        frame = Frame(INTERFACE, 0, _ERROR_FORWARDING, bytes([order, extra]))
        with contextlib.suppress(Refused, NoAnswer):
            return (await self.ask(frame, once=True) or frame.data)[0] == order
        return False

    async def _optional(self, command: int, size: int) -> bytes | None:
        with contextlib.suppress(Refused):
            return await self.ask(Frame(INTERFACE, 0, command), size)
        return None
