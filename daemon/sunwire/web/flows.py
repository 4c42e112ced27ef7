"""Where the plant's power flows now, and how much has flowed today."""

from sunwire.schema.fields import Values
from sunwire.schema.keys import SITE_DAILY
from sunwire.site.batteries import LEVEL, Batteries
from sunwire.site.totals import inverters_among, powers_of, totals
from sunwire.web.view import View

TODAY = tuple(f"{key}_today" for key in SITE_DAILY)
_OF_THE_GRID = ("grid_power", "load_power")


def flows(view: View, now: float) -> Values:
    """It has only the keys that this plant can tell. Those that are unknown just now are None."""
    site = view.config.site
    devices = [poller.device for poller in view.pollers]
    inverters = inverters_among([it for it in devices if not site or site.role(it.id)])
    if view.own.site:
        values = view.own.site.state
    elif view.is_whole:
        batteries = Batteries([view.commanders[each.id] for each in inverters])
        batteries.describe()
        values = totals([powers_of(each, now) for each in inverters], None) | batteries.values(now)
    else:
        values = {}
    keys: list[str] = []
    if inverters or (site and site.table.pv_topics):
        keys += ["pv_power", "pv_energy_today"]
    if any(each.has_battery for each in inverters):
        keys += ["battery_power", LEVEL]
    if site and (site.table.grid_meter or site.table.grid_topic):
        keys += [*_OF_THE_GRID, *(key for key in TODAY if key != "pv_energy_today")]
    return {key: values.get(key) for key in keys if site or key not in TODAY}
