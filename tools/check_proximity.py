"""Hold a proximity zone's exact mean, and its broadband form, to resolved sightlines.

It also measures the zones' sizes at z = 6.

Run it as ``python tools/check_proximity.py [sightlines]``. The default of 1,000 takes
about three minutes.
"""

import sys

import astropy.units as u
import numpy as np
from astropy.cosmology import Planck18

import igmtrans as igm

LIGHT_SPEED = 299792.458
# The bands that hold each source's Ly-alpha, and those just to the blue.
BANDS = {
    3: ["sdss_u", "sdss_g"],
    5: ["sdss_r", "sdss_i"],
    6.5: ["lsst_i", "lsst_z", "euclid_vis"],
}


def print_mean(model: igm.IGMTransmission, lines: igm.Sightlines, rest: float) -> None:
    """Compare the means in pixels of 200 km/s, blueward of a `rest` wavelength in Å."""
    z, velocity = lines.z_source, np.arange(-10_000, 401, 200)
    edges = rest * (1 + z) * np.exp(velocity / LIGHT_SPEED) * u.AA
    found = model.binned_transmission(edges, lines).value
    miss = abs(found.mean(axis=0) - model.binned_transmission(edges, z).value)
    error = found.std(axis=0) / np.sqrt(len(lines))
    sigmas = np.where(miss > 0.005, miss / np.maximum(error, 1e-9), 0)
    print(
        f"  mean below {rest:g} Å: largest miss {miss.max():.4f} and error "
        f"{error.max():.4f}; misses above 0.005 reach {sigmas.max():.1f} sigma"
    )


def print_scatter(model: igm.IGMTransmission, lines: igm.Sightlines) -> None:
    """Compare the two forms' standard deviations of the magnitude in each band."""
    z, bands = float(lines.z_source), BANDS[lines.z_source]
    resolved = igm.Photometer(igm.quasar(), bands, model=model).observe(lines)
    camera = igm.Photometer(igm.quasar(), bands, model=model.broadband())
    broadband = camera.simulate(z, 20_000, rng=1)
    for band in bands:
        first, second = (x.k_correction(band).std() for x in (resolved, broadband))
        print(f"  scatter in {band}: {first:.3f} resolved, {second:.3f} broadband")


def print_sizes(forest: igm.ResolvedForest, n: int) -> None:
    """Print where T, smoothed over 20 Å, first falls below 0.1 for quasars at z = 6."""
    lines, alpha = igm.Sightlines.sample(forest, 6, n, rng=1), 7 * 1215.67
    edges = (alpha + np.arange(-600, 11)) * u.AA
    distance = np.arange(591) / alpha * Planck18.hubble_distance / Planck18.efunc(6)
    for magnitude in (-25, -27, -29):
        model = igm.IGMTransmission(forest, proximity=igm.ProximityZone(magnitude))
        flux = model.binned_transmission(edges, lines).value[:, ::-1]
        smooth = np.lib.stride_tricks.sliding_window_view(flux, 20, 1).mean(axis=2)
        sizes = np.percentile(distance[(smooth < 0.1).argmax(axis=1)], [16, 50, 84])
        print(f"M = {magnitude}: percentiles 16, 50, 84 of R_p are {sizes.round(1)}")


def main(n: int) -> None:
    """Print the sizes and both comparisons, each from `n` resolved sightlines."""
    forest = igm.Calibrated2027()
    print_sizes(forest, n)
    for z in BANDS:
        lines = igm.Sightlines.sample(forest, z, n, rng=1)
        for magnitude in (-23, -28):
            print(f"z = {z}, M = {magnitude}")
            model = igm.IGMTransmission(forest, proximity=igm.ProximityZone(magnitude))
            print_mean(model, lines, 1215.67)
            print_mean(model, lines, 911.8)
            print_scatter(model, lines)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
