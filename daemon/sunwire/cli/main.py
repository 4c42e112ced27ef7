"""The command line."""

import argparse
import asyncio
import importlib
import io
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import structlog

from sunwire import __version__, drivers
from sunwire.drivers.base import LOGGER_FRAMINGS, Framing
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.service import logs

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130
_WITHOUT_CONFIG = ("demo", "maps", "simulate")


def main(argv: Sequence[str] | None = None) -> int:
    args = _parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may not fit the terminal's encoding
    level = args.log_level or ("info" if args.command == "run" or args.trace else "warning")
    style = logs.set_up(level, args.log_format)
    # Imported late: the daemon should not carry the other commands' libraries.
    command = importlib.import_module(f"sunwire.cli.{args.command.replace('-', '_')}")
    try:
        return int(asyncio.run(command.run(args)))
    except SunwireError as error:
        if style == "console":
            print(error, file=sys.stderr)
        else:
            for line in str(error).splitlines():
                structlog.get_logger().error(line)
        return _BAD_USAGE if isinstance(error, ConfigError) else _FAILED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.config and args.command in _WITHOUT_CONFIG:
        parser.error(f"{args.command} reads no configuration; leave out -c")
    return args


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def _seconds(text: str) -> float:
    try:
        return _positive(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(
            f"{error}; give seconds, such as 3600 for an hour"
        ) from None


def _add_config_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        metavar="FILE",
        default=argparse.SUPPRESS,
        help="default: $SUNWIRE_CONFIG, ./sunwire.toml, /etc/sunwire/sunwire.toml",
    )


def _add_logging_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("logging", argument_default=argparse.SUPPRESS)
    group.add_argument("--log-level", choices=logs.LEVELS)
    group.add_argument("--log-format", choices=logs.FORMATS)
    group.add_argument("--trace", action="store_true", help="log every frame in hex")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sunwire", description="A bridge from solar inverters to MQTT and Home Assistant."
    )
    parser.add_argument("--version", action="version", version=f"sunwire {__version__}")
    # These flags may stand before or after the command. Only here do they have defaults, since a
    # command's own default would overwrite what was given before it.
    _add_config_flag(parser)
    _add_logging_flags(parser)
    parser.set_defaults(config=None, log_level=None, log_format=None, trace=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=f"sunwire {name}: {summary}")
        if name not in _WITHOUT_CONFIG:
            _add_config_flag(command)
        _add_logging_flags(command)
        return command

    add("run", "poll the devices and publish to MQTT")

    demo = add("demo", "run the daemon against a simulated plant")
    demo.add_argument("--broker", metavar="HOST:PORT", help="default: an embedded one")
    demo.add_argument("--seconds", type=_seconds, metavar="N", help="stop after this long")

    add("check", "validate the configuration, without opening a connection")

    add("reload", "have the running daemon read its configuration again")

    add("password", "set or reset the password of the page's set-up")

    status = add("status", "show the running daemon's devices, site, claims and alarms")
    status.add_argument("--json", action="store_true", help="print all of it as JSON")

    scan = add("scan", "find devices, and print their configuration")
    scan.add_argument(
        "target",
        nargs="?",
        metavar="TARGET",
        help="host[:port], a network such as 192.168.1.0/24, or a serial port; "
        "without one, this machine's are listed",
    )
    scan.add_argument("--driver", action="append", choices=drivers.NAMES, help="only this family")
    scan.add_argument("--units", metavar="LIST", help="unit ids, such as 1-5,240")
    scan.add_argument("--baudrate", action="append", type=int, metavar="N")
    scan.add_argument("--parity", choices=("none", "even", "odd"), default="none")
    scan.add_argument("--rs485-rts", action="store_true", help="for a HAT that needs RTS")
    scan.add_argument("--framing", choices=get_args(Framing), help="for a host; default: all")
    scan.add_argument("--timeout", type=_seconds, metavar="SECONDS", help="for each unit")
    scan.add_argument(
        "--report", type=Path, metavar="FILE", help="save what units that are not recognised tell"
    )

    verify = add("verify", "watch the plant, and check that its values agree with each other")
    verify.add_argument("devices", nargs="*", metavar="DEVICE", help="default: all, and the site")
    verify.add_argument(
        "--seconds", type=_seconds, default=120, metavar="N", help="how long; default: 120"
    )
    verify.add_argument(
        "--commands", action="store_true", help="also try the everyday controls; it asks first"
    )
    verify.add_argument("--json", action="store_true", help="print the checks as JSON")
    verify.add_argument(
        "--report",
        type=Path,
        metavar="FILE",
        help="save the verdicts with masked dumps, to send in",
    )

    read = add("read", "poll once and print the result; needs no broker")
    read.add_argument("devices", nargs="*", metavar="DEVICE", help="default: all")
    read.add_argument("--json", action="store_true", help="print {device: state}")
    read.add_argument("--all", action="store_true", help="add every setting and raw point")

    send = add("set", "send a command to the running daemon, and print its result")
    send.add_argument("device", metavar="DEVICE")
    send.add_argument("control", metavar="CONTROL")
    send.add_argument("value", nargs="+", metavar="VALUE", help="such as 60, -3 kW, ON or auto")
    # Before Python 3.14, argparse takes -3kW for a flag, and has no public way to change that.
    send._negative_number_matcher = re.compile(r"-\.?\d")
    send.add_argument("--for", dest="lifetime", type=_seconds, metavar="SECONDS")
    send.add_argument(
        "--until-soc", metavar="PERCENT", help="the battery's level at which a setpoint stops"
    )

    add("put-back", "end all commands for good, before sunwire is removed; stop the daemon first")

    dump = add("dump", "print a device's registers, with serial numbers masked")
    dump.add_argument("device", metavar="DEVICE")

    maps = add("maps", "list the built-in register maps, print one, or test one")
    maps.add_argument("name", nargs="?", metavar="NAME", help="with --test, also a map's folder")
    task = maps.add_mutually_exclusive_group()
    task.add_argument("--examples", action="store_true", help="print its examples, not the map")
    task.add_argument(
        "--test", action="store_true", help="run its examples; default: those of all built-in maps"
    )
    maps.add_argument(
        "--from",
        dest="source",
        type=Path,
        metavar="FILE",
        help="with --examples: make a new one from this report or dump",
    )

    simulate = add("simulate", "serve simulated devices, and print their configuration")
    simulate.add_argument(
        "what",
        nargs="?",
        default="gen24",
        metavar="WHAT",
        help="gen24 (default), datamanager, fronius_ifp, solarinvert, conext_rl, solaredge, "
        "kostal, sunny_island, a name that `sunwire maps` lists, a map's folder, a dump "
        "or a report",
    )
    where = simulate.add_mutually_exclusive_group()
    where.add_argument("--port", type=int, metavar="N", help="on loopback; 0 picks a free one")
    where.add_argument("--pty", nargs="?", const="", metavar="LINK", help="on a pseudo-terminal")
    simulate.add_argument("--rtu", action="store_true", help="RTU frames on the port, as a gateway")
    simulate.add_argument(
        "--framing", choices=LOGGER_FRAMINGS, help="behind this Wi-Fi logger, on port 8899"
    )
    simulate.add_argument("--float", action="store_true", help="SunSpec float models, not int+SF")
    simulate.add_argument("--hour", type=float, default=12, help="time of day at the start")
    simulate.add_argument("--speed", type=_positive, default=1, help="of the sun")
    return parser
