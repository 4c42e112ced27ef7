"""Messages from the broker, and which handlers get them."""

from collections.abc import Callable
from typing import NamedTuple


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool  # It was stored earlier, and is handed over because we have subscribed.


Handler = Callable[[Message], None]


def call_handlers(handlers: dict[str, Handler], message: Message) -> None:
    """Calls each handler whose pattern matches. A handler may change the table."""
    for pattern, handler in list(handlers.items()):
        if _matches(pattern, message.topic):
            handler(message)


def _matches(pattern: str, topic: str) -> bool:
    """paho's own function builds a tree for each call, which is too slow for each message."""
    wanted = pattern.split("/")
    levels = topic.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(
        each in ("+", level) for each, level in zip(wanted, levels, strict=True)
    )
