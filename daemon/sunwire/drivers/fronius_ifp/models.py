"""Inverter names by device type byte."""

import re

# fmt: off
_SERIES = {
    "IG": {
        0xFE: "15", 0xFD: "20", 0xFC: "30", 0xFA: "40", 0x88: "50", 0xF9: "60 HV", 0xF3: "60 ADV",
        0xFB: "30 Dummy", 0xF6: "300", 0xF5: "400", 0xF4: "500", 0xEE: "2000", 0xED: "3000",
        0xE5: "2500-LV", 0xEB: "4000", 0xEA: "5100", 0xE3: "4500-LV",
    },
    "IG Plus": {
        0xD4: "35-1", 0xD0: "50-1", 0xD5: "70-1", 0xD6: "70-2", 0xD1: "100-1", 0xD2: "100-2",
        0xD7: "120-3", 0xD3: "150-3", 0xD8: "3.0-1 UNI", 0xD9: "3.8-1 UNI", 0xDA: "5.0-1 UNI",
        0xDB: "6.0-1 UNI", 0xDC: "7.5-1 UNI", 0xDD: "10.0-1 UNI", 0xDE: "11.4-1 UNI",
        0xDF: "11.4-3 Delta", 0xCF: "12.0-3 WYE277", 0x89: "30 V-1", 0xB1: "35 V-1",
        0xB0: "50 V-1", 0xAF: "70 V-1", 0xAE: "70 V-2", 0xAD: "100 V-1", 0xAC: "100 V-2",
        0x84: "100 V-3", 0xAB: "120 V-3", 0xAA: "150 V-3", 0xA9: "V/A 3.0-1 UNI",
        0xA8: "V/A 3.8-1 UNI", 0xA7: "V/A 5.0-1 UNI", 0xA6: "V/A 6.0-1 UNI",
        0xA5: "V/A 7.5-1 UNI", 0xA4: "V/A 10.0-1 UNI", 0xA3: "V/A 11.4-1 UNI",
        0x87: "V/A 10.0-3 Delta", 0xA2: "V/A 11.4-3 Delta", 0xA1: "V/A 12.0-3 WYE",
        0xA0: "50 V-1 Dummy", 0x9F: "100 V-2 Dummy", 0x9E: "150 V-3 Dummy", 0x9D: "V 3.8-1 Dummy",
        0x9C: "V 7.5-1 Dummy", 0x9B: "V 12.0-3 Dummy", 0x83: "25 V-1", 0x81: "60 V-1",
        0x80: "60 V-2", 0xF2: "55 V-3", 0xF1: "60 V-3", 0xF0: "80 V-3", 0x77: "55 V-2",
        0x76: "55 V-1", 0x54: "120 V-1",
    },
    "IG TL": {
        0xBE: "3.0", 0xC1: "3.6", 0xBF: "4.0", 0xC3: "4.6", 0xC0: "5.0", 0xC2: "Dummy",
    },
    "CL": {
        0xBC: "36.0", 0xBD: "48.0", 0xC9: "60.0", 0xB9: "36.0 WYE277", 0xBA: "48.0 WYE277",
        0xBB: "60.0 WYE277", 0xB6: "33.3 Delta", 0xB7: "44.4 Delta", 0xB8: "55.5 Delta",
        0x9A: "60.0 Dummy", 0x99: "55.5 Delta Dummy", 0x98: "60.0 WYE277 Dummy",
    },
    "Agilo": {
        0x85: "100.0-3", 0xE7: "100.0-3 Dummy", 0xE6: "75.0-3", 0x75: "100.0-3 Outdoor",
        0x74: "75.0-3 Outdoor", 0x68: "TL 460.0-3", 0x67: "TL 360.0-3",
    },
    "Galvo": {
        0xF8: "3.1-1", 0xEF: "3.1-1 Dummy", 0xE4: "1.5-1", 0xE2: "2.0-1", 0xE1: "2.5-1",
        0xE0: "3.0-1", 0x6D: "1.5-1 208-240", 0x6C: "2.0-1 208-240", 0x6B: "2.5-1 208-240",
        0x6A: "3.1-1 208-240",
    },
    "Symo": {
        0xF7: "3.0-3-S", 0xEC: "8.2-3-M Dummy", 0xE9: "12.5-3-M", 0xE8: "10.0-3-M",
        0x7F: "3.7-3-S", 0x7E: "4.5-3-S", 0x7D: "5.5-3-M", 0x7C: "6.7-3-M", 0x7B: "8.2-3-M",
        0x7A: "5.0-3-M", 0x79: "20.0-3-M", 0x78: "20.0-3 Dummy", 0x73: "15.0-3-M",
        0x72: "17.5-3-M", 0x71: "3.0-3-M", 0x70: "3.7-3-M", 0x6F: "4.5-3-M", 0x6E: "6.0-3-M",
        0x69: "7.0-3-M", 0x63: "Hybrid 5.0-3-S", 0x62: "10.0-3 208-240", 0x61: "12.0-3 208-240",
        0x60: "10.0-3 480", 0x5F: "12.5-3 480", 0x5E: "15.0-3 480", 0x5D: "17.5-3 480",
        0x5C: "20.0-3 480", 0x5B: "22.7-3 480", 0x5A: "24.0-3 480", 0x59: "24.0-3 USA Dummy",
        0x53: "Hybrid 3.0-3-S", 0x52: "Hybrid 4.0-3-S", 0x47: "15.0-3 208",
    },
    "Primo": {
        0x66: "8.2-1", 0x65: "8.2-1 208-240", 0x64: "8.2-1 Dummy", 0x58: "7.6-1 208-240",
        0x57: "6.0-1 208-240", 0x56: "5.0-1 208-240", 0x55: "3.8-1 208-240", 0x51: "3.0-1",
        0x50: "3.5-1", 0x4F: "3.6-1", 0x4E: "4.0-1", 0x4D: "4.6-1", 0x4C: "5.0-1", 0x4B: "6.0-1",
    },
    "Eco": {
        0x49: "25.0-3-S", 0x48: "27.0-3-S",
    },
}
# fmt: on
_NAMES = {
    byte: f"{series} {name}" for series, names in _SERIES.items() for byte, name in names.items()
}
_THREE_PHASE = re.compile(r"-3\b|^IG [345]00$|^CL ")
_KILOWATTS = re.compile(r"\d+\.\d")  # "IG 30" is only a name, but "Symo 8.2" has 8.2 kW


def model(type_byte: int) -> str:
    return _NAMES.get(type_byte, f"Type {type_byte:#04x}")


def is_three_phase(name: str) -> bool:
    return bool(_THREE_PHASE.search(name))


def rated_power(name: str) -> int | None:
    match = _KILOWATTS.search(name)
    return round(float(match[0]) * 1000) if match else None
