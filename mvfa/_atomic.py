"""Write a file so that it appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def check_writable(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Raise the ``OSError`` that writing to ``path`` would, before any work is spent on it."""
    target, name = _resolve(path), repr(os.fspath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{name} is a folder; give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {name} does not exist; create it first.")
    if target.exists():
        if not target.is_file():
            raise OSError(f"{name} is not a regular file; choose another path.")
        if not overwrite:
            raise FileExistsError(f"{name} exists; pass overwrite=True or choose another path.")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"{name} is read-only; choose another path.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"The folder of {name} is read-only; choose another path.")


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty temporary file, which becomes ``path`` if the block succeeds.

    The temporary file is hidden, lies beside ``path`` and has its suffix. A symbolic link is
    followed, and a replaced file keeps its permissions. A killed process leaves the temporary
    file behind, and ``path`` as it was.
    """
    check_writable(path, overwrite=overwrite)
    target = _resolve(path)
    temporary = target.with_name(
        f".{target.stem[:32]}.{secrets.token_hex(6)}.partial{target.suffix[:16]}"
    )
    temporary.touch(exist_ok=False)
    try:
        with suppress(OSError):  # No old file, or a file system without modes.
            shutil.copymode(target, temporary)
        yield temporary
        _sync(temporary, os.O_RDWR)
        if overwrite:
            os.replace(temporary, target)
        else:
            _publish_new(temporary, target)
        with suppress(OSError):  # Not every system can sync a folder.
            _sync(target.parent, os.O_RDONLY)
    except BaseException:
        # A library that failed to close the file keeps its space in use even once it is unlinked.
        with suppress(OSError):
            if temporary.stat().st_nlink == 1:  # Else it has been published.
                os.truncate(temporary, 0)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _resolve(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _publish_new(temporary: Path, target: Path) -> None:
    """Unlike a rename, a hard link spares a file that appeared during the write."""
    try:
        os.link(temporary, target)
    except OSError:
        check_writable(target, overwrite=False)
        os.replace(temporary, target)  # The file system has no hard links.


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
