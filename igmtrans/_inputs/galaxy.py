"""A galaxy: starlight with dust, Ly-alpha emission and an escape fraction."""

from __future__ import annotations

import os
from functools import partial
from typing import Any, NamedTuple, Protocol

import astropy.units as u
import numpy as np
from astropy.modeling import Fittable1DModel, Parameter
from astropy.table import Table
from numpy.polynomial.polynomial import polyval
from synphot import Empirical1D, SourceSpectrum
from synphot.models import get_waveset

from .. import _checks
from .._absorbers.base import ROUNDED_LIMIT
from .._errors import Argument, warn, worded
from .._hydrogen import LIGHT_SPEED, WAVELENGTHS
from .._numerics import log_grid
from .bundled import submodels
from .spectra import load_spectrum
from .tabulate import covered_range, warn_if_absorbed

_MICRON = 1e4  # Å
# The central wavelengths of the B and V bands, in µm.
_B_AND_V = np.array([0.44, 0.55])
# A dust model that stops short of this range, in Å, gets a warning.
_DUST_RANGE_NEEDED = (1300, 6000)
# The step in ln(wavelength) at which a dust model is tabulated.
_DUST_MODEL_STEP = 2.0**-12
# The step in ln(wavelength) over which the dust's transmission is linear to 1e-4.
_SCREEN_STEP = 2.0**-9
# The range, in Å, over which a spectrum that is a formula is sampled.
_FORMULA_RANGE = (1.0, 1e7)

# The rest wavelengths, in Å, of the continuum to which an equivalent width refers.
_CONTINUUM = (1260.0, 1300.0)
_FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))
# Where a line is tabulated, in standard deviations from its centre.
_LINE_NODES = np.linspace(-6, 6, 385)
_KM_S = u.km / u.s
_MAX_SPEED = 20_000  # km/s


