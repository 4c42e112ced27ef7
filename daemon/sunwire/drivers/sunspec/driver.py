"""The `sunspec` driver."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import structlog
from msgspec import Meta, Struct

from sunwire.drivers.base import Driver, Family, Link, Purpose
from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.silences import Silences
from sunwire.drivers.sunspec import ac, chain, dc, sensors
from sunwire.drivers.sunspec import unit as ids
from sunwire.drivers.sunspec.chain import COMMON, Block, Model
from sunwire.drivers.sunspec.controls.panel import Panel
from sunwire.drivers.sunspec.dump import dump
from sunwire.drivers.sunspec.extras import Extras
from sunwire.drivers.sunspec.makers import SLOWEST_TIMEOUT
from sunwire.drivers.sunspec.plan import Plan
from sunwire.drivers.sunspec.probing import Doubts, Prober
from sunwire.drivers.sunspec.section import Points, Section, by_model
from sunwire.drivers.sunspec.unit import Unit
from sunwire.protocol.modbus import Read
from sunwire.protocol.sunspec import definitions
from sunwire.schema.controls import BATTERY_MODE
from sunwire.schema.device import Identity, Reading
from sunwire.schema.errors import DeviceError, NotNow
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls, Look

if TYPE_CHECKING:
    from sunwire.drivers.sunspec.controls.declared import DeclaredControls
    from sunwire.drivers.sunspec.solaredge.batteries import Batteries

_MAPPED = {
    COMMON,
    *ids.INVERTER_MODELS,
    *ids.METER_MODELS,
    *ids.SENSOR_MODELS,
    ids.COMBINER,
    ids.SOLAR_MODULE,
    *range(ids.NAMEPLATE, ids.STORAGE + 1),
    ids.TRACKERS,
    *range(ids.DER_CAPACITY, ids.DER_CONTROLS + 1),
    ids.DER_STORAGE,
    ids.DER_DC,
    ids.BATTERY,
}
_NO_COMMON_MODEL = "the device refuses its common model"

log = structlog.get_logger()


class Options(Struct, frozen=True):
    subdevice: Annotated[int, Meta(ge=1, le=32)] = 1
    base_address: Annotated[int, Meta(ge=0, le=65000)] | None = None
    limit_retrigger: bool = False


class SunSpec(Driver):
    _unit: Unit
    _sections: list[Section]
    _plan: Plan
    _extras: Extras
    _panel: Panel
    _chain_size: int

    def __init__(self, link: Link, options: Options) -> None:
        self._link = link
        self._options = options
        self._client = ModbusClient(link, SLOWEST_TIMEOUT)
        self._doubts = Doubts()
        self._silences = Silences[range]()
        self._batteries: Batteries | None = None
        self._declared: DeclaredControls | None = None

    async def identify(self) -> Identity:
        unit = await self._find_unit()
        self._check_meter_is_fitted(unit)
        panel = Panel(unit, self._client, self._link, self._options.limit_retrigger)
        sections = [*_sections(unit), panel]
        wanted = by_model(wish for section in sections for wish in section.wanted.items())
        self._batteries = await self._find_batteries(unit)
        self._declared = self._declared_controls(unit, panel)
        self._unit = unit
        self._sections = sections
        self._panel = panel
        self._plan = Plan(
            unit.blocks,
            wanted,
            self._silences,
            is_meter=unit.kind == "meter",
            may_span_models=not any(self._silences.has_given_up(each.span) for each in unit.models),
        )
        self._extras = Extras(unit, self._client, self._silences)
        self._client.default_timeout = unit.maker.timeout
        declared = await self._declared.identify() if self._declared else {}
        own_fields = {key: field for each in sections for key, field in each.own_fields.items()}
        return Identity(
            unit.kind,
            manufacturer=unit.value(COMMON, "Mn"),
            model=unit.value(COMMON, "Md"),
            serial_number=unit.value(COMMON, "SN"),
            firmware=unit.value(COMMON, "Vr"),
            rated_power=unit.rated_power,
            own_fields=own_fields | self._extras.own_fields,
            controls=panel.controls | declared if declared else panel.controls,
        )

    async def confirm(self) -> bool:
        return True  # each poll proves the serial number and the models' places

    async def check_serial_number(self) -> None:
        await self._plan.check_serial_number(self._client)

    async def read(self) -> Reading:
        await self._doubts.check_again()
        if self._batteries:
            await self._batteries.search_again_if_due()
        points: Points = await self._plan.read(self._client)
        if self._batteries and self._batteries.exist:
            poll = await self._batteries.poll(points, partial(self._plan.read, self._client))
            points = poll.points
            state = self._state_of(points)
            self._batteries.fill(poll, state)
        else:
            state = self._state_of(points)
        hints = self._panel.hints(points)
        if self._declared:
            values, further_hints = await self._declared.read()
            state |= values
            hints = hints.replace(values, further_hints)
        return Reading(state, await self._extras.fill(points, state), hints)

    async def relay(self, request: Read, timeout: float) -> bytes:
        return await self._client.relay(request, timeout)

    async def look(self, control: str, group: Controls) -> Look:
        if self._declared and control in self._declared.names:
            return await self._declared.look(group)
        return await self._panel.look(control, group)

    async def read_settings(self) -> Values:
        return self._panel.settings()

    def siblings(self) -> list[Values]:
        return [{"subdevice": number} for number in range(2, self._chain_size + 1)]

    async def dump(self) -> Values:
        return await dump(self._client, self._options.base_address)

    async def read_all(self) -> Values:
        points = await self.read_settings()
        seen: list[int] = []
        prober = self._prober()
        for model in self._unit.models:
            if block := await self._read_if_possible(prober, model):
                seen.append(model.id)
                number = seen.count(model.id)
                name = str(model.id) if number == 1 else f"{model.id}#{number}"
                points |= {f"{name}.{each}": block.values.get(each) for each in block.layout.points}
        self._tell_doubts(prober)
        return points

    def _check_meter_is_fitted(self, unit: Unit) -> None:
        """An inverter may list a meter that it lacks, which a scan must not offer as a device."""
        is_listed_meter = unit.kind == "meter" and self._options.subdevice > 1
        if self._link.purpose is Purpose.SCAN and is_listed_meter:
            meter = unit.blocks[unit.first(ids.METER_MODELS) or 0]
            if ac.is_blank_meter(meter.values):
                raise DeviceError("it lists a meter that gives no values")

    def _state_of(self, points: Points) -> Values:
        state: Values = {}
        for section in self._sections:
            section.fill(points, state)
        return state

    async def _find_batteries(self, unit: Unit) -> "Batteries | None":
        """Those that no model shows. A scan prints no values, and so saves the time."""
        may_have_some = unit.maker.has_solaredge_batteries and unit.kind == "inverter"
        if not may_have_some or self._link.purpose is Purpose.SCAN:
            return None
        from sunwire.drivers.sunspec.solaredge.batteries import Batteries

        batteries = self._batteries
        if batteries is None or unit.value(COMMON, "SN") != self._unit.value(COMMON, "SN"):
            is_polled = self._link.purpose.has_next_poll
            batteries = Batteries(self._client, self._silences, is_polled=is_polled)
        # Its doubts are not weighed, or an inverter without a battery could be held up by them.
        prober = Prober(self._client, self._silences, insists=True)
        await batteries.search(unit, prober)
        self._tell_doubts(prober)
        return batteries

    def _declared_controls(self, unit: Unit, panel: Panel) -> "DeclaredControls | None":
        """Those of a battery that no model controls. With read access, only a scan asks."""
        file_name = unit.maker.battery_controls
        is_wanted = self._link.access != "read" or self._link.purpose is Purpose.SCAN
        if not (file_name and is_wanted) or BATTERY_MODE in panel.controls:
            return None
        if self._declared and unit.value(COMMON, "SN") == self._unit.value(COMMON, "SN"):
            return self._declared  # A battery that has shut down looks absent.
        has_battery = unit.storage_shows_battery or (self._batteries and self._batteries.exist)
        if not has_battery:
            return None
        from sunwire.drivers.sunspec.controls.declared import DeclaredControls

        return DeclaredControls(file_name, self._link, self._client, unit.models[0].address)

    def _prober(self) -> Prober:
        return Prober(self._client, self._silences, insists=not self._link.purpose.has_next_poll)

    async def _find_unit(self) -> Unit:
        prober = self._prober()
        all_models = await chain.walk(prober, self._options.base_address)
        is_cut_short = bool(prober.unanswered)
        host = await self._read_if_possible(prober, all_models[0], is_essential=True)
        if host is None:
            raise prober.failure or DeviceError(_NO_COMMON_MODEL)
        if not any(host.data[2 * definitions.HEADER :]):
            raise DeviceError("the common model is all zeros; the device may be starting")
        if self._silences.meet(host.data):
            return await self._find_unit()  # The walk has skipped what another unit had ignored.
        devices = ids.devices(all_models)
        self._chain_size = len(devices)
        if self._options.subdevice > len(devices):
            raise prober.failure or DeviceError(
                f"this unit's map has only {len(devices)} device(s); check `subdevice`"
            )
        models = devices[self._options.subdevice - 1]
        blocks = await self._read_wanted(prober, models, host)
        self._settle_doubts(prober, models)
        if COMMON not in blocks:
            raise prober.failure or DeviceError(_NO_COMMON_MODEL)
        if prober.failure and ids.KIND_MODELS.isdisjoint(blocks):
            raise prober.failure
        return Unit(models, blocks, host.values.get("Mn", ""), self._link.unit, is_cut_short)

    def _settle_doubts(self, prober: Prober, models: list[Model]) -> None:
        """Raises if what got exception 4 is needed. Only the daemon can wait to see if it lasts."""
        if self._link.purpose.has_next_poll:
            self._doubts.weigh(prober)
            return
        needed = ids.KIND_MODELS if self._link.purpose is Purpose.SCAN else _MAPPED
        for model in models:
            if prober.failure and model.id in needed and model.address in prober.doubts:
                message = f"model {model.id} is busy or failing: {prober.failure}"
                raise NotNow(message, prober.failure.code)
        self._tell_doubts(prober)

    def _tell_doubts(self, prober: Prober) -> None:
        if prober.doubts and not self._link.purpose.has_next_poll:
            log.warning(
                "the device is busy or lacks some registers, so a meter or values may be missing",
                unit=self._link.unit,
                addresses=list(prober.doubts),
            )

    async def _read_wanted(
        self, prober: Prober, models: list[Model], host: Block
    ) -> dict[int, Block]:
        """The first readable model of each id. `host` is the chain's first common model."""
        blocks = {COMMON: host} if models[0] == host.model else {}
        for model in models:
            is_wanted = model.id in _MAPPED or self._link.access == "installer"
            if model.id in blocks or not is_wanted:
                continue
            tells_kind = model.id in ids.KIND_MODELS and ids.KIND_MODELS.isdisjoint(blocks)
            is_essential = tells_kind or model.id == COMMON
            if block := await self._read_if_possible(prober, model, is_essential=is_essential):
                blocks[model.id] = block
        return blocks

    async def _read_if_possible(
        self, prober: Prober, model: Model, *, is_essential: bool = False
    ) -> Block | None:
        if definitions.layout(model.id, model.length) is None:
            return None
        read = partial(chain.read_block, self._client, model)
        return await prober.attempt(model.span, read, is_essential=is_essential)


def _sections(unit: Unit) -> list[Section]:
    sections: list[Section] = []
    if unit.kind == "inverter":
        sections = [ac.Inverter(unit), *dc.sections(unit)]
    elif unit.kind == "meter":
        sections = [ac.Meter(unit)]
    elif unit.kind == "string_combiner":
        sections = [sensors.Combiner(unit)]
    if unit.first(ids.SENSOR_MODELS):
        sections.append(sensors.Weather(unit))
    return sections


FAMILY = Family(
    SunSpec,
    Options,
    subaddress=lambda options: None if options.subdevice == 1 else options.subdevice - 1,
    baudrates=(9600, 19200),
    units=range(256),  # over TCP, some devices answer only to 0 or 255
    likely_units=(1, 126, 71, 200, 240, 245, 101, 2, 3, 100),
    home_units=(1, 126, 71),
)
