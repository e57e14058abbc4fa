"""Benchmarks of transmission curves."""

import tempfile

import astropy.units as u
import numpy as np
from measure import at_most, faster, python, race, within

import igmtrans as igm

# Wholly below the Lyman limit of a source at z = 3, where sightlines differ.
BLUE = np.linspace(1000, 3640, 5000) * u.AA
WAVE = np.linspace(1000, 9000, 5000) * u.AA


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


def against_taoistmc():
    from importlib.resources import files

    import taoistmc

    peer = taoistmc.TaoistMc.from_yaml(files("taoistmc") / "data/starter_config.yaml")
    settings = peer.config.sightline_config
    distant, near = (
        [igm.PowerLaw(s.log_N_min, s.log_N_max, s.beta, s.log_A, s.gamma) for s in part]
        for part in (settings.igm_segments, settings.cgm_segments)
    )
    model = igm.IGMTransmission(
        igm.PowerLawForest(distant, cgm=near), forest=None, diffuse=None
    )
    wave = np.arange(2400, 6000, 0.25) * u.AA
    depths = []
    with tempfile.TemporaryDirectory() as folder:
        config = peer.config
        config.n_jobs, config.verbose, config.save = 1, False, False
        config.output_dir = folder
        peer.run(3.0, 1)  # compiles it
        ours, theirs = race(
            lambda: model.transmission(wave, model.sample(3, 40, rng=1)),
            lambda: depths.append(peer.run(3.0, 1)[0]),
            rounds=3,
        )
    # The sightlines are not the same, so compare the forest's mean with its scatter.
    forest = (wave.value > 4200) & (wave.value < 4800)
    means = model.transmission(wave[forest], model.sample(3, 40, rng=1)).value.mean(1)
    gap = abs(np.exp(-np.array(depths))[:, forest].mean() - means.mean())
    within(gap, 4 * means.std() * np.sqrt(1 / 3 + 1 / 40), "The forest's mean")
    job = "A resolved z = 3 sightline, 14,400 pixels, one core"
    yield faster(job, "taoistmc, warm", ours / 40, theirs, 200)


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
