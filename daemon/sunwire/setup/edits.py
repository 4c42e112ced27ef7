"""What the page's forms ask for, and which keys of the configuration each of them changes.

Values go into the file as they were typed, and the usual checks of the configuration judge them.
"""

import os
from collections.abc import Collection
from typing import Annotated, Any

from msgspec import Meta, Struct

from sunwire.config.devices import ID, RESERVED_IDS
from sunwire.config.editing import Document, table_at
from sunwire.config.model import SCHEDULE, SITE, SiteTable, broker_keys, split_address
from sunwire.config.schedule import day_number
from sunwire.schema.device import INVERTERS
from sunwire.schema.errors import ConfigError, Rejected
from sunwire.setup import reach
from sunwire.setup.draft import Draft
from sunwire.tomlfile.checking import Checker, Mistake, Mistakes
from sunwire.web.view import View

Text = Annotated[str, Meta(max_length=1024)]
_Value = Text | bool | Annotated[int, Meta(ge=-(10**15), le=10**15)] | float
_Values = Annotated[list[Text], Meta(max_length=1000)] | dict[Text, _Value | dict[Text, float]]
# An empty text or None removes its key.
Keys = Annotated[dict[Text, _Value | _Values | None], Meta(max_length=32)]

DEVICE_KEYS = (
    *("name", "access", "interval", "invert", "driver", "map", "variant", "subdevice", "unit"),
    *("host", "port", "framing", "serial", "baudrate", "parity", "rs485_rts"),
)
BROKER_KEYS = ("host", "port", "username", "tls")
ENTRY_KEYS = ("device", "from", "to", "days", "set", "until_soc")
EXPORT_LIMIT_KEYS = ("devices", "limit", "fallback", "min_write_interval")
EXPORT_LIMIT = (SITE, "export_limit")
_OF_A_GRID_TOPIC = ("grid_topic", "grid_key", "grid_export_key", "grid_scale")


class _Edit(Struct, tag=True, tag_field="edit"):
    async def make(self, draft: Draft, view: View) -> None:
        raise NotImplementedError


class NewDevice(Struct):
    id: Text
    keys: Keys
    kind: Text | None = None  # As a scan or a preview has found it.


class AddDevices(_Edit):
    devices: Annotated[list[NewDevice], Meta(min_length=1, max_length=100)]

    async def make(self, draft: Draft, view: View) -> None:
        document = draft.document
        for device in self.devices:
            _check_new_id(document, "devices", device.id)
            await _check_host(document, device.id, device.keys)
            document.update(("devices", device.id), _given(device.keys))
        self._join_site(document, view)

    def _join_site(self, document: Document, view: View) -> None:
        """Of several meters, the owner has to choose the grid's."""
        site = table_at(document.tables, SITE)
        meters = [each.id for each in self.devices if each.kind == "meter"]
        has_one = any(each.identity and each.identity.kind == "meter" for each in view.devices)
        keys: dict[str, Any] = {}
        if len(meters) == 1 and not (has_one or site.keys() & {"grid_meter", "grid_topic"}):
            keys["grid_meter"] = meters[0]
        if isinstance(site.get("devices"), list):
            inverters = [each.id for each in self.devices if each.kind in (*INVERTERS, None)]
            keys["devices"] = [*site["devices"], *inverters]
        document.update((SITE,), keys)


class ChangeDevice(_Edit):
    id: Text
    keys: Keys

    async def make(self, draft: Draft, view: View) -> None:
        _check_exists(draft.document, "devices", self.id)
        await _check_host(draft.document, self.id, self.keys)
        draft.document.update(("devices", self.id), _given(self.keys, DEVICE_KEYS))


class RemoveDevice(_Edit):
    id: Text

    async def make(self, draft: Draft, view: View) -> None:
        document = draft.document
        _check_exists(document, "devices", self.id)
        if user := self._user(document):
            raise ConfigError(f"{user} uses this device; change that first")
        document.remove("devices", self.id)
        site = table_at(document.tables, SITE)
        if site.get("grid_meter") == self.id:
            document.update((SITE,), {"grid_meter": None, "grid_invert": None})
        if isinstance(site.get("devices"), list):
            document.update((SITE,), {"devices": [it for it in site["devices"] if it != self.id]})

    def _user(self, document: Document) -> str | None:
        tables = document.tables
        for entry in table_at(tables, SCHEDULE):
            if table_at(tables, SCHEDULE, entry).get("device") == self.id:
                return f"the schedule's entry {entry}"
        if limit := table_at(tables, *EXPORT_LIMIT):
            limited = limit.get("devices")
            is_limited = isinstance(limited, list) and self.id in limited
            if is_limited or self.id == table_at(tables, SITE).get("grid_meter"):
                return "the export limit"
        for unit in table_at(tables, "modbus_server", "units"):
            if table_at(tables, "modbus_server", "units", unit).get("device") == self.id:
                return f"unit {unit} of [modbus_server] in the configuration file"
        return None


class SetGrid(_Edit):
    meter: Text | None  # Without one, a `grid_topic` stays.
    is_turned: bool

    async def make(self, draft: Draft, view: View) -> None:
        document = draft.document
        site = site_table(document)
        if not self.meter:
            is_turned = self.is_turned and bool(site.grid_topic)
            document.update((SITE,), {"grid_meter": None, "grid_invert": is_turned or None})
            return
        _check_exists(document, "devices", self.meter)
        stays_inverted = site.grid_invert and site.grid_meter == self.meter
        keys = {"grid_meter": self.meter, "grid_invert": stays_inverted or None}
        document.update((SITE,), dict.fromkeys(_OF_A_GRID_TOPIC) | keys)
        # The meter's own key also turns its own entities, which the site's would leave wrong.
        invert = self.is_turned != stays_inverted
        document.update(("devices", self.meter), {"invert": invert or None})


