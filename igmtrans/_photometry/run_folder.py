"""A run saved as a folder of FITS parts, which can be resumed."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._config import check_limit
from .._errors import FileFormatError
from .._saving.atomic import atomic
from .._saving.container import FORMAT_VERSION, check_version
from . import photometry_tables
from .photometry_tables import Contents

_PLAN = "run.json"
MOST_PARTS = 1_000_000


def parts_of(folder: Path, n: int, size: int) -> Iterator[tuple[Path, slice]]:
    """Yield each chunk's file and its sightlines; an empty run has one file."""
    for number, start in enumerate(range(0, max(n, 1), size)):
        yield folder / f"part-{number:06d}.fits", slice(start, min(start + size, n))


def read_plan(folder: Path) -> dict[str, Any] | None:
    """Return what a folder's run is, if it holds one."""
    if not (path := folder / _PLAN).is_file():
        return None
    try:
        plan = json.loads(path.read_bytes())
        version = plan["format_version"]
        if version == FORMAT_VERSION and (
            min(int(plan["seed"]), plan["n"], plan["chunk_size"] - 1) < 0
        ):
            raise ValueError("a number is out of range")
    except (ValueError, LookupError, TypeError) as error:
        raise FileFormatError(f"{path} is damaged: {error}. Restore it.") from error
    check_version(version, path)
    return plan


def claim(folder: Path, plan: dict[str, Any]) -> None:
    """Start the run `plan` in a folder, or check that the folder holds that run."""
    plan = json.loads(json.dumps({"format_version": FORMAT_VERSION} | plan))
    if (found := read_plan(folder)) is None:
        folder.mkdir(parents=True, exist_ok=True)
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise FileExistsError(
                f"{folder} holds other files. Give a new or empty folder."
            )
        with atomic(folder / _PLAN, overwrite=False) as scratch:
            scratch.write_text(json.dumps(plan, indent=1) + "\n")
    elif changed := [key for key in plan if found.get(key) != plan[key]]:
        raise FileExistsError(
            f"{folder} holds a run that differs in: {', '.join(changed)}. To resume "
            f"it, repeat the settings in its {_PLAN}; or else give a new folder."
        )


def check_part(path: Path, magnitudes: np.ndarray) -> None:
    """Refuse to resume unless a finished part starts with these magnitudes."""
    saved = photometry_tables.read(path).magnitudes[:, : magnitudes.shape[1]]
    if not np.allclose(saved, magnitudes, rtol=0, atol=1e-6, equal_nan=True):
        raise FileExistsError(
            f"The same settings no longer give the numbers in {path}, so the model's "
            "code or data has changed. Restore it, or give a new folder."
        )


def read_folder(folder: Path) -> Contents:
    """Join the parts of a finished run."""
    if (plan := read_plan(folder)) is None:
        raise FileFormatError(f"{folder} is a folder with no {_PLAN}, so not a run.")
    n, size = plan["n"], plan["chunk_size"]
    check_limit(
        "max_array_size",
        n * len(plan.get("filters", "")),
        f"magnitudes in {folder}",
        "Read its parts one at a time",
    )
    parts = []
    for path, rows in parts_of(folder, n, size):
        if not path.exists():
            raise FileFormatError(
                f"The run in {folder} is not finished: it lacks {path.name}. Repeat "
                "the run to resume it, or read its parts one at a time."
            )
        part = photometry_tables.read(path)
        expected = np.arange(rows.start, rows.stop)
        record = part.origin.record() | part.inputs
        if any(plan.get(key) != record[key] for key in record) or not np.array_equal(
            np.asarray(part.indices), expected
        ):
            raise FileFormatError(
                f"{path} is not part of this run. Remove it and repeat the run."
            )
        parts.append(part)
    magnitudes = np.concatenate([part.magnitudes for part in parts], axis=1)
    whole = parts[0]._replace(magnitudes=magnitudes, indices=range(n))
    if not whole.z.ndim:
        return whole
    return whole._replace(
        z=np.concatenate([part.z for part in parts]),
        intrinsic=np.concatenate([part.intrinsic for part in parts], axis=1),
    )
