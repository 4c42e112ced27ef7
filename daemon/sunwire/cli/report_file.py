"""The file of `--report`."""

import json
import os
import sys
from pathlib import Path

from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values


def check(path: Path) -> None:
    """Call this first, so that nobody waits for minutes in vain, or loses another file."""
    try:
        is_new = not os.path.lexists(path)
        with path.open("ab"):
            start = path.read_bytes()[:64] if path.is_file() else b""
        if is_new:
            path.unlink()
    except OSError as error:
        raise ConfigError(
            f"--report {path}: {error.strerror}; name a file that you may write"
        ) from None
    if start and b'"report"' not in start:
        raise ConfigError(f"--report {path}: this is no earlier report; name a new file")


def write(path: Path, report: Values) -> None:
    try:
        path.write_text(json.dumps(report, indent=1) + "\n")
    except OSError as error:
        raise ConfigError(f"--report {path}: {error.strerror}; name another file") from None
    print(f"The report is in {path}.", file=sys.stderr)