class SetBroker(_Edit):
    keys: Keys
    password: Text = ""  # If it is empty, the stored one stays.

    async def make(self, draft: Draft, view: View) -> None:
        document = draft.document
        keys = _given(self.keys, BROKER_KEYS)
        try:
            keys |= broker_keys(str(keys["host"])) if keys.get("host") else {}
        except ValueError:
            problem = "must be a name or an address, such as 192.168.1.10"
            raise _mistake(document, "mqtt.host", problem) from None
        document.update(("mqtt",), keys)
        in_file = table_at(document.tables, "mqtt").get("username")
        has_user = in_file or os.environ.get("SUNWIRE_MQTT_USERNAME")
        if self.password and not has_user:
            raise _mistake(document, "mqtt.username", "a password needs a user; fill that in")
        if not self.password.isprintable():
            raise _mistake(document, "mqtt.password", "has a line break or a tab; type it again")
        if self.password or not has_user:
            set_broker_password(draft, self.password)


class SetEntry(_Edit):
    id: Text
    is_new: bool
    keys: Keys

    async def make(self, draft: Draft, view: View) -> None:
        document = draft.document
        (_check_new_id if self.is_new else _check_exists)(document, SCHEDULE, self.id)
        old = table_at(document.tables, SCHEDULE, self.id)
        keys = _given(self.keys, ENTRY_KEYS)
        if isinstance(keys.get("days"), list) and isinstance(old.get("days"), list):
            keys["days"] = [_spelt_as_in(old["days"], day) for day in keys["days"]]
        document.update((SCHEDULE, self.id), keys)
        # Only the running device knows its ranges, so the file's own checks cannot.
        entry = table_at(document.tables, SCHEDULE, self.id)
        device = next((each for each in view.devices if each.id == entry.get("device")), None)
        for name, value in table_at(entry, "set").items():
            where = f"{SCHEDULE}.{self.id}.set.{name}"
            control = device.controls.get(name) if device else None
            is_new = (
                old.get("device") != entry.get("device") or table_at(old, "set").get(name) != value
            )
            try:
                if control and is_new:
                    control.check(value)
            except Rejected as error:
                raise _mistake(document, where, str(error)) from None


class RemoveEntry(_Edit):
    id: Text

    async def make(self, draft: Draft, view: View) -> None:
        draft.document.remove(SCHEDULE, self.id)


class SetExportLimit(_Edit):
    keys: Keys | None  # None removes it.

    async def make(self, draft: Draft, view: View) -> None:
        if self.keys is None:
            draft.document.remove(*EXPORT_LIMIT)
        else:
            draft.document.update(EXPORT_LIMIT, _given(self.keys, EXPORT_LIMIT_KEYS))


Edit = (
    AddDevices
    | ChangeDevice
    | RemoveDevice
    | SetGrid
    | SetBroker
    | SetEntry
    | RemoveEntry
    | SetExportLimit
)


def site_table(document: Document) -> SiteTable:
    """What has a mistake gets its default."""
    given = {key: it for key, it in table_at(document.tables, SITE).items() if key != "pv_topics"}
    return Checker(document.file).convert(SITE, given, SiteTable) or SiteTable()


def set_broker_password(draft: Draft, password: str) -> None:
    """It goes into the usual file, since others may read the configuration."""
    draft.broker_password = password
    for key in ("password", "password_file"):
        draft.document.remove("mqtt", key)


def _given(keys: Keys, allowed: Collection[str] | None = None) -> dict[str, Any]:
    """A new device may have any key, since each driver has its own."""
    for key in keys:
        if key != key.strip().lower() or (allowed is not None and key not in allowed):
            raise ConfigError(f"the page cannot set {key!r:.40}; edit the configuration file")
    stripped = {key: it.strip() if isinstance(it, str) else it for key, it in keys.items()}
    return {key: None if value == "" else value for key, value in stripped.items()}


def _spelt_as_in(days: list[Any], day: str) -> str:
    """A day that stays keeps its line, and so its comment."""
    number = day_number(day)
    same = (each for each in map(str, days) if number is not None and day_number(each) == number)
    return next(same, day)


def _mistake(document: Document, where: str, text: str) -> Mistakes:
    return Mistakes(document.file, Mistake(where, text))


def _check_new_id(document: Document, table: str, new: str) -> None:
    if not ID.fullmatch(new) or new.lower() in (*RESERVED_IDS, SCHEDULE):
        problem = "must be of letters, digits, _ and -, and not bridge, site or schedule"
        raise _mistake(document, f"{table}.{new}.id", problem)
    if new.lower() in map(str.lower, table_at(document.tables, table)):
        raise _mistake(document, f"{table}.{new}.id", "is taken; choose another")


def _check_exists(document: Document, table: str, name: str) -> None:
    if name not in table_at(document.tables, table):
        raise ConfigError(f"there is no {name!r:.60} any more; load the page again")


async def _check_host(document: Document, device_id: str, keys: Keys) -> None:
    """Adding a device would otherwise be a way to scan any address."""
    host = str(keys.get("host") or "").strip()
    if host in ("", table_at(document.tables, "devices", device_id).get("host")):
        return
    try:
        await reach.private_address(split_address(host, 0)[0])
    except ConfigError as error:
        raise _mistake(document, f"devices.{device_id}.host", str(error)) from None
    except ValueError:
        return  # The file's own checks say what is wrong with it.
