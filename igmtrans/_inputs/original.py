"""The data set of the 2011 Java program, from a folder or by download.

A member is one of its files, named by its path within the set, as in
``filters/Pal_SH92_G.dat``.
"""

import hashlib
import os
import re
import tempfile
import time
from http.client import HTTPException
from inspect import signature
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import urlopen

import numpy as np
from astropy.utils import data as astropy_data

from .._config import conf
from .._errors import DataNotFoundError, Remedy, warn, worded
from .._papers import HARRISON2011
from .._readers.files import read_bytes, stem
from .._readers.reading import Reading
from .._readers.repeats import EDGE
from .._readers.spectrum import read_flux
from .._readers.table import RawTable
from .._readers.text_table import parse_any
from .._readers.units import LUMINOSITY
from . import bundled
from .bundled import Provenance

PREFIX = "original:"
FILTER_FOLDERS = ("filters",)
SPECTRUM_FOLDERS = ("starburstSpectra", "uploadedSpectra")

FILTERS = {
    "acs_f435w": "HST_B435_{ACS}",
    "acs_f606w": "HST_V606_{ACS}",
    "acs_f775w": "HST_i775_{ACS}",
    "acs_f850lp": "HST_Z850_{ACS}",
    "cfht_u": "CFHT-u{UDS}",
    "lris_b": "Keck_B_{LRIS}",
    "lris_i": "Keck_I_{LRIS}",
    "lris_r": "Keck_Kron-CousinsR_{LRIS}",
    "lris_rs": "Keck_Rs_{LRIS}",
    "lris_v": "Keck_LRIS_V",
    "nicmos_f110w": "HST_J110_{NICMOS}",
    "nicmos_f160w": "HST_H160_{NICMOS}",
    "palomar_g": "Pal_SH92_G",
    "palomar_r": "Pal_SH92_R",
    "palomar_un": "Pal_SH92_Un",
    "subaru_b": "subaru_B_SuprimeCam_{UDS}",
    "subaru_i": "subaru_i'_SuprimeCam_{UDS}",
    "subaru_r": "subaru_R_SuprimeCam_{UDS}",
    "subaru_v": "subaru_V_SuprimeCam_{UDS}",
    "subaru_z": "subaru_z'_SuprimeCam_{UDS}",
    "ukidss_h": "UKIDSS_H_10_13",
    "ukidss_j": "UKIDSS_J_10_13",
    "ukidss_k": "UKIDSS_K_10_13",
    "ukidss_y": "UKIDSS_Y_10_13",
    "ukidss_z": "UKIDSS_Z_10_13",
    "wfcam_j": "WFCAM_J_{UDS}",
    "wfcam_k": "WFCAM_K_{UDS}",
    "wfpc2_f300w": "HST_U300_{WFPC2}",
    "wfpc2_f450w": "HST_B450_{WFPC2}",
    "wfpc2_f606w": "HST_V606_{WFPC2}",
}

# The filters of which no openly licensed package has a copy.
UNBUNDLED = {
    "lris_b": "Keck LRIS B",
    "lris_i": "Keck LRIS I",
    "lris_r": "Keck LRIS Kron-Cousins R",
    "lris_v": "Keck LRIS V",
    "palomar_g": "Palomar G",
    "palomar_r": "Palomar R",
    "palomar_un": "Palomar Un",
}

_HOW_TO_GET_IT = (
    Remedy("data_folder", "Set IGMTRANS_DATA or igmtrans.conf.data_folder"),
    " to a copy of the 2011 program (github.com/aamedinburgh/igmtransmission): the "
    "folder that holds filters/.",
)

LEITHERER1999 = "Leitherer et al. 1999, ApJS 123, 3"

_STARBURST99_AGES = (3, 10, 30, 100, 300, 600)  # Myr
_STARBURST99_METALLICITIES = (0.004, 0.02, 0.04)
_STARBURST99_SHORTEST = 91.0  # Angstrom


def folder() -> Path | None:
    """Return the folder of the data set, if one is set."""
    name = conf.data_folder or os.environ.get("IGMTRANS_DATA")
    return Path(name).expanduser() if name else None


def is_published(member: str) -> bool:
    """Tell whether a file is the data set's own, rather than one a user added."""
    return member in bundled.read_json("original_index.json")


def members(parts: tuple[str, ...]) -> list[str]:
    """Return the published files in these subfolders, and any that a user added."""
    found = {m for m in bundled.read_json("original_index.json") if m.startswith(parts)}
    if root := folder():
        paths = (path for part in parts for path in (root / part).glob("[!.]*"))
        found |= {p.relative_to(root).as_posix() for p in paths if p.is_file()}
    return sorted(found)


def added(parts: tuple[str, ...]) -> list[str]:
    """Return the files that a user added to these subfolders."""
    return [member for member in members(parts) if not is_published(member)]


