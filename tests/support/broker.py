"""A real broker on loopback, and a client that shares no code with sunwire's."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys

import pytest
from paho.mqtt import client as paho

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin")
needs_mosquitto = pytest.mark.skipif(
    not MOSQUITTO, reason="needs Mosquitto, which is not installed"
)
PATIENCE = 30
_EMBEDDED = """
import asyncio, sys
from sunwire.cli.demo import embedded_broker
async def main():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(main())
"""
# Below the range that the system hands out, and apart for each test process, so that a port
# stays free while its server is down.
_PORTS = iter(range(10000 + os.getpid() % 100 * 200, 32000))


def free_port():
    for port in _PORTS:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise RuntimeError("no free port")


async def until(condition, patience=PATIENCE):
    async with asyncio.timeout(patience):
        while not (found := condition()):
            await asyncio.sleep(0.005)
    return found


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    """Keeps nothing across a restart."""

    def __init__(self, folder):
        self.port = free_port()
        self.process = None
        self._file = folder / "mosquitto.conf"

    async def start(self, *settings):
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "set_tcp_nodelay true",
        ]
        self._file.write_text("\n".join([*lines, *(settings or ["allow_anonymous true"]), ""]))
        embedded = [sys.executable, "-c", _EMBEDDED, str(self.port)]
        command = [MOSQUITTO, "-c", self._file] if MOSQUITTO else embedded
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        await until(lambda: is_listening(self.port))

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()


def parsed(payload):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    text = payload.decode(errors="replace")
    try:
        return json.loads(text, parse_constant=refuse) if text[:1] in ("{", "[") else text
    except (ValueError, RecursionError):
        return text


class Watcher:
    def __init__(self):
        self.messages = []
        self.latest = {}
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = self._keep
        self._subscribed = []
        self.client.on_subscribe = lambda *_: self._subscribed.append(True)

    async def connect(self, port, user=None):
        self.client.username_pw_set(user)
        self.client.connect("127.0.0.1", port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.on_connect = lambda *_: self.client.subscribe("#")
        self.client.loop_start()
        await until(lambda: self._subscribed)
        return self

    def close(self):
        self.client.reconnect_delay_set(0.01, 0.01)
        self.client.disconnect()
        self.client.loop_stop()

    def _keep(self, _client, _data, message):
        payload = parsed(message.payload)
        self.latest[message.topic] = payload
        self.messages.append((message.topic, payload, message.retain))

    def on(self, topic, since=0):
        return [payload for each, payload, _ in self.messages[since:] if each == topic]

    async def wait(self, topic, condition=lambda payload: True, since=0):
        found = await until(lambda: [each for each in self.on(topic, since) if condition(each)])
        return found[0]
