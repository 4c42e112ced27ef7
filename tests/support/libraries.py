"""What the fork server imports ahead of sunwire's commands.

Nothing of sunwire belongs here. Each command imports its own modules afresh and in its own order,
so that a circular or missing import still fails a test.
"""

import importlib

for name in (
    "argparse",
    "asyncio",
    "decimal",
    "difflib",
    "importlib.resources",
    "msgspec",
    "paho.mqtt.client",
    "pymodbus.framer",
    "pymodbus.pdu",
    "serial_asyncio",
    "statistics",
    "structlog",
    "tomli",
    "tqdm",
    "uuid",
):
    importlib.import_module(name)
