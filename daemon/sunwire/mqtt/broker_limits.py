"""What a broker cannot do.

sunwire speaks MQTT 3.1.1, in which a broker only closes the connection over what it dislikes. In
MQTT 5 it names its limits when a client connects, so one such connection is made to ask for them.
"""

import contextlib
import time
from typing import Any, NamedTuple

from paho.mqtt import client as paho

_PATIENCE = 3  # s


class BrokerLimits(NamedTuple):
    packet_size: int | None = None  # It is in bytes, and None if there is no limit.
    retains: bool = True
    confirms: bool = True  # It takes QoS 1.

    def complaints(self) -> list[str]:
        found = []
        if not self.retains:
            found.append(
                "has retained messages turned off, so a client that connects later finds no "
                "device, and `sunwire set` no daemon; set `retain_available true` in it"
            )
        if not self.confirms:
            found.append(
                "does not take QoS 1, so events and results can get lost; "
                "set `max_qos 1` or more in it"
            )
        return found


def ask(client: paho.Client, address: tuple[str, int]) -> BrokerLimits:
    """This blocks. A broker that does not speak MQTT 5 seems to have no limits."""
    answers: list[Any] = []
    client.on_connect = lambda _client, _data, _flags, _reason, told: answers.append(told)
    with contextlib.suppress(OSError, ValueError):
        client.connect(*address)
        give_up_at = time.monotonic() + _PATIENCE
        while not answers and time.monotonic() < give_up_at:
            if client.loop(timeout=0.2) != paho.MQTT_ERR_SUCCESS:
                break
        client.disconnect()
    if not answers:
        return BrokerLimits()
    properties = answers[0]
    return BrokerLimits(
        packet_size=getattr(properties, "MaximumPacketSize", None),
        retains=bool(getattr(properties, "RetainAvailable", True)),
        confirms=bool(getattr(properties, "MaximumQoS", 1)),
    )
