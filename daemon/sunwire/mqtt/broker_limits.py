"""What a broker cannot do. MQTT 3.1.1 only closes the connection, but MQTT 5 says why."""

import contextlib
import math
import time
from typing import Any, NamedTuple

from paho.mqtt import client as paho

_PATIENCE = 3


class BrokerLimits(NamedTuple):
    packet_size: float = math.inf
    retains: bool = True
    confirms: bool = True  # QoS 1

    def complaints(self) -> list[str]:
        found = {
            "has retained messages turned off, so a client that connects later finds no device, "
            "and `sunwire set` no daemon; set `retain_available true` in it": not self.retains,
            "does not take QoS 1, so events and results can get lost; "
            "set `max_qos 1` or more in it": not self.confirms,
        }
        return [complaint for complaint, applies in found.items() if applies]


def ask(client: paho.Client, address: tuple[str, int]) -> BrokerLimits:
    """Blocks. A broker that does not speak MQTT 5 seems to have no limits."""
    answers: list[Any] = []
    client.on_connect = lambda *arguments: answers.append(arguments[-1])
    with contextlib.suppress(OSError, ValueError):
        client.connect(*address)
        give_up = time.monotonic() + _PATIENCE
        while not answers and time.monotonic() < give_up and not client.loop(0.2):
            pass
        client.disconnect()
    told = answers[0] if answers else None
    return BrokerLimits(
        getattr(told, "MaximumPacketSize", math.inf),
        bool(getattr(told, "RetainAvailable", True)),
        bool(getattr(told, "MaximumQoS", 1)),
    )
