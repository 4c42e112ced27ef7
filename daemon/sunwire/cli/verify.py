import asyncio
import contextlib
import math
import os
import signal
import sys
from argparse import Namespace
from typing import Any

from sunwire.cli import report_file, verify_output
from sunwire.cli.progress import progress_bar
from sunwire.cli.stopped_service import unused_state_file, with_services_state_dir
from sunwire.config.load import find, load
from sunwire.config.model import Config
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.service import control_socket
from sunwire.service.alone import polled_alone
from sunwire.threads import in_thread
from sunwire.verify.checks import Verdict
from sunwire.verify.session import (
    LONGEST_WATCH,
    Note,
    Outcome,
    Progress,
    Request,
    verify,
    watched_ids,
)

_INTERRUPTED = 130
_TIME_TO_END = 5  # s for which further presses of Ctrl-C cannot cut the putting back short
_NO_DUMP = (
    "It has no dump of {}. What `sunwire read --trace` prints can stand in for one, "
    "but that shows serial numbers."
)
_GIVEN_UP = (
    "given up, so a trial may still be in force; a running daemon ends it, "
    "and without one, run `sunwire put-back`"
)
_STEPS_IN_A_LOG = 4  # Without a terminal, the progress is told in so many lines.


async def run(args: Namespace) -> int:
    if args.seconds > LONGEST_WATCH:
        raise ConfigError(f"--seconds can be at most {LONGEST_WATCH}, which is a day")
    config = load(find(args.config).absolute(), with_password=False)
    request = Request(args.devices, args.seconds, args.commands, args.report is not None)
    if args.report:
        report_file.check(args.report)
    with progress_bar() as bar:
        terminal = _Terminal(bar)
        try:
            outcome = await control_socket.ask_to_verify(config, request, terminal)
            outcome = outcome or await _verify_alone(config, request, terminal, args.trace)
        except asyncio.CancelledError:
            raise SunwireError(_GIVEN_UP if args.commands else "given up") from None
    print(verify_output.as_json(outcome) if args.json else verify_output.in_words(outcome))
    if outcome.report:
        report_file.write(args.report, outcome.report)
        devices = outcome.report["devices"]
        if without := [name for name, each in devices.items() if not each["dumps"]]:
            print(_NO_DUMP.format(", ".join(without)), file=sys.stderr)
    if any(check.verdict is Verdict.WRONG for check in outcome.checks):
        return 1
    return _INTERRUPTED if terminal.stop.is_set() else 0


async def _verify_alone(
    config: Config, request: Request, terminal: "_Terminal", trace: bool
) -> Outcome:
    assert config.path
    if await control_socket.ask_for_status(config.path):
        raise SunwireError("the running sunwire is an older one that cannot verify; restart it")
    ids, with_site = watched_ids(config, request.devices)
    if with_site and config.site and config.site.table.topics:
        config = load(config.path)  # Only the broker has these powers, and that takes its password.
    if request.with_commands:
        config = with_services_state_dir(config)
        await unused_state_file(config)
    terminal.tell(Note("No sunwire daemon is running, so this reads the devices itself."))
    async with polled_alone(
        config, ids, with_site=with_site, with_commands=request.with_commands, trace=trace
    ) as plant:
        return await verify(plant, request, terminal)


class _Terminal:
    """All but the outcome goes to stderr, so that `--json` prints nothing else."""

    def __init__(self, bar: Any) -> None:
        self.stop = asyncio.Event()
        self._task = asyncio.current_task()
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._interrupt)
        # A lost SSH connection must not leave a command behind either.
        loop.add_signal_handler(signal.SIGHUP, self.stop.set)
        self._stopped_at = math.inf
        self._bar = bar
        self._logged_step = -1

    def _interrupt(self) -> None:
        now = asyncio.get_running_loop().time()
        if self._task and now > self._stopped_at + _TIME_TO_END:
            self._task.cancel()
        elif self._stopped_at == math.inf:
            self._stopped_at = now
            self.tell(
                Note(f"Ending. If that takes over {_TIME_TO_END} s, Ctrl-C again gives it up.")
            )
        self.stop.set()

    def tell(self, news: Progress | Note) -> None:
        with contextlib.suppress(OSError):  # The terminal may be gone.
            if isinstance(news, Note):
                self._bar.write(news.text, file=sys.stderr)
            else:
                self._show(news)

    def _show(self, progress: Progress) -> None:
        done, total = round(progress.done), round(progress.total)
        doing = f"Watching; {progress.answering} of {progress.devices} devices answer"
        bar = self._bar
        if sys.stderr.isatty():
            bar.total = total
            bar.set_description_str(doing, refresh=False)
            bar.update(done - bar.n)
            if progress.done >= progress.total:
                bar.close()
        elif progress.done:
            step = int(_STEPS_IN_A_LOG * progress.done / progress.total)
            if step > self._logged_step:
                self._logged_step = step
                print(f"{doing}: {done} of {total} s", file=sys.stderr)

    async def agrees_to(self, plan: list[str]) -> bool:
        self._bar.clear()
        print(*plan, "Go ahead? [y/N] ", sep="\n", end="", file=sys.stderr, flush=True)
        answer = asyncio.ensure_future(in_thread(_read_line))
        stopped = asyncio.ensure_future(self.stop.wait())
        await asyncio.wait([answer, stopped], return_when=asyncio.FIRST_COMPLETED)
        stopped.cancel()
        if not (answer.done() and os.isatty(0)):
            print(file=sys.stderr)
        return answer.done() and answer.result().strip().lower() in (b"y", b"yes")


def _read_line() -> bytes:
    """It is unbuffered, since Python cannot end while a thread holds the lock of stdin."""
    try:
        with open(0, "rb", buffering=0, closefd=False) as file:
            return file.readline(100)
    except OSError:
        return b""
