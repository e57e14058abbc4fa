"""Many spectra behind the same sightlines."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from astropy.cosmology import Planck18

from .._spectra import load_spectrum
from .._transmission.igm_transmission import IGMTransmission
from .instrument import DEFAULT_MODEL, Instrument
from .labels import labelled
from .photometry_result import Photometry


class TemplateGrid(Instrument[dict[str, Photometry]]):
    """Many spectra behind the same sightlines, with the IGM's work done once.

    Its methods are those of `Photometer`, and return a dict from each spectrum's
    label to its `Photometry`.

    Parameters
    ----------
    spectra : list or mapping
        Whatever `load_spectrum` takes, or a mapping from labels to that.
    bands, model, system, vega, cosmology
        As for `Photometer`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> spectra = {"young": igm.bpass(3 * u.Myr), "old": igm.bpass(300 * u.Myr)}
    >>> grid = igm.TemplateGrid(spectra, ["sdss_u", "sdss_g"])
    >>> grid.simulate(3, 1000, rng=1)["old"]
    <Photometry (AB) on 1,000 sightlines at z = 3: sdss_u, sdss_g>
    """

    def __init__(
        self,
        spectra: Any,
        bands: Any,
        *,
        model: IGMTransmission | str = DEFAULT_MODEL,
        system: str = "AB",
        vega: Any = None,
        cosmology: Any = Planck18,
    ) -> None:
        self._spectra = labelled(spectra, load_spectrum, "spectra")
        members = list(self._spectra.values())
        super().__init__(members, bands, model, system, vega, cosmology)

    def _wrap(self, results: list[Photometry]) -> dict[str, Photometry]:
        return dict(zip(self._spectra, results, strict=True))

    @property
    def spectra(self) -> Mapping[str, Any]:
        """The synphot spectra, by label."""
        return MappingProxyType(self._spectra)

    def __repr__(self) -> str:
        bands = ", ".join(self.bands)
        return f"<TemplateGrid ({self.system}) of {len(self.spectra)} spectra: {bands}>"
