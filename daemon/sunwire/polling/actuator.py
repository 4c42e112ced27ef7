"""A command's way to its unit, and to no other. This is the `Actuator` that `control` asks for."""

from contextlib import AbstractAsyncContextManager

from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.polling.identifier import Identifier
from sunwire.polling.link import create_driver
from sunwire.polling.state_builder import StateBuilder
from sunwire.schema.commands import Command, Written
from sunwire.schema.errors import Changed, Rejected
from sunwire.state.store import Store


class LineActuator:
    def __init__(
        self,
        config: DeviceConfig,
        device: Device,
        line: Line,
        driver: Driver,
        identifier: Identifier,
        states: StateBuilder,
        store: Store,
    ) -> None:
        self._config = config
        self._device = device
        self._line = line
        self._driver = driver
        self._identifier = identifier
        self._states = states
        self._store = store

    def hold(self) -> AbstractAsyncContextManager[None]:
        return self._line.hold()

    async def write(self, command: Command) -> Written:
        if self._device.is_beyond_access(command.control):
            view, driver = await self._inspect_as_installer()
            return await driver.write(_checked(command, view))
        try:
            written = await self._write_to_own_unit(command)
        except Changed:
            # The same unit may only have moved its registers, or have had an update.
            self._identifier.require_identifying()
            written = await self._write_to_own_unit(command)
        self._states.note_write(written)
        return written

    async def inspect_as_installer(self) -> Device:
        view, _ = await self._inspect_as_installer()
        return view

    async def _write_to_own_unit(self, command: Command) -> Written:
        await self._identifier.make_sure_before_write()
        command = _checked(command, self._device)
        # Addresses can change hands between two good polls, so this is not only for after a gap.
        await self._driver.check_serial_number()
        return await self._driver.write(command)

    async def _inspect_as_installer(self) -> tuple[Device, Driver]:
        """A copy of the device with installer access, and a driver for it.

        This serves to undo a timed command from before `access` was lowered, since the polls no
        longer show its control.
        """
        device = self._device
        view = Device(device.id, device.name, device.interval, "installer", (), device.record)
        driver = create_driver(self._config, self._line, view, Purpose.ONCE, save=self._store.save)
        identity = await driver.identify()
        if not self._identifier.is_its_unit(identity):
            raise Changed("another unit now answers at this address")
        view.describe(identity, ())
        reading = await driver.read()
        view.state = reading.values
        view.hints = reading.hints
        view.settings = await driver.read_settings()
        return view, driver


def _checked(command: Command, device: Device) -> Command:
    """What a device offers can have changed since the command was made."""
    if command.control not in device.controls:
        raise Rejected(f"{device.id} no longer offers {command.control}")
    if command.registers is not None:
        return command  # What was found goes back, even if it would not pass as a command.
    return command._replace(value=device.controls[command.control].check(command.value))
