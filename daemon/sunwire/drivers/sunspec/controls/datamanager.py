"""A Datamanager's own registers 212-216, whose wire addresses are one less."""

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec.unit import Unit
from sunwire.drivers.writing import acknowledged, write_and_read_back
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import CONTROLS, Control, Form
from sunwire.schema.fields import Values

_ACTIONS = {"delete_ratings": 211, "store_ratings": 212, "clear_alarms": 214}
_DO_IT = 0xFFFF
_MODEL_TYPE, _CONFIRMATION = 215, 6
_MODEL_TYPES = {"float": 1, "int_sf": 2}
_FIRST_FLOAT_MODEL = 111


def controls(unit: Unit) -> dict[str, Control]:
    if not unit.maker.has_own_registers:
        return {}
    return {
        "clear_alarms": CONTROLS["clear_alarms"],
        "store_ratings": Control("Store ratings", Form.BUTTON, "installer"),
        "delete_ratings": Control("Delete stored ratings", Form.BUTTON, "installer"),
        "model_type": Control(
            "SunSpec model type",
            Form.SELECT,
            "installer",
            options=(*_MODEL_TYPES,),
            is_setting=True,
        ),
    }


def present(unit: Unit) -> Values:
    if not unit.maker.has_own_registers:
        return {}
    has_floats = unit.first(range(_FIRST_FLOAT_MODEL, _FIRST_FLOAT_MODEL + 3))
    return {"model_type": "float" if has_floats else "int_sf"}


async def write(client: ModbusClient, command: Command) -> Written:
    if command.control in _ACTIONS:
        await acknowledged(client.write(_ACTIONS[command.control], [_DO_IT]))
        return Written(True, {})
    wanted = _MODEL_TYPES[command.value]

    async def switch() -> None:
        await client.write(_MODEL_TYPE, [wanted])
        await client.write(_MODEL_TYPE, [_CONFIRMATION])  # or it is undone within seconds

    async def read() -> int:
        return int.from_bytes(await client.read(_MODEL_TYPE, 1))

    held = await write_and_read_back(switch(), read, lambda number: number == wanted)
    shown = next((name for name, number in _MODEL_TYPES.items() if number == held), None)
    return Written(held == wanted, {"model_type": shown})
