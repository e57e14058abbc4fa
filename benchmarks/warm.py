"""Benchmarks of photometers that are set up already, as they are in a fit."""

import tracemalloc
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from catalog import BANDS, ROW_LOOP, WAVE, error, galaxies, per_row_loop
from measure import Line, at_most, forget_tables, race, within

import igmtrans as igm

MODEL = "calibrated2027"


def camera(model=MODEL):
    return igm.CatalogPhotometer(WAVE * u.AA, BANDS, model=model, flux_unit="Jy")


def catalog_photometer():
    (z, flux), instrument, rng = galaxies(1000), camera(), np.random.default_rng(2)
    note = error(z, flux, instrument.simulate(flux, z, rng=1), False)
    expected = instrument.observe_mean(flux[:1], z[:1])
    ratio = (
        instrument.matrix(z[0]) @ flux[0] / [expected.flux(b).value[0] for b in BANDS]
    )
    within(abs(ratio - 1)[1:].max(), 1e-3, "The matrix")

    def at_new_redshifts(job):
        return lambda: [job(source) for source in rng.uniform(2, 6, 40)]

    many, few, matrix, spread, loop = race(
        lambda: instrument.simulate(flux, z, rng=1),
        lambda: instrument.simulate(flux[:64], z[:64], rng=1),
        at_new_redshifts(lambda source: instrument.matrix(source) @ flux[0]),
        at_new_redshifts(lambda source: instrument.simulate(flux[0], source, 200, 1)),
        per_row_loop(z, flux),
        rounds=9,
    )
    loop /= z.size
    job = "1,000 rows at z = 2 to 6, each behind its own sightline; per row"
    yield at_most(job, ROW_LOOP, many / z.size, loop, 3, note)
    yield at_most("64 rows of them; per row", ROW_LOOP, few / 64, loop, 8)
    job = "matrix(z) @ spectrum, at a new redshift"
    yield at_most(job, ROW_LOOP, matrix / 40, loop, 5)
    job = "One spectrum behind 200 sightlines, at a new redshift"
    yield at_most(job, ROW_LOOP, spread / 40, loop, 40)


def mean_behind_a_wing():
    bands = [f"nircam_f{band}w" for band in ("090", "115", "150")]
    instrument = igm.Photometer(igm.bpass(10 * u.Myr), bands, model="asada2025")
    z, rows = np.random.default_rng(1).uniform(5, 12, 3000), galaxies(1000)
    ours, loop = race(lambda: instrument.observe_mean(z), per_row_loop(*rows))
    job = "observe_mean for 3,000 sources behind ``asada2025``, three bands; per row"
    yield at_most(job, ROW_LOOP, ours / z.size, loop / 1000, 3)


@dataclass(frozen=True, eq=False, repr=False)
class OwnForest(igm.Calibrated2026):
    pass


@dataclass(frozen=True, eq=False, repr=False)
class OwnHost(igm.HostAbsorber):
    pass


def subclasses():
    (z, flux), wave = galaxies(500), np.geomspace(1000, 10_000, 5000) * u.AA
    forests = [
        igm.IGMTransmission(x()).broadband() for x in (OwnForest, igm.Calibrated2026)
    ]
    hosts = [
        igm.IGMTransmission.preset(MODEL, extra=x(21, 0.7))
        for x in (OwnHost, igm.HostAbsorber)
    ]
    curves = (lambda x=x: [x.mean_transmission(wave, s) for s in z] for x in forests)
    job = "An empty subclass of Calibrated2026, mean curves"
    yield at_most(job, "its parent", *race(*curves), 2)
    for name, models in (("Calibrated2026", forests), ("HostAbsorber", hosts)):
        runs = (lambda x=x: x.simulate(flux, z, rng=1) for x in map(camera, models))
        job = f"An empty subclass of {name}, a catalogue"
        yield at_most(job, "its parent", *race(*runs, rounds=3), 2)


def kept_tables():
    wave, z = np.geomspace(200, 25_000, 3000) * u.AA, np.linspace(0, 12, 3000)
    flux = np.ones((z.size, wave.size), np.float32)
    forget_tables()
    tracemalloc.start()
    instrument = igm.CatalogPhotometer(wave, BANDS, model=MODEL, flux_unit="Jy")
    instrument.simulate(flux, z, rng=1)
    instrument.observe_mean(flux, z)
    memory = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    job = "The tables kept for sightlines and means from z = 0 to 12"
    yield Line(job, "", f"{memory:.0f} MB", "< 500 MB", memory < 500)
