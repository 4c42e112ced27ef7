"""Replacing a file so that a power cut leaves either the old one or the new one."""

import contextlib
import mmap
import os
import stat
from pathlib import Path

PRIVATE = 0o600
_BY_UMASK = 0o666


def replace_file(path: Path, data: bytes | mmap.mmap, mode: int = _BY_UMASK) -> None:
    """It keeps its owner and permissions. A new file gets `mode`, and its folder's owner."""
    existing = path.stat() if path.exists() else None
    if existing and not existing.st_mode & 0o222:
        raise PermissionError(0, "it is read-only")  # A rename would go ahead regardless.
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    try:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with os.fdopen(os.open(draft, flags, PRIVATE if existing else mode), "wb") as file:
            owner = existing or path.parent.stat()
            with contextlib.suppress(OSError):  # Only root may, and some file systems cannot.
                os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
            if existing:
                with contextlib.suppress(OSError):
                    os.fchmod(file.fileno(), stat.S_IMODE(existing.st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
