import json
from argparse import Namespace

from sunwire.cli.common import chosen
from sunwire.cli.inspect_device import inspect_bus
from sunwire.config.load import find, load
from sunwire.schema.errors import DeviceError


async def run(args: Namespace) -> int:
    config = chosen(load(find(args.config), with_password=False), [args.device])[args.device]
    report = (await inspect_bus([config], "dump", args.trace))[config.id]
    if report.error:
        raise DeviceError(report.error)
    print(json.dumps(report.values, indent=1))
    return 0
