"""Writes files so that a crash cannot leave half of one."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path


def write_atomically(path: Path, text: str) -> None:
    """Afterwards, and at any moment in between, the file holds either its old text or all of the new."""
    write_together({path: text})


def write_together(texts: Mapping[Path, str]) -> None:
    """Write each file atomically and in order. If one fails, those before it are put back as they were."""
    paths = [path.resolve() for path in texts]
    with contextlib.ExitStack() as cleanup:
        staged = [
            cleanup.enter_context(_staged(p, text.encode(), "tmp"))
            for p, text in zip(paths, texts.values(), strict=True)
        ]
        old = {p: cleanup.enter_context(_staged(p, p.read_bytes(), "old")) for p in paths[:-1] if p.is_file()}
        with contextlib.ExitStack() as undo:
            for path, temporary in zip(paths, staged, strict=True):
                os.replace(temporary, path)
                if path != paths[-1]:
                    undo.callback(partial(os.replace, old[path], path) if path in old else path.unlink)
            undo.pop_all()
    for folder in {path.parent for path in paths}:
        _sync_folder(folder)


@contextlib.contextmanager
def _staged(path: Path, content: bytes, suffix: str) -> Iterator[Path]:
    """A hidden file beside ``path`` that is safe on the disk, and may take its place."""
    temporary = path.with_name(f".{path.name}.{suffix}")
    temporary.unlink(missing_ok=True)  # a killed writer's, which may be a colleague's
    try:
        with temporary.open("xb") as file:
            share_like(path, temporary)
            file.write(content)
            file.flush()
            _sync(file.fileno())
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def _sync(handle: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache. Not every file system there can do better."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(handle, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined, unused-ignore]
        return
    os.fsync(handle)


def share_like(model: Path, path: Path) -> None:
    """Give ``path`` the owner, group and permissions of ``model``, as far as this user may."""
    if not model.exists():
        return
    status = model.stat()
    for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, owner, status.st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(model, path)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows and some network drives cannot, and need not."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            _sync(handle)
        finally:
            os.close(handle)
