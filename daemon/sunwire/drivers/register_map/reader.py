"""The requests that fetch a map's registers. An inverter and its meter share one reader."""

import asyncio
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.register import Place, Register
from sunwire.schema.errors import Refused

_LONGEST_VALUE = 2  # registers; a single value is often 0


class Block(NamedTuple):
    """One request."""

    whole: Place
    places: tuple[Place, ...]


class _Reply(NamedTuple):
    """Kept for the other one of an inverter and its meter."""

    asked_by: ModbusClient
    time: float
    data: bytes


class Reader:
    def __init__(self, register_map: Map) -> None:
        self._header = register_map.header
        self._entries = _keyed_entries(register_map)
        if register_map.meter:
            self._entries += _keyed_entries(register_map.meter)
        self._mapped: set[tuple[str, int]] = set()  # table and address
        self._required: set[Place] = set()
        for _, entry in self._entries:
            for place in entry.places:
                self._mapped.update((place.table, at) for at in range(place.address, place.end))
            if not entry.optional:
                self._required.update(entry.places)
        self._refused: set[Block] = set()
        self._blank: set[Place] = set()  # the blocks that truly are all zeros or all ones
        self._replies: dict[Block, _Reply] = {}

    def forget_refusals(self) -> None:
        self._refused.clear()

    def plan(self, places: Iterable[Place]) -> list[Block]:
        """The fewest requests that touch no address outside the map, beyond its gaps and spans."""
        blocks: list[Block] = []
        for place in sorted(places, key=lambda each: (each.is_alone, each)):
            if blocks and self._can_join(last := blocks[-1].whole, place):
                whole = last._replace(size=max(last.end, place.end) - last.address)
                blocks[-1] = Block(whole, (*blocks[-1].places, place))
            else:
                blocks.append(Block(place, (place,)))
        # Replies of one length are alike on RTU. If a replayed one pushes such a run out of step,
        # the request of another length that follows it finds the reply left over.
        lengths = Counter(block.whole.size for block in blocks)
        return sorted(blocks, key=lambda block: -lengths[block.whole.size])

    async def read(
        self, client: ModbusClient, blocks: Iterable[Block], max_age: float = 0
    ) -> dict[Place, bytes]:
        """Each block whole, and each of its places. What is optional and refused is left out."""
        held: dict[Place, bytes] = {}
        for block in blocks:
            if (data := await self._fetch(client, block, max_age)) is not None:
                held[block.whole] = data
                for place in block.places:
                    at = 2 * (place.address - block.whole.address)
                    held[place] = data[at : at + 2 * place.size]
            elif len(block.places) > 1:
                optional = [
                    Block(each, (each,)) for each in block.places if each not in self._required
                ]
                held |= await self.read(
                    client, self.plan(self._required & {*block.places}) + optional, max_age
                )
        return held

    async def _fetch(self, client: ModbusClient, block: Block, max_age: float) -> bytes | None:
        if block in self._refused:
            return None
        now = asyncio.get_running_loop().time
        reply = self._replies.pop(block, None)
        if reply and reply.asked_by is not client and now() < reply.time + max_age:
            return reply.data
        try:
            data = await self._ask(client, block.whole)
        except Refused as error:
            if self._required.issuperset(block.places):
                message = f"{error}, reading {self._describe(block)}; check the map"
                raise Refused(message, error.code) from None
            self._refused.add(block)
            return None
        if max_age:
            self._replies[block] = _Reply(client, now(), data)
        return data

    def _describe(self, block: Block) -> str:
        keys = dict.fromkeys(
            key for key, entry in self._entries if {*entry.places} & {*block.places}
        )
        whole = block.whole
        return f"{', '.join(keys)} from {whole.table} registers {whole.address} to {whole.end - 1}"

    async def _ask(self, client: ModbusClient, whole: Place) -> bytes:
        """Gateways send a reply of zeros or ones now and then, so such a one is asked again."""
        for _ in range(2):
            data = await client.read(whole.address, whole.size, inputs=whole.table == "input")
            if whole.size <= _LONGEST_VALUE or not is_blank(data):
                self._blank.discard(whole)
                return data
            if whole in self._blank:
                return data
        self._blank.add(whole)
        return data

    def _can_join(self, last: Place, place: Place) -> bool:
        if last.table != place.table or place.is_alone:
            return False
        if place.end - last.address > self._header.max_registers:
            return False
        between = range(last.end, place.address)
        unknown = [address for address in between if not self._is_known(place.table, address)]
        return len(unknown) <= self._header.max_gap

    def _is_known(self, table: str, address: int) -> bool:
        """Whether the map says that this address can be read."""
        if (table, address) in self._mapped:
            return True
        return any(low <= address <= high for low, high in self._header.spans)


def is_blank(data: bytes) -> bool:
    """Whether it is all zeros, or all ones."""
    return {*data} in ({0}, {0xFF})


def _keyed_entries(register_map: Map) -> list[tuple[str, Register]]:
    return [(key, entry) for key, entries in register_map.registers.items() for entry in entries]
