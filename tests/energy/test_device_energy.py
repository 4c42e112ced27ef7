from sunwire.energy.device import DeviceEnergy
from sunwire.energy.memory import DeviceCounters
from sunwire.schema.fields import FIELDS
from sunwire.schema.keys import continued

NIGHT = 11 * 3600


def test_a_lifetime_counter_that_is_named_like_a_day_counter_does_not_fall_after_a_night():
    energy = DeviceEnergy(DeviceCounters(), 0, 10, invert=False, adds_up=True)
    energy.describe({"heat_today": FIELDS["energy_total"]}, 5000)
    shown = []
    # It is reset in the first night, and has risen above its last reading after the second.
    for now, reading in [(0, 9000), (NIGHT, 1), (NIGHT + 1000, 30), (2 * NIGHT, 50)]:
        state = {"heat_today": reading}
        energy.take(dict(state), state, now)
        shown.append(continued(energy.fill(state), "heat_today"))
    known = [value for value in shown if value is not None]
    assert known == sorted(known)
    assert known[-1] > 9000
