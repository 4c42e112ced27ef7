"""For how long a condition has held without a break."""


class Streak:
    def __init__(self) -> None:
        self._since: float | None = None

    @property
    def is_running(self) -> bool:
        return self._since is not None

    def update(self, holds: bool, now: float) -> None:
        if not holds:
            self.end()
        elif not self.is_running:
            self._since = now

    def end(self) -> None:
        self._since = None

    def seconds(self, until: float) -> float:
        """Returns 0 while the condition does not hold."""
        return 0 if self._since is None else until - self._since