def galaxy(
    stars: SourceSpectrum | Table | tuple[u.Quantity, u.Quantity] | str | os.PathLike,
    *,
    ebv: float = 0,
    dust: str | DustModel = "calzetti2000",
    lya_ew: u.Quantity = 0 * u.AA,
    f_esc: float = 1,
    lya_fwhm: u.Quantity = 300 * u.km / u.s,
    lya_offset: u.Quantity = 0 * u.km / u.s,
) -> SourceSpectrum:
    r"""Return a spectrum with dust, Ly-alpha emission and an escape fraction.

    .. math::

       f_\lambda = f_{\lambda,\star}\,10^{-0.4\,E(B-V)\,k(\lambda)}\,e(\lambda)
                   + W \bar f_\lambda\,\phi(\lambda)

    Here *e* is `f_esc` below 912 Å and 1 above, *W* is `lya_ew`, φ is a Gaussian of
    unit area, and :math:`\bar f_\lambda` is the mean of the first term from 1260 to
    1300 Å. All of this belongs to the source, so none of it is in the IGM k-correction.

    Parameters
    ----------
    stars : synphot.SourceSpectrum, str, path-like, Table or pair of Quantity
        The rest-frame spectrum: anything that `load_spectrum` takes with no options.
    ebv : float, optional
        The colour excess E(B-V) of the stars, in magnitudes.
    dust : {"calzetti2000", "reddy2016"} or dust model, optional
        The law *k*: that of starbursts [1]_ [2]_, that of galaxies at z = 2 to 3
        [3]_ [4]_, or that of a model from dust_extinction or dust_attenuation. A model
        gives only the curve's shape, and `ebv` the amount of dust. Blueward of a law's
        range, and always below 912 Å, *k* keeps its last value. Redward of a model's
        range it falls as 1/λ.
    lya_ew : Quantity, optional
        The rest-frame equivalent width of the Ly-alpha emission, before the IGM, of a
        line at the systemic redshift unless `lya_offset` moves it. It adds to any line
        that `stars` has. A width measured on the sky has passed through the IGM
        already, and would be absorbed twice: by 0.6 mag in ``hsc_nb816``, for 50 Å at
        z = 5.7.
    f_esc : float, optional
        The fraction of the light below 912 Å that escapes, on top of the dust: what
        `escape_fraction` infers when it is given this galaxy with ``f_esc=1``.
    lya_fwhm : Quantity, optional
        The line's full width at half maximum, as a velocity.
    lya_offset : Quantity, optional
        The line's velocity, positive to the red. At 0 the forest absorbs the blue
        half of the line; observed lines mostly lie a few hundred km/s to the red.

    Returns
    -------
    synphot.SourceSpectrum
        A new spectrum, which covers what `stars` covers. ``meta["igmtrans"]`` records
        the settings and the papers to cite.

    Warns
    -----
    IGMWarning
        If `stars` has been through `IGMTransmission.attenuate`, if a dust model stops
        short of 1300 or 6000 Å, or if it holds another amount of dust than `ebv`.

    References
    ----------
    .. [1] Calzetti et al. 2000, ApJ 533, 682
    .. [2] Leitherer et al. 2002, ApJS 140, 303
    .. [3] Reddy et al. 2015, ApJ 806, 259
    .. [4] Reddy et al. 2016, ApJ 828, 107

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> stars = igm.bpass(100 * u.Myr)
    >>> dusty = igm.galaxy(stars, ebv=0.15, lya_ew=20 * u.AA, f_esc=0.1)
    >>> print(f"{dusty(3000 * u.AA) / stars(3000 * u.AA):.3f}")
    0.384
    """
    if getattr(ebv, "unit", None) == u.mag:
        ebv = u.Quantity(ebv).value
    ebv = _checks.parameter(ebv, "ebv", least=0, most=10)
    f_esc = _checks.parameter(f_esc, "f_esc", least=0, most=1)
    width = float(_checks.quantity(lya_ew, "lya_ew", u.AA).value)
    fwhm = _velocity(lya_fwhm, "lya_fwhm", least=1)
    offset = _velocity(lya_offset, "lya_offset", least=-_MAX_SPEED)
    law = _dust_law(dust, ebv)
    warn_if_absorbed(stars)
    spectrum = load_spectrum(stars)
    record = dict(spectrum.meta["igmtrans"])

    model, changes = spectrum.model, []
    if ebv:
        changes.append(f"E(B-V)={ebv:g} ({law.name})")
        record["references"] = [
            *dict.fromkeys([*record["references"], *law.references])
        ]
    if f_esc != 1:
        changes.append(f"f_esc={f_esc:g}")
    if changes:
        model = model * Screen(law, ebv, f_esc, covered_range(model))
    if width:
        changes.append(
            f"Ly-alpha EW={width:g} Angstrom (FWHM {fwhm:g} km/s, at {offset:+g} km/s)"
        )
        model = model + _lyman_alpha_line(model, width, fwhm, offset, record)
    if not changes:
        return spectrum

    record["name"] = ", ".join([record["name"], *changes])
    record["source"] += f", with {'; '.join(changes)}"
    if isinstance(spectrum.model, Empirical1D):
        model = _as_table(model, spectrum.model.points[0])
    elif not record["source"].startswith("synphot"):
        # Without this, the record would be taken for one that arithmetic had outdated.
        record["source"] = f"synphot compound model, from {record['source']}"
    result = SourceSpectrum(model)
    result.meta["igmtrans"] = record
    return result


class DustModel(Protocol):
    """What is used of a model from dust_extinction or dust_attenuation."""

    x_range: Any

    def __call__(self, x: u.Quantity, /) -> Any:
        """Return A / A(V) for extinction, or A in magnitudes for attenuation."""


class DustLaw(NamedTuple):
    """A dust law: `k` gives A / E(B-V) at rest wavelengths in Å, in their shape.

    `joins` are the wavelengths in Å at which it may jump or have a kink.
    """

    name: str
    k: partial[np.ndarray]
    joins: tuple[float, ...]
    references: tuple[str, ...]


