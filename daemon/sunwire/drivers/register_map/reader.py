"""The requests that fetch a map's registers. An inverter and its meter share one reader."""

import asyncio
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.register import Place
from sunwire.schema.errors import Refused

_LONGEST_VALUE = 2  # registers; a single value is often 0


class Block(NamedTuple):
    """One request."""

    whole: Place
    places: tuple[Place, ...]


class Reader:
    def __init__(self, register_map: Map) -> None:
        self._header = register_map.header
        self._entries = [
            (key, entry)
            for each in (register_map, register_map.meter)
            for key, entries in (each.registers.items() if each else ())
            for entry in entries
        ]
        places = [(place, entry.optional) for _, entry in self._entries for place in entry.places]
        self._mapped = {
            (each.table, at) for each, _ in places for at in range(each.address, each.end)
        }
        self._required = {place for place, is_optional in places if not is_optional}
        self._refused: set[Block] = set()
        self._blank: set[Place] = set()  # the blocks that truly are
        self._replies: dict[Block, tuple[ModbusClient, float, bytes]] = {}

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
        now, whole = asyncio.get_running_loop().time, block.whole
        if (
            (reply := self._replies.pop(block, None))
            and reply[0] is not client
            and now() < reply[1] + max_age
        ):
            return reply[2]
        try:
            data = await self._ask(client, whole)
        except Refused as error:
            if self._required.issuperset(block.places):
                keys = (key for key, entry in self._entries if {*entry.places} & {*block.places})
                where = f"{whole.table} registers {whole.address} to {whole.end - 1}"
                message = (
                    f"{error}, reading {', '.join(dict.fromkeys(keys))} from {where}; check the map"
                )
                raise Refused(message, error.code) from None
            self._refused.add(block)
            return None
        if max_age:
            self._replies[block] = (client, now(), data)
        return data

    async def _ask(self, client: ModbusClient, whole: Place) -> bytes:
        """Gateways send a reply of zeros or ones now and then, so such a one is asked again."""
        for _ in range(2):
            data = await client.read(whole.address, whole.size, inputs=whole.table == "input")
            if whole.size <= _LONGEST_VALUE or {*data} not in ({0}, {0xFF}):
                self._blank.discard(whole)
                return data
            if whole in self._blank:
                return data
        self._blank.add(whole)
        return data

    def _can_join(self, last: Place, place: Place) -> bool:
        header = self._header
        if (
            last.table != place.table
            or place.is_alone
            or place.end - last.address > header.max_registers
        ):
            return False
        unmapped = [
            at for at in range(last.end, place.address) if (place.table, at) not in self._mapped
        ]
        return (
            sum(not any(low <= at <= high for low, high in header.spans) for at in unmapped)
            <= header.max_gap
        )
