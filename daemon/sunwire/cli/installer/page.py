"""The installer's --setup: turning it on in the configuration, and saying where the page is."""

import socket
from ipaddress import ip_address
from pathlib import Path

from sunwire.config.editing import Document
from sunwire.config.salvage import page_of
from sunwire.files import replace_file
from sunwire.listening import address_text
from sunwire.scan import nearby
from sunwire.tomlfile.reading import read_text


def turn_on_setup(path: Path) -> None:
    """A page for this machine alone is opened to the network, unless set-up was on already."""
    page = page_of(path)
    if page.has_setup:
        return
    host, port = page.address
    keys: dict[str, object] = {"listen": f"0.0.0.0:{port}"} if _is_loopback(host) else {}
    document = Document(path, read_text(path))
    document.update(("http",), keys | {"setup": True})
    replace_file(path.resolve(), document.text.encode())


def urls(path: Path) -> list[str]:
    host, port = page_of(path).address
    hosts = [host]
    if host in ("0.0.0.0", "::"):
        name = socket.gethostname().partition(".")[0]
        hosts = [f"{name}.local", *([str(it.ip) for it in nearby.interfaces()] or ["127.0.0.1"])]
    return [f"http://{address_text((each, port))}" for each in hosts]


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
