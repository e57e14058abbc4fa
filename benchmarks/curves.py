"""Benchmarks of transmission curves."""

import tempfile
from functools import partial
from pathlib import Path

import astropy.units as u
import numpy as np
from measure import at_most, faster, forget_tables, python, race, within
from scipy.special import voigt_profile

import igmtrans as igm
from igmtrans import _hydrogen

# Wholly below the Lyman limit of a source at z = 3, where sightlines differ.
BLUE = np.linspace(1000, 3640, 5000) * u.AA
WAVE = np.linspace(1000, 9000, 5000) * u.AA
# The 14,400 pixels of taoistmc's example, in the source's frame.
REST = np.arange(600, 1500, 0.0625) * u.AA
LINE_AREA = 0.026540  # pi e^2 / (m c), in cm^2/s


def many_curves():
    model = igm.IGMTransmission()
    lines = model.sample(3, 2000, rng=1)
    array = -np.random.default_rng(1).random((2000, 5000))
    ours, theirs = race(lambda: model.transmission(BLUE, lines), lambda: np.exp(array))
    x = BLUE.value[:, None] / (912 * (1 + lines[0].z))
    direct = np.exp(-(lines[0].tau * x**3 * (x < 1)).sum(axis=1))
    direct *= igm.IGMTransmission(None).mean_transmission(BLUE, 3).value
    error = np.abs(model.transmission(BLUE, lines)[0].value - direct).max()
    note = f"; within {within(error, 1e-12, 'A curve')}"
    job = "2,000 curves of 5,000 pixels, all below the Lyman limit"
    yield at_most(job, "one np.exp of that size", ours, theirs, 4, note)


def against_eazy():
    from eazy.igm import Inoue14

    peer, z = Inoue14(), np.linspace(0.5, 6.5, 200)
    model = igm.IGMTransmission.preset("inoue2014")
    ours, theirs = race(
        lambda: model.mean_transmission(WAVE, z),
        lambda: [peer.full_IGM(source, WAVE.value) for source in z],
    )
    # Below 1216 Å eazy continues the forest to gas at negative redshift.
    valid = WAVE.value > 1216
    expected = np.array([peer.full_IGM(source, WAVE.value) for source in z])
    error = np.abs(model.mean_transmission(WAVE, z).value - expected)[:, valid].max()
    note = f"; within {within(error, 1e-3, 'The Inoue mean')}"
    job = "inoue2014 mean, 200 redshifts by 5,000 wavelengths"
    yield faster(job, "eazy", ours, theirs, 20, note)

    default = igm.IGMTransmission()
    ours, theirs = race(
        lambda: default.mean_transmission(WAVE, 3),
        lambda: peer.full_IGM(3, WAVE.value),
        rounds=100,
    )
    job = "Default model's exact mean, one redshift, 5,000 wavelengths"
    yield at_most(job, "one eazy call", ours, theirs, 1)


def calibrated_mean():
    from eazy.igm import Inoue14

    peer, rng = Inoue14(), np.random.default_rng(1)
    z = rng.uniform(2, 6, 1000)

    def eazy(redshifts):
        for source in redshifts.tolist():
            peer.full_IGM(source, WAVE.value)

    def from_cold():
        forget_tables()
        return igm.IGMTransmission.preset("calibrated2027").mean_transmission(WAVE, z)

    ours, theirs = race(from_cold, partial(eazy, z), rounds=3)
    job = "calibrated2027 mean, 1,000 redshifts by 5,000 wavelengths, set-up included"
    yield faster(job, "eazy's Inoue curve", ours, theirs, 1, calibrated_error())

    model = igm.IGMTransmission.preset("calibrated2027")
    model.mean_transmission(WAVE[:1], np.linspace(2, 6, 1000))
    for name, pixels in (
        ("the same", lambda source: WAVE),
        ("new", lambda source: WAVE.value * (1 + source) / 5 << u.AA),
    ):

        def fit(pixels=pixels):
            for source in rng.uniform(2, 6, 200).tolist():
                model.mean_transmission(pixels(source), source)

        ours, theirs = race(fit, lambda: eazy(rng.uniform(2, 6, 200)))
        job = f"calibrated2027 mean at a new redshift, on {name} 5,000 wavelengths"
        yield faster(job, "eazy's Inoue curve", ours / 200, theirs / 200, 5)


def calibrated_error():
    """Check the mean's integrator against the direct sums that the tests keep."""
    path = Path(__file__).parents[1] / "tests" / "reference" / "calibrated_mean.csv"
    model = igm.IGMTransmission.preset("calibrated2026")  # which those sums are for
    errors = [
        abs(model.mean_transmission(wave * u.AA, z).value - expected)
        for z, wave, expected in np.loadtxt(path, delimiter=",", skiprows=1)
    ]
    return f"; calibrated2026 within {within(max(errors), 1e-4, 'The mean')}"


def taoistmc_peer():
    from importlib.resources import files

    import taoistmc

    return taoistmc.TaoistMc.from_yaml(files("taoistmc") / "data/starter_config.yaml")


def taoistmc_forest(peer):
    settings = peer.config.sightline_config
    distant, near = (
        [igm.PowerLaw(s.log_N_min, s.log_N_max, s.beta, s.log_A, s.gamma) for s in part]
        for part in (settings.igm_segments, settings.cgm_segments)
    )
    return igm.IGMTransmission(igm.PowerLawForest(distant, cgm=near))


def sightlines_job(model, z):
    """Return the job of drawing 40 sightlines and finding their transmission."""
    wave = REST * (1 + z)
    return lambda: model.transmission(wave, model.sample(z, 40, rng=1))


