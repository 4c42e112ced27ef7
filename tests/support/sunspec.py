from sunwire.simulator.sunspec import SunSpecUnit


def handmade(maker, models, model="Test"):
    """`models` has each model's points; a repeating one has `N`."""
    unit = SunSpecUnit()
    unit.lay_out({1: 0} | {key: points.get("N", 0) for key, points in models.items()})
    unit.set(1, {"Mn": maker, "Md": model, "SN": "1"})
    for key, points in models.items():
        unit.set(key, points)
    return unit


def frozen(inverter):
    inverter.refresh()
    inverter.refresh = lambda: None
    return inverter
