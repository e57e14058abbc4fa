"""Files that appear whole or not at all."""

import errno
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import Remedy, worded
from .._readers.files import PathLike

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# numpy and astropy report a short write in these words, and with no errno.
_SHORT_WRITE = re.compile(r"requested and \d+ written|enough space|No space left")


class _NoRoomError(OSError):
    """A file did not fit; the message names it."""


def check_target(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that cannot be written, or must not be."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    if os.path.lexists(target) and not overwrite:
        raise worded(
            FileExistsError,
            f"{target} exists. Choose another name, or ",
            Remedy("overwrite", "pass overwrite=True"),
            ".",
        )
    return target


@contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, which becomes `path` if the block ends without error."""
    target = check_target(path, overwrite).resolve()
    scratch = target.with_name(f".igmtrans-{secrets.token_hex(8)}.tmp")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            try:
                # Unlike a rename, a link fails if the name was taken meanwhile.
                os.link(scratch, target)
                return
            except OSError:
                check_target(target, overwrite)
        scratch.replace(target)
    except _NoRoomError:  # of another file, written within this block
        raise
    except OSError as error:
        if error.errno in _NO_ROOM or _SHORT_WRITE.search(str(error)):
            raise _no_room(path, error) from error
        if error.filename is not None and str(error.filename) == str(scratch):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


def _no_room(path: PathLike, cause: OSError) -> OSError:
    reason = f" ({cause.strerror})" if cause.strerror else ""
    error = _NoRoomError(
        f"There is no room for {os.fspath(path)}{reason}: the disk is full, or a quota "
        "or a limit on the size of files is reached. Make room, or save elsewhere."
    )
    error.errno = cause.errno or errno.ENOSPC
    return error
