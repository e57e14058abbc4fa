"""Benchmarks of broadband sightlines. Every turn starts with no tables made."""

import warnings

import astropy.units as u
import numpy as np
from measure import Line, at_most, faster, forget_tables, peak_memory, race, within
from plain import PlainLoop, absorbers_of

import igmtrans as igm

MODEL = "calibrated2027"
UGRI = [f"lsst_{band}" for band in "ugri"]
UGRIZ = [*UGRI, "lsst_z"]
LOOP = "the plain loop"


def camera(bands, model=MODEL):
    return igm.Photometer(igm.bpass(10 * u.Myr), bands, model=model)


def from_cold(bands, z, n=None):
    forget_tables()
    return camera(bands).simulate(z, n, rng=1, progress=False)


def k_error(result, lines, ends=(3000, 11500)):
    """Return the largest difference, up to 10 mag, from the curves on a fine grid."""
    instrument = camera(result.bands, result.model)
    edges = np.arange(*ends, 0.05)
    loop = PlainLoop(instrument, (edges[:-1] + edges[1:]) / 2)
    worst = 0
    for i, line in enumerate(lines):
        rest = loop.wave / (1 + line.z_source)
        light = loop.responses * np.interp(rest, loop.rest, loop.photons)
        with warnings.catch_warnings(action="ignore"):  # it is integrated over bands
            curve = instrument.model.transmission(loop.wave * u.AA, line).value
        exact = -2.5 * np.log10(light @ curve / light.sum(axis=1) + 1e-30)
        ours = np.array([result.k_correction(band).value[i] for band in result.bands])
        worst = max(worst, np.abs(ours - exact)[exact < 10].max())
    return f"; within {within(worst, 1e-3, 'A k-correction')} mag"


def plain_loop(z, n):
    instrument = camera(UGRI, igm.IGMTransmission())
    loop = PlainLoop(instrument)
    weights = loop.weights(z)
    absorbers = absorbers_of(instrument.model.sample(z, n, rng=1))
    return lambda: [loop.k_corrections(weights, *pair) for pair in absorbers]


def one_redshift():
    model, n, few = camera(UGRI).model, 10**5, 2000
    job = f"1e5 ``{MODEL}`` sightlines, z = 3, LSST ugri, one core; per sightline"
    ours, theirs, more = race(
        lambda: from_cold(UGRI, 3, n),
        plain_loop(3, few),
        lambda: from_cold(UGRI, 3, 10 * n),
        rounds=3,
    )
    note = k_error(from_cold(UGRI, 3, n), model.sample(3, 10, rng=1))
    yield faster(job, LOOP, ours / n, theirs / few, 1, note)
    yield at_most("1e6 of them; per sightline", "1e5", more / 10 / n, ours / n, 1.2)

    # The loop is slower at z = 5.5, so its time at z = 3 is the harder yardstick.
    ours, theirs = race(lambda: from_cold(UGRI, 5.5, n), plain_loop(3, few), rounds=3)
    note = k_error(from_cold(UGRI, 5.5, n), model.sample(5.5, 10, rng=1))
    against = f"{LOOP} at z = 3"
    yield at_most("1e5 of them at z = 5.5", against, ours / n, theirs / few, 3, note)


def sources(n=10**5):
    return np.random.default_rng(1).uniform(2, 6, n)


def catalogue_of_forests():
    z, results = sources(), []
    default = camera(UGRIZ, igm.IGMTransmission())
    loop, lines = PlainLoop(default), default.model.sample(z[:1000], rng=1)
    absorbers = absorbers_of(lines)
    ours, theirs = race(
        lambda: results.append(from_cold(UGRIZ, z)),
        lambda: loop.catalogue(lines.z_source, absorbers),
        rounds=2,
    )
    note = k_error(results[0], camera(UGRIZ).model.sample(z[:30], rng=1))
    job = f"1e5 ``{MODEL}`` sources, z = 2 to 6, LSST ugriz, one core; per source"
    against = f"{LOOP}, with weights rebuilt"
    yield faster(job, against, ours / z.size, theirs / len(lines), 5, note)
    memory = peak_memory("from broadband import *\nfrom_cold(UGRIZ, sources())")
    yield Line("The same, peak memory", "", f"{memory:.0f} MB", "< 1 GB", memory < 1000)


def catalogue_means_and_hosts():
    z = sources()
    for name in (MODEL, "harrison2011"):
        yield from _means_and_hosts(name, z)


def _means_and_hosts(name, z):
    found = {}

    def run(key, method, extra=(), **options):
        def job():
            forget_tables()
            model = igm.IGMTransmission.preset(name, extra=extra)
            instrument = camera(UGRIZ, model)
            found[key] = instrument, getattr(instrument, method)(z, **options)

        return job

    drawn = {"rng": 1, "progress": False}
    bare, mean, host = race(
        run("bare", "simulate", **drawn),
        run("mean", "observe_mean"),
        run("host", "simulate", [igm.VoigtAbsorber(21)], **drawn),
        rounds=2,
    )
    against, job = "simulate with no host", f"1e5 ``{name}`` sources, z = 2 to 6"
    instrument, result = found["mean"]
    note = _checked(result, map(instrument.observe_mean, z[:100]))
    yield at_most(f"{job}, through the mean IGM", against, mean, bare, 1, note)
    instrument, result = found["host"]
    alone = map(instrument.observe, instrument.model.sample(z[:30], rng=1))
    note = _checked(result, alone)
    yield at_most(f"{job}, with a host absorber", against, host, bare, 3, note)


def catalogue_behind_an_absorber():
    z = np.random.default_rng(1).uniform(3, 4, 20_000)
    model = igm.IGMTransmission.preset(MODEL, extra=[igm.VoigtAbsorber(20.5, z=2.5)])
    instrument, results = camera(UGRIZ, model), []
    few = model.sample(z[:5], rng=1)
    ours, alone = race(
        lambda: results.append(instrument.simulate(z, rng=1, progress=False)),
        lambda: results.append([instrument.observe(sightline) for sightline in few]),
        rounds=1,
    )
    job = f"``{MODEL}`` sources behind a foreground absorber; per source"
    times = ours / z.size, alone / len(few)
    yield faster(job, "each source on its own", *times, note=_checked(*results))


def _checked(result, alone):
    """Return a note of how far a catalogue's first rows are from each on its own."""
    worst = 0
    for i, single in enumerate(alone):
        for band in result.bands:
            if single.k_correction(band).value < 10:
                error = result.magnitude(band)[i] - single.magnitude(band)
                worst = max(worst, abs(error.value))
    return f"; within {within(worst, 1e-3, 'A magnitude')} mag"
