"""Benchmarks of catalogues of spectra. Every turn starts with no tables made."""

import tempfile
import time
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from broadband import LOOP, k_error, plain_loop
from measure import Line, at_most, faster, forget_tables, peak_memory, race, within

import igmtrans as igm

BANDS = [f"lsst_{band}" for band in "ugrizy"]
BANDS += [f"roman_f{band}" for band in (106, 129, 158, 184)]
WAVE = np.geomspace(400, 10_000, 3000)
# These galaxies' lines are narrower than a broadband model resolves.
warnings.filterwarnings("ignore", "At z = .* too narrow", igm.IGMWarning)
ROW_LOOP = "the per-row loop, with no IGM"


def galaxies(n):
    """Return redshifts, and stellar spectra with random slopes and emission lines."""
    rng = np.random.default_rng(1)
    stars = igm.bpass(10 * u.Myr)(WAVE, flux_unit="Jy").value
    flux = (WAVE / 1500) ** rng.uniform(-1, 2, (n, 1))
    flux *= stars
    for line in (1216, 1549, 1909, 3727, 5007):
        flux[:, WAVE.searchsorted(line)] *= 1 + rng.exponential(10, n)
    return rng.uniform(2, 6, n), flux


def per_row_loop(z, flux):
    curves = [
        (x.waveset.value, x(x.waveset).value) for x in map(igm.load_filter, BANDS)
    ]

    def run():
        for source, row in zip(z, flux, strict=True):
            wave = WAVE * (1 + source)
            [np.interp(wave, *curve, left=0, right=0) @ row for curve in curves]

    return run


def from_cold(z, flux, **options):
    forget_tables()
    spectra = WAVE * u.AA, flux
    return igm.observe_catalog(
        spectra, z, BANDS, flux_unit="Jy", progress=False, **options
    )


def error(z, flux, result, mean):
    """Return how far the first rows are from photometers, up to 10 mag."""
    worst = 0
    for i, sightline in enumerate(result.model.sample(z[:5], rng=1)):
        spectrum = WAVE * u.AA, flux[i] * u.Jy
        camera = igm.Photometer(spectrum, BANDS, model=result.model)
        own = camera.observe_mean(z[i]) if mean else camera.observe(sightline)
        for band in BANDS:
            if own.k_correction(band) < 10 * u.mag:
                difference = own.magnitude(band) - result.magnitude(band)[i]
                worst = max(worst, abs(difference.value))
    return f"; within {within(worst, 1e-3, 'A magnitude')} mag"


def own_spectra(n=10**5, few=2000):
    z, flux = galaxies(n)
    results = {}
    mean, drawn, theirs = race(
        lambda: results.update(mean=from_cold(z, flux, mean=True)),
        lambda: results.update(drawn=from_cold(z, flux, rng=1)),
        per_row_loop(z[:few], flux[:few]),
        rounds=2,
    )
    job = "1e5 galaxies with their own spectra of 3,000 points, ten bands"
    note = error(z, flux, results["mean"], True)
    yield faster(f"{job}, mean IGM; per row", ROW_LOOP, mean / n, theirs / few, 5, note)
    job, note = (
        f"{job}, ``calibrated2027`` sightlines; per row",
        error(z, flux, results["drawn"], False),
    )
    yield at_most(job, ROW_LOOP, drawn / n, theirs / few, 1, note)


def from_disk(path, n):
    """Return the seconds that the first `n` rows of a file take, with tables made."""
    z = np.random.default_rng(1).uniform(2, 6, n)
    spectra = WAVE * u.AA, np.load(path, mmap_mode="r")[:n]
    start = time.perf_counter()
    igm.observe_catalog(spectra, z, BANDS, flux_unit="Jy", rng=1, progress=False)
    return time.perf_counter() - start


def spectra_on_disk(n=10**6):
    """This one writes a temporary file of 12 GB."""
    with tempfile.TemporaryDirectory() as folder:
        path, block = Path(folder, "flux.npy"), galaxies(10**4)[1]
        file = np.lib.format.open_memmap(path, "w+", np.float32, (n, WAVE.size))
        for start in range(0, n, len(block)):
            file[start : start + len(block)] = block
        del file
        from_disk(path, 1000)
        few, many = from_disk(path, n // 10), from_disk(path, n)
        memory = peak_memory(f"from catalog import *\nfrom_disk({str(path)!r}, {n})")
    job = "1e6 galaxies' spectra from a memory map, behind sightlines; per row"
    yield at_most(job, "1e5", many / n, few / (n // 10), 1.2)
    memory -= 16 * len(BANDS) * n / 1e6
    job = "1e6 spectra from a memory map, peak memory beyond the result"
    yield Line(job, "", f"{memory:.0f} MB", "< 1 GB", memory < 1000)


def random_terms(n=10**5, few=2000):
    near = [igm.PatchyWing(0.6), igm.HostAbsorber(21, scatter=0.7)]
    model = igm.IGMTransmission.preset("calibrated2027", extra=near)
    bands = [f"nircam_f{band}w" for band in ("090", "115", "150")]

    def run():
        forget_tables()
        camera = igm.Photometer(igm.bpass(10 * u.Myr), bands, model=model)
        return camera.simulate(8, n, rng=1, progress=False)

    note = k_error(run(), model.sample(8, 30, rng=1), ends=(7500, 18000))

    # The loop has more systems to add at z = 8, so z = 3 is the harder yardstick.
    ours, at_3, at_8 = race(run, plain_loop(3, few), plain_loop(8, few), rounds=2)
    job = "1e5 sightlines with a patchy wing and a random host, z = 8"
    job += ", three NIRCam bands; per sightline"
    yield at_most(job, f"{LOOP} at z = 3", ours / n, at_3 / few, 4, note)
    yield at_most("The same", f"{LOOP} at z = 8", ours / n, at_8 / few, 4)
