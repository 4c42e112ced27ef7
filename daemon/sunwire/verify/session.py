"""One verification: watching, perhaps trying the controls, and the verdicts.

The command line and the daemon both run this. Whoever has asked is reached through a `Face`.
"""

import asyncio
import contextlib
from collections.abc import Iterable
from typing import Annotated, Protocol

from msgspec import Meta, Struct

from sunwire.config.model import SITE, Config
from sunwire.schema.device import INVERTERS
from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values
from sunwire.tomlfile.checking import suggestion
from sunwire.verify.checks import Check, Verdict, watch_for
from sunwire.verify.commands import Trials
from sunwire.verify.judge import judge_device, judge_site
from sunwire.verify.obstacles import LIFETIME
from sunwire.verify.plant import Plant
from sunwire.verify.recorder import Recorder
from sunwire.verify.report import report_on
from sunwire.verify.trace import LEAST_SAMPLES

LONGEST_WATCH = 86400  # s
# A long watch of a large plant keeps fewer samples of each device, to spare a Pi's memory.
_MOST_SAMPLES, _MOST_SAMPLES_IN_ALL, _FEWEST_SAMPLES = 1000, 30_000, 12
_FIRST_ANSWERS = 60  # s to wait for the first poll of each device
_ALL_SILENT = 20  # s after which a watch ends if nothing answers at all
_MOST_REPORTED = 12  # devices
_DUMPS = 3  # of each
_TICK = 0.5  # s


class Request(Struct, frozen=True):
    devices: list[str]  # Without any, the whole plant is meant.
    seconds: Annotated[float, Meta(gt=0, le=LONGEST_WATCH)]
    with_commands: bool = False
    with_report: bool = False


class Progress(Struct, tag="progress"):
    done: float  # This and `total` are seconds of the watch.
    total: float
    answering: int
    devices: int


class Note(Struct, tag="note"):
    text: str


class Outcome(Struct, tag="outcome"):
    checks: list[Check]
    seconds: float  # For so long it has watched.
    models: dict[str, str]  # What each device that has answered is.
    report: Values | None = None


class Face(Protocol):
    @property
    def stop(self) -> asyncio.Event:
        """It ends all early. What was written is still put back, and there is still an outcome."""

    def tell(self, news: Progress | Note) -> None: ...

    async def agrees_to(self, plan: list[str]) -> bool: ...


def watched_ids(config: Config, named: Iterable[str]) -> tuple[list[str], bool]:
    """The devices to watch, and whether the site is judged. Its grid meter stands for it too."""
    names = [*dict.fromkeys(named)]
    known = [*config.devices, *([SITE] if config.site else ())]
    for name in names:
        if name not in known:
            raise ConfigError(f"there is no device {name!r:.80}; {suggestion(name, known)}")
    site = config.site
    if not names:
        return [*config.devices], True
    if site and {SITE, site.table.grid_meter} & {*names}:
        return [name for name in config.devices if name in names or site.role(name)], True
    return names, False


async def verify(plant: Plant, request: Request, face: Face) -> Outcome:
    return await _Session(plant, request, face).run()


