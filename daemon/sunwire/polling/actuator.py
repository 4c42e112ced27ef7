"""A command's way to its unit, and to no other. This is the `Actuator` that `control` asks for."""

from contextlib import AbstractAsyncContextManager

from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.polling.identifier import Identifier
from sunwire.polling.link import create_driver, link_to
from sunwire.polling.state_builder import StateBuilder
from sunwire.schema.commands import Written
from sunwire.schema.errors import Changed, Rejected
from sunwire.schema.look import Look


class LineActuator:
    def __init__(
        self,
        config: DeviceConfig,
        device: Device,
        line: Line,
        driver: Driver,
        identifier: Identifier,
        states: StateBuilder,
    ) -> None:
        self._config = config
        self._device = device
        self._line = line
        self._driver = driver
        self._identifier = identifier
        self._states = states

    def hold(self) -> AbstractAsyncContextManager[None]:
        return self._line.hold()

    async def look(self, control: str) -> Look:
        if self._device.is_beyond_access(control):
            return await self._look_as_installer(control)
        try:
            return await self._look_at_own_unit(control)
        except Changed:
            # The same unit may only have moved its registers, or have had an update.
            self._identifier.require_identifying()
            return await self._look_at_own_unit(control)

    def note_write(self, written: Written) -> None:
        self._states.note_write(written)

    async def _look_at_own_unit(self, control: str) -> Look:
        await self._identifier.make_sure_before_write()
        # Addresses can change hands between two good polls, so this is not only for after a gap.
        await self._driver.check_serial_number()
        return await _look(self._driver, self._device, control)

    async def _look_as_installer(self, control: str) -> Look:
        """A timed command is undone even if `access` has been lowered from `installer` since."""
        device = self._device
        view = Device(device.id, device.name, device.interval, "installer", (), device.record)
        driver = create_driver(self._config, link_to(self._config, self._line, view, Purpose.ONCE))
        identity = await driver.identify()
        if not self._identifier.is_its_unit(identity):
            raise Changed("another unit now answers at this address")
        view.describe(identity, ())
        return await _look(driver, view, control)


async def _look(driver: Driver, device: Device, control: str) -> Look:
    """What a device offers can have changed since the command was made."""
    if control not in device.controls:
        raise Rejected(f"{device.id} no longer offers {control}")
    group = {name: device.controls[name] for name in device.group_members(control)}
    return await driver.look(control, group)
