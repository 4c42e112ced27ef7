"""Ending the commands of all devices at once, at a stop or for good. See `control.stopping`."""

import asyncio
import contextlib
from collections.abc import Sequence

from sunwire.control.commander import Commander
from sunwire.control.ledger import Ledger, ledger_of
from sunwire.control.stopping import Stopping, leftover
from sunwire.state.store import Store

# With a second for the disk and half of one for the broker, a stop then takes at most eight.
_TIME_TO_END_COMMANDS = 6.4  # s
_FIRST_POLL_TICK = 0.1  # s


async def end_battery_commands(commanders: Sequence[Commander]) -> float:
    """Returns the seconds that it has not needed, which a slow disk may have for the last save."""
    now = asyncio.get_running_loop().time
    give_up_at = now() + _TIME_TO_END_COMMANDS
    stoppings = [each.stopping() for each in commanders if ledger_of(each.device).groups]
    with contextlib.suppress(TimeoutError):
        endings = asyncio.gather(*(each.end_battery_commands() for each in stoppings))
        await asyncio.wait_for(endings, _TIME_TO_END_COMMANDS)
    for stopping in stoppings:
        stopping.log_what_stays()
    return max(give_up_at - now(), 0)


async def end_all(commanders: Sequence[Commander], store: Store, patience: float) -> list[str]:
    """The devices have to be polled meanwhile. Returns what could not be put back."""
    stoppings: dict[Commander, Stopping] = {}

    async def end(commander: Commander) -> None:
        # The first poll tells which unit's record the device has.
        while commander.device.awaits_first_poll:
            await asyncio.sleep(_FIRST_POLL_TICK)
        stoppings[commander] = commander.stopping()
        await stoppings[commander].end_all()

    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(asyncio.gather(*map(end, commanders)), patience)
    leftovers = [
        line for each in commanders for line in (stoppings.get(each) or each.stopping()).leftovers()
    ]
    if store.loss:
        leftovers.append(f"the state file {store.loss}, so check the settings in the maker's app")
    return leftovers + [
        leftover(unit.tag.last_id or "a former device", group, "it is no longer configured")
        for unit in store.spare_units
        for group in unit.section(Ledger).groups.values()
        if group.is_owed
    ]