class _Session:
    def __init__(self, plant: Plant, request: Request, face: Face) -> None:
        self._plant = plant
        self._request = request
        self._face = face
        self._now = asyncio.get_running_loop().time
        self._watched, self._has_site = watched_ids(plant.config, request.devices)
        # The others are watched only for the site's sake, and get no commands.
        self._named = [
            name for name in self._watched if name in request.devices or not request.devices
        ]
        in_order = [*dict.fromkeys([*self._named, *self._watched])]
        self._dumps: dict[str, list[Values]] = {name: [] for name in in_order[:_MOST_REPORTED]}
        samples = max(_MOST_SAMPLES_IN_ALL // max(len(self._watched), 1), _FEWEST_SAMPLES)
        gap = request.seconds / min(samples, _MOST_SAMPLES)
        self._watch_has_ended = asyncio.Event()
        self._recorder = Recorder([*self._watched, SITE], gap)

    async def run(self) -> Outcome:
        await self._wait_for_first_polls()
        trials = await self._agreed_trials() if self._request.with_commands else {}
        seconds = await self._watch()
        traces = self._recorder.traces
        checks = await self._judge()
        # One device after another, since a change of one makes the others react.
        for name, of_device in trials.items():
            wrong = (it for it in checks if it.device == name and it.verdict is Verdict.WRONG)
            doubted = {key for check in wrong for key in check.keys}
            checks += await of_device.run(doubted)
        models = {name: it.identity.full_model for name, it in traces.items()}
        wants_report = self._request.with_report
        report = report_on(self._plant, checks, traces, self._dumps) if wants_report else None
        return Outcome(checks, round(seconds, 1), models, report)

    def _note(self, text: str) -> None:
        self._face.tell(Note(text))

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._face.stop.wait(), seconds)

    async def _wait_for_first_polls(self) -> None:
        give_up_at = self._now() + _FIRST_ANSWERS
        while self._now() < give_up_at and not self._face.stop.is_set():
            devices = (self._plant.device(name) for name in self._watched)
            if not any(each and each.awaits_first_poll for each in devices):
                return
            self._tell_progress(0)
            await self._pause(_TICK / 5)

    async def _agreed_trials(self) -> dict[str, Trials]:
        devices = [device for name in self._named if (device := self._plant.device(name))]
        of_each = {it.id: Trials(self._plant, it, self._face.stop, self._note) for it in devices}
        trials = {name: each for name, each in of_each.items() if each.planned}
        for device in devices:
            if device.access == "read" and device.identity and device.identity.kind in INVERTERS:
                cure = f'add `access = "control"` to [devices.{device.id}]'
                self._note(f"{device.id} is read-only. To try its controls, {cure}.")
        if not trials:
            self._note("No device offers a control to try, so nothing will be written.")
            return {}
        plan = [
            f"After the watch, each of these is tried for at most {LIFETIME} s, if it would show "
            "then. Afterwards, all is put back. Do not go ahead during a power cut.",
            *(
                f"  {name}: {trial.plan} ({trial.control})"
                for name, of_device in trials.items()
                for trial in of_device.planned
            ),
        ]
        if await self._face.agrees_to(plan):
            return trials
        self._note("Nothing will be written.")
        return {}

    async def _watch(self) -> float:
        began_at = self._now()
        self._plant.observers.append(self._recorder)
        dumping = asyncio.create_task(self._take_dumps(began_at))
        try:
            while (done := self._now() - began_at) < self._request.seconds:
                has_readings = bool(self._recorder.traces.keys() - {SITE})
                is_hopeless = done > _ALL_SILENT and not (has_readings or self._answering())
                if self._face.stop.is_set() or is_hopeless:
                    break
                self._tell_progress(done)
                await self._pause(min(_TICK, self._request.seconds / 10))
            self._tell_progress(min(done, self._request.seconds))
        except BaseException:
            dumping.cancel()
            raise
        finally:
            self._plant.observers.remove(self._recorder)
        self._watch_has_ended.set()
        await dumping
        return min(done, self._request.seconds)

    async def _take_dumps(self, began_at: float) -> None:
        """They are spread over the watch. One round is made even if that ends at once."""
        if not self._request.with_report:
            return
        if len(self._watched) > _MOST_REPORTED:
            self._note(f"The report has only {_MOST_REPORTED} devices; name those you want.")
        for number in range(_DUMPS):
            due = began_at + number * self._request.seconds / _DUMPS
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._watch_has_ended.wait(), max(due - self._now(), 0))
            if number and self._watch_has_ended.is_set():
                return
            for name in self._dumps:
                device = self._plant.device(name)
                # A stranger is asked for much, and tells the same each time.
                is_worth_it = not self._dumps[name] or (device and device.online)
                if is_worth_it and (dump := await self._plant.dump(name)):
                    self._dumps[name].append(dump | {"seconds": round(self._now() - began_at)})

    def _answering(self) -> int:
        return sum(bool(it and it.online) for it in map(self._plant.device, self._watched))

    def _tell_progress(self, done: float) -> None:
        self._face.tell(
            Progress(done, self._request.seconds, self._answering(), len(self._watched))
        )

    async def _judge(self) -> list[Check]:
        traces = self._recorder.traces
        checks = []
        for name in self._watched:
            has_enough = name in traces and len(traces[name].times) >= LEAST_SAMPLES
            found = judge_device(name, traces[name]) if has_enough else []
            checks += found or [self._without_checks(name)]
            await asyncio.sleep(0)  # The polls go on meanwhile.
        if self._has_site:
            checks += judge_site(self._plant.config, traces, checks)
        return checks

    def _without_checks(self, name: str) -> Check:
        device, trace = self._plant.device(name), self._recorder.traces.get(name)
        readings = len(trace.times) if trace else 0
        error = device.error if device and readings < LEAST_SAMPLES else None
        if trace and readings >= LEAST_SAMPLES:
            text = "It gives no values that can be compared with each other"
            is_resting = not any(trace.is_at_work)
            text += " while it rests. Try again by day." if is_resting else ". See its display."
        elif device and device.online:
            longer = watch_for(2 * LEAST_SAMPLES * device.interval)
            text = f"It was read only {readings} times, which is too few. Try {longer} or more."
        elif readings:
            text = "It stopped answering before it had given enough values. Try again by day."
        elif self._dumps.get(name) and "recognition" in self._dumps[name][0]:
            text = "It answers, but is not recognised. The report has what a map needs of it."
        else:
            text = (
                "It has given no values. If it sleeps, try again by day. If it answers and is not "
                "recognised, run this with `--report FILE`, and send that in."
            )
        return Check(name, "answer", [], Verdict.UNDECIDED, text, error)
