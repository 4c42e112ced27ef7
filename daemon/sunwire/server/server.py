"""The configured units, behind one port."""

import asyncio
from collections.abc import Mapping

from sunwire.config.model import ServerConfig
from sunwire.control.commander import Commander
from sunwire.polling.poller import Poller
from sunwire.polling.relay import Relay
from sunwire.server.image import Image
from sunwire.server.limit import ClientLimit
from sunwire.server.listener import Listener, Unit
from sunwire.server.proxy import Proxy
from sunwire.state.store import Store


async def serve(
    config: ServerConfig,
    commanders: Mapping[str, Commander],
    pollers: Mapping[str, Poller],
    store: Store,
) -> None:
    units: dict[int, Unit] = {}
    async with asyncio.TaskGroup() as group:
        for number, unit in config.units.items():
            commander, limit = commanders[unit.device], None
            if unit.control:
                limit = ClientLimit(
                    commander, config.source(number), unit.min_write_interval, store
                )
                group.create_task(limit.run())
            if unit.role == "proxy":
                units[number] = Proxy(commander.device, Relay(pollers[unit.device]).read)
            else:
                units[number] = Image(commander.device, number, unit.role == "meter", limit)
        await Listener(config, units).run()
