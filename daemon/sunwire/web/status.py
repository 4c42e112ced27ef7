"""/status.json, which has all that is known of every device."""

from sunwire.polling.device import Device
from sunwire.polling.overview import overview
from sunwire.schema.fields import Rank, Values
from sunwire.web.last_hour import LastHour
from sunwire.web.view import View


def snapshot(view: View, last_hour: LastHour) -> Values:
    def further(device: Device) -> Values:
        return {"values": labels_of(device), "history": last_hour.of(device)}

    return overview(view.pollers, view.own, view.broker.is_connected, further)


def labels_of(device: Device) -> list[Values]:
    values = [
        {"key": key, "label": each.label, "unit": each.unit, "main": device.rank(key) is Rank.MAIN}
        for key, each in device.fields.items()
    ]
    return values + [
        {"key": name, "label": each.label, "unit": each.unit, "main": False}
        for name, each in device.controls.items()
        if each.in_state
    ]
