"""Bringing the records into line with a configuration, at a start and at each reload."""

import structlog

from sunwire.config.model import Config
from sunwire.control.ledger import Ledger
from sunwire.energy.memory import SiteCounters
from sunwire.service import plan
from sunwire.service.plan import SITE
from sunwire.service.recovery import Recovery
from sunwire.state.store import Store
from sunwire.state.units import Units

log = structlog.get_logger()


def configure_records(config: Config, store: Store, units: Units, recovery: Recovery) -> None:
    _end_site_memberships(config, store)  # This needs to see which devices had left.
    addresses = plan.addresses(config)
    for unit in units.configure(addresses):
        if unit.tag.last_id and unit.section(Ledger).is_pending():
            log.warning(
                "a removed device's timed commands cannot be undone, unless it is only renamed",
                device=unit.tag.last_id,
            )
    for name in addresses:
        recovery.admit(store.device(name))


def _end_site_memberships(config: Config, store: Store) -> None:
    """What a device has made outside the site, or outside the configuration, is not counted."""
    records = store.devices
    if SITE not in records:
        return
    outsiders = set(records)
    if config.site:
        # One that has left is only forgotten when it returns, since it may be renamed instead.
        known = (name for name in config.devices if name in records)
        returning = {name for name in known if records[name].tag.left_at is not None}
        uncounted = {name for name in config.devices if not config.site.role(name)}
        outsiders = returning | uncounted
    records[SITE].section(SiteCounters).forget_members(outsiders)
