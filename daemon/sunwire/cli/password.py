import getpass
import signal
import sys
from argparse import Namespace

from sunwire.config.load import find
from sunwire.config.salvage import page_of
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.service import confinement
from sunwire.service.plan import NO_WEB_EXTRA, has_setup_libraries


async def run(args: Namespace) -> int:
    if not has_setup_libraries():
        raise ConfigError(NO_WEB_EXTRA)
    from sunwire.setup import password

    path = find(args.config).absolute()
    # The file may well have mistakes, which the owner wants to see on the page.
    page = page_of(path)
    try:
        password.store(path, _ask())
    except OSError as error:
        raise SunwireError(f"{path.with_name(password.FILE)}: {error.strerror}; use sudo") from None
    print("The page's password is set. Whoever was logged in has to log in again.")
    if not page.has_setup:
        print("It takes effect with `setup = true` in [http].")
    if warning := confinement.setup_rights_warning(path, has_setup=True):
        print(f"{path}: {warning}")
    return 0


def _ask() -> str:
    """A script can give it on the standard input."""
    # asyncio would hold Ctrl-C back until the owner has pressed Enter.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if not sys.stdin.isatty():
            return sys.stdin.readline().rstrip("\r\n")
        typed = getpass.getpass("A new password for sunwire's page: ")
        if typed != getpass.getpass("The same again: "):
            raise ConfigError("the two are not the same, so nothing has changed; try again")
    except (EOFError, UnicodeError):
        raise ConfigError("no password could be read, so nothing has changed") from None
    return typed
