"""Which unit's record each device has.

A unit is known by its serial number, or else by its address. Its record follows it: when `roof` is
renamed to `barn`, `roof` leaves the configuration and its unit's record becomes a spare. The same
serial number then answers for `barn`, which takes the spare, with a pending return in it.

Serial numbers are not always unique. So a record is never taken from a device that still has it:
the poller first asks that device who answers there now.
"""

import time
from collections.abc import Mapping

from msgspec import structs

from sunwire.schema.nameplate import Nameplate
from sunwire.state.records import Address, DeviceRecord, UnitRecord
from sunwire.state.store import Store

KEPT_FOR = 90 * 86400  # s; long enough for a repair
_TOGETHER = 0.1  # s


class Units:
    def __init__(self, store: Store) -> None:
        self._store = store
        # The devices that have had each unit with a serial number, by their ids.
        self._holders: dict[Nameplate, dict[str, DeviceRecord]] = {}

    def configure(self, addresses: Mapping[str, Address | None]) -> list[UnitRecord]:
        """Takes each configured id. Returns the units of the devices that have just left."""
        self._forget_old_records()
        parted = []
        for device in self._store.devices.values():
            if device.id not in addresses and device.tag.left_at is None:
                device.tag.left_at = time.time()
                parted.append(self.release(device))
        devices = [self.add(device_id, address) for device_id, address in addresses.items()]
        in_use = {address.key for address in addresses.values() if address}
        for device in devices:
            if _has_lost_its_unit(device, in_use):
                self.release(device)
        for device in devices:
            if self._is_at_address_of_spare(device):
                self.release(device)
        return parted

    def add(self, device_id: str, address: Address | None) -> DeviceRecord:
        device = self._store.device(device_id)
        device.tag.address = address
        device.tag.left_at = None
        self._note_holder(device)
        return device

    def holder(self, nameplate: Nameplate) -> DeviceRecord | None:
        """The device that is believed to have the unit with this serial number."""
        devices = self._holders.get(nameplate, {}).values()
        return next((each for each in devices if each.unit.tag.nameplate == nameplate), None)

    def release(self, device: DeviceRecord) -> UnitRecord:
        """Makes a spare of the device's unit."""
        unit = device.give_up_unit()
        if unit.tag.nameplate:
            unit.tag.last_id = device.id
            unit.tag.left_at = time.time()
            self._store.spare_units.append(unit)
        return unit

    def assign(self, device: DeviceRecord, nameplate: Nameplate) -> DeviceRecord | None:
        """Notes who has answered for a device. If that is another unit, `release` comes first.

        Where the unit comes from a device that has left the configuration, returns that device.
        """
        former = None
        if device.unit.tag.nameplate is None and (spare := self._spare(device, nameplate)):
            self._store.spare_units.remove(spare)
            device.unit = spare
            former = self._store.devices.get(spare.tag.last_id or "")
        tag = device.unit.tag
        known = tag.nameplate or nameplate
        if nameplate.serial_number:
            tag.nameplate = nameplate
        elif not known.serial_number:  # a number that is not told this time still holds
            first_address = known.first_address or str(device.tag.address)
            tag.nameplate = structs.replace(nameplate, first_address=first_address)
        tag.address = device.tag.address
        tag.last_id = tag.left_at = None
        self._note_holder(device)
        return former if former and former.tag.left_at is not None else None

    def _note_holder(self, device: DeviceRecord) -> None:
        nameplate = device.unit.tag.nameplate
        if nameplate and nameplate.serial_number:
            self._holders.setdefault(nameplate, {})[device.id] = device

    def _spare(self, device: DeviceRecord, nameplate: Nameplate) -> UnitRecord | None:
        def is_this_unit(unit: UnitRecord) -> bool:
            known = unit.tag.nameplate
            if known is None or not _has_same_driver(unit, device):
                return False
            is_alike = structs.replace(known, first_address=None) == nameplate
            return is_alike and (bool(nameplate.serial_number) or _is_at(unit, device))

        found = [unit for unit in self._store.spare_units if is_this_unit(unit)]
        if not found:
            return None
        # The record that was given up last is the most current. Several that were given up
        # together are of units with one serial number, which only their addresses tell apart.
        latest = found[-1].tag.left_at or 0
        together = (unit for unit in found if (unit.tag.left_at or 0) > latest - _TOGETHER)
        return next((unit for unit in together if _is_at(unit, device)), found[-1])

    def _is_at_address_of_spare(self, device: DeviceRecord) -> bool:
        """Whether a device without a serial number was pointed to a unit that is known."""
        if not _has_moved_without_serial_number(device):
            return False
        return any(_is_at(unit, device) for unit in self._store.spare_units)

    def _forget_old_records(self) -> None:
        def is_old(left_at: float | None) -> bool:
            return left_at is not None and time.time() > left_at + KEPT_FOR

        store = self._store
        store.spare_units[:] = [unit for unit in store.spare_units if not is_old(unit.tag.left_at)]
        for device in [each for each in store.devices.values() if is_old(each.tag.left_at)]:
            del store.devices[device.id]


def _has_lost_its_unit(device: DeviceRecord, in_use: set[tuple[str, str]]) -> bool:
    """Whether the configuration alone shows that its unit is no longer the device's.

    A unit without a serial number stays with its device if only the port is another, and nobody
    has the old address any more. Most likely its adapter or gateway has just got another name.
    """
    if not _has_same_driver(device.unit, device):
        return True
    old, new = device.unit.tag.address, device.tag.address
    if not (old and new and _has_moved_without_serial_number(device)):
        return False
    return old.key in in_use or old.unit != new.unit


def _has_moved_without_serial_number(device: DeviceRecord) -> bool:
    tag = device.unit.tag
    if tag.nameplate is None or tag.nameplate.serial_number or tag.address is None:
        return False
    return not _is_at(device.unit, device)


def _has_same_driver(unit: UnitRecord, device: DeviceRecord) -> bool:
    """Another driver has other controls. What is not on record counts as the same."""
    old, new = unit.tag.address, device.tag.address
    return not (old and new and old.driver) or old.driver == new.driver


def _is_at(unit: UnitRecord, device: DeviceRecord) -> bool:
    old, new = unit.tag.address, device.tag.address
    return bool(old and new and old.key == new.key)
