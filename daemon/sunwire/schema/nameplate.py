"""How to tell one unit from another. A unit is a piece of hardware, whatever id it has."""

from typing import NamedTuple

from msgspec import Struct

from sunwire.schema.device import DeviceKind, Identity


class Difference(NamedTuple):
    what: str
    old: str
    new: str


class Nameplate(Struct, frozen=True, omit_defaults=True):
    kind: DeviceKind
    model: str | None = None
    serial_number: str | None = None
    # Stands in for a serial number. It stays when the unit is known to have moved.
    first_address: str | None = None

    @classmethod
    def of(cls, identity: Identity) -> "Nameplate":
        return cls(identity.kind, identity.model, identity.serial_number)

    def difference(self, new: "Nameplate") -> Difference | None:
        """What proves `new` to be another unit. What only one of the two tells proves nothing."""
        pairs = {
            "serial number": (self.serial_number, new.serial_number),
            "kind": (self.kind, new.kind),
        }
        # An update can change the model's name, so it only counts where nothing better is known.
        if not self.serial_number and not new.serial_number:
            pairs["model"] = (self.model, new.model)
            pairs["address"] = (self.first_address, new.first_address)
        for what, (before, after) in pairs.items():
            if before and after and before != after:
                return Difference(what, before, after)
        return None