def _polynomial_k(
    joins: tuple[float, ...], pieces: list[list[float]], wave: np.ndarray
) -> np.ndarray:
    """Return k at `wave`, in Å, from one polynomial in 1 µm / λ between `joins`."""
    x = _MICRON / np.maximum(wave, ROUNDED_LIMIT)
    piece = np.searchsorted(joins, wave, "right")
    return np.maximum(np.choose(piece, [polyval(x, c) for c in pieces]), 0)


def _published_law(
    name: str, joins: tuple[float, ...], pieces: list[list[float]], *papers: str
) -> DustLaw:
    """Return a law of polynomials in 1 µm / wavelength, given from blue to red."""
    return DustLaw(name, partial(_polynomial_k, joins, pieces), joins, papers)


_CALZETTI_SCALE, _CALZETTI_RV, _REDDY_RV = 2.659, 4.05, 2.505
_CALZETTI = _published_law(
    "calzetti2000",
    (1500, 6300),
    [
        [5.472, 0.671, -9.218e-3, 2.620e-3],
        [
            _CALZETTI_SCALE * c
            for c in (_CALZETTI_RV / _CALZETTI_SCALE - 2.156, 1.509, -0.198, 0.011)
        ],
        [_CALZETTI_RV - _CALZETTI_SCALE * 1.857, _CALZETTI_SCALE * 1.040],
    ],
    "Calzetti et al. 2000, ApJ 533, 682",
    "Leitherer et al. 2002, ApJS 140, 303",
)
_REDDY = _published_law(
    "reddy2016",
    (1500, 6000),
    [
        [2.191, 0.974],
        [_REDDY_RV - 5.726, 4.004, -0.525, 0.029],
        [_REDDY_RV - 2.672, -0.010, 1.532, -0.412],
    ],
    "Reddy et al. 2015, ApJ 806, 259",
    "Reddy et al. 2016, ApJ 828, 107",
)
_LAWS = {law.name: law for law in (_CALZETTI, _REDDY)}


def _dust_law(dust: str | DustModel, ebv: float) -> DustLaw:
    """Return the law that a name or another package's model stands for."""
    if isinstance(dust, str):
        if dust.lower() not in _LAWS:
            raise ValueError(_checks.unknown("dust law", dust, _LAWS))
        return _LAWS[dust.lower()]
    if isinstance(dust, type) or not (callable(dust) and hasattr(dust, "x_range")):
        raise worded(
            TypeError,
            Argument("dust"),
            f" must be {' or '.join(map(repr, _LAWS))}, or an instance of a "
            "dust_extinction or dust_attenuation model such as G23(Rv=3.1), not "
            f"{dust!r:.60}.",
        )
    return _law_from_model(dust, ebv)


def _law_from_model(model: Any, ebv: float) -> DustLaw:
    """Return the law of a dust_extinction or dust_attenuation model, as a table.

    A table is kept since the user's model may change later, and some cannot be pickled.
    """
    name = type(model).__name__
    # The two packages state x_range in 1/µm and in µm.
    is_attenuation = hasattr(model, "attenuate")
    x_range = np.array(model.x_range, float)
    blue, red = _MICRON * x_range if is_attenuation else _MICRON / x_range[::-1]
    wave = log_grid(max(blue, ROUNDED_LIMIT), red, _DUST_MODEL_STEP)
    if is_attenuation:
        k = _k_of_attenuation(model, wave, ebv)
        reference = f"The dust_attenuation package, and its source for {name}"
    else:
        k = _k_of_extinction(model, wave)
        reference = (
            f"Gordon 2024, JOSS 9, 7023 (dust_extinction), and its source for {name}"
        )
    if blue > _DUST_RANGE_NEEDED[0] or red < _DUST_RANGE_NEEDED[1]:
        warn(
            f"The dust model {name} holds only from {blue:.0f} to {red:.0f} Å. It "
            "keeps its last value to the blue, and falls as 1/wavelength to the red."
        )
    settings = [f"{key}={getattr(model, key).value:g}" for key in model.param_names]
    # The choices of dust_attenuation's radiative-transfer model are not parameters.
    choices = ("geometry", "dust_type", "dust_distribution")
    settings += [
        f"{key}={getattr(model, key)}" for key in choices if hasattr(model, key)
    ]
    return DustLaw(
        f"{name}({', '.join(settings)})",
        partial(_interpolated_k, wave, np.maximum(k, 0)),
        (wave[0], wave[-1]),
        (reference,),
    )


