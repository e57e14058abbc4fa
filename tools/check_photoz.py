"""Test the photometric-redshift tutorial's likelihood on the Hubble Deep Field.

    python tools/check_photoz.py CATALOGUE FILTER.RES

CATALOGUE is that of Fernández-Soto, Lanzetta & Yahil 1999 as EAZY ships it
(hdfn_fs99_eazy.cat), and FILTER.RES is EAZY's file of filters, for J, H and K. Galaxies
with spectroscopic redshifts from 2.1 to 4.7 are fitted with the mean IGM, and then
marginalised over sightlines. Nothing here was tuned to them.
"""

import argparse

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import logsumexp, softmax

import igmtrans as igm

Z = np.arange(0.1, 6, 0.02)
SIGHTLINES = 300
# The templates' own error, as a fraction of the flux.
TEMPLATE_ERROR = 0.05


def template_fluxes(bands: dict, f_esc: float) -> dict[str, list[np.ndarray]]:
    """Return each fit's fluxes at each of Z, with a row for each template and IGM."""
    templates = [
        igm.galaxy(igm.bpass(age * u.Myr), ebv=ebv, f_esc=f_esc)
        for age in (30, 300)
        for ebv in np.arange(0, 0.41, 0.05)
    ]
    grid = igm.TemplateGrid(templates, bands, model="calibrated2027")
    drawn = [
        np.hstack([[seen.flux(band).value for band in bands] for seen in each]).T
        for each in (grid.simulate(z, SIGHTLINES, rng=1).values() for z in Z)
    ]
    return {
        "mean IGM": list(grid.flux_cube(Z).value.swapaxes(0, 1)),
        "sightlines": drawn,
    }


def posterior(
    fluxes: list[np.ndarray], data: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Return the probability of each of Z, marginalised over rows and amplitudes."""
    log_likelihood = []
    for flux in fluxes:
        shape = flux / error
        shape /= np.linalg.norm(shape, axis=1, keepdims=True)
        log_likelihood.append(logsumexp((shape @ (data / error)) ** 2 / 2))
    return softmax(log_likelihood)


def main() -> None:
    """Print the errors and coverage of both fits, for two escape fractions."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalogue")
    parser.add_argument("filters")
    options = parser.parse_args()
    galaxies = Table.read(options.catalogue, format="ascii.commented_header")
    galaxies = galaxies[(galaxies["z_spec"] >= 2.1) & (galaxies["z_spec"] <= 4.7)]
    bands = {x: f"wfpc2_{x}" for x in ("f300w", "f450w", "f606w", "f814w")}
    for name in "IRIMJ", "IRIMH", "IRIMK":
        bands[name.lower()] = igm.load_filter(options.filters, curve=f"KPNO/{name}")
    data, error = (np.transpose([galaxies[f"{x}_{b}"] for b in bands]) for x in "fe")
    error, true = np.hypot(error, TEMPLATE_ERROR * data), galaxies["z_spec"].value
    resampled = np.random.default_rng(1).integers(true.size, size=(2000, true.size))
    for f_esc in 0.1, 1:
        print(f"{true.size} galaxies, templates with an escape fraction of {f_esc}:")
        squares = []
        for name, fluxes in template_fluxes(bands, f_esc).items():
            p = np.array([posterior(fluxes, *x) for x in zip(data, error, strict=True)])
            cdf = p.cumsum(axis=1) - p / 2
            offset = np.array([np.interp(0.5, row, Z) for row in cdf]) - true
            below = np.array(
                [np.interp(z, Z, c) for z, c in zip(true, cdf, strict=True)]
            )
            squares.append(offset**2)
            print(
                f"  {name}: r.m.s. error {np.sqrt(squares[-1].mean()):.3f}, mean "
                f"{offset.mean():+.3f}; {np.sum(abs(below - 0.5) < 0.34)} within the "
                f"68% interval and {np.sum(abs(below - 0.5) < 0.475)} within the 95%"
            )
        change = np.diff(np.sqrt(np.array(squares)[:, resampled].mean(axis=2)), axis=0)
        print(f"  The change in r.m.s. has a bootstrap error of {change.std():.3f}.")


if __name__ == "__main__":
    main()
