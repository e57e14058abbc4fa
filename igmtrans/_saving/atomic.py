"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import Remedy, worded
from .._readers.files import PathLike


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
    finally:
        scratch.unlink(missing_ok=True)
