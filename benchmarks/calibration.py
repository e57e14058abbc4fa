"""Benchmarks of calibrated2027 against calibrated2026, and of its ensemble."""

from functools import partial

import astropy.units as u
import numpy as np
from measure import Line, at_most, duration, forget_tables, race, within

import igmtrans as igm

# A fifth of these lie within helium's reach at z = 4.
WAVE = np.linspace(1000, 9000, 5000) * u.AA
OPTICAL = ["lsst_u", "lsst_g", "lsst_r", "lsst_i"]
ULTRAVIOLET = ["galex_fuv", "galex_nuv"]
REDSHIFTS = np.random.default_rng(1).uniform(2, 6, 1000)
preset = igm.IGMTransmission.preset


def mean_from_cold(model):
    forget_tables()
    model().mean_transmission(WAVE, REDSHIFTS)


def new_redshifts(model):
    model = model()
    for source in REDSHIFTS[:200].tolist():
        model.mean_transmission(WAVE, source)


def camera(model, bands=OPTICAL):
    return igm.Photometer(igm.bpass(100 * u.Myr), bands, model=model())


def sightlines(model):
    camera(model).simulate(3, 20_000, rng=1)


def catalogue(model):
    camera(model).simulate(REDSHIFTS / 2 + 1, rng=1)


def resolved_curves(model):
    model = model()
    model.transmission(WAVE, model.sample(3, 40, rng=1))


JOBS = {
    "Mean curves at 1,000 redshifts, set-up included": (mean_from_cold, ""),
    "A mean curve at each of 200 new redshifts": (new_redshifts, ""),
    "20,000 sightlines at z = 3, in LSST ugri": (sightlines, ""),
    "1,000 sources from z = 2 to 4, in LSST ugri": (catalogue, ""),
    "40 resolved curves at z = 3": (resolved_curves, "_resolved"),
}


def against_2026():
    for job, (run, form) in JOBS.items():
        names = [f"calibrated{year}{form}" for year in (2027, 2026)]
        ours, theirs = race(*(partial(run, partial(preset, name)) for name in names))
        yield at_most(f"{job}: {names[0]}", names[1], ours, theirs, 1.2)


def helium_out_of_reach():
    models = [partial(preset, "calibrated2027", helium=x) for x in (True, False)]
    found = [camera(x).observe_mean(3).magnitude("lsst_u").value for x in models]
    within(abs(found[0] - found[1]), 1e-6, "A magnitude that helium cannot reach")
    ours, theirs = race(*(partial(sightlines, model) for model in models))
    job = "20,000 sightlines at z = 3, in LSST ugri, with helium"
    yield at_most(job, "helium=False", ours, theirs, 1.05)


def ensemble_colours():
    def colours():
        forget_tables()
        for model in igm.IGMTransmission.ensemble("calibrated2027"):
            camera(lambda x=model: x, ULTRAVIOLET + OPTICAL).observe_mean(4)

    (seconds,) = race(colours, rounds=1)
    job = "The ensemble's mean colours of one galaxy at z = 4, GALEX and LSST ugri"
    yield Line(job, "", duration(seconds), "≤ 30 s", seconds <= 30)
