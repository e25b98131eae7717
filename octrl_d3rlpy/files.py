"""Writing files so that a reader never sees half of one.

A write happens in a private folder beside its destination::

    .partial-xxxxxxxx/lock            held until the write ends or its process dies
    .partial-xxxxxxxx/unsaved/NAME    made once the lock is held

So a folder with ``unsaved`` and a free lock was left by a killed process, and can be removed.
"""

import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock

PathLike = str | os.PathLike[str]

_PREFIX, _LOCK, _UNSAVED = ".partial-", "lock", "unsaved"
# Seconds after which a scratch folder that never got its lock is taken as abandoned.
_ABANDONED_AFTER = 24 * 3600
_BLAME = "Cannot write to "
_FIXES = {
    errno.EACCES: "Change the permissions, or write elsewhere.",
    errno.ENOSPC: "Free some space, or write elsewhere.",
    errno.EFBIG: "Raise the limit on a file's size, or write elsewhere.",
    errno.ENOTDIR: "A part of the path is a file. Choose another folder.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path that replaces ``path`` if the block succeeds.

    The scratch file has the same name as ``path``, as some writers choose their format by the
    suffix or store the name. Nobody else can read it before it is complete and on the disk.
    Missing parent folders are made, a symbolic link is followed, and a replaced file keeps its
    permissions.

    Raises:
        ValueError: ``path`` is a folder or a device.
        OSError: ``path`` is read-only or cannot be written. The message names it.
    """
    with _blaming(path):
        target = _destination(path)
        target.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with _blaming(path):
            scratch = stack.enter_context(_scratch_folder(target.parent)) / Path(path).name
        _sweep(scratch.parents[1], scratch.name)
        with _blaming(path, scratch):
            yield scratch
        with _blaming(path), scratch.open("rb+") as file:
            if target.exists():
                _copy_permissions(target, scratch)
            os.fsync(file.fileno())
        with _blaming(path):
            scratch.replace(target)
    _sync_folder(target.parent)


def require_writable(path: PathLike) -> None:
    """Raises what `atomic_path` would for an unusable ``path``, and leaves nothing behind."""
    with _blaming(path):
        target = _destination(path)
        existing = next(folder for folder in target.parents if folder.exists())
        with _scratch_folder(existing) as folder:
            trial = folder / target.relative_to(existing)
            trial.parent.mkdir(parents=True, exist_ok=True)
            trial.write_bytes(b"\0")


def _destination(path: PathLike) -> Path:
    """Follows links, and refuses what must not be replaced."""
    target = Path(os.path.realpath(path))
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        if not target.exists():
            return target
        mode = target.stat().st_mode  # As for missing/../file.
    if not stat.S_ISREG(mode):
        raise ValueError(f"Cannot write to {path}: it is a folder or a device. Give a file name.")
    # A rename ignores the file's permissions, and os.access lets root write anything.
    if not (mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is read-only")
    return target


@contextmanager
def _blaming(path: PathLike, scratch: Path | None = None) -> Iterator[None]:
    """Makes errors name ``path``. Given ``scratch``, those about other files pass unchanged."""
    earlier = sys.exception()
    try:
        yield
    except Exception as error:
        if cause := _system_error(error, earlier):
            reason = str(cause.strerror).replace(str(scratch or path), str(path))
            is_other = scratch and cause.filename and str(scratch.parent) not in str(cause.filename)
            if is_other or reason.startswith(_BLAME):  # A write within this one has named its own.
                raise
            fix = _FIXES.get(cause.errno or 0, "Write elsewhere.")
            raise OSError(cause.errno, f"{_BLAME}{path}: {reason}. {fix}") from error
        if scratch:
            error.args = tuple(
                part.replace(str(scratch), str(path)) if isinstance(part, str) else part
                for part in error.args
            )
        raise


def _system_error(error: BaseException | None, earlier: BaseException | None) -> OSError | None:
    """The system's error behind a writer's, which often fails again as it closes the file.

    ``earlier`` was being handled before the write began, and so is not its cause.
    """
    while error is not None and error is not earlier:
        if isinstance(error, OSError) and error.errno:
            return error
        error = error.__context__
    return None


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """Yields an empty folder that only this user can enter and that `_sweep` leaves alone."""
    with (
        TemporaryDirectory(dir=parent, prefix=_PREFIX, ignore_cleanup_errors=True) as name,
        ExitStack() as stack,
    ):
        # Where the file system has no locks, the write goes on, and no sweep gets one either.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(Path(name, _LOCK), timeout=0))
        Path(name, _UNSAVED).mkdir()
        yield Path(name, _UNSAVED)


def _sweep(own: Path, name: str) -> None:
    """Removes the scratch folders that this user's killed writes left beside ``own``."""
    for folder in own.parent.glob(_PREFIX + "?" * (len(own.name) - len(_PREFIX))):
        with suppress(OSError, NotImplementedError):  # A held lock raises a TimeoutError.
            status = folder.lstat()
            if folder == own or folder.is_symlink() or status.st_uid != own.stat().st_uid:
                continue
            contents = set(os.listdir(folder))
            if _UNSAVED in contents and contents <= {_LOCK, _UNSAVED}:
                with FileLock(folder / _LOCK, timeout=0):
                    shutil.rmtree(folder / _UNSAVED)
                shutil.rmtree(folder)
            elif contents <= {_LOCK, name} and time.time() - status.st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(folder)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copies the mode and access list, and the group and owner as far as this user may."""
    status = old.stat()
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
    with suppress(PermissionError):  # FAT and some network shares have no modes.
        shutil.copystat(old, new)
        if new.stat().st_gid != status.st_gid:  # The old group's rights are not the new one's.
            mode = stat.S_IMODE(status.st_mode)
            new.chmod((mode & ~stat.S_IRWXG) | (mode & stat.S_IRWXO) << 3)
        os.utime(new)


def _sync_folder(folder: Path) -> None:
    """Makes a rename in the folder survive a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
