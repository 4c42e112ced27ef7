"""Each hybrid's settings and modes in its own registers, from the makers' tables."""

from collections.abc import Callable
from typing import NamedTuple

from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.fronius import Gen24
from tests.support.hybrids import DEYE, GOODWE, HUAWEI, SOLIS, SUNGROW

AUTO, HOLD, CHARGE_ONLY = "auto", "hold", "charge_only"
RESERVE, FEED_IN, LIMIT = "battery_min_soc", "feed_in_limit", "power_limit"
GEN24 = "gen24"


class Forced(NamedTuple):
    watts: float


class Piece(NamedTuple):
    """Registers that only mean something together."""

    addresses: tuple[int, ...]
    words: Callable[[int], tuple[int, ...]]  # For a value of its control.
    values: range
    switched_off: Callable[[int], tuple[int, ...]] | None = None


class Make(NamedTuple):
    build: Callable
    serial_address: int  # Each look begins by reading this.
    mode_addresses: tuple[int, ...]
    mode: Callable[[dict[int, int]], object]
    modes: tuple[str, ...]
    settings: dict[str, Piece]
    has_setpoint: bool = True
    # What `charge_only` overwrites, and with what.
    discharge_limit: Piece | None = None
    no_discharge: int = 0
    own_modes: tuple[tuple[int, ...], ...] = ()  # What the app can set besides auto.
    auto: tuple[int, ...] = ()
    idle_addresses: tuple[
        int, ...
    ] = ()  # A setpoint overwrites them, and they do nothing after it.


def _one(address, values, factor=1):
    return Piece((address,), lambda value: (factor * value,), values)


def _forced(watts):
    return Forced(watts) if watts else HOLD


def _goodwe_mode(registers):
    mode, power = registers[47511], registers[47512]
    if mode in (11, 12):
        return _forced(power if mode == 12 else -power)
    return CHARGE_ONLY if (mode, power) == (2, 0) else {1: AUTO, 8: HOLD}.get(mode, (mode, power))


def _sungrow_mode(registers):
    if registers[13049] != 2:
        return (registers[13049],) if registers[13049] else AUTO
    return _forced({0xAA: -1, 0xBB: 1, 0xCC: 0}[registers[13050]] * registers[13051])


def _huawei_mode(registers):
    return [AUTO, _forced(-registers[47248]), _forced(registers[47250])][registers[47100]]


def _solis_mode(registers):
    return [AUTO, _forced(-10 * registers[43136]), _forced(10 * registers[43129])][registers[43135]]


def _gen24_mode(registers):
    limits = registers[40348]
    out, into = ((registers[at] + 2**15) % 2**16 - 2**15 for at in (40355, 40356))
    rates = into if limits & 1 else 10000, out if limits & 2 else 10000
    if rates[0] == -rates[1]:
        return _forced(rates[1] / 2)  # Its battery has 5,000 W.
    return {(10000, 10000): AUTO, (10000, 0): CHARGE_ONLY}.get(rates, rates)


WATTS = range(100, 5000, 100)
MAKES = {
    GOODWE: Make(
        HYBRIDS[GOODWE],
        35003,
        (47511, 47512),
        _goodwe_mode,
        (AUTO, HOLD, CHARGE_ONLY),
        {
            RESERVE: _one(45356, range(11, 100, 2)),
            FEED_IN: Piece((47509, 47510), lambda watts: (1, watts), WATTS, lambda it: (0, it)),
        },
        own_modes=((3, 1510), (4, 730), (5, 2220), (6, 940)),
        auto=(1, 0),
    ),
    SUNGROW: Make(
        HYBRIDS[SUNGROW],
        4989,
        (13049, 13050, 13051),
        _sungrow_mode,
        (AUTO, HOLD, CHARGE_ONLY),
        {
            RESERVE: _one(13058, range(6, 50), factor=10),
            LIMIT: Piece((13088, 13089), lambda percent: (0xAA, 10 * percent), range(10, 98, 2)),
        },
        discharge_limit=_one(33047, range(100, 500, 10)),
        no_discharge=1,
        own_modes=((3,), (4,)),
        auto=(0,),
    ),
    HUAWEI: Make(
        HYBRIDS[HUAWEI],
        30015,
        (47100,),
        _huawei_mode,
        (AUTO, CHARGE_ONLY),
        {
            RESERVE: _one(47082, range(21), factor=10),
            FEED_IN: Piece((47415, 47417), lambda watts: (6, watts), WATTS, lambda it: (0, it)),
        },
        discharge_limit=_one(47078, range(1000, 4400, 100)),
        auto=(0,),
        idle_addresses=(47083, 47246, 47248, 47250),
    ),
    SOLIS: Make(
        HYBRIDS[SOLIS],
        33004,
        (43135,),
        _solis_mode,
        (AUTO,),
        {RESERVE: _one(43011, range(5, 41))},
        auto=(0,),
    ),
    DEYE: Make(
        HYBRIDS[DEYE],
        3,
        (),
        lambda registers: AUTO,
        (AUTO, CHARGE_ONLY),
        {RESERVE: _one(219, range(21, 100, 2)), FEED_IN: _one(245, WATTS)},
        has_setpoint=False,
        discharge_limit=_one(211, range(10, 80)),
    ),
    GEN24: Make(
        Gen24,
        40052,
        (40348, 40355, 40356),
        _gen24_mode,
        (AUTO, HOLD, CHARGE_ONLY),
        {RESERVE: _one(40350, range(11, 100, 2), factor=100)},
    ),
}
