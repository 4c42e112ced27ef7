"""Listening on `[::]`, which people expect to take IPv4 as well."""

import socket

ANY_IPV4, ANY = "0.0.0.0", "::"


def dual_stack_socket(address: tuple[str, int]) -> socket.socket | None:
    """None for any other address. asyncio itself would make the socket refuse IPv4."""
    host, _ = address
    if host != ANY or not socket.has_dualstack_ipv6():
        return None
    return socket.create_server(address, family=socket.AF_INET6, dualstack_ipv6=True)


def address_text(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
