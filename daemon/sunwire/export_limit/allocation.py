"""Dividing a change of output among the inverters.

All get the same percentage of their rating, as far as they can use it. What one cannot use, for
want of sun or under its owner's limit, goes to the others.

Two inverters of 5 kW are both limited to 40 %. One is shaded and makes 500 W, the other 2,000 W.
For 1,500 W more, the sunny one gets 70 %, and the shaded one stays at 40 %.
"""

from collections.abc import Sequence

from sunwire.export_limit.inverter import AT_LIMIT, Inverter

# A shaded inverter may make this share of its rating more, so that it can show that its sun is
# back. That is twice AT_LIMIT, or it would seem to be held by its limit.
_HEADROOM = 0.06
# So many halvings find the common percentage far more finely than any inverter takes it.
_BISECTIONS = 24


def allocate(inverters: Sequence[Inverter], change: float) -> list[float]:
    """Returns a limit for each inverter, so that their total output changes by `change` W."""
    free = [each for each in inverters if not each.is_locked]
    if not free:
        return [each.limit for each in inverters]
    wanted = sum(each.baseline for each in free) + change
    common = _common_percentage(free, wanted)
    in_full_sun = 100 * wanted / sum(each.rating for each in free)
    return [_limit_for(each, common, in_full_sun) for each in inverters]


def _common_percentage(inverters: Sequence[Inverter], wanted: float) -> float:
    """The limit at which these make `wanted` W together, in the sun that each has now."""
    low, high = 0.0, 100.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if sum(_output_at(each, middle) for each in inverters) <= wanted:
            low = middle
        else:
            high = middle
    return high


def _output_at(inverter: Inverter, percent: float) -> float:
    allowed = inverter.rating * _within_range(inverter, percent) / 100
    return min(allowed, inverter.output) if inverter.is_shaded else allowed


def _limit_for(inverter: Inverter, common: float, in_full_sun: float) -> float:
    """`in_full_sun` is what the common percentage would be if no inverter were shaded."""
    if inverter.is_locked:
        return inverter.limit
    percent = common
    output = 100 * inverter.output / inverter.rating
    if inverter.is_shaded and common > output:
        # The others have got what it cannot use, so it is given little more than it makes. When a
        # cloud over the whole plant passes, the limits then still add up to what is wanted.
        percent = min(common, max(in_full_sun, output + 100 * _HEADROOM))
        is_small_change = abs(percent - inverter.limit) < 100 * AT_LIMIT
        if is_small_change and percent < inverter.ceiling:
            percent = inverter.limit  # It would not change the output, and is not worth a write.
    in_steps = round(percent / inverter.step) * inverter.step
    return _within_range(inverter, round(in_steps, 2))


def _within_range(inverter: Inverter, percent: float) -> float:
    """The ceiling wins over the floor, since it is somebody's explicit wish."""
    return min(max(percent, inverter.floor), inverter.ceiling)
