"""The Lyman-continuum to ultraviolet flux ratio that each sightline predicts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .. import _checks
from .._absorbers.population import Absorbers
from .._filters import load_filter
from .._photometry.band_integrals import Curve
from .._photometry.photometer import Photometer
from .._photometry.photometry_result import Photometry
from .._photometry.template_grid import TemplateGrid
from .._readers.units import PHOTLAM
from .._spectra import load_spectrum
from .._transmission.gas import gas_of

_LIMIT = Absorbers._limit
# The power of the pivot wavelength that turns a band's mean f_nu into each density.
_POWERS = {"f_nu": 0, "f_lambda": -2}
# The share of the ultraviolet flux that may be ionising: the photometry's accuracy.
_STRAY = 1e-3


class Ratios(NamedTuple):
    """A ratio of ``slope * f + leak`` on each sightline, for an escape fraction f."""

    slope: np.ndarray
    leak: np.ndarray
    # The slope with no IGM.
    intrinsic: float


class Experiment:
    """A spectrum, measured in two observed bands or rest-frame windows."""

    def __init__(self, spectrum: Any, lyc: Any, uv: Any, flux: str, model: Any) -> None:
        if not isinstance(flux, str) or flux not in _POWERS:
            raise ValueError(_checks.unknown("flux density", flux, _POWERS))
        self._flux, self._model = flux, model
        self._spectrum = load_spectrum(spectrum)
        self._bands = {"lyc": _band(lyc, "lyc"), "uv": _band(uv, "uv")}

    def photometer(self, z: float) -> Photometer:
        """Return the photometer of the whole spectrum, with windows placed for `z`."""
        bands = {
            key: (band * (1 + z) * u.AA, np.ones(2)) if _is_window(band) else band
            for key, band in self._bands.items()
        }
        return Photometer(self._spectrum, bands, model=self._model, cosmology=None)

    def record(self, photometer: Photometer) -> dict[str, Any]:
        """Return the inputs as plain data."""
        record = photometer._record(0, "sightlines", photometer.model)
        bands = {
            key: {"rest_window_angstrom": band.tolist()}
            if _is_window(band)
            else record["filters"][key]
            for key, band in self._bands.items()
        }
        kept = {key: record[key] for key in ("spectrum", "references")}
        return kept | bands | {"flux": self._flux}

    def ratios(
        self,
        z: float,
        n: int,
        seed: int,
        advance: Callable[[int], None],
        **options: Any,
    ) -> Ratios:
        """Return the ratios on `n` sightlines, telling `advance` how many are done."""
        whole = self.photometer(z)
        whole._engine.check_coverage(np.array(z))
        parts = _split(whole._engine.spectra[0])
        grid = TemplateGrid(parts, whole.bands, model=whole.model, cosmology=None)
        intrinsic = _fluxes(grid.observe_intrinsic(z))
        _check_bands(intrinsic, z)
        # A resolved forest is slow enough to report on along the way.
        size = max(n // 10, 200) if gas_of(whole.model).is_resolved else n
        found = []
        for chunk in grid.simulate_chunks(
            z, n, seed, chunk_size=size, progress=False, **options
        ):
            found.append(_fluxes(chunk))
            advance(found[-1].shape[-1])
        lyc, uv = np.concatenate(found, axis=-1)
        if not (uv := uv[1]).all():
            raise ValueError(
                f"At z = {z:g} some sightlines are opaque in uv, so they have no flux "
                "ratio. Choose a redder band or window."
            )
        blue, red = (response.pivot for response in whole._engine.responses)
        scale = (blue / red) ** _POWERS[self._flux]
        slope, leak = scale * lyc / uv
        return Ratios(slope, leak, scale * intrinsic[0, 0] / intrinsic[1, 1])


def _is_window(band: Any) -> bool:
    return isinstance(band, np.ndarray)


def _band(given: Any, name: str) -> Any:
    """Return a bandpass, or the ends of a rest-frame window in Å."""
    scalars = isinstance(given, tuple | list) and not any(map(np.ndim, given))
    if not (scalars or (isinstance(given, np.ndarray) and not given.dtype.names)):
        return load_filter(given)
    window = _checks.wavelengths(given, name)
    if window.shape != (2,) or window[0] == window[1]:
        raise ValueError(
            f"{name} must be a filter, or two different rest-frame wavelengths such "
            f"as [880, 910] * u.AA, not {given!r:.60}."
        )
    return np.sort(window)


def _split(spectrum: Curve) -> dict[str, tuple[u.Quantity, u.Quantity]]:
    """Return the light below the Lyman limit, and the rest, as two spectra."""
    if spectrum.values.min() < 0:
        raise ValueError(
            f"The spectrum {spectrum.name!r} is negative at "
            f"{spectrum.wave[spectrum.values.argmin()]:g} Å. Give a model spectrum."
        )
    wave = np.union1d(spectrum.wave, _LIMIT * np.array([1 - 1e-9, 1]))
    photons = spectrum.at(wave) * PHOTLAM
    below = wave < _LIMIT
    if not (photons.value[below].any() and photons.value[~below].any()):
        raise ValueError(
            f"The spectrum {spectrum.name!r} needs flux on both sides of the Lyman "
            "limit. Give the intrinsic one, before any gas has absorbed it."
        )
    return {
        "ionising": (wave * u.AA, photons * below),
        "other": (wave * u.AA, photons * ~below),
    }


def _fluxes(parts: dict[str, Photometry]) -> np.ndarray:
    """Return f_nu by band (lyc, uv), then part (ionising, other), then sightline."""
    values = [[part.magnitude(i).value for part in parts.values()] for i in (0, 1)]
    return 10 ** (-0.4 * np.array(values))


def _check_bands(intrinsic: np.ndarray, z: float) -> None:
    (ionising, other), (stray, uv) = intrinsic
    limit = f"the Lyman limit ({_LIMIT:g} Å at rest, {_LIMIT * (1 + z):.0f} Å observed)"
    if not ionising > _STRAY * other:
        raise ValueError(
            f"At z = {z:g}, lyc gets next to no light from below {limit}. Choose a "
            "bluer band, and give a window in the rest frame."
        )
    if not stray < _STRAY * uv:
        raise ValueError(
            f"At z = {z:g}, uv must get its light from above {limit}. Choose a redder "
            "band or window, in which the spectrum has flux."
        )
