import pytest

from sunwire.config.load import load
from sunwire.schema.errors import ConfigError


@pytest.mark.parametrize(
    ("server", "cure"),
    [
        ('units.1 = {device = "a", control = true}', "allow = ["),
        ('allow = ["lan"]\nunits.1 = {device = "a"}', "192.168.1.0/24"),
        ('allow = ["::1"]\nunits.1 = {device = "c", control = true}', "min_write_interval = 300"),
        ('allow = ["::1"]\nunits.1 = {device = "i", control = true}', 'access = "control"'),
        ('units.1 = {device = "a", as = "meter", control = true}', "served as itself"),
        ('units.1 = {device = "a", battery_control = true}', "allow = ["),
        ('units.1 = {device = "a", as = "pv", battery_control = true}', "only a hybrid"),
        ('units.1 = {device = "i", battery_control = true}', "`battery_control` needs `access"),
        ('units.1 = {device = "a", as = "pv", model = 203}', "`model` is for a meter"),
        ('units.1 = {device = "a", model = 212}', "did you mean `213`"),
        ('units.1 = {device = "site", as = "pv"}', "name an inverter"),
        ('units.1 = {device = "i", as = "proxy"}', "no registers"),
        ('units.1 = {device = "a", as = "metre"}', "did you mean `meter`"),
        ('units.1 = {device = "site"}', "grid_meter"),
        ('units.300 = {device = "a"}', "0 to 255"),
        ('units.1 = {device = "b"}', "no device 'b'"),
        ('listen = "a:b"\nunits.1 = {device = "a"}', "0.0.0.0:502"),
        ("", "`units` is missing"),
    ],
)
def test_mistakes_name_their_cure(tmp_path, server, cure):
    (path := tmp_path / "sunwire.toml").write_text(
        'devices.a = {driver = "sunspec", host = "a", access = "control"}\n'
        'devices.c = {driver = "conext_rl", host = "c", access = "control"}\n'
        'devices.i = {driver = "fronius_ifp", serial = "i"}\n'
        f"[modbus_server]\n{server}"
    )
    with pytest.raises(ConfigError) as caught:
        load(path)
    assert cure in str(caught.value)
