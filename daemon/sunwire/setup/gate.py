"""Which requests get through to set-up: those of the page itself, from somebody who is logged in.

The session's token travels in a header and not in a cookie. So no other site can have a browser
send it along, and the login also works where the page is shown in a frame.
"""

import contextlib
from collections.abc import Collection
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web

TOKEN_HEADER = "X-Sunwire-Session"
# Nobody outside the house can give out a name that ends in one of these.
_HOME_DOMAINS = (
    *(".local", ".localhost", ".localdomain", ".lan", ".home", ".home.arpa", ".internal"),
    ".fritz.box",
)


def why_not_ours(request: web.Request, hosts: Collection[str]) -> str | None:
    """A foreign site can point a name of its own at this machine, or post to it from a form."""
    host = request.headers.get("Host", "")
    name = _name_in(f"//{host}")
    if not (name in hosts or _is_at_home(name)):
        return (
            "Set-up cannot be opened under this name. Use the machine's IP address, "
            "or add the name to `hosts` in [http]."
        )
    origin = request.headers.get("Origin")
    if origin is None and request.method == "GET":
        return None
    _, _, origins_host = (origin or "").partition("://")
    # A proxy may have put its own target into Host.
    if origins_host.lower() == host.lower() or _name_in(origin or "") in hosts:
        return None
    return (
        "This request has not come from sunwire's page. "
        "Behind a proxy, add the name that you open to `hosts` in [http]."
    )


def _name_in(url: str) -> str:
    with contextlib.suppress(ValueError):
        return (urlsplit(url).hostname or "").removesuffix(".")
    return ""


def _is_at_home(name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ip_address(name))
    return bool(name) and ("." not in name or name.endswith(_HOME_DOMAINS))
