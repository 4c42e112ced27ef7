"""The regulator alone, where no simulated plant has the right mix of inverters."""

from sunwire.export_limit.inverter import Inverter
from sunwire.export_limit.regulator import Moment, Regulator


def test_a_unit_that_wears_is_nudged_beside_a_hybrid_that_runs_on_its_battery():
    regulator, limits = Regulator(), set()
    for now in range(0, 40, 2):
        inverters = {
            "conext": Inverter(3000, 2000, 100, read_at=now, wears=True),
            "hybrid": Inverter(5000, 500, 100, read_at=now, runs_on_battery=True),
        }
        frozen = Moment(now, 40, now, inverters, {"conext": 2000, "hybrid": 500})
        limits.add(regulator.step(frozen, 0).limits.get("conext"))
    assert min(limits - {None}) < 100 * 2000 / 3000
