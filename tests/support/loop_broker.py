"""An MQTT 3.1.1 broker on the test's own event loop, so that it shares the virtual time.

It has just what sunwire needs. The tests against Mosquitto and Aedes show that this is faithful.
"""

import asyncio

from paho.mqtt.client import topic_matches_sub

from tests.support.broker import parsed

CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, PING, DISCONNECT = 1, 3, 8, 10, 12, 14


def packet(head, body):
    size, rest = bytearray(), len(body)
    while True:
        rest, low = divmod(rest, 128)
        size.append(low | (128 if rest else 0))
        if not rest:
            return bytes([head]) + size + body


def field(data):
    """A field that starts with its length, and the bytes after it."""
    end = 2 + int.from_bytes(data[:2])
    return data[2:end], data[end:]


class LoopBroker:
    def __init__(self):
        self.retained = {}
        self.latest = {}
        self.watchers = []  # each is called with the topic and payload of every message
        self.is_up = True
        self.retained_delay = 0  # seconds by which retained messages follow the subscription
        self.retained_copies = 1
        self._sessions = {}  # each client's subscriptions, by its writer

    async def listen(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]

    def close(self):
        self._server.close()
        self.go_down()

    def go_down(self):
        self.is_up = False
        for writer in self._sessions:
            writer.transport.abort()

    def publish(self, topic, payload, retain=False):
        if retain and payload:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        self.latest[topic] = content = parsed(payload)
        for watcher in self.watchers:
            watcher(topic, content)
        for writer, patterns in self._sessions.items():
            if any(topic_matches_sub(each, topic) for each in patterns if _may_match(each, topic)):
                self._send(writer, topic, payload, is_retained=False)

    def _send(self, writer, topic, payload, is_retained):
        if not writer.is_closing():
            name = topic.encode()
            writer.write(packet(0x30 | is_retained, len(name).to_bytes(2) + name + payload))

    async def _serve(self, reader, writer):
        self._sessions[writer] = set()
        will = None
        try:
            while self.is_up:
                head, body = await _read_packet(reader)
                if not self.is_up:
                    break
                if head >> 4 == CONNECT:
                    will = _will(body)
                    writer.write(packet(0x20, b"\0\0"))
                elif head >> 4 == DISCONNECT:
                    will = None
                else:
                    self._answer(writer, head, body)
        except (EOFError, OSError, asyncio.CancelledError):
            pass
        finally:
            del self._sessions[writer]
            writer.transport.abort()
            if will:
                self.publish(*will, retain=True)

    def _answer(self, writer, head, body):
        if head >> 4 == PUBLISH:
            topic, payload = field(body)
            if head & 6:
                writer.write(packet(0x40, payload[:2]))
                payload = payload[2:]
            self.publish(topic.decode(), payload, retain=head & 1)
        elif head >> 4 == SUBSCRIBE:
            patterns = _patterns(body[2:], has_qos=True)
            self._sessions[writer].update(patterns)
            writer.write(packet(0x90, body[:2] + bytes(len(patterns))))
            self._send_retained(writer, patterns)
        elif head >> 4 == UNSUBSCRIBE:
            self._sessions[writer].difference_update(_patterns(body[2:], has_qos=False))
            writer.write(packet(0xB0, body[:2]))
        elif head >> 4 == PING:
            writer.write(packet(0xD0, b""))

    def _send_retained(self, writer, patterns):
        found = [
            (topic, payload)
            for pattern in patterns
            for topic, payload in self.retained.items()
            if _may_match(pattern, topic) and topic_matches_sub(pattern, topic)
        ]

        def send():
            for topic, payload in found * self.retained_copies:
                self._send(writer, topic, payload, is_retained=True)

        asyncio.get_running_loop().call_later(self.retained_delay, send)


def _may_match(pattern, topic):
    """A quick test first, since paho's builds a tree each time."""
    return pattern.count("/") == topic.count("/") and pattern[-1] in ("+", topic[-1])


async def _read_packet(reader):
    [head] = await reader.readexactly(1)
    size, shift, byte = 0, 0, 128
    while byte & 128:
        [byte] = await reader.readexactly(1)
        size |= (byte & 127) << shift
        shift += 7
    return head, await reader.readexactly(size)


def _will(body):
    has_will = body[7] & 4
    if not has_will:
        return None
    _, rest = field(body[10:])
    topic, rest = field(rest)
    return topic.decode(), field(rest)[0]


def _patterns(data, has_qos):
    patterns = []
    while data:
        pattern, data = field(data)
        patterns.append(pattern.decode())
        data = data[has_qos:]
    return patterns
