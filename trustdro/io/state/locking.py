"""One writer at a time for a state file, whichever user it is."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from trustdro.errors import InputError

LOCK_SECONDS = 300


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other writers out. The system lifts the lock if its holder dies."""
    path = path.resolve()
    lock = path.with_name(f".{path.name}.lock")
    with ExitStack() as stack:
        try:
            if os.name == "posix" and lock.exists() and not os.access(lock, os.W_OK, effective_ids=True):
                _lock_for_reading(stack.enter_context(lock.open("rb")).fileno())
            else:  # the file is empty, so anyone who can reach it may open it
                stack.enter_context(filelock.FileLock(lock, timeout=LOCK_SECONDS, mode=0o666))
        except TimeoutError:
            raise InputError(
                f"{path} has been in use by another command for {LOCK_SECONDS} s; try again when that ends"
            ) from None
        yield


def _lock_for_reading(handle: int) -> None:
    """Take the same exclusive lock as filelock does, on a file that only a colleague may write."""
    import fcntl

    deadline = time.monotonic() + LOCK_SECONDS
    while time.monotonic() < deadline:
        try:
            return fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
    raise TimeoutError
