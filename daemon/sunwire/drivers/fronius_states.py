"""What a Fronius inverter's state codes and event bits mean, over SunSpec and IFP alike."""

from collections.abc import Mapping

from sunwire.schema.fields import Field, Kind, Values

FIELDS = {"state_code": Field("State code", kind=Kind.RECORD)}
TOO_LITTLE_SUN = (306, 307, 522, 523)
_CLASSES = {
    1: "grid trouble",
    3: "passing trouble",
    4: "needs service",
    5: "warning",
    6: "sensor or monitor trouble",
    7: "controller trouble",
}
_MEANINGS = {
    (102,): "grid voltage too high",
    (103,): "grid voltage too low",
    (105,): "grid frequency too high",
    (106,): "grid frequency too low",
    (107,): "grid outside its limits",
    (108,): "islanding detected",
    (301,): "AC overcurrent",
    (302,): "DC overcurrent",
    (303,): "DC module too hot",
    (304,): "AC module too hot",
    (305,): "no feed-in although the relay is closed",
    (308,): "intermediate circuit voltage too high",
    (309,): "tracker 1 voltage too high",
    (311,): "DC polarity reversed",
    (313,): "tracker 2 voltage too high",
    (314, 315): "current sensor trouble",
    (325,): "connection area too hot",
    (326,): "fan 1 trouble",
    (327,): "fan 2 trouble",
    (401, 416, 425): "no contact with the power stage",
    (406,): "temperature sensor L1 faulty",
    (407,): "temperature sensor L2 faulty",
    (408,): "direct current in the grid",
    (412,): "fixed voltage out of range",
    (415,): "safety cut-out tripped",
    (420,): "no contact with the hybrid manager",
    (426, 427, 428): "hardware fault",
    (431,): "software fault",
    (436, 438, 445, 480, 481): "boards do not match",
    (437,): "power stage fault",
    (443,): "intermediate circuit voltage low or uneven",
    (447, 475): "insulation fault",
    (448,): "neutral not connected",
    (451, 461): "memory fault",
    (453,): "grid voltage does not suit the power stage",
    (454,): "grid frequency does not suit the power stage",
    (456,): "anti-islanding fault",
    (457,): "grid relay sticks",
    (463,): "AC polarity reversed",
    (474,): "residual current sensor faulty",
    (482,): "set-up was interrupted",
    (502,): "poor insulation of the panels",
    (509,): "no feed-in for 24 hours",
    (516, 519): "no contact with the storage unit",
    (517,): "power reduced by heat",
    (520,): "no feed-in from tracker 1 for 24 hours",
    (560,): "power reduced by the grid frequency",
    (566,): "arc detector is off",
    (567,): "power reduced by the grid voltage",
    (603, 604): "temperature sensor faulty",
    (607,): "residual current monitor tripped",
    (*range(731, 747),): "USB drive or update trouble",
    (751, 752, 753, 757, 758): "clock trouble",
    (766,): "emergency power reduction",
}
_BY_CODE = {code: meaning for codes, meaning in _MEANINGS.items() for code in codes}

# A Datamanager's words, from bit 0. None stands for a bit that only informs.
# fmt: off
EVENTS: Mapping[str, tuple[str | None, ...]] = {
    "EvtVnd1": (
        "Insulation fault", "Grid fault", "AC overcurrent", "DC overcurrent", "Too hot", None, None,
        "Intermediate circuit fault", "Grid frequency too high", "Grid frequency too low",
        "Grid voltage too high", "Grid voltage too low", "Direct current in the grid",
        "Relay fault", "Power stage fault", "Control fault", "Voltage guard tripped",
        "Frequency guard tripped", "Energy transfer fault", "AC reference source fault",
        "Anti-islanding fault", "Fixed voltage out of range", "Memory fault", "Display fault",
        "Internal communication fault", "Temperature sensor faulty", "DC or AC board fault",
        "Grid monitor (ENS) fault", "Fan fault", "Fuse blown", "Output choke fault",
        "Converter relay fault",
    ),
    "EvtVnd2": (
        "No Solar Net", "Wrong inverter address", "No feed-in for 24 hours", "Plug fault",
        "Wrong phase allocation", "Grid conductor open", "Software fault", None, "Wrong jumper",
        "Incompatible feature", "Vents blocked", "Power reduction fault", "Arc detected",
        "Arc detector failed its self-test", "Current sensor faulty", "DC switch fault",
        "Arc detector faulty", None, "Power stage supply fault", "No contact with the arc detector",
        "Arc detector failed its test", "AC polarity reversed", "AC measurement fault",
        "Flash memory fault", "General fault", "Grounding fault", "Power limitation fault",
        "External contact open", "Surge protector tripped", None, "Solar Net fault",
        "Supply voltage fault",
    ),
    "EvtVnd3": ("Clock trouble", "USB trouble", "DC voltage too high", "Initialisation fault"),
}
# fmt: on
DIM_BITS = 0b1100000  # of EvtVnd1: power low, and DC voltage low


def alarm(code: int) -> str | None:
    if not code or code in TOO_LITTLE_SUN:
        return None
    meaning = _BY_CODE.get(code) or _CLASSES.get(code // 100)
    return f"State {code}: {meaning}" if meaning else f"State {code}"


def explain(state: Values, code: int) -> None:
    """Adds the active state code to a state."""
    state["state_code"] = code
    if text := alarm(code):
        state.setdefault("alarms", []).append(text)


def wait_for_sun(state: Values) -> None:
    """The inverter calls any state code a fault, also the one of each dawn and dusk."""
    if state["status"] == "fault":
        status = "running" if state["ac_power"] else "standby"
        state.update(status=status, vendor_status="Too little sun")
