"""Who answers for a device, and so which unit's record it has.

Two inverters exchange addresses. `roof` is polled first, finds the serial number of `barn`, and
gives up its own unit's record. The other record is still with `barn`, so the unit is contested:
`barn` is asked who answers there now, finds the first inverter, and takes that one's record. Then
`roof` gets the second. Had `barn` found its serial number again, there would be two units with one
number, and `roof` would start a new record.
"""

import asyncio
import zlib
from collections.abc import Callable

from sunwire.drivers.base import Driver
from sunwire.polling.device import Device, Presence
from sunwire.polling.state_builder import StateBuilder
from sunwire.schema.device import Identity
from sunwire.schema.errors import Changed, DeviceError, ErrorReply
from sunwire.schema.nameplate import Nameplate
from sunwire.state.units import Units

# Identifying is repeated, since what a device offers can grow, and others may change its settings.
_IDENTIFY_EVERY = 15 * 60  # s
# The periods differ by up to this much, or a large plant would identify all at once and miss polls.
_SPREAD = 3 * 60  # s
_AGAIN_AFTER_FAILURE = 60  # s


class Contested(DeviceError):
    """The unit that has answered is believed to be another device's."""

    def __init__(self, holder_id: str) -> None:
        super().__init__(f"it has the serial number of {holder_id}, which has yet to be asked")
        self.holder_id = holder_id


class Identifier:
    def __init__(
        self,
        device: Device,
        driver: Driver,
        states: StateBuilder,
        units: Units,
        poll_now: Callable[[], None],
    ) -> None:
        self.period = _IDENTIFY_EVERY - zlib.crc32(device.id.encode()) % _SPREAD
        self._device = device
        self._driver = driver
        self._states = states
        self._units = units
        self._poll_now = poll_now
        self._now = asyncio.get_running_loop().time
        self.is_identified = False
        self._next_routine_at = self._now()
        self._has_gap = False  # A poll has failed since a poll last confirmed the unit.
        self._has_lost_unit = False  # It has given up its unit, and has not found another yet.

    def require_identifying(self) -> None:
        """Nothing more is read or written before the unit has been identified anew."""
        self.is_identified = False

    def note_gap(self) -> None:
        """Makes the next poll or write confirm the unit first, which is quick."""
        self._has_gap = True

    async def make_sure(self, *, holder_was_asked: bool = False) -> None:
        """Comes before each poll. May raise Contested, unless `holder_was_asked`."""
        if not await self._is_sure():
            await self._take(await self._ask(), holder_was_asked)
        self._has_gap = False

    async def make_sure_before_write(self) -> None:
        """Raises Changed if another unit answers, and leaves the rest to the next poll."""
        if await self._is_sure():
            return
        identity = await self._ask()
        if not self.is_its_unit(identity):
            self.require_identifying()
            self._distrust_state_and_poll()
            raise Changed("another unit now answers at this address, so nothing was written")
        await self._take(identity, holder_was_asked=True)

    async def identify_routinely(self) -> None:
        """This is long, so the others' polls go on meanwhile. If it fails, what is known stands."""
        if not self.is_identified or self._now() < self._next_routine_at:
            return
        try:
            await self._take(await self._ask(), holder_was_asked=False)
        except ErrorReply:
            self._next_routine_at = self._now() + _AGAIN_AFTER_FAILURE

    async def prove_unit(self) -> None:
        """Another device has found this one's unit. It is given up unless it answers here too."""
        try:
            identity = await self._ask()
        except DeviceError:
            identity = None
        if identity and self.is_its_unit(identity):
            await self._take(identity, holder_was_asked=True)
        else:
            self._give_up_unit()

    def is_its_unit(self, identity: Identity) -> bool:
        known = self._device.record.unit.tag.nameplate
        return known is not None and not known.difference(Nameplate.of(identity))

    async def _is_sure(self) -> bool:
        if self._has_gap and self.is_identified and not await self._driver.confirm():
            self.require_identifying()
        return self.is_identified

    async def _ask(self) -> Identity:
        identity = await self._driver.identify()
        known = self._device.identity
        if known and _essentials(identity) != _essentials(known):
            # A new serial number resets the counters, so one replayed reply must not make one.
            self.require_identifying()
            if _essentials(await self._driver.identify()) != _essentials(identity):
                raise DeviceError("the device gave two different identities")
        return identity

    async def _take(self, identity: Identity, holder_was_asked: bool) -> None:
        """Gives the device the record of the unit that has answered."""
        record = self._device.record
        nameplate = Nameplate.of(identity)
        if record.unit.tag.nameplate and not self.is_its_unit(identity):
            self._give_up_unit()
        if record.unit.tag.nameplate is None and not holder_was_asked:
            self._raise_if_contested(nameplate)
        if former := self._units.assign(record, nameplate):
            self._states.renamed_from(former, self._now())
        self._has_lost_unit = False
        self._states.identified(identity, self._now())
        if self._device.access == "installer":
            settings = await self._driver.read_settings()
            self._device.publish_settings(self._states.with_writes(settings))
        self.is_identified = True
        self._next_routine_at = self._now() + self.period

    def _raise_if_contested(self, nameplate: Nameplate) -> None:
        holder = self._units.holder(nameplate)
        # A blank record is not worth asking for, unless the two may have changed places. In a plant
        # whose units all give one serial number, the asking would otherwise never end.
        if holder and (self._has_lost_unit or not holder.unit.is_blank()):
            raise Contested(holder.id)

    def _give_up_unit(self) -> None:
        self._states.unit_leaves()
        self._units.release(self._device.record)
        self._has_lost_unit = True
        self.require_identifying()
        self._distrust_state_and_poll()

    def _distrust_state_and_poll(self) -> None:
        """The last state is another unit's, so nothing may be decided by it."""
        if self._device.online:
            self._device.presence = Presence.UNKNOWN
        self._poll_now()


def _essentials(identity: Identity) -> tuple[object, ...]:
    """What must be read twice before a change of it is believed."""
    return identity.serial_number, identity.model, identity.firmware, identity.rated_power
