"""What a quasar's proximity zone costs."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from measure import at_most, race

import igmtrans as igm

WAVE = np.linspace(3000, 10_000, 5000) * u.AA
BANDS = ["lsst_u", "lsst_g", "lsst_r", "lsst_i", "lsst_z"]


def sightlines_with_a_zone():
    for name, n in (("calibrated2027", 20_000), ("calibrated2027_resolved", 20)):
        plain = igm.IGMTransmission.preset(name)
        quasar = replace(plain, proximity=igm.ProximityZone(-27))
        cameras = [
            igm.Photometer(igm.quasar(), BANDS, model=x) for x in (quasar, plain)
        ]
        ours, theirs = race(
            *(lambda x=x, n=n: x.simulate(4, n, rng=1) for x in cameras), rounds=4
        )
        job = f"{name}: {n:,} sightlines to z = 4 with a proximity zone"
        yield at_most(job, "the same with no zone", ours, theirs, 2)


def mean_with_a_zone():
    from eazy.igm import Inoue14

    peer, rng = Inoue14(), np.random.default_rng(1)
    model = igm.IGMTransmission.preset(
        "calibrated2027", proximity=igm.ProximityZone(-27)
    )
    model.mean_transmission(WAVE, np.linspace(5, 6, 100))
    ours, theirs = race(
        lambda: [model.mean_transmission(WAVE, z) for z in rng.uniform(5, 6, 50)],
        lambda: [peer.full_IGM(z, WAVE.value) for z in rng.uniform(5, 6, 50)],
    )
    job = "calibrated2027 with a proximity zone: the mean at a new redshift, once warm"
    yield at_most(job, "one eazy call", ours / 50, theirs / 50, 5)
