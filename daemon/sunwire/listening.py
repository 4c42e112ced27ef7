"""The address in a `listen` key. People expect `[::]` to take IPv4 as well."""

import socket
from ipaddress import ip_address

_ANY_IPV4, _ANY = "0.0.0.0", "::"
_ANY_PORT = 0


def dual_stack_socket(address: tuple[str, int]) -> socket.socket | None:
    """None for any other address. asyncio itself would make the socket refuse IPv4."""
    host, _ = address
    if _as_ip(host) != _ANY or not socket.has_dualstack_ipv6():
        return None
    return socket.create_server(address, family=socket.AF_INET6, dualstack_ipv6=True)


def address_text(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listens_at(listen: tuple[str, int], reached: tuple[str, int]) -> bool:
    """Whether a server on `listen` can be reached there. A host's name may mean any address."""
    (host, port), (reached_host, reached_port) = listen, reached
    ip = _as_ip(host)
    is_any_ipv4 = ip == _ANY_IPV4 and ":" not in reached_host
    is_its_host = ip in (None, _ANY, reached_host.partition("%")[0]) or is_any_ipv4
    return is_its_host and port in (_ANY_PORT, reached_port)


def _as_ip(host: str) -> str | None:
    """An address in its shortest spelling and without its interface, or None for a name."""
    try:
        return str(ip_address(host.partition("%")[0]))
    except ValueError:
        return None
