"""Which sweeps to make on one port of a host, by how it answers a first question."""

from argparse import Namespace
from collections.abc import Sequence

from sunwire import drivers
from sunwire.cli.scanning import loggers
from sunwire.cli.scanning.search import Sweep
from sunwire.config.model import LOGGER_PORT, MODBUS_PORT
from sunwire.drivers.base import LOGGER_FRAMINGS, Framing
from sunwire.line.tcp import TcpPort
from sunwire.line.udp import UdpPort
from sunwire.schema.errors import ConfigError

HostPort = TcpPort | UdpPort

_MODBUS_PORTS = (MODBUS_PORT, 1502)  # Kostal and SolarEdge use the second.
# On its own port, a Solarman is given the longest time that one has been seen to take. On any
# other, a silent gateway is likelier, and should not have to wait for that.
_STICK_PATIENCE = 8  # s
_QUICK_STICK_PATIENCE = 1.5  # s


def ports_of(host: str, number: int | None, framing: Framing | None) -> list[HostPort]:
    """The port that is named or else the usual ones, as far as they can carry this framing."""
    if number is not None:
        over_tcp = [number]
    elif framing in LOGGER_FRAMINGS:
        over_tcp = [LOGGER_PORT]
    else:
        over_tcp = [*_MODBUS_PORTS, LOGGER_PORT]
    ports: list[HostPort] = []
    if framing != "goodwe_udp":
        ports += [TcpPort(host, each) for each in over_tcp]
    if framing in (None, "goodwe_udp"):
        ports.append(UdpPort(host, LOGGER_PORT if number is None else number))
    return ports


def check_framing(args: Namespace, families: Sequence[str]) -> None:
    if args.framing not in (None, "rtu") and not _speaking_modbus(families):
        what = "Modbus TCP" if args.framing == "tcp" else "Wi-Fi logger"
        raise ConfigError(f"this family has no {what}; leave out --framing")


async def sweeps_for(port: HostPort, args: Namespace, families: Sequence[str]) -> list[Sweep]:
    """A UDP port has to be known to answer. This raises LineDown if a TCP port is closed."""
    if isinstance(port, UdpPort):
        return _through_logger(port, "goodwe_udp", args, families)
    if args.framing == "solarman" or await _is_solarman(port, args, families):
        return _through_logger(port, "solarman", args, families)
    return _direct(port, args, families)


async def _is_solarman(port: TcpPort, args: Namespace, families: Sequence[str]) -> bool:
    if args.framing or port.port in _MODBUS_PORTS or not _speaking_modbus(families):
        return False
    usual = _STICK_PATIENCE if port.port == LOGGER_PORT else _QUICK_STICK_PATIENCE
    return await loggers.is_solarman(port, args.timeout or usual, args.trace)


def _through_logger(
    port: HostPort, framing: Framing, args: Namespace, families: Sequence[str]
) -> list[Sweep]:
    """Loggers come with the makes of the library, so those come first."""
    names = _speaking_modbus(families) if args.driver else ["register_map", "sunspec"]
    return [Sweep(name, port, framing) for name in names]


def _direct(port: TcpPort, args: Namespace, families: Sequence[str]) -> list[Sweep]:
    """Modbus TCP first, and then each family as if through a transparent gateway."""
    # A stick that speaks Modbus TCP may keep silent at registers that its inverter lacks.
    likeliest = "register_map" if port.port == LOGGER_PORT else "sunspec"
    over_tcp = [
        name
        for name in sorted(_speaking_modbus(families), key=lambda name: name != likeliest)
        if args.framing or drivers.family(name).framing == "tcp"
    ]
    plan: dict[Framing, Sequence[str]] = {"tcp": over_tcp, "rtu": families}
    return [
        Sweep(name, port, framing)
        for framing, names in plan.items()
        for name in names
        if args.framing in (None, framing)
    ]


def _speaking_modbus(families: Sequence[str]) -> list[str]:
    return [name for name in families if drivers.family(name).protocol == "Modbus"]
