"""What a valid configuration asks for, and its devices are known not to do."""

from collections.abc import Collection, Iterator

from sunwire.config.model import Config, DeviceConfig

_POWER_LIMIT = "power_limit"


def warnings(config: Config) -> Iterator[str]:
    """Of a device that has to be asked for its controls, only the running daemon can tell."""
    for device in config.devices.values():
        controls = device.possible_controls
        if controls is None:
            continue
        if _POWER_LIMIT not in controls:
            yield from _of_limits(config, device, controls)
        for name in device.table.fallback.keys() - set(controls):
            yield f"devices.{device.id}.fallback: `{device.id}` has no {name!r}; remove that"
        if device.table.access != "read" and not controls:
            yield f"devices.{device.id}.access: `{device.id}` has nothing to control; remove this"


def _of_limits(config: Config, device: DeviceConfig, controls: Collection[str]) -> Iterator[str]:
    lack = f"`{device.id}` has no power_limit"
    if config.site and config.site.sources(device.id):
        cure = "remove it from `devices`"
        if "feed_in_limit" in controls:
            cure += ', and set its own feed_in_limit, which needs access = "installer"'
        yield f"site.export_limit.devices: {lack}, so its export is not limited; {cure}"
    if config.server and config.server.sources(device.id):
        yield f"modbus_server.units: {lack}, so no client can limit it; remove `control`"