def one_at_a_time(model, z):
    """Return the same job, with a call for each sightline."""
    wave = REST * (1 + z)
    return lambda: [
        model.transmission(wave, model.sample(z, 1, rng=seed)) for seed in range(40)
    ]


def continuum_depth(wave, line):
    limits, edges = np.outer([_hydrogen.LIMIT, _hydrogen.CONTINUUM_EDGE], 1 + line.z)
    sums = np.append(np.cumsum((line.tau / limits**3)[::-1])[::-1], 0)
    return sums[np.searchsorted(edges, wave, "right")] * wave**3


def line_error(model, z):
    """Check 100 partly clear pixels of a sightline against scipy's Voigt profiles."""
    line = model.sample(z, 1, rng=1)[0]
    curve = model.transmission(REST * (1 + z), line).value
    partly = np.flatnonzero((curve > 0.02) & (curve < 0.98))
    pixels = partly[:: partly.size // 100]
    wave = REST.value[pixels] * (1 + z)
    light = _hydrogen.LIGHT_SPEED * 1e13  # Å/s
    frequency = light * (1 + line.z[:, None]) / wave
    spread = line.doppler.value[:, None] / _hydrogen.LIGHT_SPEED / np.sqrt(2)
    tau = continuum_depth(wave, line)
    atom = _hydrogen.WAVELENGTHS, _hydrogen.STRENGTHS, _hydrogen.DECAY_RATES
    for centre, strength, rate in zip(light / atom[0], *atom[1:], strict=True):
        profile = voigt_profile(frequency - centre, centre * spread, rate / (4 * np.pi))
        tau += LINE_AREA * strength * line.column_density.value @ profile
    return within(np.abs(curve[pixels] - np.exp(-tau)).max(), 1e-3, "A sightline")


def direct_k_corrections(camera, line):
    """Return each band's dimming in magnitudes, by summing each line on a fine grid."""
    wave = np.exp(np.arange(np.log(2900), np.log(12000), 2.0**-17))
    absorbers = line.z, line.column_density.value, line.doppler.value
    tau = _hydrogen.LineGrid(wave).depth(*absorbers) + continuum_depth(wave, line)
    photons = camera.spectrum(wave / (1 + line.z_source)).value * wave
    weights = np.array([photons * band(wave).value for band in camera.bands.values()])
    return -2.5 * np.log10(weights @ np.exp(-tau) / weights.sum(axis=1))


def against_taoistmc():
    peer = taoistmc_peer()
    model, wave = taoistmc_forest(peer), REST * 4
    depths = []
    with tempfile.TemporaryDirectory() as folder:
        config = peer.config
        config.n_jobs, config.verbose, config.save = 1, False, False
        config.output_dir = folder
        peer.run(3.0, 1)  # compiles it
        ours, theirs = race(
            sightlines_job(model, 3),
            lambda: depths.append(peer.run(3.0, 1)[0]),
            rounds=3,
        )
    # The sightlines are not the same, so compare the forest's mean with its scatter.
    forest = (wave.value > 4200) & (wave.value < 4800)
    means = model.transmission(wave[forest], model.sample(3, 40, rng=1)).value.mean(1)
    gap = abs(np.exp(-np.array(depths))[:, forest].mean() - means.mean())
    within(gap, 4 * means.std() * np.sqrt(1 / 3 + 1 / 40), "The forest's mean")
    job = "A resolved z = 3 sightline, 14,400 pixels, one core"
    note = f"; within {line_error(model, 3)}"
    yield faster(job, "taoistmc, warm", ours / 40, theirs, 2000, note)


def resolved_at_high_redshift():
    models = {
        "taoistmc's forest": taoistmc_forest(taoistmc_peer()),
        "inoue2014_resolved": igm.IGMTransmission.preset("inoue2014_resolved"),
        "calibrated2027_resolved": igm.IGMTransmission.preset(
            "calibrated2027_resolved"
        ),
    }
    for name, model in models.items():
        high, low = race(sightlines_job(model, 7), sightlines_job(model, 3))
        note = f"; within {line_error(model, 7)}"
        job = f"A resolved z = 7 sightline, 14,400 pixels, {name}"
        yield at_most(f"{job}, 40 in a call", "z = 3", high / 40, low / 40, 3, note)
        high, low = race(one_at_a_time(model, 7), one_at_a_time(model, 3))
        yield at_most("The same, one in a call", "z = 3", high / 40, low / 40, 3)


def resolved_bands():
    bands = ["lsst_u", "lsst_g", "lsst_r", "lsst_i"]
    for name in ("inoue2014_resolved", "inoue2008_resolved"):
        camera = igm.Photometer(igm.bpass(100 * u.Myr), bands, model=name)
        line = camera.model.sample(5.5, 1, rng=1)[0]
        ours, theirs = race(
            partial(camera.simulate, 5.5, 40, rng=1),
            partial(direct_k_corrections, camera, line),
            rounds=3,
        )
        found = [camera.observe(line).k_correction(band).value for band in bands]
        error = np.abs(np.ravel(found) - direct_k_corrections(camera, line)).max()
        note = f"; within {within(error, 1e-3, 'A magnitude')} mag"
        job = f"A z = 5.5 sightline of {name} through LSST ugri"
        yield faster(job, "summing each line", ours / 40, theirs, note=note)


def start_up():
    ours, theirs = race(
        lambda: python(
            "import astropy.units as u, igmtrans, numpy\n"
            "wave = numpy.linspace(1000, 9000, 5000) * u.AA\n"
            "igmtrans.IGMTransmission().mean_transmission(wave, 3)"
        ),
        lambda: python("import astropy.units, scipy.special"),
        rounds=7,
    )
    against = "importing astropy.units and scipy.special"
    yield at_most("Import, then a first mean curve", against, ours, theirs, 1.5)
