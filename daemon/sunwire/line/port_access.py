"""Who may open a serial port, for the message to one who may not."""

import os
from pathlib import Path

_USUAL_GROUP = "dialout"


def group_of(path: str) -> str:
    try:
        return Path(path).group()
    except KeyError:
        return str(Path(path).stat().st_gid)  # In a container, the group may have no name.
    except OSError:
        return _USUAL_GROUP


def denial(path: str) -> str:
    group = group_of(path)
    if group == "root":
        cure = f"give it to the group {_USUAL_GROUP} with a udev rule"
    elif "INVOCATION_ID" in os.environ and "STATE_DIRECTORY" in os.environ:  # It is the service.
        cure = f"add SupplementaryGroups={group} under [Service] (sudo systemctl edit sunwire)"
    else:
        cure = f"add the user to that (sudo usermod -aG {group} $USER) and log in again"
    return f"may not be opened by this user, since it is for the group {group}; {cure}"
