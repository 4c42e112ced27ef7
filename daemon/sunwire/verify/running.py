"""The verifications that one daemon runs at a time, whoever has asked for them."""

import contextlib
from collections.abc import Iterator

from sunwire.verify.session import Request

_MOST = 4


class Verifications:
    def __init__(self) -> None:
        self._requests: list[Request] = []

    def why_not(self, request: Request) -> str | None:
        if len(self._requests) >= _MOST:
            return f"{len(self._requests)} verifications are running already; let one end first"
        if request.with_commands and any(each.with_commands for each in self._requests):
            return "another verification is trying commands; let that end first"
        return None

    @contextlib.contextmanager
    def running(self, request: Request) -> Iterator[None]:
        self._requests.append(request)
        try:
            yield
        finally:
            self._requests.remove(request)