def _k_of_extinction(model: Any, wave: np.ndarray) -> np.ndarray:
    """Return k at `wave`, in Å, from a dust_extinction model of A / A(V)."""
    if not hasattr(model, "Rv"):
        raise ValueError(
            f"The dust model {type(model).__name__} has no Rv, so E(B-V) does not fix "
            "its depth. Use one that has, such as G23(Rv=3.1)."
        )
    relative = model(np.clip(_MICRON / wave, *model.x_range) / u.um)
    return float(getattr(model.Rv, "value", model.Rv)) * np.asarray(relative, float)


def _k_of_attenuation(model: Any, wave: np.ndarray, ebv: float) -> np.ndarray:
    """Return k at `wave`, in Å, from a dust_attenuation model of A in magnitudes.

    Such a model holds an amount of dust too, so there is a warning if `ebv` differs.
    """
    name, av = type(model).__name__, getattr(model, "Av", None)
    # The models that modify Calzetti's curve define E(B-V) by its Rv.
    rv = getattr(model, "Rv", getattr(model, "Rv_C00", None))
    if av is not None and rv is not None:
        own_ebv = float(av.value / rv)
    else:
        own_ebv = float(np.subtract(*model(_B_AND_V * u.um)))
    if not own_ebv > 0:
        raise ValueError(
            f"The dust model {name} has no dust, so its curve has no shape. Give it an "
            "Av above 0, and set the amount of dust with ebv."
        )
    has_default_amount = av is not None and av.value == 1
    if not (np.isclose(ebv, own_ebv, rtol=0.01) or (ebv and has_default_amount)):
        warn(
            f"Only the shape of the dust model {name} is used, and ebv = {ebv:g} sets "
            f"the amount of dust. For the model's own amount, give ebv={own_ebv:.4g}."
        )
    # Some of these models are zero at the very ends of their range.
    inside = np.array(model.x_range) * [1 + 1e-9, 1 - 1e-9]
    return np.asarray(model(np.clip(wave / _MICRON, *inside) * u.um), float) / own_ebv


