"""What is remembered of one device or one unit.

A device is an id in the configuration, with the topics under that id. A unit is the hardware that
answers there. Each has a record, and each part of sunwire keeps its own section in those records.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from sunwire.schema.nameplate import Nameplate

S = TypeVar("S", bound=Struct)
T = TypeVar("T")


class Address(NamedTuple):
    driver: str
    port: str  # as it is configured
    unit: str

    def __str__(self) -> str:
        return f"{self.port} {self.unit}"

    @property
    def key(self) -> tuple[str, str]:
        """The same for all names of one serial port."""
        is_serial = self.port.startswith("/")
        return os.path.realpath(self.port) if is_serial else self.port.lower(), self.unit


class UnitTag(Struct, omit_defaults=True, gc=False):
    nameplate: Nameplate | None = None  # None until a unit has answered
    address: Address | None = None  # where it last answered
    last_id: str | None = None  # the device that had it last; set while it has none
    left_at: float | None = None  # since when it has had none, in Unix time


class DeviceTag(Struct, omit_defaults=True, gc=False):
    address: Address | None = None  # as last configured; the site has none
    left_at: float | None = None  # when it left the configuration, in Unix time


class Record:
    """In the file a record is flat. Each section is a structure with some of its keys."""

    __slots__ = ("_companions", "_on_corrupt", "_sections", "_untaken")

    def __init__(self, saved: dict[str, Any], on_corrupt: Callable[[], None]) -> None:
        self._untaken = saved  # the keys of sections that nobody has asked for are saved again
        self._on_corrupt = on_corrupt
        self._sections: dict[type, Any] = {}
        self._companions: dict[type, Any] = {}

    def section(self, kind: type[S]) -> S:
        """The same object each time. Changes to it go into the next save."""
        if kind not in self._sections:
            keys = [key for key in kind.__struct_encode_fields__ if key in self._untaken]
            saved = {key: self._untaken.pop(key) for key in keys}
            try:
                self._sections[kind] = msgspec.convert(saved, kind)
            except msgspec.ValidationError:
                self._sections[kind] = kind()
                self._on_corrupt()
        section: S = self._sections[kind]
        return section

    def companion(self, kind: type[T]) -> T:
        """Like a section, but never saved: it outlives a reload, and not the process."""
        if kind not in self._companions:
            self._companions[kind] = kind()
        companion: T = self._companions[kind]
        return companion

    def to_json(self) -> dict[str, Any]:
        saved = dict(self._untaken)
        for section in self._sections.values():
            saved |= msgspec.to_builtins(section)
        return saved


class UnitRecord(Record):
    __slots__ = ()

    @property
    def tag(self) -> UnitTag:
        return self.section(UnitTag)

    def is_blank(self) -> bool:
        """Whether no part has anything on record that would have to follow this unit."""
        return self.to_json().keys() <= {*UnitTag.__struct_fields__}


class DeviceRecord(Record):
    __slots__ = ("id", "unit")

    def __init__(
        self, device_id: str, saved: dict[str, Any], on_corrupt: Callable[[], None]
    ) -> None:
        super().__init__(saved, on_corrupt)
        self.id = device_id
        unit = saved.pop("unit", {})
        if not isinstance(unit, dict):
            on_corrupt()
            unit = {}
        self.unit = UnitRecord(unit, on_corrupt)  # the one that is believed to answer for it

    @property
    def tag(self) -> DeviceTag:
        return self.section(DeviceTag)

    @property
    def expected_unit(self) -> UnitRecord | None:
        """The unit that last answered at the configured address, if one has."""
        address = self.unit.tag.address
        return self.unit if address and address == self.tag.address else None

    def give_up_unit(self) -> UnitRecord:
        """Returns the record of its unit, and goes on with an empty one."""
        unit, self.unit = self.unit, UnitRecord({}, self._on_corrupt)
        return unit

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"unit": self.unit.to_json()}
