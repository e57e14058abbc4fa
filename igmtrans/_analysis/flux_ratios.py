"""A sample's measured flux ratios, lyc / uv, and those that sightlines predict."""

from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.modeling.models import PowerLaw1D
from scipy.special import ndtri
from synphot import ConstFlux1D, SourceSpectrum

from .. import _checks
from .._absorbers.base import ROUNDED_LIMIT
from .._config import check_limit
from .._inputs.spectra import load_spectrum
from .._inputs.tabulate import tabulate_spectrum
from .._numerics import Curve
from .._parallel import Progress
from .._photometry.photometer import Photometer
from .._photometry.result import Photometry
from .._photometry.template_grid import TemplateGrid
from .._readers.units import PHOTLAM
from .._transmission.model import IGMTransmission
from .escape_inputs import (
    DATA_COLUMNS,
    FOREST_WINDOW,
    Data,
    as_intrinsic_ratio,
    is_list_of_bands,
    is_list_of_spectra,
    is_window,
    load_band,
    load_distinct,
)
from .posterior import Measurement, PredictedRatios, jackknife_groups

# The power of the pivot wavelength that turns a band's mean f_nu into each density.
_PIVOT_POWERS = {"f_nu": 0, "f_lambda": -2}
# A fraction of a band's flux that counts as none: the accuracy of the photometry.
_NEGLIGIBLE = 1e-3
# Sightlines are used over again to make at least this many stacks, or galaxies whose
# intrinsic ratios differ.
_FEWEST_TRIALS = 20_000
# These keep their random numbers apart from others of the same seed.
_STACK_STREAM, _SCATTER_STREAM = 2, 3
# The shortest wavelength, in Å, at which a formula for a spectrum is tabulated.
_BLUEST = 0.1


class Sample:
    """The galaxies or stacks in `data`, each with its spectrum and its two bands.

    `data` is from `escape_inputs`. Each of `spectrum`, `lyc` and `uv` is as the user
    gave it to `escape_fraction`: one for all, or a list with one for each.
    """

    def __init__(
        self,
        data: Data,
        spectrum: Any,
        lyc: Any,
        uv: Any,
        flux: str,
        model: Any,
    ) -> None:
        self._data, size = data, len(data["z"])
        given = {"spectrum": spectrum, "lyc": lyc, "uv": uv}
        self._is_listed = {
            "spectrum": is_list_of_spectra(spectrum),
            "lyc": is_list_of_bands(lyc),
            "uv": is_list_of_bands(uv),
        }
        items = {}
        for name, value in given.items():
            items[name] = list(value) if self._is_listed[name] else [value] * size
            if len(items[name]) != size:
                raise ValueError(
                    f"{name} must be one for all galaxies or one for each ratio "
                    f"({size}), but is a list of {len(items[name])}."
                )
        # None where a galaxy has a spectrum.
        self.intrinsic_ratios = list(map(as_intrinsic_ratio, items["spectrum"]))
        # Flat in f_nu, but in synphot's own unit, whose conversions are slow.
        flat = SourceSpectrum(PowerLaw1D(amplitude=1, x_0=1000, alpha=1))
        spectra = [
            item if ratio is None else flat
            for item, ratio in zip(
                items["spectrum"], self.intrinsic_ratios, strict=True
            )
        ]
        loaded = (
            load_distinct(spectra, load_spectrum),
            load_distinct(items["lyc"], lambda item: load_band(item, "lyc")),
            load_distinct(items["uv"], lambda item: load_band(item, "uv")),
        )
        # Galaxies with the same spectrum and bands have one key, and one simulator.
        self._keys = list(zip(*(each.chosen for each in loaded), strict=True))
        self._runs = sorted(set(zip(self._keys, data["z"], strict=True)))
        self._simulators: dict[tuple[int, ...], RatioSimulator] = {}
        for key, z in self._runs:
            if key not in self._simulators:
                own, blue, red = (
                    each.values[i] for each, i in zip(loaded, key, strict=True)
                )
                self._simulators[key] = RatioSimulator(own, blue, red, flux, model, z)
        self.model = self._simulators[self._keys[0]].model
        if FOREST_WINDOW in data and not self.model._gas.forest_varies:
            raise ValueError(
                "forest tells sightlines apart by their Lyman lines, which in this "
                "model are the same on all of them. Use a model whose forest varies, "
                "such as 'calibrated2027'."
            )

    def measurements(
        self, n: int, seed: int, progress: bool | None, **options: Any
    ) -> list[Measurement]:
        """Return each measured ratio with those that `n` sightlines predict for it.

        `options` are the ``workers`` and ``executor`` of `Photometer.simulate`.
        """
        total = n * len(self._runs)
        check_limit("max_array_size", 2 * total, "ratios", "Lower n")
        data, simulated, forests = self._data, {}, {}
        with Progress(total, progress) as bar:
            for key, z in self._runs:
                simulator = self._simulators[key]
                simulated[key, z] = simulator.simulate(
                    z, n, seed, "stack" in data, bar.advance, **options
                )
                if (window := data.get(FOREST_WINDOW)) and z not in forests:
                    forests[z] = forest_transmission(
                        self.model, window, z, n, seed, **options
                    )

        # Galaxies that are alike share their predictions.
        predictions: dict[Any, PredictedRatios] = {}
        measurements = []
        for i, key in enumerate(self._keys):
            row = {name: data[name][i] for name in DATA_COLUMNS if name in data}
            z, scatter = row.pop("z"), row.pop("intrinsic_scatter", 0)
            stack = row.get("stack", 1)
            if (kind := (key, z, stack, scatter)) not in predictions:
                sightlines = simulated[key, z]
                predictions[kind] = sightlines.predict(stack, scatter, forests.get(z))
            predicted = predictions[kind]
            if (intrinsic_ratio := self.intrinsic_ratios[i]) is not None:
                predicted = predicted.scaled_to(intrinsic_ratio)
            measurements.append(Measurement(predicted=predicted, **row))
        return measurements

    def record(self) -> dict[str, Any]:
        """Return the inputs as plain data, with a list wherever the user gave one."""
        rows = [self._simulators[key].record() for key in self._keys]
        for row, ratio in zip(rows, self.intrinsic_ratios, strict=True):
            if ratio is not None:
                row["spectrum"] = {"intrinsic_ratio": ratio}
        record = dict(rows[0])
        for name, is_listed in self._is_listed.items():
            if is_listed:
                record[name] = [row[name] for row in rows]
        papers = [paper for row in rows for paper in row["references"]]
        return record | {"references": list(dict.fromkeys(papers))} | self._data


