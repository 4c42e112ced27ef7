"""Model 124. The battery's window is [-InWRte, OutWRte] in % of WChaMax; negative charges."""

from collections.abc import Iterator

from msgspec import structs

from sunwire.drivers.sunspec.chain import Block
from sunwire.drivers.sunspec.controls.function import Function, resolution, revert_time
from sunwire.drivers.sunspec.unit import STORAGE, Unit
from sunwire.schema.commands import Command
from sunwire.schema.controls import CONTROLS
from sunwire.schema.errors import Rejected
from sunwire.schema.fields import Values
from sunwire.schema.plausible import is_rating

_LIMITS_CHARGING, _LIMITS_DISCHARGING = 1, 2
# mode: InWRte, OutWRte
_MODES = {"auto": (100, 100), "hold": (0, 0), "charge_only": (100, 0), "discharge_only": (0, 100)}
_WINDOW_POINTS = ("WChaMax", "StorCtl_Mod", "InWRte", "OutWRte")


def functions(unit: Unit) -> Iterator[Function]:
    if not is_rating(most := unit.value(STORAGE, "WChaMax")):  # an SMA's is empty without a battery
        return
    block = unit.blocks[STORAGE]
    if block.values.keys() >= {*_WINDOW_POINTS}:
        controls = {"battery_mode": CONTROLS["battery_mode"]}
        for name in ("battery_window", "battery_power_setpoint"):  # in the order of restoring
            controls[name] = structs.replace(CONTROLS[name], min=-most, max=most)
        yield Function(
            STORAGE,
            controls,
            lambda command, block: _steps(unit, command, block),
            _present,
            _WINDOW_POINTS,
            "InOutWRte_RvrtTms",
        )
    if "MinRsvPct" in block.values:
        reserve = structs.replace(CONTROLS["battery_min_soc"], step=resolution(block, "MinRsvPct"))
        yield Function(
            STORAGE,
            {"battery_min_soc": reserve},
            lambda command, block: [{"MinRsvPct": command.value}],
            lambda points: {"battery_min_soc": points.get("MinRsvPct")},
            ("MinRsvPct",),
        )
    if "ChaGriSet" in block.values:
        # Only this control touches it: 0 also stops charging from a second inverter.
        yield Function(
            STORAGE,
            {"grid_charging": CONTROLS["grid_charging"]},
            lambda command, block: [{"ChaGriSet": int(command.value)}],
            _present_grid_charging,
            ("ChaGriSet",),
        )


def _present_grid_charging(points: Values) -> Values:
    setting = points.get("ChaGriSet")
    return {"grid_charging": bool(setting) if setting in (0, 1) else None}


def _rates(command: Command, most: float) -> tuple[float, float]:
    if command.control == "battery_mode":
        return _MODES[command.value]
    if command.control == "battery_window":
        low, high = command.value["min"], command.value["max"]
    else:
        low = high = command.value
    if not most or max(abs(low), abs(high)) > most:
        raise Rejected(f"the battery now handles only {most} W")
    return -100 * low / most, 100 * high / most


def _steps(unit: Unit, command: Command, block: Block) -> list[Values]:
    now = block.values
    into, out = _rates(command, now.get("WChaMax", 0))
    mode = 0
    if into < 100:
        mode |= _LIMITS_CHARGING
    if out < 100:
        mode |= _LIMITS_DISCHARGING
    if command.is_renewal and now.get("InOutWRte_RvrtTms") == revert_time(command, unit):
        return [{"StorCtl_Mod": mode}]  # Starting the mode again starts its timer anew.
    steps: list[Values] = [{"OutWRte": out, "InWRte": into}]
    # A GEN24 refuses an empty window even between two registers of one request. Where the new
    # OutWRte would make one with the old InWRte, the new InWRte cannot with the old OutWRte.
    if out + now.get("InWRte", 100) < 0:
        steps.insert(0, {"InWRte": into})
    if "InOutWRte_RvrtTms" in now:  # always written: a leftover time would end the next command
        steps.append({"InOutWRte_RvrtTms": revert_time(command, unit) if mode else 0})
    return [*steps, {"StorCtl_Mod": mode}] if mode else [{"StorCtl_Mod": 0}, *steps]


def _present(points: Values) -> Values:
    if not points.keys() >= {*_WINDOW_POINTS}:
        return dict.fromkeys(("battery_mode", "battery_window", "battery_power_setpoint"))
    into = points["InWRte"] if points["StorCtl_Mod"] & _LIMITS_CHARGING else 100
    out = points["OutWRte"] if points["StorCtl_Mod"] & _LIMITS_DISCHARGING else 100
    low, high = (round(rate * points["WChaMax"] / 100) for rate in (-into, out))
    mode = next((name for name, rates in _MODES.items() if rates == (into, out)), "custom")
    return {
        "battery_mode": mode,
        "battery_window": {"min": low, "max": high},
        "battery_power_setpoint": low if low == high else None,
    }
