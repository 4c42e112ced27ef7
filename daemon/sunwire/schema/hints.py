"""What a driver knows about its controls, beyond the values that the device shows."""

from collections.abc import Collection

from msgspec import Struct

from sunwire.schema.fields import Values


class Hints(Struct, frozen=True):
    """Each table is by the control's name, and has only the controls that it concerns."""

    # The device's revert timer is set, and it will return to this value.
    reverts_to: Values = {}
    # What the device shows is in doubt, as behind a dongle whose read-back is minutes old. This is
    # the value that the last writes have most likely left.
    believed: Values = {}

    def replace(self, names: Collection[str], newer: "Hints") -> "Hints":
        """These hints, with `newer` in place of all that they say about the named controls."""

        def others(table: Values) -> Values:
            return {name: value for name, value in table.items() if name not in names}

        return Hints(
            others(self.reverts_to) | newer.reverts_to, others(self.believed) | newer.believed
        )


NO_HINTS = Hints()
