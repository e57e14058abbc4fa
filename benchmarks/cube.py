"""Benchmarks of template grids."""

import astropy.units as u
import numpy as np
from measure import at_most, faster, forget_tables, race, within
from synphot.units import FLAM, PHOTLAM

import igmtrans as igm

MODEL = "harrison2011"
BANDS = [f"lsst_{x}" for x in "ugrizy"] + [f"euclid_{x}" for x in ("vis", *"yjh")]
Z = np.linspace(0.02, 6, 300)
PRODUCT = "the plain product, with a ready-made mean"
# Planck's constant, in the units that turn a photon flux into nJy.
PLANCK = 6.62607015e-27 / 1e-32


def templates(count):
    """Return wavelengths, and photon fluxes of ten ages with a range of reddening."""
    stars = [igm.bpass(age * u.Myr) for age in np.geomspace(2, 900, 10)]
    wave = stars[0].waveset.value
    photons = np.array([spectrum(wave).value for spectrum in stars])
    dust = np.exp(-np.linspace(0, 3, count // 10)[:, None] * 1500 / wave.clip(912))
    return wave, (photons * dust[:, None]).reshape(count, -1)


def grid_of(wave, photons, model):
    spectra = wave * u.AA, photons << PHOTLAM
    return igm.TemplateGrid(spectra, BANDS, model=model, cosmology=None)


def ready_made(wave, model):
    """Return the bands as tables, and the mean transmission on the templates' grid."""
    model = igm.IGMTransmission.preset(model)
    bands = [igm.load_filter(name) for name in BANDS]
    tables = [(band.waveset.value, band(band.waveset).value) for band in bands]
    return tables, [model.mean_transmission(wave * (1 + z) * u.AA, z).value for z in Z]


def plain_product(wave, photons, tables, means):
    """Sample each band on the templates' grid, and multiply once."""
    areas = [np.trapezoid(response / at, at) for at, response in tables]
    weights, steps = np.empty((Z.size, len(BANDS), wave.size)), np.gradient(wave)
    for rows, source, mean in zip(weights, Z, means, strict=True):
        seen = wave * (1 + source)
        light = mean * steps * (PLANCK * (1 + source))
        for row, table, area in zip(rows, tables, areas, strict=True):
            row[:] = np.interp(seen, *table, left=0, right=0) * light / area
    flux = photons @ weights.reshape(-1, wave.size).T
    return flux.reshape(len(photons), Z.size, len(BANDS))


def cube_error(cube, wave, photons, model):
    """Return the largest difference in mag, up to 10 mag, from sums on a fine grid."""
    model, at = igm.IGMTransmission.preset(model), np.arange(2900.01, 21100, 0.02)
    responses = np.array([igm.load_filter(name)(at).value for name in BANDS])
    responses *= PLANCK / (responses / at).sum(axis=1, keepdims=True)
    worst = 0
    for i in range(9, Z.size, 29):
        transmission = model.mean_transmission(at * u.AA, Z[i]).value
        for row in range(0, len(photons), 333):
            light = np.interp(at / (1 + Z[i]), wave, photons[row])
            exact = responses @ (light * transmission)
            seen = exact > 1e-4 * (responses @ light)
            errors = 2.5 * np.log10(cube[row, i, seen] / exact[seen])
            worst = max(worst, abs(errors).max())
    return worst


def scatter_error(covariance, wave, photons, model):
    """Return the largest relative difference of a band's scatter from sightlines'."""
    rows, worst = [0, len(photons) - 1], 0
    grid = grid_of(wave, photons[rows], model)
    for i in np.searchsorted(Z, [2.8, 3.3, 4, 5]):
        results = grid.simulate(Z[i], 200_000, rng=1, progress=False).values()
        for row, result in zip(rows, results, strict=True):
            for j, band in enumerate(BANDS):
                flux = result.flux(band).value
                # A sample tells nothing of a band that hardly varies, or is rarely lit.
                if 1e-3 < flux.std() / flux.mean() < 3:
                    ratio = np.sqrt(covariance[row, i, j, j]) / flux.std()
                    worst = max(worst, abs(ratio - 1))
    return worst


def template_cube():
    for model in (MODEL, "calibrated2027"):
        yield from cube_and_covariance(model)


def cube_and_covariance(model):
    wave, photons = templates(1000)
    inputs, found = ready_made(wave, model), {}

    def run(method, cold=True):
        if cold:
            forget_tables()
        grid = grid_of(wave, photons, model)
        found[method] = getattr(grid, method)(Z, progress=False).value

    def run_plain():
        found["plain"] = plain_product(wave, photons, *inputs)

    ours, again, theirs, second = race(
        lambda: run("flux_cube"),
        lambda: run("flux_cube", cold=False),
        run_plain,
        lambda: run("flux_covariance"),
        rounds=3,
    )
    error, plain = (
        cube_error(found[key], wave, photons, model) for key in ("flux_cube", "plain")
    )
    note = f"; within {within(error, 1e-3, 'The cube')} mag, the other {plain:.0e}"
    job = f"Cube of 1,000 templates, 300 redshifts, ten bands, {model}"
    yield at_most(job, PRODUCT, ours, theirs, 2, note)
    yield at_most("The same, once the mean IGM is tabulated", PRODUCT, again, theirs, 2)
    error = scatter_error(found["flux_covariance"], wave, photons, model)
    note = f"; scatter within {within(error, 0.1, 'The scatter')} of sightlines'"
    yield at_most("Its covariance", PRODUCT, second, theirs, 30, note)


def cube_growth():
    wave, many = templates(10_000)
    few, dense = many[::10].copy(), np.linspace(Z[0], Z[-1], 10 * Z.size)
    base, by_template, by_redshift = race(
        lambda: grid_of(wave, few, MODEL).flux_cube(Z, progress=False),
        lambda: grid_of(wave, many, MODEL).flux_cube(Z, progress=False),
        lambda: grid_of(wave, few, MODEL).flux_cube(dense, progress=False),
        rounds=2,
    )
    yield at_most("Ten times the templates", "that cube", by_template, base, 12)
    yield at_most("Ten times the redshifts", "that cube", by_redshift, base, 12)


def cube_against_eazy():
    from eazy.filters import FilterDefinition
    from eazy.photoz import TemplateGrid
    from eazy.templates import Template

    wave, photons = templates(1000)
    # eazy does one template and redshift at a time, so a few give its time for each.
    some, z = photons[:1], Z[:150:30]
    f_lambda = (some * PHOTLAM).to_value(FLAM, u.spectral_density(wave * u.AA))
    spectra = [Template(arrays=(wave, row), name="bpass") for row in f_lambda]
    filters = []
    for name in BANDS:
        # eazy's time goes with a filter's rows, so it gets them only every 20 Å.
        band = igm.load_filter(name)
        at = np.arange(*band.waveset.value[[0, -1]], 20)
        filters.append(FilterDefinition(name, at, band(at).value))
    peers = []
    ours, theirs = race(
        lambda: grid_of(wave, photons, MODEL).flux_cube(Z, progress=False),
        lambda: peers.append(
            TemplateGrid(z, spectra, filters=filters, n_proc=-1, verbose=0)
        ),
        rounds=2,
    )
    # eazy has its own units, so compare colours, through the IGM that it uses.
    ratio = peers[0].tempfilt.swapaxes(0, 1)
    ratio = ratio / grid_of(wave, some, "inoue2014").flux_cube(z).value
    error = abs(2.5 * np.log10(ratio / ratio[..., -1:])).max()
    note = f"; colours within {within(error, 0.05, 'eazy')} mag"
    job = "The same cube; per template and redshift"
    each = ours / len(photons) / Z.size, theirs / len(some) / z.size
    yield faster(job, "eazy's template grid, with filters every 20 Å", *each, note=note)
