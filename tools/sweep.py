"""Hold every route to a band flux to the plain integral, at sharp features.

Each case moves one feature (a Lyman limit, Ly-alpha, a narrow line, the redshift at
which a term switches on, or a trough at a fixed wavelength) close to an edge of a band,
or to a node at which igmtrans interpolates. It is seeded. The tests run a few cases;

    python tools/sweep.py --cases 6 --bands all

runs that many for every model and every bundled filter, and prints each route's worst.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from synphot.units import PHOTLAM

import igmtrans as igm
from igmtrans._forest.lattice import bin_of, position_of, redshift_at
from igmtrans._inputs.tabulate import tabulate_band
from igmtrans._numerics import Curve
from igmtrans._photometry.plain import band_flux

LYA = 1215.67
LINES = np.array([880, 1030, LYA + 0.3, 1500])
# The promise in mag, and for the mean of a random term, in transmission.
PROMISE, RANDOM_MEAN = 1e-3, 2e-3
preset, ZONE = igm.IGMTransmission.preset, igm.ProximityZone(-27)


class Trough(igm.MeanTerm):
    """A trough 10 Å wide from an observed `start`, for sources beyond `z_on`."""

    def __init__(self, start: float, z_on: float) -> None:
        self.start, self.z_on = start, z_on

    def evaluate(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the optical depth."""
        inside = (wave > self.start) & (wave < self.start + 10)
        return (3.0 * inside + 0.5 * (wave < 1300 * (1 + z))) * (z > self.z_on)