class RatioSimulator:
    """The photometry of one spectrum in the two bands, at any redshift.

    Each band is a synphot bandpass, or an array of the two ends of a rest-frame window
    in Å. `z` is one redshift at which the spectrum will be used.
    """

    def __init__(
        self, spectrum: Any, lyc: Any, uv: Any, flux: str, model: Any, z: float
    ) -> None:
        if not isinstance(flux, str) or flux not in _PIVOT_POWERS:
            raise ValueError(_checks.unknown("flux density", flux, _PIVOT_POWERS))
        self._flux, self._bands = flux, {"lyc": lyc, "uv": uv}
        # The spectrum is tabulated and split once, since that is slow.
        whole = Photometer(spectrum, self._observed(z), model=model, cosmology=None)
        self.model = whole.model
        reddest = max(band.waveset.max() for band in whole.bands.values())
        table = tabulate_spectrum(whole.spectrum, _BLUEST, reddest.to_value(u.AA))
        self._parts = _split_at_lyman_limit(table)
        self._inputs = whole.observe_intrinsic(z).meta
        self._inputs["references"] = list(whole.references)
        # A spectrum that covers a rest-frame window at one redshift does so at all.
        filters = {key: x for key, x in self._bands.items() if not is_window(x)}
        self._in_filters = whole if filters else None
        if len(filters) == 1:
            self._in_filters = Photometer(spectrum, filters, cosmology=None)
        self._grids: dict[float | None, TemplateGrid] = {}

    def _observed(self, z: float) -> dict[str, Any]:
        """Return the two bands in the observed frame of a source at `z`."""
        return {
            key: (band * (1 + z) * u.AA, np.ones(2)) if is_window(band) else band
            for key, band in self._bands.items()
        }

    def _grid(self, z: float) -> TemplateGrid:
        """Return a grid of two templates: the ionising light, and the rest."""
        # Filters stay in place, so one grid serves them at every redshift.
        key = z if any(map(is_window, self._bands.values())) else None
        if key not in self._grids:
            bands = self._observed(z)
            grid = TemplateGrid(self._parts, bands, model=self.model, cosmology=None)
            self._grids = {key: grid}
        return self._grids[key]

    def record(self) -> dict[str, Any]:
        """Return the inputs as plain data."""
        bands = {
            key: {"rest_window_angstrom": band.tolist()}
            if is_window(band)
            else self._inputs["filters"][key]
            for key, band in self._bands.items()
        }
        kept = {key: self._inputs[key] for key in ("spectrum", "references")}
        return kept | bands | {"flux": self._flux}

    def simulate(
        self,
        z: float,
        n: int,
        seed: int,
        for_stacks: bool,
        advance: Callable[[int], None],
        **options: Any,
    ) -> "SimulatedRatios":
        """Return the ratios on `n` sightlines; `advance` is told how many are done."""
        grid = self._grid(z)
        if self._in_filters is not None:
            # So that an error names the whole spectrum, and not one of its parts.
            self._in_filters.observe_intrinsic(z)
        intrinsic = _fluxes(grid.observe_intrinsic(z))
        _check_bands(intrinsic, z)
        # A resolved forest is slow enough to report on along the way.
        size = max(n // 10, 200) if self.model._gas.is_resolved else n
        chunks = []
        for chunk in grid.simulate_chunks(
            z, n, seed, chunk_size=size, progress=False, **options
        ):
            chunks.append(_fluxes(chunk))
            advance(chunks[-1].shape[-1])
        lyc, (_, uv) = np.concatenate(chunks, axis=-1)
        if not uv.all():
            raise ValueError(
                f"At z = {z:g} some sightlines are opaque in uv, so they have no flux "
                "ratio. Choose a redder band or window."
            )
        blue, red = (response.pivot for response in grid._filters.responses)
        flat = (blue / red) ** _PIVOT_POWERS[self._flux]
        intrinsic_slope, intrinsic_leak = flat * intrinsic[0] / intrinsic[1, 1]
        slope, leak = flat * lyc / uv
        single = PredictedRatios(slope, leak, intrinsic_slope, intrinsic_leak, flat)
        mean_lyc = _fluxes(grid.observe_mean(z))[0] if for_stacks else None
        return SimulatedRatios(single, lyc, mean_lyc, seed)


class SimulatedRatios(NamedTuple):
    """One spectrum's ratios on n sightlines, from which a sample's are predicted."""

    single: PredictedRatios
    # The fluxes in lyc of the ionising light and of the rest, with shape (2, n).
    lyc: np.ndarray
    # The same two through the mean IGM, which only stacks need.
    mean_lyc: np.ndarray | None
    seed: int

    def predict(
        self, stack: int = 1, scatter: float = 0, forest: np.ndarray | None = None
    ) -> PredictedRatios:
        """Return the ratios of galaxies, or the mean ratios of stacks of them.

        `scatter` is that of the galaxies' ionising light, in dex. `forest` is the
        transmission on each sightline in the window where it was measured.
        """
        ratios = np.array([self.single.slope, self.single.leak])
        lyc, mean_factor = self.lyc, 1
        if scatter:
            copies = ceil(_FEWEST_TRIALS / ratios.shape[1])
            ratios, lyc = ratios.repeat(copies, axis=1), lyc.repeat(copies, axis=1)
            forest = None if forest is None else forest.repeat(copies)
            factor = 10 ** (scatter * _normal_deviates(ratios.shape[1], self.seed))
            ratios[0] *= factor
            lyc[0] *= factor
            mean_factor = np.exp((scatter * np.log(10)) ** 2 / 2)
        if stack > 1 and np.ptp(ratios, axis=1).any():
            assert self.mean_lyc is not None
            ratios = _with_exact_mean(ratios, lyc, self.mean_lyc * [mean_factor, 1])
            ratios = _stack_means(ratios, stack, self.seed)
        slope, leak = ratios
        return self.single._replace(
            slope=slope, leak=leak, forest=forest, scatter=scatter if stack == 1 else 0
        )


def forest_transmission(
    model: IGMTransmission, window: Any, z: float, n: int, seed: int, **options: Any
) -> np.ndarray:
    """Return `IGMTransmission.window_transmission` on the `n` sightlines of a seed.

    `window` is two rest wavelengths in Å. Photometry draws only the gas that can touch
    it, and can use workers.
    """
    rest = np.array(window) * u.AA
    even = SourceSpectrum(ConstFlux1D, amplitude=1 * PHOTLAM)
    band = {"forest": (rest * (1 + z), np.ones(2))}
    camera = Photometer(even, band, model=model, cosmology=None)
    seen = camera.simulate(z, n, seed, progress=False, **options)
    return 10 ** (-0.4 * seen.k_correction(0).value)


def _normal_deviates(n: int, seed: int) -> np.ndarray:
    """Return `n` standard normal deviates, stratified within each jackknife group."""
    rng = np.random.default_rng([_SCATTER_STREAM, seed])
    sizes = [rows.stop - rows.start for rows in jackknife_groups(n)]
    cdf = [(rng.permutation(size) + rng.random(size)) / size for size in sizes]
    return ndtri(np.concatenate(cdf))


def _with_exact_mean(
    ratios: np.ndarray, lyc: np.ndarray, mean_lyc: np.ndarray
) -> np.ndarray:
    """Return `ratios`, rescaled so that each jackknife group has the exact mean flux.

    `ratios` and the fluxes `lyc` have shape (2, n), for the ionising light and the
    rest. `mean_lyc`, with shape (2,), holds the same fluxes through the mean IGM.

    This is a control variate. Without it, the error of the sightlines' own mean would
    matter to a stack of N galaxies unless n were several hundred times N.
    """
    groups, rescaled = jackknife_groups(ratios.shape[1]), ratios.copy()
    for ratio, flux, exact in zip(rescaled, lyc, mean_lyc, strict=True):
        sampled = np.array([flux[rows].mean() for rows in groups])
        # If rare sightlines carry the mean, rescaling would hide that they are missing.
        if np.all((exact / 2 < sampled) & (sampled < 2 * exact)):
            for rows, mean in zip(groups, sampled, strict=True):
                ratio[rows] *= exact / mean
    return rescaled


def _stack_means(ratios: np.ndarray, stack: int, seed: int) -> np.ndarray:
    """Return the mean `ratios` of many stacks, each of `stack` resampled sightlines.

    `ratios` has shape (2, sightlines), and the result (2, stacks). Each jackknife group
    of stacks comes from its own group of sightlines, so the groups stay independent.
    """
    rng = np.random.default_rng([_STACK_STREAM, seed])
    groups = jackknife_groups(ratios.shape[1])
    copies = ceil(_FEWEST_TRIALS / ratios.shape[1])
    means = []
    for rows in groups:
        # Every sightline is used equally often, which keeps the group's mean.
        single = total = np.tile(ratios[:, rows], copies)
        size = single.shape[1]
        # Sums of k sightlines, added to a shuffle of themselves, are sums of 2k. So the
        # binary digits of `stack` build its sums in log2(stack) steps.
        for digit in f"{stack:b}"[1:]:
            total = total + total[:, rng.permutation(size)]
            if digit == "1":
                total += single[:, rng.permutation(size)]
        means.append(total / stack)
    return np.concatenate(means, axis=1)


def _split_at_lyman_limit(spectrum: Curve) -> tuple[u.Quantity, u.Quantity]:
    """Return m wavelengths, and fluxes of shape (2, m): ionising light and the rest."""
    if spectrum.values.min() < 0:
        raise ValueError(
            f"The spectrum {spectrum.name!r} is negative at "
            f"{spectrum.wave[spectrum.values.argmin()]:g} Å. Give a model spectrum."
        )
    wave = np.union1d(spectrum.wave, ROUNDED_LIMIT * np.array([1 - 1e-9, 1]))
    photons = spectrum.at(wave) * PHOTLAM
    below = wave < ROUNDED_LIMIT
    if not (photons.value[below].any() and photons.value[~below].any()):
        raise ValueError(
            f"The spectrum {spectrum.name!r} needs flux on both sides of the Lyman "
            "limit. Give the intrinsic one, before any gas has absorbed it."
        )
    return wave * u.AA, photons * np.array([below, ~below])


def _fluxes(parts: dict[str, Photometry]) -> np.ndarray:
    """Return f_nu over the AB zero point, with shape (2, 2) or (2, 2, sightlines).

    The first axis is the band (lyc, uv), and the second the light (ionising, other).
    """
    values = [[part.magnitude(i).value for part in parts.values()] for i in (0, 1)]
    return 10 ** (-0.4 * np.array(values))


def _check_bands(intrinsic: np.ndarray, z: float) -> None:
    """Refuse a band on the wrong side of the Lyman limit, given its `_fluxes`."""
    (ionising_in_lyc, other_in_lyc), (ionising_in_uv, other_in_uv) = intrinsic
    limit = (
        f"the Lyman limit ({ROUNDED_LIMIT:g} Å at rest, "
        f"{ROUNDED_LIMIT * (1 + z):.0f} Å observed)"
    )
    if not ionising_in_lyc > _NEGLIGIBLE * other_in_lyc:
        raise ValueError(
            f"At z = {z:g}, lyc gets next to no light from below {limit}. Choose a "
            "bluer band, and give a window in the rest frame."
        )
    if not ionising_in_uv < _NEGLIGIBLE * other_in_uv:
        raise ValueError(
            f"At z = {z:g}, uv must get its light from above {limit}. Choose a redder "
            "band or window, in which the spectrum has flux."
        )
