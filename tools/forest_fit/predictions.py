"""Compare a model with measurements that no preset was fitted to.

Each function of `COMPARISONS` reads one or two CSV tables, and measures the model as
their authors measured the sky.
README.rst, beside this file, describes the comparisons and the tables' columns.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

import igmtrans as igm

from .measurements import COSMOLOGY, LOG_DAMPED, LOG_THICK, STRETCH
from .scoring import is_resolved, sampled_flux, sampled_power
from .theory import Theory

_LYMAN_ALPHA, _LYMAN_BETA = 1215.67, 1025.72  # Å
# The rest wavelengths, in Å, at which a source is seen through the Ly-beta forest.
_BETA_WINDOW = np.array([985.0, 1015.0])
# The rest windows of the stacks, in Å: just above the Lyman limit, and below it.
ABOVE_LIMIT, BELOW_LIMIT = (920, 970), [(880, 905), (850, 880)]
# The fractional error of a stack's flux ratio, which its table does not give.
_STACK_ERROR = 0.08
_SIGHTLINES_AT_ONCE = 200
_MOST_BINS = 6


class Setting(NamedTuple):
    """A model, the folder of tables, and how to draw sightlines at each redshift.

    If `n` is None, the nearest closed form of a calibrated forest stands for them.
    """

    model: igm.IGMTransmission
    folder: Path
    n: int | None
    rng: np.random.Generator

    @property
    def theory(self) -> Theory:
        """The closed forms."""
        return Theory(self.model.absorbers)

    def table(self, name: str) -> Table:
        """Return the table NAME.csv."""
        return Table.read(self.folder / f"{name}.csv", format="ascii.csv")


class Prediction(NamedTuple):
    """Measured values, their errors (NaN if unknown) and a model's, each of shape (m,).

    `x` is each point's redshift, or its wavenumber in s/km. A model's offset from a
    measurement is their ratio less 1, or for `is_color` their difference in magnitudes.
    """

    name: str
    x: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    model: np.ndarray
    is_color: bool = False

    @property
    def offset(self) -> np.ndarray:
        """The model's offset from each measurement."""
        return np.array(self.model - self.measured) / self._scale

    @property
    def _scale(self) -> np.ndarray | float:
        return 1.0 if self.is_color else np.array(self.measured)

    def summary(self) -> str:
        """Return the mean and r.m.s. offset, as a line of text."""
        mean, rms = self.offset.mean(), np.sqrt(np.mean(self.offset**2))
        if self.is_color:
            return f"{self.name}: mean {mean:+.2f} mag, r.m.s. {rms:.2f} mag"
        return f"{self.name}: mean {mean:+.1%}, r.m.s. {rms:.1%}"

    def binned(self) -> Iterator[tuple[float, float, float]]:
        """Yield the mean x, the mean offset and one point's error in each bin of x."""
        x, error = np.array(self.x), np.array(self.error) / self._scale
        distinct = np.unique(x)
        if distinct.size > 10 * _MOST_BINS:
            edges = np.geomspace(distinct[0], distinct[-1], _MOST_BINS + 1)[:-1]
        else:
            groups = np.array_split(distinct, min(distinct.size, _MOST_BINS))
            edges = np.array([group[0] for group in groups])
        bins = np.searchsorted(edges * (1 - 1e-9), x)
        for inside in bins == np.unique(bins)[:, None]:
            yield x[inside].mean(), self.offset[inside].mean(), error[inside].mean()


def _flux_power(
    setting: Setting, name: str, file: str, redshifts: tuple[float, float], x: str
) -> Iterator[Prediction]:
    """Yield the flux power (km/s) at k = 0.0012 to 0.05 s/km, without DLAs."""
    if not is_resolved(setting.model):
        return
    table = setting.table(file)
    z, k = table["z"], table["k_s_per_km"]
    table = table[
        (z >= redshifts[0]) & (z <= redshifts[1]) & (k > 0.0012) & (k < 0.051)
    ]
    z, k = np.array(table["z"]), np.array(table["k_s_per_km"])
    if setting.n is None:
        power = setting.theory.power(z, k)
    else:
        power = sampled_power(setting.model, z, k, setting.n, setting.rng)
    yield Prediction(name, table[x], table["P_km_per_s"], table["err_km_per_s"], power)


def desi_power(setting: Setting) -> Iterator[Prediction]:
    """Yield the comparison with Ravoux et al. 2023, by wavenumber."""
    name, file = "Flux power, DESI", "power_desi_edr_fft"
    return _flux_power(setting, name, file, (2.4, 3.8), "k_s_per_km")


