"""A run saved as a folder of FITS parts, which can be resumed."""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import _cosmology
from .._config import check_limit
from .._errors import FileFormatError
from .._saving.container import FORMAT_VERSION, check_version
from .._saving.files import atomic, remove_scratch
from .._sightlines.origin import Record
from .._values import describe, rebuild
from . import photometry_tables
from .photometry_tables import Contents

MOST_PARTS = 1_000_000
_PLAN = "run.json"

# What decides the numbers, besides the curves. The rest of a record is wording.
_SETTINGS = ("seed", "distribution", "model", "igm", "system", "cosmology")
_EXTENT = ("z", "n", "chunk_size")

# How far a finished part may be from the same part made again. Two releases each keep
# the photometer's stated accuracy, in magnitudes and in shares of the unabsorbed flux.
_SAME_RELEASE = 1e-6
_OTHER_RELEASE, _OTHER_RELEASE_FLUX = 2e-3, 2e-7


def parts_of(folder: Path, n: int, size: int) -> Iterator[tuple[Path, slice]]:
    """Yield each chunk's file and its sightlines; an empty run has one file."""
    for number, start in enumerate(range(0, max(n, 1), size)):
        yield folder / f"part-{number:06d}.fits", slice(start, min(start + size, n))


def read_plan(folder: Path) -> Record | None:
    """Return what a folder's run is, if it holds one."""
    if not (path := folder / _PLAN).is_file():
        return None
    try:
        plan = json.loads(path.read_bytes())
        version = plan["format_version"]
        if version == FORMAT_VERSION:
            _check_plan(plan)
    except (ValueError, LookupError, TypeError) as error:
        raise FileFormatError(f"{path} is damaged: {error}. Restore it.") from error
    check_version(version, path)
    return json.loads(json.dumps(plan), object_hook=_cosmology.marked)


def _check_plan(plan: Record) -> None:
    if "checksum" in plan and plan.pop("checksum") != _checksum(plan):
        raise ValueError("it does not match its checksum")
    if missing := {*_SETTINGS, *_EXTENT, "filters", "spectrum", "vega"} - plan.keys():
        raise ValueError(f"it has no {min(missing)}")
    if min(int(plan["seed"]), plan["n"], plan["chunk_size"] - 1) < 0:
        raise ValueError("a number is out of range")


def _checksum(plan: Record) -> int:
    return zlib.crc32(json.dumps(plan, sort_keys=True).encode())


def claim(folder: Path, plan: Record) -> None:
    """Start the run `plan` in a folder, or check that the folder holds that run.

    The scratch files of a killed run are removed.
    """
    plan = json.loads(json.dumps({"format_version": FORMAT_VERSION} | plan))
    folder.mkdir(parents=True, exist_ok=True)
    if all(path.name.startswith(".") for path in folder.iterdir()):
        text = json.dumps(plan | {"checksum": _checksum(plan)}, indent=1) + "\n"
        # Another process may be starting a run here at the same moment.
        with (
            suppress(FileExistsError, FileNotFoundError),
            atomic(folder / _PLAN, False) as scratch,
        ):
            scratch.write_text(text)
    if (found := read_plan(folder)) is None:
        raise FileExistsError(
            f"{folder} holds other files. Give a new or empty folder."
        )
    changed = _differences(found, plan)
    changed += [key for key in _EXTENT if found[key] != plan[key]]
    if changed:
        raise FileExistsError(
            f"{folder} holds a run that differs in: {', '.join(changed)}. To resume "
            f"it, repeat the settings in its {_PLAN}; or else give a new folder."
        )
    remove_scratch(folder)


