"""Filters: from a name, a file or an object to a synphot bandpass."""

from difflib import get_close_matches
from typing import Any

import numpy as np
from synphot import Empirical1D, SpectralElement

from ._datasets import bundled


def load_filter(source: Any) -> SpectralElement:
    """Return a photon-counting bandpass that is zero outside its table."""
    if isinstance(source, SpectralElement):
        return source
    name = source.lower()
    if name not in bundled.filters():
        nearest = ", ".join(get_close_matches(name, list_filters(), cutoff=0))
        raise ValueError(f"No filter is named {source!r}. Nearest names: {nearest}.")
    entry = bundled.filters()[name]
    wavelength, response = bundled.read_arrays("filters.npz", name)[0]
    if response[0]:
        wavelength = np.append(wavelength[0] * (1 - 1e-10), wavelength)
        response = np.append(0, response)
    if response[-1]:
        wavelength = np.append(wavelength, wavelength[-1] * (1 + 1e-10))
        response = np.append(response, 0)
    band = SpectralElement(Empirical1D, points=wavelength, lookup_table=response)
    band.meta["igmtrans"] = {
        "name": name,
        "source": bundled.origin(entry),
        "references": list(entry["references"]),
    }
    return band


def list_filters() -> list[str]:
    """Return the names that `load_filter` knows, sorted."""
    return sorted(bundled.filters())