def high_redshift_power(setting: Setting) -> Iterator[Prediction]:
    """Yield the comparison with Viel et al. 2013, by redshift."""
    return _flux_power(setting, "Flux power, Viel", "power_viel2013", (4.6, 5), "z")


def scatter(setting: Setting) -> Iterator[Prediction]:
    """Yield the standard deviation of F over its mean, in stretches of 50 cMpc/h."""
    model, _, n, rng = setting
    if model.absorbers is None or model.forest is not None:
        return
    table = setting.table("sightlines_yang2020")
    # A stretch with no light detected is put at half its limit.
    flux = np.array(np.exp(-table["tau"]) * (1 - table["is_lower_limit"] / 2))
    length = 50 / 0.7 * u.Mpc
    rows = []
    for z in (5.4, 5.6, 5.8):
        inside = (table["z"] >= z - 0.1001) & (table["z"] < z + 0.0999)
        measured = flux[inside]
        resampled = np.random.default_rng(0).choice(measured, (1000, measured.size))
        # The mean flux falls across a bin, which adds to the measured scatter.
        redshifts = np.quantile(table["z"][inside], [0.1, 0.3, 0.5, 0.7, 0.9])
        if n is None:
            interval = length / COSMOLOGY.hubble_distance * COSMOLOGY.efunc(z)
            found = setting.theory.scatter(np.array([z]), float(interval))[0]
        else:
            drawn = [sampled_flux(model, x, length, n // 5, rng) for x in redshifts]
            found = _relative_scatter(np.concatenate(drawn))
        error = _relative_scatter(resampled).std()
        rows.append((z, _relative_scatter(measured), error, found))
    yield Prediction("Scatter of F, Yang", *np.transpose(rows))


def _relative_scatter(flux: np.ndarray) -> np.ndarray:
    return flux.std(axis=-1, ddof=1) / flux.mean(axis=-1)


def lyman_alpha_depth(setting: Setting) -> Iterator[Prediction]:
    """Yield the Ly-alpha effective optical depth, without Lyman limit systems."""
    model, _, n, rng = setting
    if not is_resolved(model):
        return
    table = setting.table("mean_fg2008")
    z = np.array(table["z"])
    if n is None:
        found = setting.theory.depth(z, LOG_THICK)
    else:
        flux = [sampled_flux(model, x, STRETCH, n, rng, LOG_THICK).mean() for x in z]
        found = -np.log(flux)
    name = "Ly-alpha depth, Faucher-Giguere"
    yield Prediction(name, z, table["tau"], table["tau_err"], found)


def _source_behind(z_beta: np.ndarray) -> np.ndarray:
    """Return the redshift of a source that has `z_beta` in the middle of its window."""
    return (1 + np.array(z_beta)) * _LYMAN_BETA / _BETA_WINDOW.mean() - 1


def _beta_transmission_without_dlas(setting: Setting, z_beta: float) -> float:
    """Return the mean transmission of the window, where no DLA has a line in it."""
    model, _, n, rng = setting
    z_source = _source_behind(z_beta)
    if n is None:
        return model.window_transmission(z_source, _BETA_WINDOW * u.AA).value
    low, high = _BETA_WINDOW * (1 + z_source)
    kept = []
    for start in range(0, n, _SIGHTLINES_AT_ONCE):
        sightlines = model.sample(
            z_source, min(_SIGHTLINES_AT_ONCE, n - start), rng=rng
        )
        flux = model.window_transmission(sightlines, _BETA_WINDOW * u.AA).value
        is_damped = sightlines.column_density.value > 10**LOG_DAMPED
        centres = np.outer(1 + sightlines.z[is_damped], [_LYMAN_ALPHA, _LYMAN_BETA])
        in_window = ((centres > low) & (centres < high)).any(axis=1)
        rows = np.repeat(np.arange(len(sightlines)), sightlines.counts)
        kept.append(np.delete(flux, rows[is_damped][in_window]))
    return np.concatenate(kept).mean()


def lyman_beta_depth(setting: Setting) -> Iterator[Prediction]:
    """Yield the effective optical depth of the Ly-beta forest, with its Ly-alpha."""
    if is_resolved(setting.model):
        table = setting.table("lyb_wilson2022")
        z, flux = table["z_beta"], table["F_total"]
        found = -np.log([_beta_transmission_without_dlas(setting, x) for x in z])
        error = table["F_total_err"] / flux
        yield Prediction("Ly-beta depth, Wilson", z, -np.log(flux), error, found)

    def mean_flux(z_beta: np.ndarray) -> np.ndarray:
        window = _BETA_WINDOW * u.AA
        return setting.model.window_transmission(_source_behind(z_beta), window).value

    table = setting.table("lyb_fan_songaila")
    means = table[table["paper"] == "Songaila2004"]
    z, unknown = means["z_beta"], np.full(len(means), np.nan)
    found = -np.log(mean_flux(z))
    yield Prediction("Ly-beta depth, Songaila", z, means["tau_total"], unknown, found)

    # These are single sightlines, so their flux is averaged in bins of redshift.
    single = table[table["paper"] == "Fan2006"]
    rows = []
    for low, high in [(5.5, 5.75), (5.75, 6.0)]:
        inside = single[(single["z_beta"] >= low) & (single["z_beta"] < high)]
        z, flux = inside["z_beta"], np.exp(-inside["tau_total"])
        error = _relative_scatter(flux) / np.sqrt(flux.size)
        rows.append(
            (z.mean(), -np.log(flux.mean()), error, -np.log(mean_flux(z).mean()))
        )
    yield Prediction("Ly-beta depth, Fan", *np.transpose(rows))


def stack_transmissions(
    setting: Setting,
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Yield each stack's redshift, (m, 2) rest bins in Å, and flux / template."""
    template = setting.table("template_telfer2002")
    stacks = setting.table("stack_sdss_prochaska2009")
    for stack in stacks.group_by("z_source").groups:
        bins = np.column_stack([stack["rest_lo_A"], stack["rest_hi_A"]])
        rest = np.linspace(*bins.T, 11)
        intrinsic = np.interp(rest, template["rest_A"], template["f_over_f1450"])
        transmission = np.array(stack["f_over_f1450"]) / intrinsic.mean(axis=0)
        yield float(stack["z_source"][0]), bins, transmission


def lyman_continuum(setting: Setting) -> Iterator[Prediction]:
    """Yield the transmission below the Lyman limit, over that just above it."""
    rows = {window: [] for window in BELOW_LIMIT}
    for z, bins, transmission in stack_transmissions(setting):
        means = {}
        for window in (ABOVE_LIMIT, *BELOW_LIMIT):
            inside = (bins[:, 0] >= window[0]) & (bins[:, 1] <= window[1])
            covered = [bins[inside].min(), bins[inside].max()] * u.AA
            found = setting.model.window_transmission(z, covered).value
            means[window] = np.array([transmission[inside].mean(), found])
        for window in BELOW_LIMIT:
            measured, found = means[window] / means[ABOVE_LIMIT]
            rows[window].append((z, measured, _STACK_ERROR * measured, found))
    for (low, high), values in rows.items():
        yield Prediction(f"Lyman continuum, {low}-{high} A", *np.transpose(values))


def quasar_colors(setting: Setting) -> Iterator[Prediction]:
    """Yield the median SDSS colours of `igmtrans.quasar`, up to z = 3.4."""
    model, _, n, rng = setting
    if model.absorbers is None:
        return
    table = setting.table("quasar_colors_sdss")
    table = table[table["z_hi"] <= 3.4]
    bands = {band: f"sdss_{band}" for band in "ugri"}
    model = model.broadband() if is_resolved(model) else model
    photometer = igm.Photometer(igm.quasar(), bands, model=model)
    results = {
        z: photometer.simulate(z, n, rng=rng) if n else photometer.observe_mean(z)
        for z in np.unique(table["z_median"])
    }
    for color in ("u-g", "g-r", "r-i"):
        rows = table[table["color"] == color]
        z = rows["z_median"]
        found = np.array(
            [np.median(results[x].color(*color.split("-")).value) for x in z]
        )
        name = f"Quasar {color}"
        yield Prediction(name, z, rows["p50"], rows["p50_err"], found, is_color=True)


COMPARISONS: list[Callable[[Setting], Iterator[Prediction]]] = [
    desi_power,
    high_redshift_power,
    scatter,
    lyman_alpha_depth,
    lyman_beta_depth,
    lyman_continuum,
    quasar_colors,
]


def predict(
    model: igm.IGMTransmission, folder: Path, n: int | None, seed: int
) -> Iterator[Prediction]:
    """Yield every comparison that the model has the quantity for.

    Where sightlines are needed, `n` are drawn at each redshift; see `Setting`.
    """
    for comparison in COMPARISONS:
        yield from comparison(Setting(model, folder, n, np.random.default_rng(seed)))
