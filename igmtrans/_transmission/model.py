"""The model of the intergalactic medium that users work with."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _cosmology
from .._absorbers import free_path
from .._absorbers.base import ALL_GAS, Absorbers
from .._absorbers.lls import Meiksin2006
from .._errors import warn
from .._forest.broadband import BroadbandForest
from .._forest.ionized import with_zone
from .._forest.proximity import ProximityZone
from .._hydrogen import WAVELENGTHS
from .._random import Seed
from .._sightlines.containers import Sightline, Sightlines, drawn
from .._sightlines.sampling import Request, check_absorbers
from .._terms.base import MeanTerm
from .._terms.meiksin import DiffuseIGM, MeiksinForest
from .._terms.random_term import RandomTerm
from .._values import Model, references_of, register
from . import averaging, presets
from .curves import Wavelengths, extinction_curve
from .gas import KNOWN_ABSORBER, Gas, check_double_counting

if TYPE_CHECKING:
    from astropy.cosmology import FLRW
    from synphot.reddening import ExtinctionCurve

    from .pixels import ResolvingPower


Spectrum = TypeVar("Spectrum")

SYSTEMS, FOREST, DIFFUSE = Meiksin2006(), MeiksinForest(), DiffuseIGM()
WINDOW = (880 * u.AA, 910 * u.AA)
# What `dataclasses.replace` finds as the forest of a model whose absorbers hold it.
_IN_ABSORBERS: Any = object()


class _ForestField:
    """The field ``forest``, which tells a None that is carried over from one given."""

    def __get__(self, model: IGMTransmission | None, owner: type) -> Any:
        if model is None:
            return FOREST
        caller = sys._getframe(1)
        is_copied = caller.f_code.co_name in ("replace", "_replace")
        if is_copied and caller.f_globals.get("__name__") == "dataclasses":
            return _IN_ABSORBERS if model._holds_all_gas else vars(model)["forest"]
        return vars(model)["forest"]

    def __set__(self, model: IGMTransmission, term: Any) -> None:
        vars(model)["forest"] = term


@register
@dataclass(frozen=True, eq=False, repr=False)
class IGMTransmission(Model):
    """The transmission of intergalactic gas: random absorbers and mean terms.

    Wavelengths are observed-frame Quantities in any spectral unit, shape and order.
    Helium absorbs below a rest wavelength of 504 Å, and strongly below 304 Å. Without
    a `Helium` term, the transmission there is an upper limit. A combination that
    counts some gas twice is refused, or gets a warning.

    Parameters
    ----------
    absorbers : Absorbers or None
        The population that is drawn on each sightline. A resolved or broadband forest
        holds all the gas, so `forest` and `diffuse` then default to None.
    forest : MeanTerm or None
        The mean absorption in the Lyman lines.
    diffuse : MeanTerm or None
        The mean absorption in the Lyman continuum, beyond that of `absorbers`.
    extra : sequence of MeanTerm or RandomTerm
        Further terms, such as a `DampingWing`, `PatchyWing` or `HostAbsorber`.
    proximity : ProximityZone, optional
        The ionisation of a resolved or broadband forest by the source, a quasar.

    References
    ----------
    The default is the model of Harrison, Meiksin & Stock 2011, arXiv:1105.6208.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> model = igm.IGMTransmission.preset("inoue2014")
    >>> model.mean_transmission([3580, 4400] * u.AA, z=3).round(3)
    <Quantity [0.518, 0.758]>
    """

    absorbers: Absorbers | None = SYSTEMS
    _: KW_ONLY
    forest: MeanTerm | None = FOREST
    diffuse: MeanTerm | None = DIFFUSE
    extra: Sequence[MeanTerm | RandomTerm] = ()
    proximity: ProximityZone | None = None

    def __post_init__(self) -> None:
        check_absorbers(self.absorbers, "absorbers")
        many = isinstance(self.extra, list | tuple)
        self._set(extra=tuple(self.extra) if many else (self.extra,))
        for term in self.extra:
            if not isinstance(term, MeanTerm | RandomTerm):
                hint = f" {KNOWN_ABSORBER}" if isinstance(term, Absorbers) else ""
                raise TypeError(
                    "extra takes instances of MeanTerm or RandomTerm, such as "
                    f"DampingWing(1, 6), not {term!r:.60}.{hint}"
                )
        holds_all_gas = self._holds_all_gas
        if self.forest is _IN_ABSORBERS:
            vars(self)["forest"] = None
            if not holds_all_gas:
                warn(
                    "The absorbers that were replaced held the forest and the thin "
                    "gas, so the new model has no forest. For the usual mean terms, "
                    "write IGMTransmission(absorbers); for none, pass forest=None."
                )
        for name, default in (("forest", FOREST), ("diffuse", DIFFUSE)):
            term = getattr(self, name)
            if not isinstance(term, MeanTerm | None):
                raise TypeError(
                    f"{name} takes instances of MeanTerm, such as MeiksinForest(), or "
                    f"None, not {term!r:.60}."
                )
            if holds_all_gas and term is default:
                vars(self)[name] = None
            elif holds_all_gas and term is not None:
                raise ValueError(
                    f"{type(self.absorbers).__name__} draws every absorber, so a mean "
                    f"{name} term would count the same gas twice. "
                    "Pass forest=None, diffuse=None, or leave them out."
                )
        check_double_counting(self.absorbers, self._terms)
        if self.proximity is not None:
            with_zone(self.absorbers, self.proximity)

    def _parameters(self) -> dict[str, Any]:
        # A model without a zone keeps the description that earlier releases gave it.
        parameters = super()._parameters()
        if self.proximity is None:
            parameters.pop("proximity", None)
        return parameters

    @cached_property
    def _population(self) -> Absorbers | None:
        """The absorbers, as the source's proximity zone leaves them."""
        if self.proximity is None:
            return self.absorbers
        return with_zone(self.absorbers, self.proximity)

    @property
    def _holds_all_gas(self) -> bool:
        """Whether the absorbers are a whole forest, which needs no mean terms."""
        return self.absorbers is not None and self.absorbers.gas_included >= ALL_GAS

    @property
    def _terms(self) -> list[MeanTerm | RandomTerm]:
        """The forest, the diffuse gas and the extra terms, without any that is None."""
        terms = (self.forest, self.diffuse, *self.extra)
        return [term for term in terms if term is not None]

    @property
    def _gas(self) -> Gas:
        """The absorbers and terms, in the form that works on plain arrays."""
        return Gas.of(self._population, self._terms)

    @classmethod
    def preset(
        cls,
        name: str,
        *,
        extra: Sequence[MeanTerm | RandomTerm] = (),
        proximity: ProximityZone | None = None,
        **parameters: float | u.Quantity,
    ) -> Self:
        """Return a named model.

        Parameters
        ----------
        name : str
            One of `list_presets`.
        extra : sequence of MeanTerm or RandomTerm, optional
            Terms to add, such as a `DampingWing`.
        proximity : ProximityZone, optional
            A quasar's proximity zone, for a preset that draws its forest.
        **parameters : float, bool or Quantity
            The preset ``"madau1995"`` takes ``n_lines``; see `MadauForest`. The
            calibrated presets take ``cgm``, and the other parameters of
            `Calibrated2026`; those of 2027 also take ``helium``.

        Returns
        -------
        IGMTransmission
            The model.

        Examples
        --------
        >>> import igmtrans as igm
        >>> igm.IGMTransmission.preset("madau1995", n_lines=4).forest
        MadauForest(n_lines=4)
        """
        return cls._of_parts(presets.parts_of(name, **parameters), extra, proximity)

    @classmethod
    def ensemble(
        cls,
        name: str,
        *,
        extra: Sequence[MeanTerm | RandomTerm] = (),
        proximity: ProximityZone | None = None,
        **parameters: float | u.Quantity,
    ) -> tuple[Self, ...]:
        """Return versions of a calibrated preset that fit its data equally well.

        The spread of a result between them is the uncertainty of the model itself,
        apart from the scatter between sightlines.

        Parameters
        ----------
        name : str
            A preset that has an ensemble: ``"calibrated2027"`` or
            ``"calibrated2027_resolved"``.
        extra : sequence of MeanTerm or RandomTerm, optional
            Terms to add to each member.
        proximity : ProximityZone, optional
            A quasar's proximity zone.
        **parameters : float, bool or Quantity
            As for `preset`. They are the same in every member.

        Returns
        -------
        tuple of IGMTransmission
            The members, which are always the same ones.
        """
        members = presets.members_of(name, **parameters)
        return tuple(cls._of_parts(parts, extra, proximity) for parts in members)

    @classmethod
    def _of_parts(cls, parts: Sequence[Any], extra: Any, proximity: Any) -> Self:
        """Return the model of a preset's `parts`, with what the user adds."""
        absorbers, forest, diffuse, *own = parts
        own += extra if isinstance(extra, list | tuple) else [extra]
        return cls(
            absorbers, forest=forest, diffuse=diffuse, extra=own, proximity=proximity
        )

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model."""
        return references_of(self.absorbers, *self._terms, self.proximity)

    def broadband(self) -> Self:
        """Return this resolved model as a broad band sees it, which is far faster.

        It has the same mean, and nearly the same scatter in bands wider than about
        3,000 km/s. It has no single lines, and its darkest sightlines are too bright.
        It works wherever a model does, and warns when a band or a pixel is too narrow
        for it. A seed draws different sightlines from the two forms.

        Returns
        -------
        IGMTransmission
            A model with a `BroadbandForest`, and the same `extra` and `proximity`.

        Examples
        --------
        >>> import igmtrans as igm
        >>> model = igm.IGMTransmission.preset("inoue2014_resolved").broadband()
        >>> found = model.window_transmission(model.sample(3, 10_000, rng=1))
        >>> print(f"{found.mean():.1f} ± {found.std():.1f}")
        0.5 ± 0.2
        """
        gas = self._gas
        if gas.is_broadband:
            return self
        if not gas.is_resolved:
            raise ValueError(
                "Only a resolved forest has a broadband form, and this model draws no "
                "single lines. Use it as it is, or take the preset 'calibrated2027'."
            )
        return replace(self, absorbers=BroadbandForest(self.absorbers))  # type: ignore[arg-type]

    def effective_optical_depth(
        self, wavelength: u.Quantity, z: ArrayLike
    ) -> u.Quantity:
        """Return minus the natural logarithm of `mean_transmission`.

        Parameters
        ----------
        wavelength : Quantity
            Observed wavelengths.
        z : float or array_like
            Redshifts of sources.

        Returns
        -------
        Quantity
            Dimensionless, of shape ``z.shape + wavelength.shape``.
        """
        return Wavelengths(wavelength).effective_depth(self._gas, z) << u.one

    def mean_transmission(self, wavelength: u.Quantity, z: ArrayLike) -> u.Quantity:
        """Return the mean over all sightlines, by integration rather than sampling.

        Parameters
        ----------
        wavelength : Quantity
            Observed wavelengths.
        z : float or array_like
            Redshifts of sources.

        Returns
        -------
        Quantity
            Dimensionless, of shape ``z.shape + wavelength.shape``.
        """
        tau = Wavelengths(wavelength).effective_depth(self._gas, z)
        return u.Quantity(np.exp(np.negative(tau, out=tau), out=tau), copy=False)

    def sample(
        self, z: ArrayLike, n: int | None = None, rng: Seed = None
    ) -> Sightlines:
        """Draw sightlines: their absorbers, and the parameters of any random terms.

        Sightline i of a seed is the same whatever `n` is.

        Parameters
        ----------
        z : float or array_like
            The source's redshift, or one for each sightline.
        n : int, optional
            The number of sightlines, if `z` is a single redshift.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        Sightlines
            The absorbers on each.

        Examples
        --------
        >>> import igmtrans as igm
        >>> sightlines = igm.IGMTransmission().sample(3, 1000, rng=1)
        >>> print(f"{sightlines.counts.mean():.0f} systems on a sightline")
        3 systems on a sightline
        """
        request = Request.of(self._population, z, n, rng, self._gas.random_terms)
        return drawn(Sightlines, request, self)

    def transmission(
        self, wavelength: u.Quantity, sightlines: Sightline | Sightlines
    ) -> u.Quantity:
        """Return the transmission of each sightline, at exactly these wavelengths.

        A resolved forest's lines are narrower than most pixels: for those, use
        `binned_transmission` or `smoothed_transmission`. A broadband model warns of a
        single wavelength in its forest, and of several less than 3,000 km/s apart.

        Parameters
        ----------
        wavelength : Quantity
            Observed wavelengths.
        sightlines : Sightline or Sightlines
            The absorbers.

        Returns
        -------
        Quantity
            Dimensionless, of shape ``(n,) + wavelength.shape``, or without the
            ``n`` for one `Sightline`.
        """
        return Wavelengths(wavelength).transmission(self._gas, sightlines) << u.one

    def sample_mean(self, wavelength: u.Quantity, sightlines: Sightlines) -> u.Quantity:
        """Return the mean of `transmission` over sightlines, without holding each.

        Parameters
        ----------
        wavelength : Quantity
            Observed wavelengths.
        sightlines : Sightlines
            The sample.

        Returns
        -------
        Quantity
            Dimensionless, of the shape of `wavelength`.
        """
        return Wavelengths(wavelength).sample_mean(self._gas, sightlines) << u.one

    def binned_transmission(
        self, edges: u.Quantity, source: ArrayLike | Sightline | Sightlines
    ) -> u.Quantity:
        """Return the transmission averaged, evenly in wavelength, over pixels.

        Parameters
        ----------
        edges : Quantity
            The observed edges of the pixels, in order: one more than the pixels.
        source : float, array_like, Sightline or Sightlines
            Sightlines, or redshifts for the mean IGM.

        Returns
        -------
        Quantity
            Dimensionless, with the pixels on the last axis.

        Examples
        --------
        >>> import igmtrans as igm
        >>> import astropy.units as u
        >>> model = igm.IGMTransmission.preset("inoue2014_resolved")
        >>> sightlines = model.sample(3, 5, rng=1)
        >>> model.binned_transmission([4300, 4400, 4500] * u.AA, sightlines).shape
        (5, 2)
        """
        edges = _checks.wavelengths(edges, "edges")
        return averaging.binned(self._gas, edges, source) << u.one

    def smoothed_transmission(
        self,
        wavelength: u.Quantity,
        source: ArrayLike | Sightline | Sightlines,
        resolving_power: ResolvingPower,
    ) -> u.Quantity:
        """Return the transmission smoothed by a Gaussian line-spread function.

        Multiplying a spectrum by this is wrong beside the spectrum's own lines, by as
        much as a fifth of the continuum next to Ly-alpha emission. `attenuate` smooths
        the product instead.

        Parameters
        ----------
        wavelength : Quantity
            Observed wavelengths.
        source : float, array_like, Sightline or Sightlines
            Sightlines, or redshifts for the mean IGM.
        resolving_power : float, tuple or callable
            Wavelength over the full width at half maximum, as for `Spectrograph`.

        Returns
        -------
        Quantity
            Dimensionless, with the wavelengths on the last axes.
        """
        from .smoothing import smoothed

        wave = _checks.wavelengths(wavelength)
        return smoothed(self._gas, wave, source, resolving_power) << u.one

    def attenuate(
        self,
        spectrum: Spectrum,
        source: float | Sightline,
        *,
        resolving_power: ResolvingPower | None = None,
    ) -> Spectrum:
        """Return an observed-frame spectrum as it is seen through the IGM.

        Each pixel is multiplied by the transmission at its centre. Behind a sightline
        with its own forest, whose lines are narrower than most pixels, the transmission
        is averaged over the pixel instead. A pixel reaches midway to its neighbours,
        but not across a gap, and a specutils spectrum's own bin edges are used.

        With a `resolving_power`, the product of the spectrum and the transmission is
        smoothed, as it is in a spectrograph. So give a spectrum that is not yet
        smoothed, on pixels that resolve its lines.

        Parameters
        ----------
        spectrum : specutils.Spectrum, synphot.SourceSpectrum or tuple
            The spectrum with no IGM, at its observed wavelengths. A specutils
            ``SpectrumCollection`` is taken too. A pair is
            ``(wavelength, flux)``; its flux may hold several spectra, with wavelength
            on the last axis.
        source : float or Sightline
            The source's redshift, for the mean IGM, or one sightline.
        resolving_power : float, tuple or callable, optional
            Wavelength over the full width at half maximum of a Gaussian line-spread
            function: a number, a table ``(wavelength, R)`` or a function, as for
            `Spectrograph`.

        Returns
        -------
        specutils.Spectrum, synphot.SourceSpectrum or tuple
            A new spectrum of the same kind, with the same units, mask and metadata.

        Notes
        -----
        A standard deviation is scaled by the transmission, a variance by its square,
        and an inverse variance by the inverse of that. Smoothing does not reduce them
        further.

        For smoothing, the flux is linear between pixels, bridges masked and NaN pixels,
        and keeps its end values beyond the ends. A synphot formula is smoothed into a
        table from 100 Å to 10 µm in the source's frame, or over the range of a table of
        resolving power. To average over an instrument's pixels too, use `Spectrograph`.

        There is a warning if the spectrum says that it is at rest, at another redshift,
        or absorbed already.

        Examples
        --------
        >>> import astropy.units as u
        >>> import numpy as np
        >>> import igmtrans as igm
        >>> model = igm.IGMTransmission.preset("inoue2014")
        >>> spectrum = [4700, 4850, 4900, 5000] * u.AA, np.ones(4) * u.uJy
        >>> model.attenuate(spectrum, 3)[1].round(2)
        <Quantity [0.7 , 0.67, 1.  , 1.  ] uJy>
        >>> model.attenuate(spectrum, 3, resolving_power=50)[1].round(2)
        <Quantity [0.7 , 0.8 , 0.94, 1.  ] uJy>
        """
        # It loads scipy.sparse, which is slow to import.
        from .attenuation import attenuate

        return attenuate(self._gas, self.references, spectrum, source, resolving_power)

    def window_transmission(
        self, source: ArrayLike | Sightline | Sightlines, window: u.Quantity = WINDOW
    ) -> u.Quantity:
        """Return the transmission averaged, evenly in wavelength, over a rest window.

        Parameters
        ----------
        source : float, array_like, Sightline or Sightlines
            Sightlines, or redshifts for the mean IGM.
        window : Quantity, optional
            Two wavelengths in the source's frame; by default 880 and 910 Å.

        Returns
        -------
        Quantity
            Dimensionless, with a value for each redshift or sightline.

        Examples
        --------
        >>> import igmtrans as igm
        >>> model = igm.IGMTransmission.preset("inoue2014")
        >>> print(f"{model.window_transmission(3):.2f}")
        0.52
        """
        window = _checks.wavelengths(window, "window")
        return averaging.windowed(self._gas, window, source) << u.one

    def to_synphot(self, z_or_sightline: float | Sightline) -> ExtinctionCurve:
        """Return the transmission as a curve to multiply a redshifted source with.

        It is tabulated from 1 Å to a rest wavelength of 1 mm, so check yourself that
        the source covers your band: synphot checks only their joint grid.

        Parameters
        ----------
        z_or_sightline : float or Sightline
            One sightline, or a source's redshift for the mean IGM.

        Returns
        -------
        synphot.reddening.ExtinctionCurve
            The transmission against observed wavelength.
        """
        source = z_or_sightline
        if isinstance(source, Sightlines):
            raise TypeError("to_synphot takes one sightline, such as sightlines[0].")
        if not isinstance(source, Sightline):
            source = _checks.redshift(source)
        return extinction_curve(self._gas, source)

    def lyman_alpha_depth(self, z: ArrayLike) -> u.Quantity:
        """Return the Ly-alpha effective optical depth of the forest.

        It leaves out `extra` and `proximity`.

        Parameters
        ----------
        z : float or array_like
            Redshifts of the gas.

        Returns
        -------
        Quantity
            Dimensionless, of the shape of `z`. Thick absorbers are included.
        """
        gas = Gas.of(self.absorbers, [self.forest])
        if not gas.terms and not gas.forest_varies:
            raise ValueError("This model has no forest, and so no Ly-alpha depth.")
        each = np.vectorize(lambda x: lyman_alpha_depth(gas, x), "d")
        return each(_checks.redshifts(z)) << u.one

    def lls_incidence(self, z: ArrayLike, tau_min: float = 1) -> u.Quantity:
        """Return the number of Lyman limit systems per unit redshift.

        Parameters
        ----------
        z : float or array_like
            Redshifts of the gas.
        tau_min : float
            The least Lyman-limit depth to count. Surveys often use 2.

        Returns
        -------
        Quantity
            Dimensionless, of the shape of `z`.
        """
        if self.absorbers is None:
            raise ValueError("This model has no absorbers to count: it is a mean only.")
        tau_min = _checks.parameter(tau_min, "tau_min", above=0)
        incidence = self.absorbers._incidence
        return incidence(_checks.redshifts(z), tau_min) << u.one

    def mean_free_path(
        self, z: ArrayLike, cosmology: FLRW | str = "Planck18"
    ) -> u.Quantity:
        """Return the proper distance over which ionising light falls by a factor e.

        As in stacked quasar spectra, this is the distance from the source at which
        the effective Lyman-continuum depth reaches 1. Lines, circumgalactic gas,
        `extra` and `proximity` are left out. It is infinite if the depth is still below
        1 at z = 0.

        Parameters
        ----------
        z : float or array_like
            Redshifts of sources.
        cosmology : astropy.cosmology.FLRW or str, optional
            For the distance.

        Returns
        -------
        Quantity
            In proper Mpc, of the shape of `z`.
        """
        gas = Gas.of(self.absorbers, [self.diffuse])
        if not (gas.is_random if gas.absorbers else gas.terms):
            raise ValueError(
                "A mean free path needs a distribution of absorbers or diffuse gas, "
                "and no fixed absorbers."
            )
        cosmology = _cosmology.resolve(cosmology)
        each = np.vectorize(lambda x: mean_free_path(gas, x, cosmology), "d")
        return each(_checks.redshifts(z)) << u.Mpc


IGMTransmission.forest = _ForestField()  # type: ignore[assignment]


def model_from(model: IGMTransmission | str, advice: str = "") -> IGMTransmission:
    """Return a model that is given as itself or by the name of a preset."""
    if isinstance(model, str):
        return IGMTransmission.preset(model)
    if isinstance(model, Absorbers):
        advice = "For a population of absorbers, write IGMTransmission(absorbers)."
    if not isinstance(model, IGMTransmission):
        raise TypeError(
            "model must be an IGMTransmission or a preset's name, not "
            f"{model!r:.60}. {advice}".rstrip()
        )
    return model


# A redshift that is many line widths from zero.
_NEAREST = 1e-3


def lyman_alpha_depth(gas: Gas, z: float) -> float:
    """Return the effective Ly-alpha depth of gas at `z`."""
    # There is no gas below z = 0, so at z = 0 itself half of each line is missing.
    if gas.forest_varies:
        z = max(z, _NEAREST)
    # A source 10% further off is clear of the gas, and its Ly-beta is still bluer.
    wave, source = WAVELENGTHS[:1] * (1 + z), np.array([1.1 * (1 + z) - 1])
    return float(gas.depth(wave, source, mean=gas.forest_varies)[0, 0])


def mean_free_path(gas: Gas, z: float, cosmology: Any) -> float:
    """Return the mean free path in proper Mpc of absorbers and diffuse gas at `z`."""

    def depth(wave: np.ndarray) -> np.ndarray:
        tau = gas.depth(wave, np.array([z]), mean=False)[0]
        return tau + gas.absorbers._mean_continuum(wave, z) if gas.absorbers else tau

    limit = gas.absorbers.lyman_limit if gas.absorbers else gas.terms[0]._limit
    return free_path.mean_free_path(depth, limit, z, cosmology)
