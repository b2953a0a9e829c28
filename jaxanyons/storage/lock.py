"""One run at a time in a folder, by the operating system's lock, which ends with the process."""

import contextlib
import errno
import os
import socket
import warnings
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder`. Raises ValueError if another run does, and OSError if it is not writable."""
    import filelock

    path = folder / ".lock"

    def name_the_owner(descriptor: int) -> None:
        with contextlib.suppress(OSError):  # a full disk need not stop a run from being read
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())

    # A soft lock is the file's mere existence, which a killed run would leave behind.
    lock = filelock.FileLock(path, fallback_to_soft=False, on_acquired=name_the_owner)
    try:
        lock.acquire(blocking=False)
    except (filelock.Timeout, PermissionError) as error:
        is_foreign = isinstance(error, PermissionError)  # the file is another user's
        if is_foreign and not (path.exists() and os.access(folder, os.W_OK)):
            raise
        owner = "unknown"
        with contextlib.suppress(OSError):  # on an SMB share the lock forbids reading too
            owner = path.read_text(errors="replace")[:200] or owner
        raise ValueError(
            f"{folder} is in use by another run ({owner}). Give each run its own folder, or wait "
            "for that one to end." + f" If it has, delete {path}." * is_foreign
        ) from None
    except OSError as error:
        if error.errno in (errno.EROFS, errno.ENOSPC, errno.EDQUOT):
            raise
        warnings.warn(
            f"{folder} cannot be locked ({error.strerror}), so nothing stops a second run "
            "from overwriting this one's saves. Give each run its own folder.",
            stacklevel=2,
        )
    try:
        yield
    finally:
        if lock.is_locked:  # it is not in a forked process
            with contextlib.suppress(OSError):
                path.unlink()
            lock.release()
