"""A verification that the page has asked for. This is its `Face`."""

import asyncio
import contextlib

import msgspec

from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values
from sunwire.setup.host import Host
from sunwire.setup.job import Job
from sunwire.verify.plant import Plant
from sunwire.verify.session import Note, Outcome, Progress, Request, verify, watched_ids

# A plan that nobody answers must not wait for a stray touch on another day.
_PATIENCE_WITH_PLAN = 300  # s


def plant_of(host: Host) -> Plant:
    plant = host.plant()
    if plant is None or not plant.config.devices:
        raise ConfigError("no device is being read, so there is nothing to check yet")
    return plant


class Verification(Job):
    def __init__(self, host: Host, request: Request) -> None:
        """Raises ConfigError if it cannot begin."""
        plant = plant_of(host)
        watched_ids(plant.config, request.devices)
        if refusal := host.verifications.why_not(request):
            raise ConfigError(refusal)
        self.stop = asyncio.Event()
        self.outcome: Outcome | None = None
        self._plan: list[str] | None = None  # It waits for the owner's answer.
        self._is_answered = asyncio.Event()
        self._agrees = False
        super().__init__(lambda: self._run(host, plant, request))

    def shown(self) -> Values:
        outcome = self.outcome
        return self.so_far() | {
            "plan": self._plan,
            "tries_commands": self._agrees,
            "is_stopping": self.stop.is_set(),
            "checks": outcome and outcome.checks,
            "seconds": outcome and outcome.seconds,
        }

    def answer(self, agrees: bool) -> None:
        if self._plan:
            self._agrees = agrees
            self._is_answered.set()

    def end_early(self) -> None:
        self.stop.set()
        self._is_answered.set()

    def tell(self, news: Progress | Note) -> None:
        if isinstance(news, Note):
            self.notes.append(news.text)
        else:
            self.progress = msgspec.structs.asdict(news)

    async def agrees_to(self, plan: list[str]) -> bool:
        self._plan = plan
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._is_answered.wait(), _PATIENCE_WITH_PLAN)
        self._plan = None
        return self._agrees and not self.stop.is_set()

    async def _run(self, host: Host, plant: Plant, request: Request) -> None:
        with host.verifications.running(request):
            self.outcome = await verify(plant, request, self)
