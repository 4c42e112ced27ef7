"""The key that each point of the AC models stands for, whether it is read or served."""

PHASES = {"A": 1, "B": 2, "C": 3}
_SHARED = {
    "W": "ac_power",
    "VA": "ac_apparent_power",
    "A": "ac_current",
    "Hz": "ac_frequency",
    **{f"Aph{letter}": f"ac_current_l{n}" for letter, n in PHASES.items()},
    **{f"PhVph{letter}": f"ac_voltage_l{n}" for letter, n in PHASES.items()},
}
INVERTER = _SHARED | {
    "VAr": "ac_reactive_power",
    "WH": "energy_total",
    "DCW": "dc_power",
    "DCV": "dc_voltage",
    "DCA": "dc_current",
    "TmpCab": "temperature_cabinet",
    "TmpSnk": "temperature_heatsink",
    "TmpTrns": "temperature_transformer",
    "TmpOt": "temperature_other",
}
METER = _SHARED | {
    "VAR": "ac_reactive_power",
    "PhV": "ac_voltage",
    "TotWhImp": "energy_import",
    "TotWhExp": "energy_export",
    **{f"Wph{letter}": f"ac_power_l{n}" for letter, n in PHASES.items()},
}
FAULT = 7
STATES = {  # of St
    1: "off",
    2: "sleeping",
    3: "starting",
    4: "running",
    5: "throttled",
    6: "stopping",
    FAULT: "fault",
    8: "standby",
}
