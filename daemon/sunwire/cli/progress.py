"""The progress bar of a command that takes minutes. It shows only on a terminal."""

import sys
from typing import Any

from tqdm import tqdm

_LAYOUT = "{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}]"


def progress_bar() -> Any:
    return tqdm(file=sys.stderr, bar_format=_LAYOUT, leave=False, disable=None)
