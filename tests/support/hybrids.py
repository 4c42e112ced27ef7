"""The simulated hybrids in the whole daemon, and the habits of their dongles."""

from bisect import bisect_right

from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.modbus import Refusal, TcpBus
from tests.support.virtual import now

GOODWE, SUNGROW, HUAWEI, SOLIS, DEYE = HYBRIDS
SETPOINT, MODE = "battery_power_setpoint", "battery_mode"


async def attach(world, map_name, unit=None, name="roof", **keys):
    unit = unit or HYBRIDS[map_name](world.plant)
    number = getattr(unit, "number", 1)
    table = {"driver": "register_map", "map": map_name, "unit": number, "access": "installer"}
    await world.attach_bus(name, TcpBus({number: unit}), framing="tcp", **table | keys)
    return unit


async def start(world, map_name, unit=None, **keys):
    unit = await attach(world, map_name, unit, **keys)
    await world.start(20)
    return unit


def take_writes(unit):
    """Those since the last call, each as its address followed by its words."""
    writes = [(address, *words) for address, words in unit.writes]
    unit.writes.clear()
    return writes


def lag_read_back(unit, seconds):
    """Its settings read as they were so long ago, as through a WiNet-S."""
    read, write = unit.read, unit.write
    times, versions = [-1e9], [{at: unit.registers[at] for at in unit.writable}]

    def write_and_note(address, values):
        write(address, values)
        times.append(now())
        versions.append({at: unit.registers[at] for at in unit.writable})

    def read_old(address, count):
        old = versions[bisect_right(times, now() - seconds) - 1]
        return [old.get(at, word) for at, word in enumerate(read(address, count), address)]

    unit.read, unit.write = read_old, write_and_note


def on_write(unit, address, act):
    """`act(store)` stands in for each write to this address. Returns what ends that."""
    write = unit.write

    def intercept(at, values):
        if at == address:
            act(lambda: write(at, values))
        else:
            write(at, values)

    unit.write = intercept
    return lambda: setattr(unit, "write", write)


def on_next_write(unit, address, act):
    """The same, for one write."""
    mend = on_write(unit, address, lambda store: (mend(), act(store)))


def refusing(code):
    def act(store):
        raise Refusal(code)

    return act