def find(name: str, parts: tuple[str, ...]) -> str | None:
    """Return the file that goes by `name`, with or without its ending."""
    spellings = {m: (m.partition("/")[2], stem(m)) for m in members(parts)}
    found = [m for m, names in spellings.items() if name in names] or [
        m for m, names in spellings.items() if name.lower() in map(str.lower, names)
    ]
    if len(found) > 1:
        raise ValueError(f"{name!r} could be {' or '.join(found)}. Give the full path.")
    return found[0] if found else None


def read(member: str, hdu: int | str | None = None) -> RawTable:
    """Read one file, such as ``filters/Pal_SH92_G.dat``."""
    if root := folder():
        if not (root / member).is_file():
            raise worded(
                DataNotFoundError, f"There is no {member} in {root}. ", *_HOW_TO_GET_IT
            )
        return parse_any(read_bytes(root / member), str(root / member), hdu)
    entry = bundled.read_json("original_index.json")[member]
    url = f"{conf.data_url.rstrip('/')}/{quote(member)}"
    try:
        data = fetch(url, entry["size"], entry["sha256"])
    except OSError as error:
        failure = f"Could not download {url}: {error}. "
        raise worded(DataNotFoundError, failure, *_HOW_TO_GET_IT) from error
    return parse_any(data, member)


def origin(member: str) -> str:
    """Say where a file comes from."""
    owner = "the 2011 data set" if is_published(member) else "the data folder"
    return f"{member} in {owner}"


def load(
    member: str, name: str | None = None, hdu: int | str | None = None
) -> tuple[RawTable, Provenance]:
    """Read one file, and return it with its record."""
    references = [HARRISON2011] if is_published(member) else []
    return read(member, hdu), Provenance(
        name or stem(member), origin(member), references
    )


# Downloading


def _cached(url: str) -> bytes:
    """Return the bytes that astropy's cache holds for `url`, or none."""
    # There is no cache before the first download, of which astropy 8 would warn.
    can_be_quiet = "on_missing" in signature(astropy_data.is_url_in_cache).parameters
    options = {"on_missing": "ignore"} if can_be_quiet else {}
    try:
        if not astropy_data.is_url_in_cache(url, **options):
            return b""
        return Path(
            astropy_data.download_file(url, cache=True, sources=[])
        ).read_bytes()
    except (OSError, KeyError):
        return b""


def _store(url: str, data: bytes) -> None:
    """Put a download into astropy's cache, and warn if that fails."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "download")
            path.write_bytes(data)
            astropy_data.import_file_to_cache(url, str(path), replace=True)
    except OSError as error:
        warn(f"{url} could not be cached: {error}")


def _download(url: str, size: int) -> bytes:
    """Read at most one byte more than `size`, and give up on a trickle."""
    timeout = astropy_data.conf.remote_timeout
    deadline = time.monotonic() + 6 * timeout
    data = b""
    try:
        with urlopen(url, timeout=timeout) as response:
            while len(data) <= size and (block := response.read1(size + 1 - len(data))):
                data += block
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
    except HTTPError as error:
        error.close()
        raise
    except (HTTPException, ValueError) as error:
        raise OSError(repr(error)) from error
    return data


def fetch(url: str, size: int, sha256: str) -> bytes:
    """Return the file at `url`, or raise `OSError`. Only the right bytes are cached."""
    data = _cached(url)
    if hashlib.sha256(data).hexdigest() == sha256:
        return data
    if not astropy_data.conf.allow_internet:
        raise OSError("astropy's allow_internet setting is off")
    data = _download(url, size)
    if hashlib.sha256(data).hexdigest() != sha256:
        raise OSError("what arrived is truncated or altered: its SHA-256 is wrong")
    _store(url, data)
    return data


# Its Starburst99 models


def _on_grid(value: float, grid: tuple[float, ...], what: str) -> float:
    """Return the node of the models' `grid` that `value` equals, or refuse it."""
    for node in grid:
        if abs(value - node) <= 1e-6 * node:
            return node
    raise ValueError(
        f"The Starburst99 models have no {what} {value:g}; choose from "
        f"{', '.join(map(str, grid))}."
    )


def starburst99_member(age: float, metallicity: float, continuous: bool) -> str:
    """Return the file of the model that is `age` Myr old."""
    return (
        f"starburstSpectra/{_on_grid(age, _STARBURST99_AGES, 'age (Myr) of')}Myrs"
        f"{'C' if continuous else 'I'}"
        f"Z{_on_grid(metallicity, _STARBURST99_METALLICITIES, 'metallicity')}.dat"
    )


def is_starburst99(name: str) -> bool:
    """Tell whether a file of the data set is one of the 36 models."""
    return is_published(name) and bool(re.match(r"\w+/\d+Myrs", name))


def starburst99_flux(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a model's Angstroms, and its photons/s/cm2/Angstrom at 10 pc."""
    with Reading({"flux_unit": LUMINOSITY, "log_flux": True}) as reading:
        wavelength, flux, _ = read_flux(reading, read(name))
    if wavelength[0] > _STARBURST99_SHORTEST:  # old bursts omit their negligible end
        wavelength = np.append(
            [_STARBURST99_SHORTEST, wavelength[0] * (1 - EDGE)], wavelength
        )
        flux = np.append([0, 0], flux)
    return wavelength, flux