def _interpolated_k(nodes: np.ndarray, k: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """Return a table's k at `wave`, in Å: constant to its blue, 1/λ to its red."""
    return np.interp(wave, nodes, k) * np.minimum(nodes[-1] / wave, 1)


class _Unitless(Fittable1DModel):
    """An astropy model of plain arrays, as synphot's own models are."""

    # Without these, astropy would take the annotations of `evaluate` for units.
    input_units = return_units = None


class Screen(_Unitless):
    """The fraction of the starlight that leaves the galaxy, by wavelength in Å."""

    def __init__(
        self, law: DustLaw, ebv: float, f_esc: float, covered: tuple[float, float]
    ) -> None:
        super().__init__()
        self._law, self._ebv, self._f_esc = law, ebv, f_esc
        self._range = covered if np.isfinite(covered[1]) else _FORMULA_RANGE

    def evaluate(self, wave: np.ndarray) -> np.ndarray:
        """Return the fraction at rest wavelengths in Å, in their shape."""
        transmission = 10 ** (-0.4 * self._ebv * self._law.k(wave))
        return np.where(wave < ROUNDED_LIMIT, self._f_esc * transmission, transmission)

    def sampleset(self) -> np.ndarray:
        """Return wavelengths in Å between which the fraction is linear, for synphot."""
        low, high = self._range
        jumps = np.array([ROUNDED_LIMIT, *self._law.joins])
        knots = np.outer(jumps, [1 - 1e-9, 1]).ravel()
        if self._ebv or self._range == _FORMULA_RANGE:
            return log_grid(max(low, 1e-3), high, _SCREEN_STEP, knots)
        return np.unique(np.clip(knots, low, high))


class EmissionLine(_Unitless):
    """The photon flux of a line that is Gaussian in f_lambda, by wavelength in Å."""

    area = Parameter(description="the integral of photon flux / wavelength")
    centre = Parameter()
    sigma = Parameter()

    @staticmethod
    def evaluate(wave: np.ndarray, area: Any, centre: Any, sigma: Any) -> np.ndarray:
        """Return photons/s/cm²/Å at rest wavelengths in Å, in their shape."""
        profile = np.exp(-0.5 * ((wave - centre) / sigma) ** 2)
        return wave * area * profile / (np.sqrt(2 * np.pi) * sigma)

    def sampleset(self) -> np.ndarray:
        """Return wavelengths in Å that resolve the line, for synphot."""
        return self.centre.value + self.sigma.value * _LINE_NODES


def _velocity(value: Any, name: str, least: float) -> float:
    """Return a velocity of either sign in km/s."""
    if not (isinstance(value, u.Quantity) and value.unit.is_equivalent(_KM_S)):
        raise worded(
            u.UnitTypeError,
            Argument(name),
            f" must be a velocity, such as 300 * u.km / u.s, not {value!r:.60}.",
        )
    speed = value.to_value(_KM_S)
    return _checks.parameter(speed, name, least=least, most=_MAX_SPEED, note=" in km/s")


def _lyman_alpha_line(
    continuum: Any, width: float, fwhm: float, offset: float, record: dict[str, Any]
) -> EmissionLine:
    """Return the line whose equivalent `width`, in Å, is against the `continuum`.

    `fwhm` and `offset` are in km/s. `record` is the stars' ``meta["igmtrans"]``.
    """
    centre = WAVELENGTHS[0] * (1 + offset / LIGHT_SPEED)
    sigma = centre * fwhm / LIGHT_SPEED / _FWHM_IN_SIGMAS
    low = min(centre + sigma * _LINE_NODES[0], _CONTINUUM[0])
    high = max(centre + sigma * _LINE_NODES[-1], _CONTINUUM[1])
    name, (first, last) = record["name"], covered_range(continuum)
    if first > low or last < high:
        raise worded(
            ValueError,
            Argument("lya_ew"),
            f" needs a spectrum that covers {low:.0f} to {high:.0f} Å, but {name!r} "
            f"covers only {first:.6g} to {last:.6g} Å.",
        )
    for start, stop in record.get("gaps", ()):
        if start < _CONTINUUM[1] and stop > _CONTINUUM[0]:
            raise worded(
                ValueError,
                Argument("lya_ew"),
                f" refers to the continuum from {_CONTINUUM[0]:g} to {_CONTINUUM[1]:g} "
                f"Å, but {name!r} has a gap from {start:.6g} to {stop:.6g} Å.",
            )
    knots = get_waveset(continuum)
    wave = log_grid(*_CONTINUUM, 2.0**-14, np.empty(0) if knots is None else knots)
    # Photon flux over wavelength is f_lambda, but for a constant that cancels.
    level = np.trapezoid(continuum(wave) / wave, wave) / np.ptp(_CONTINUUM)
    if not level > 0:
        raise worded(
            ValueError,
            Argument("lya_ew"),
            f" refers to the continuum from {_CONTINUUM[0]:g} to {_CONTINUUM[1]:g} Å, "
            f"but {name!r} has no positive flux there.",
        )
    return EmissionLine(width * level, centre, sigma)


def _as_table(model: Any, nodes: np.ndarray) -> Empirical1D:
    """Return a `model` as a table, on the stars' `nodes` in Å and those it adds."""
    added = [p.sampleset() for p in submodels(model) if not isinstance(p, Empirical1D)]
    wave = np.unique(np.concatenate([nodes, *added]))
    return Empirical1D(
        points=wave, lookup_table=model(wave), keep_neg=True, fill_value=0
    )