def _differences(a: Record, b: Record) -> list[str]:
    """Return the settings in which two records differ, however each is worded."""
    changed = [key for key in _SETTINGS if not _same_setting(a[key], b[key])]
    same_release = a.get("version") == b.get("version")

    def same_curve(first: Record | None, second: Record | None) -> bool:
        if first is None or second is None:
            return first is second
        if first["sha256"] == second["sha256"]:
            return True
        # Another release may tabulate the same curve on another grid. `check_part`
        # then shows whether the numbers agree.
        return not same_release and first["name"] == second["name"]

    changed += [key for key in ("spectrum", "vega") if not same_curve(a[key], b[key])]
    bands = (a["filters"].values(), b["filters"].values())
    if list(a["filters"]) != list(b["filters"]) or not all(map(same_curve, *bands)):
        changed.append("filters")
    return changed


def _same_setting(a: Any, b: Any) -> bool:
    if a == b:
        return True
    # A model that is built again gains any parameters added since it was described.
    try:
        return describe(rebuild(a) or a) == describe(rebuild(b) or b)
    except (LookupError, TypeError, ValueError):
        return False


def survey(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the parts of a claimed run that are whole, and those still to make."""
    plan = read_plan(folder)
    assert plan is not None
    whole: list[Path] = []
    wanted: list[Path] = []
    for path, rows in parts_of(folder, plan["n"], plan["chunk_size"]):
        try:
            part = photometry_tables.read(path)
        except (FileNotFoundError, FileFormatError):
            wanted.append(path)
            continue
        # A sound file of another run is somebody's result, so it is not replaced.
        _check_belongs(part, path, plan)
        (whole if _holds(part, rows) else wanted).append(path)
    return whole, wanted


def _check_belongs(part: Contents, path: Path, plan: Record) -> None:
    if _differences(part.origin.record() | part.inputs, plan):
        raise FileFormatError(
            f"{path} is not part of this run. Remove it and repeat the run."
        )


def _holds(part: Contents, rows: slice) -> bool:
    return np.array_equal(np.asarray(part.indices), np.arange(rows.start, rows.stop))


def check_part(path: Path, again: Contents) -> None:
    """Refuse to resume unless a finished part holds what was made `again`."""
    part, found = photometry_tables.read(path), again.magnitudes
    saved = part.magnitudes[
        :, np.searchsorted(np.asarray(part.indices), np.asarray(again.indices))
    ]
    if part.origin.version == again.origin.version:
        close = np.isclose(saved, found, 0, _SAME_RELEASE, equal_nan=True)
    else:
        close = np.isclose(saved, found, 0, _OTHER_RELEASE, equal_nan=True)
        with np.errstate(all="ignore"):
            shares = [10 ** (-0.4 * (m - again.intrinsic)) for m in (saved, found)]
            close |= abs(shares[0] - shares[1]) <= _OTHER_RELEASE_FLUX
    if not close.all():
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
        n * len(plan["filters"]),
        f"magnitudes in {folder}",
        "Read its parts one at a time",
    )
    parts = [_read_part(*place, plan) for place in parts_of(folder, n, size)]
    magnitudes = np.concatenate([part.magnitudes for part in parts], axis=1)
    whole = parts[0]._replace(magnitudes=magnitudes, indices=range(n))
    if any(part.negative_flux is not None for part in parts):
        negative = [
            np.zeros(p.magnitudes.shape) if p.negative_flux is None else p.negative_flux
            for p in parts
        ]
        whole = whole._replace(negative_flux=np.concatenate(negative, axis=1))
    if not whole.z.ndim:
        return whole
    return whole._replace(
        z=np.concatenate([part.z for part in parts]),
        intrinsic=np.concatenate([part.intrinsic for part in parts], axis=1),
    )


def _read_part(path: Path, rows: slice, plan: Record) -> Contents:
    if not path.exists():
        raise FileFormatError(
            f"The run in {path.parent} is not finished: it lacks {path.name}. Repeat "
            "the run to resume it, or read its parts one at a time."
        )
    remake = "Repeat the run, which makes that part again."
    try:
        part = photometry_tables.read(path)
    except FileFormatError as error:
        raise FileFormatError(f"{error} {remake}") from error
    _check_belongs(part, path, plan)
    if not _holds(part, rows):
        raise FileFormatError(
            f"{path} is not part of this run: it has other sightlines. {remake}"
        )
    return part
