"""Compare Selection.redshift_distribution with a direct count of a mock catalogue.

The catalogue shares nothing with the selection but the photometer: it draws its own
galaxies, sightlines and noise, and finds their absolute magnitudes with synphot.
"""

import astropy.units as u
import numpy as np
from astropy.cosmology import Planck18
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import igmtrans as igm

BANDS = {"u": "lsst_u", "g": "lsst_g", "r": "lsst_r"}
DEPTHS = {"u": 26.5, "g": 27, "r": 27}
SLOPES = -2.3, -1
BINS = np.linspace(2.4, 4, 9)
BRIGHTEST, FAINTEST = -24, -19


def luminosity_function(magnitude, z):
    luminosity = 10 ** (-0.4 * (magnitude + 21))
    return 2e-3 * (4 / (1 + z)) ** 2 * luminosity**-0.6 * np.exp(-luminosity)


def red_share(z, magnitude):
    return (-18 - magnitude) / 6 * (2.4 / z) ** 2


def dropout(m):
    u_g, g_r = m["u"] - m["g"], m["g"] - m["r"]
    return (u_g > 1) & (u_g > 1.5 * g_r + 0.3) & (g_r < 1.2) & (m["r"] < 26)


def count_mock(model, area, rng):
    """Return the number of drop-outs in each of BINS, over an `area` in deg²."""
    low, high = [BINS[0], BRIGHTEST], [BINS[-1], FAINTEST]
    nodes = np.linspace(BINS[0], BINS[-1], 100)
    volume = Planck18.differential_comoving_volume(nodes) * area * u.deg**2
    volume = CubicSpline(nodes, volume.to_value(u.Mpc**3))

    def per_redshift_and_magnitude(z, magnitude):
        return volume(z) * luminosity_function(magnitude, z)

    # A Poisson process, by rejection from its densest corner.
    most = per_redshift_and_magnitude(BINS[0], FAINTEST)
    size = rng.poisson(most * np.prod(np.subtract(high, low)))
    z, magnitude = rng.uniform(low, high, (size, 2)).T
    kept = rng.uniform(0, most, size) < per_redshift_and_magnitude(z, magnitude)
    z, magnitude = z[kept], magnitude[kept]
    is_red = rng.random(z.size) < red_share(z, magnitude)
    selected = []
    for slope, rows in zip(SLOPES, (~is_red, is_red), strict=True):
        spectrum = igm.power_law(slope)
        own = spectrum(1500 * u.AA, flux_unit=u.ABmag).value
        seen = igm.Photometer(spectrum, BANDS, model=model).simulate(z[rows], rng=rng)
        noisy = {}
        for band, depth in DEPTHS.items():
            sigma = (depth * u.ABmag).to(u.nJy) / 5
            flux = seen.flux(band) * 10 ** (0.4 * (own - magnitude[rows]))
            flux += sigma * rng.normal(size=len(seen))
            noisy[band] = np.maximum(flux, sigma).to_value(u.ABmag)
        selected.append(seen[dropout(noisy)].z)
    return np.histogram(np.concatenate(selected), BINS)[0]


def compare(model, area, n, z_step, magnitude_step):
    """Return the counted and predicted numbers in BINS, and the error between them."""
    grid = igm.TemplateGrid([igm.power_law(x) for x in SLOPES], BANDS, model=model)
    z = np.arange(BINS[0], BINS[-1] + 1e-6, z_step)
    selection = igm.selection_fraction(
        grid,
        dropout,
        z,
        n,
        rng=1,
        absolute_magnitudes=np.arange(BRIGHTEST, FAINTEST + 1e-6, magnitude_step),
        weights=lambda z, m: [1 - red_share(z, m), red_share(z, m)],
        depths=DEPTHS,
    )
    dn_dz = selection.redshift_distribution(luminosity_function).to_value(u.deg**-2)
    below = np.interp(BINS, z, cumulative_trapezoid(dn_dz, z, initial=0))
    predicted = area * np.diff(below)
    # The prediction is a mean over n sightlines, each of which selects from none to all
    # of the galaxies. That bounds its variance.
    centres = (BINS[:-1] + BINS[1:]) / 2
    nodes = np.linspace(BRIGHTEST, FAINTEST, 200)
    density = np.trapezoid(luminosity_function(nodes, centres[:, None]), nodes)
    volume = Planck18.differential_comoving_volume(centres) * area * u.deg**2
    everything = density * volume.to_value(u.Mpc**3) * np.diff(BINS)
    error = np.sqrt(predicted * (1 + (everything - predicted) / n))
    return count_mock(model, area, np.random.default_rng(2)), predicted, error


if __name__ == "__main__":
    counted, predicted, error = compare("calibrated2027", 10, 40_000, 0.025, 0.1)
    for row in zip(BINS, BINS[1:], counted, predicted, error, strict=False):
        print(
            "z = {:.1f} to {:.1f}: {:,} counted, {:,.0f} ± {:.0f} predicted".format(
                *row
            )
        )
    print(f"In all: {counted.sum():,} counted, {predicted.sum():,.0f} predicted")
