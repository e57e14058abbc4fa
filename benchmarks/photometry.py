"""Benchmarks of magnitudes."""

import tempfile

import astropy.units as u
import numpy as np
from measure import Line, at_most, duration, faster, peak_memory, race, within
from plain import PlainLoop, absorbers_of, k_error, with_synphot

import igmtrans as igm

BANDS = ["wfpc2_f300w", "wfpc2_f450w", "wfpc2_f606w"]
LOOP = "the plain loop"


def camera(bands=BANDS):
    return igm.Photometer(igm.bpass(10 * u.Myr), bands)


def _loop(n):
    instrument = camera()
    loop = PlainLoop(instrument)
    weights = loop.weights(3)
    absorbers = absorbers_of(instrument.model.sample(3, n, rng=1))
    return lambda: [loop.k_corrections(weights, *pair) for pair in absorbers]


def _checked(instrument, result, lines):
    error = within(k_error(instrument, result, lines), 1e-3, "A k-correction")
    return f"; within {error} mag"


def one_core():
    ours, theirs = race(lambda: camera().simulate(3, 10**6, rng=1), _loop(2000))
    instrument = camera()
    result = instrument.simulate(3, 10**6, rng=1)
    note = _checked(instrument, result, instrument.model.sample(3, 50, rng=1))
    job = "1e6 sightlines, z = 3, three bands, one core; per sightline"
    yield faster(job, LOOP, ours / 1e6, theirs / 2000, 35, note)
    ours, theirs = race(lambda: camera().simulate(3, 2000, rng=1), _loop(2000))
    yield at_most("2,000 sightlines", LOOP, ours, theirs, 1)


def two_workers():
    instrument = camera()
    lines = instrument.model.sample(3, 5, rng=1)
    curves = [instrument.model.to_synphot(line) for line in lines]
    ours, theirs, observations, tenth, alone = race(
        lambda: camera().simulate(3, 10**7, rng=1, workers=2, progress=False),
        _loop(4000),
        lambda: with_synphot(instrument, 3, curves),
        lambda: camera().simulate(3, 10**6, rng=1, workers=2),
        lambda: camera().simulate(3, 10**7, rng=1, progress=False),
        rounds=3,
    )
    result = instrument.simulate(3, 10**7, rng=1, workers=2, progress=False)
    note = _checked(instrument, result, lines)
    job = "1e7 sightlines, two workers; per sightline"
    yield faster(job, LOOP, ours / 1e7, theirs / 4000, 70, note)
    against = "a synphot Observation per sightline and band"
    yield faster("The same", against, ours / 1e7, observations / len(curves))
    yield faster("The same", "one worker", ours / 1e7, alone / 1e7)
    yield at_most(
        "The same, per sightline", "1e6 sightlines", ours / 1e7, tenth / 1e6, 1.2
    )
    memory = peak_memory(
        "from photometry import camera\n"
        "camera().simulate(3, 10**7, rng=1, workers=2, progress=False)"
    )
    yield Line("The same, peak memory", "", f"{memory:.0f} MB", "< 1 GB", memory < 1000)


def streaming():
    peaks = []
    for n in (3 * 10**6, 3 * 10**7):
        with tempfile.TemporaryDirectory() as folder:
            peaks.append(
                peak_memory(
                    "from photometry import camera\n"
                    f"camera().simulate_to({folder!r}, 3, {n}, rng=1, progress=False)"
                )
            )
    result = f"{peaks[1] / peaks[0]:.2f}× ({peaks[1]:.0f} MB, {peaks[0]:.0f} MB)"
    job = "3e7 sightlines streamed to files, peak memory"
    yield Line(job, "3e6 sightlines", result, "≤ 1.2×", peaks[1] <= 1.2 * peaks[0])


def catalogue():
    z = np.random.default_rng(1).uniform(2, 6, 10**6)
    for survey in ("sdss", "lsst"):
        yield _catalogue(survey, z[: 10**5])
    instrument = camera([f"sdss_{band}" for band in "ugriz"])
    (time,) = race(lambda: instrument.simulate(z, rng=1, progress=False), rounds=1)
    result = f"{duration(time / z.size)} per source"
    yield Line("1e6 such sources, SDSS ugriz, one core", "", result, "", None)


def _catalogue(survey, z):
    bands = [f"{survey}_{band}" for band in "ugriz"]
    instrument = camera(bands)
    loop, lines = PlainLoop(instrument), instrument.model.sample(z[:1000], rng=1)
    absorbers, results = absorbers_of(lines), []
    ours, theirs = race(
        lambda: results.append(camera(bands).simulate(z, rng=1, progress=False)),
        lambda: loop.catalogue(lines.z_source, absorbers),
        rounds=3,
    )
    note = _checked(instrument, results[0], lines[:50])
    job = f"1e5 sources, z = 2 to 6, {survey.upper()} ugriz, one core; per source"
    against = f"{LOOP}, with weights rebuilt"
    return faster(job, against, ours / z.size, theirs / len(lines), 20, note)


def catalogue_accuracy():
    bands = ["galex_nuv", "wfc3_f336w", "cfht_u", "sdss_u", "lsst_u", "hsc_g", "lsst_i"]
    instrument = camera([*bands, ([3700, 4300] * u.AA, [1, 1])])
    z = np.repeat(np.random.default_rng(2).uniform(1.5, 6.5, 1000), 100)
    lines = instrument.model.sample(z, rng=2)
    result = instrument.observe(lines, progress=False)
    alone = [
        instrument.observe(igm.Sightlines(lines[i : i + 100]))
        for i in range(0, z.size, 100)
    ]
    worst = 0
    for band in result.bands:
        exact = np.concatenate([part.magnitude(band) for part in alone])
        seen = np.concatenate([part.k_correction(band) for part in alone]).value < 10
        worst = max(worst, abs(result.magnitude(band)[seen] - exact[seen]).value.max())
    job = "Worst error of 1e5 sources, z = 1.5 to 6.5, in eight bands with drop-outs"
    text = f"{within(worst, 1e-3, 'A catalogue')} mag"
    yield Line(job, "tables at each exact redshift", text, "0.001 mag", worst <= 1e-3)
