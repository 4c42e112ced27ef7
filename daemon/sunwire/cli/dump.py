import json
from argparse import Namespace

from sunwire.cli.common import chosen
from sunwire.config.load import find, load
from sunwire.drivers.base import Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.polling.poller import create_driver


async def run(args: Namespace) -> int:
    config = chosen(load(find(args.config), with_password=False), [args.device])[args.device]
    line = Line(config.port, trace=args.trace)
    driver = create_driver(
        config, line, Device(config.id, config.name, 0, "read", ()), Purpose.ONCE
    )
    try:
        registers = await driver.dump()
    finally:
        line.close()
    print(
        json.dumps({"driver": config.table.driver, "unit": config.table.unit} | registers, indent=1)
    )
    return 0