class RandomTrough(igm.RandomTerm):
    """The same, of random depth."""

    def __init__(self, start: float, z_on: float) -> None:
        self.start, self.z_on = start, z_on

    def draw(self, uniform: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        """Return the depth of each sightline."""
        return {"tau": -np.log(uniform[:, 0]) * (z > self.z_on)}

    def evaluate(self, wave: np.ndarray, z: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Return the optical depth."""
        inside = (wave > self.start) & (wave < self.start + 10)
        return tau * (3.0 * inside + 0.5 * (wave < 1300 * (1 + z)))

    def breaks(self, z: float) -> list[float]:
        """Return the trough's edges."""
        return [self.start, self.start + 10]


class Cluster(igm.LLSDistribution):
    """Lyman limit systems with a wall of them at `z_on`."""

    def __init__(self, z_on: float) -> None:
        self.z_on = z_on

    def dn_dz(self, z: np.ndarray) -> np.ndarray:
        """Return the incidence."""
        return 1 + 100 * np.exp(-(((z - self.z_on) / 0.005) ** 2))


def _before(z: float, edge: float, rest: float) -> float:
    """Return the redshift that puts `rest` Å on the `edge`, if that is in front."""
    return float(np.clip(edge / rest - 1, 0, z))


# Each takes an observed wavelength in Å near a band's edge, and a redshift near the
# source's, and puts its own sharp features there.
MODELS: dict[str, Callable[[float, float], igm.IGMTransmission]] = {
    "mean": lambda edge, z: preset("inoue2014"),
    "systems": lambda edge, z: preset("harrison2011"),
    "own systems": lambda edge, z: igm.IGMTransmission(Cluster(z)),
    "fixed limit": lambda edge, z: igm.IGMTransmission(
        igm.FixedAbsorbers([_before(0.99 * z, edge, 912)], [12])
    ),
    "broadband": lambda edge, z: preset("calibrated2027"),
    "older broadband": lambda edge, z: preset("calibrated2026", cgm=True),
    "resolved": lambda edge, z: preset("calibrated2027_resolved"),
    "quasar": lambda edge, z: preset("calibrated2027", proximity=ZONE),
    "resolved quasar": lambda edge, z: preset("inoue2014_resolved", proximity=ZONE),
    "power laws": lambda edge, z: preset("inoue2014_resolved"),
    "host": lambda edge, z: preset("harrison2011", extra=igm.VoigtAbsorber(19)),
    "foreground": lambda edge, z: preset(
        "calibrated2026", extra=igm.VoigtAbsorber(20.5, z=_before(z, edge, LYA))
    ),
    "wing": lambda edge, z: preset(
        "asada2025", extra=igm.DampingWing(0.1, _before(z, edge, LYA))
    ),
    "trough": lambda edge, z: preset("harrison2011", extra=Trough(edge, z)),
    "random host": lambda edge, z: preset("inoue2014", extra=igm.HostAbsorber(19, 1)),
    "random trough": lambda edge, z: preset("inoue2014", extra=RandomTrough(edge, z)),
    "patchy": lambda edge, z: preset(
        "inoue2014", extra=igm.PatchyWing(0.9, z_end=_before(z, edge, LYA))
    ),
}

SHARP_BANDS = {
    "top-hat": ([5000, 5000.01, 5400, 5400.01] * u.AA, [0, 1, 1, 0]),
    "narrow": ([8770, 8771, 8869.5, 8870.5] * u.AA, [0, 1, 1, 0]),
    "ramps": ([3900, 3904, 4050, 4070] * u.AA, [0, 0.7, 1, 0]),
}


class Case(NamedTuple):
    """One source, in one band."""

    model: str
    band: str
    z: float
    # The wavelength and redshift of the model's own features.
    edge: float
    z_on: float
    has_lines: bool
    seed: int


@cache
def band_of(name: str) -> tuple[object, Curve]:
    """Return a band as igmtrans takes it, and as a table."""
    band = igm.load_filter(SHARP_BANDS.get(name, name))
    return band, tabulate_band(band, name)


@cache
def spectrum_of(has_lines: bool) -> Curve:
    """Return a coarse power law in photon flux, perhaps with lines 0.2 Å wide."""
    wave = np.geomspace(50, 3e5, 900)
    if has_lines:
        wave = np.union1d(wave, LINES[:, None] + [-0.1, 0, 0.1])
    return Curve("", wave, 1e3 / wave * (1 + 3e3 * np.isin(wave, LINES)))


def cases(model: str, band: str, count: int, seed: int) -> Iterator[Case]:
    """Yield cases in which a feature lies within 600 km/s of an edge or a node."""
    rng = np.random.default_rng([seed, *f"{model} {band}".encode()])
    curve = band_of(band)[1]
    for _ in range(count):
        near = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-5.5, -2.7, 3)
        seen = curve.wave[
            curve.values > curve.values.max() * rng.choice([0, 1e-3, 0.3])
        ]
        edge = rng.choice([seen[0], seen[-1], *curve.ends, np.median(seen)])
        has_lines = bool(rng.random() < 0.5)
        z = edge / rng.choice(LINES if has_lines else [912, LYA]) * (1 + near[0]) - 1
        z = z if 0.02 < z < 12 else rng.uniform(2, 9)
        if rng.random() < 0.2:  # beside a node of the forest, or the end of a span
            step = rng.choice([0.25, 0.5, 8])
            z = redshift_at(step * np.ceil(position_of(z) / step) + near[0])
        z_on = max((1 + z) * (1 + near[1]) - 1, 0.01)
        features = edge * (1 + near[2]), float(z_on)
        yield Case(model, band, float(z), *features, has_lines, int(rng.integers(1e6)))


def transmission_of(model: igm.IGMTransmission, line: igm.Sightline) -> Callable:
    """Return a sightline's curve. A broadband one is not capped, as its flux is not."""
    gas, z, draw = model._gas, line._z, line._draw
    if not gas.is_broadband:
        return lambda wave: model.transmission(wave * u.AA, line).value

    def curve(wave: np.ndarray) -> np.ndarray:
        bins = bin_of(wave, float(z))
        ratios = gas.absorbers._relative_transmission(draw, z, max(bins.max() + 1, 1))
        mean = gas._replace(random_terms=()).transmission(wave, float(z), True)
        terms = np.exp(-gas.random_depth(wave, z, draw)[0])
        return mean * terms * np.append(ratios[:, 0], 1)[bins]

    return curve


def errors(case: Case) -> Iterator[tuple[str, float]]:
    """Yield each route's name and its error, as a share of what is promised."""
    model, z, seed = MODELS[case.model](case.edge, case.z_on), case.z, case.seed
    (band, curve), spectrum = band_of(case.band), spectrum_of(case.has_lines)
    wave, flux, line = (
        spectrum.wave * u.AA,
        spectrum.values,
        model.sample(z, 1, seed)[0],
    )
    step = min(1e-5, np.log(curve.ends[1] / curve.ends[0]) / 2e4)
    fine = np.outer([*LINES, LYA], 1 + np.linspace(-4e-4, 4e-4, 801)) * (1 + z)
    known = [case.edge, case.edge + 10, 1300 * (1 + z), *(912 * (1 + line.z[:100]))]
    jumps = np.concatenate([model._gas.breaks(z, False), known, fine.ravel()])
    clear, drawn, mean = (
        band_flux(spectrum, curve, z, transmission, jumps, step) / 1e-32
        for transmission in (
            np.ones_like,
            transmission_of(model, line),
            lambda x: model.mean_transmission(x * u.AA, z).value,
        )
    )

    settings = {"model": model, "cosmology": None}
    pair = wave, flux[None] * PHOTLAM
    one = igm.TemplateGrid(pair, [band], **settings)
    many = igm.CatalogPhotometer(wave, [band], flux_unit="photlam", **settings)
    routes = {
        "one redshift, sightline": lambda: one.simulate(z, 1, seed)["spectrum_1"],
        "one redshift, mean": lambda: one.observe_mean(z)["spectrum_1"],
        "cube, mean": lambda: one.flux_cube(z).value,
        "matrix, sightline": lambda: np.minimum(many.matrix(z, 1, seed) @ flux, clear),
        "matrix, mean": lambda: many.matrix(z) @ flux,
        "one spectrum, sightline": lambda: many.simulate(flux, [z], rng=seed),
        "one spectrum, mean": lambda: many.observe_mean(flux, [z]),
        "own spectra, sightline": lambda: many.simulate(flux[None], [z], rng=seed),
        "own spectra, mean": lambda: many.observe_mean(flux[None], [z]),
    }
    for name, route in routes.items():
        found = route()
        found = found.flux(0).value if isinstance(found, igm.Photometry) else found
        exact = mean if name.endswith("mean") else min(drawn, clear)
        allowed = max(0.4 * np.log(10) * PROMISE * exact, 1e-7 * clear)
        if name.endswith("mean") and model._gas.random_terms:
            name, allowed = f"{name} of a random term", RANDOM_MEAN * clear
        yield name, abs(float(np.ravel(found)[0]) - exact) / allowed


def worst(all_cases: Iterable[Case]) -> dict[str, tuple[float, Case]]:
    """Return each route's largest error, with the case that gave it."""
    found: dict[str, tuple[float, Case]] = {}
    for case in all_cases:
        # The cases are meant to be narrow, in the far ultraviolet, and out of range.
        with warnings.catch_warnings(action="ignore", category=igm.IGMWarning):
            for route, error in errors(case):
                if not error <= found.get(route, (-1,))[0]:
                    found[route] = error, case
    return found


def main() -> None:
    """Run the sweep, and exit with an error if a route breaks its promise."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=4, help="for each model and band")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--bands", nargs="+", default=[*SHARP_BANDS, "lsst_u"])
    args = parser.parse_args()
    if args.bands == ["all"]:
        args.bands = [*SHARP_BANDS, *igm._inputs.bundled.filters()]
    overall: dict[str, float] = {}
    for model in args.models:
        each = (x for b in args.bands for x in cases(model, b, args.cases, args.seed))
        for route, (error, case) in worst(each).items():
            overall[route] = max(overall.get(route, 0), error)
            if not error < 0.7:
                print(f"{error:.2f} of the promise: {route}, {case}", flush=True)
    for route, error in overall.items():
        promise, unit = (RANDOM_MEAN, "in T") if "random" in route else (PROMISE, "mag")
        print(f"{route}: {error * promise:.1e} {unit}")
    raise SystemExit(int(max(overall.values()) > 1))


if __name__ == "__main__":
    main()
