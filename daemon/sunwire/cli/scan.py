import asyncio
import shlex
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from sunwire.cli import report_file, scan_output
from sunwire.cli.progress import progress_bar
from sunwire.scan import nearby, network, strangers, targets
from sunwire.scan.events import (
    Event,
    Found,
    Note,
    NothingFound,
    Progress,
    Stranger,
    Tell,
    Withdrawn,
)
from sunwire.scan.scope import Scope, unit_ids
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.verify.report import report_of

_CHECKS = {
    "serial": """\
  - the wiring: swap A and B, and terminate both ends of the line
  - that the inverter is awake: many are silent at night
  - its address and speed; try --units 1-247, --baudrate or --parity
  - on a Fronius, that the protocol is set to IFP, or Modbus to RTU""",
    "network": """\
  - that Modbus TCP is turned on in the device's web interface, and on which port
  - that the inverter is awake: many are silent at night, and so are their Wi-Fi loggers
  - that no other program holds the device's only connection
  - its unit id; try --units 1-247, and for an id from 11 to 20 also --driver register_map
  - behind a gateway, the gateway's baud rate""",
}
_TO_REPORT = (
    "Something there answers Modbus. To have it added to sunwire, scan again with "
    "--report FILE, and send that file in."
)


async def run(args: Namespace) -> int:
    if args.target is None:
        commands = [f"sunwire scan {shlex.quote(each)}" for each in nearby.targets()]
        listed = commands or ["# This machine has no serial port and no network."]
        print("# Nothing was contacted. To search, run one of these:", *listed, sep="\n")
        return 0
    existing = scan_output.Existing(args.config)
    scope = _scope(args)
    if args.report:
        report_file.check(args.report)
    unknown: list[Stranger] = []
    with progress_bar() as bar:
        so_far: list[Found] = []
        show = partial(_show, bar, so_far, unknown)
        try:
            found = await targets.scan(args.target, scope, show)
        except asyncio.CancelledError:
            if so_far:  # The owner has seen enough, and pressed Ctrl-C.
                bar.close()
                print(*scan_output.tables(network.without_repeats(so_far), existing), sep="\n")
            raise
        except NothingFound as error:
            if await _report(args.report, unknown, scope, show):
                raise SunwireError(f"{error}\nSend in {args.report} to have it added.") from None
            advice = f"\n{_TO_REPORT}" if unknown and not args.report else ""
            raise SunwireError(f"{error}\nCheck:\n{_CHECKS[error.medium]}{advice}") from None
        await _report(args.report, unknown, scope, show)
    print(*scan_output.tables(found, existing), sep="\n")
    return 0


async def _report(path: Path | None, unknown: list[Stranger], scope: Scope, tell: Tell) -> bool:
    """Returns whether it has written one."""
    if path is None:
        return False
    devices = await strangers.dump_all(unknown, scope, tell)
    if devices:
        report_file.write(path, report_of(devices))
    else:
        tell(Note("No unknown unit has given a register, so there is no report."))
    return bool(devices)


def _show(bar: Any, so_far: list[Found], unknown: list[Stranger], event: Event) -> None:
    match event:
        case Progress(doing, done, total):
            bar.total = total
            bar.set_description_str(doing, refresh=False)
            bar.update(done - bar.n)
        case Note(text):
            bar.write(text, file=sys.stderr)
        case Found():
            so_far.append(event)
            bar.write(
                f"  {event.way.port}, unit {event.unit}: {event.description}", file=sys.stderr
            )
        case Stranger():
            unknown.append(event)
        case Withdrawn(found):
            so_far[:] = [
                each for each in so_far if (each.way, each.unit) != (found.way, found.unit)
            ]
            reason = "is left out, since the next find is a better way to the same device"
            bar.write(f"  The {found.identity.kind} at unit {found.unit} {reason}", file=sys.stderr)


def _scope(args: Namespace) -> Scope:
    if any(not 300 <= rate <= 4_000_000 for rate in args.baudrate or ()):
        raise ConfigError("--baudrate must be from 300 to 4000000")
    try:
        units = [] if args.units is None else unit_ids(args.units)
    except ConfigError as error:
        raise ConfigError(f"--units {error}") from None
    scope = Scope(
        drivers=args.driver or (),
        units=units,
        framing=None if targets.is_serial(args.target) else args.framing,
        baudrates=args.baudrate or (),
        parity=args.parity,
        has_rts=args.rs485_rts,
        timeout=args.timeout,
        trace=args.trace,
    )
    if scope.framing not in (None, "rtu") and not scope.includes_modbus:
        what = "Modbus TCP" if scope.framing == "tcp" else "Wi-Fi logger"
        raise ConfigError(f"this family has no {what}; leave out --framing")
    return scope
