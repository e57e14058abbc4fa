import pickle
import subprocess
import sys
from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import WMAP9
from astropy.modeling import fitting
from astropy.modeling.models import Const1D, PowerLaw1D
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm
from igmtrans.modeling import DampingWing1D, Transmission1D, VoigtAbsorber1D

KM_S = u.km / u.s
WAVE = np.linspace(11500, 15000, 400)
NOISE = 0.01


def product(z, fraction, log_column, continuum=None):
    model = (
        (PowerLaw1D(1, 14000, 2) if continuum is None else continuum)
        * Transmission1D(z)
        * DampingWing1D(z, fraction, 500 * u.kpc, 6)
        * VoigtAbsorber1D(z, log_column, 30 * KM_S)
    )
    for name in "x_0_0", "bubble_radius_2", "z_end_2", "doppler_3":
        getattr(model, name).fixed = True
    model.z_2.tied = model.z_3.tied = lambda m: m.z_1
    return model


def free(model):
    return fitting.model_to_fit_params(model)[0]


@pytest.mark.parametrize("name", ["inoue2014", "harrison2011", "inoue2014_resolved"])
def test_the_product_is_the_model_with_those_terms(name):
    extra = [igm.DampingWing(0.4, 5.5, 2 * u.Mpc, WMAP9), igm.VoigtAbsorber(20, 6.5)]
    wave = np.random.default_rng(1).uniform(7000, 11000, (20, 5))
    whole = igm.IGMTransmission.preset(name, extra=extra)
    expected = whole.mean_transmission(wave * u.AA, 7)
    model = (
        Transmission1D(7, name)
        * DampingWing1D(7, 0.4, 2000 * u.kpc, 5.5, cosmology=WMAP9)
        * VoigtAbsorber1D(6.5, 20, 3e4 * u.m / u.s)
    )
    model = pickle.loads(pickle.dumps(model))
    for x in wave, (wave * u.AA).to(u.um), (wave * u.AA).to(u.THz, u.spectral()):
        assert_allclose(model(x), expected, rtol=1e-8, atol=1e-300)
    assert_allclose(model(wave[0, 0]), expected[0, 0])
    assert_allclose(Transmission1D(7, whole)(wave), expected)


def test_quantities_may_be_assigned():
    wing = DampingWing1D(9)
    wing.bubble_radius = 500 * u.kpc
    assert wing.bubble_radius.value == 0.5


@pytest.mark.parametrize("unit", [1, u.AA])
def test_quantities_may_be_assigned_through_a_product(unit):
    model = VoigtAbsorber1D(9, 19) * DampingWing1D(9, 0.7)
    model.bubble_radius_1, model.doppler_0 = 300 * u.kpc, 2e4 * u.m / u.s
    flux = (VoigtAbsorber1D(9, 19, 20) * DampingWing1D(9, 0.7, 0.5))(WAVE * unit)
    for name in "z_0", "log_column_0", "z_1", "z_end_1":
        getattr(model, name).fixed = True
    best = fitting.TRFLSQFitter()(model, WAVE * unit, flux)
    assert u.allclose(best.bubble_radius_1.quantity, 0.5 * u.Mpc, rtol=1e-4)
    assert_allclose(best(WAVE), flux, atol=1e-5)


def test_fits_recover_injected_parameters_within_their_errors():
    truth, rng, pulls = product(9, 0.6, 21.3), np.random.default_rng(2), []
    for _ in range(12):
        flux = truth(WAVE) + rng.normal(0, NOISE, WAVE.size)
        fitter = fitting.TRFLSQFitter()
        start = product(8.99, 0.4, 21)
        best = fitter(start, WAVE, flux, weights=np.full(WAVE.size, 1 / NOISE))
        assert best.z_1 == best.z_2 == best.z_3
        errors = np.sqrt(np.diag(fitter.fit_info["param_cov"]))
        pulls.append((free(best) - free(truth)) / errors)
    assert np.abs(pulls).max() < 4
    # Twelve fits give each parameter's scatter to 20%.
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.mark.parametrize("unit", [u.AA, u.um])
@pytest.mark.parametrize("pivot", [u.AA, u.nm])
@pytest.mark.parametrize("continuum_first", [True, False])
def test_fits_of_data_with_units(unit, pivot, continuum_first):
    def build(amplitude, log_column):
        continuum = PowerLaw1D(amplitude * u.uJy, (14000 * u.AA).to(pivot), 0)
        continuum.x_0.fixed = True
        host = VoigtAbsorber1D(9, log_column, fixed={"z": True, "doppler": True})
        wing = DampingWing1D(9, fixed=dict.fromkeys(DampingWing1D.param_names, True))
        return continuum * host * wing if continuum_first else host * wing * continuum

    wave = (WAVE * u.AA).to(unit)
    flux = build(2, 21.5)(wave)
    best = fitting.TRFLSQFitter()(build(1, 21), wave, flux)
    assert_allclose(best(wave), flux, atol=1e-5 * u.uJy)
    host = best[1 if continuum_first else 0]
    assert_allclose(host(WAVE), VoigtAbsorber1D(9, 21.5)(WAVE), atol=1e-5)


@pytest.mark.parametrize("flux_unit", [u.uJy, 1])
def test_the_whole_tied_product_fits_data_with_units(flux_unit):
    def build(amplitude, *values):
        return product(*values, PowerLaw1D(amplitude * flux_unit, 1.4 * u.um, 0))

    wave, truth = (WAVE * u.AA).to(u.nm), build(2, 9, 0.6, 21.3)
    best = fitting.TRFLSQFitter()(build(1, 8.99, 0.4, 21), wave, truth(wave))
    assert_allclose(free(best), free(truth), atol=1e-3)
    assert u.allclose(best(wave), truth(wave), atol=1e-4 * flux_unit)


def test_only_compound_models_that_hold_ours_are_repaired():
    script = """
from astropy.modeling import CompoundModel
from astropy.modeling.models import Const1D

def outcome():
    try:
        return (Const1D() * Const1D() * Const1D()).return_units
    except TypeError as error:
        return str(error)

methods, before = dict(vars(CompoundModel)), outcome()
from igmtrans.modeling import Transmission1D
assert dict(vars(CompoundModel)) == methods
assert (Const1D() * Const1D() * Transmission1D(3)).return_units == {}
assert outcome() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_long_sum_times_one_of_ours_fits_data_with_units():
    fixed = [Const1D(0.5 * u.Jy, fixed={"amplitude": True}) for _ in range(2)]
    host = VoigtAbsorber1D(9, 21, fixed={"z": True, "doppler": True})
    flux = 3 * u.Jy * VoigtAbsorber1D(9, 21.5)(WAVE)
    start = (Const1D(1 * u.Jy) + fixed[0] + fixed[1]) * host
    best = fitting.TRFLSQFitter()(start, WAVE * u.AA, flux)
    assert_allclose(free(best), [2, 21.5], rtol=1e-5)


def test_bounds_are_converted_to_the_unit_of_their_parameter():
    wing = DampingWing1D(9, bounds={"bubble_radius": [100, 500] * u.kpc})
    assert_allclose(wing.bubble_radius.bounds, (0.1, 0.5))
    model = wing * VoigtAbsorber1D(9)
    model.doppler_1.max = 5e4 * u.m / u.s
    assert model.bounds["doppler_1"] == (0.1, 50)


def test_plain_microns_give_a_warning():
    with pytest.warns(igm.IGMWarning, match="longest is 1.5 Å.*u.um"):
        Transmission1D(9)(WAVE / 1e4)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize(
    "fitter", ["TRFLSQFitter", "DogBoxLSQFitter", "LevMarLSQFitter", "SLSQPLSQFitter"]
)
@pytest.mark.parametrize(("power", "bound"), [(2, 1), (-0.2, 0)])
def test_a_fitter_may_end_on_a_bound(fitter, power, bound):
    wave = WAVE[WAVE > 12200]
    flux = DampingWing1D(9, 1)(wave) ** power
    start = DampingWing1D(9, 0.5, fixed={"z": True, "z_end": True})
    best = getattr(fitting, fitter)()(start, wave, flux)
    if bound:
        assert_allclose(best.parameters[1:3], [1, 0], atol=1e-3)
    else:
        assert_allclose(best(wave), 1, atol=0.01)


@pytest.mark.parametrize(
    "model", [Transmission1D(9), DampingWing1D(9), VoigtAbsorber1D(9)], ids=type
)
def test_every_bound_gives_a_transmission(model):
    for name in model.param_names:
        for bound in model.bounds[name]:
            edge = model.copy()
            setattr(edge, name, 1e5 if bound is None else bound)
            clear = edge(np.geomspace(100, 1e8, 300))
            assert np.all((clear >= 0) & (clear <= 1))


def test_emcee_recovers_injected_parameters():
    emcee = pytest.importorskip("emcee")
    model, rng = product(9, 0.6, 21.3), np.random.default_rng(3)
    model.alpha_0.fixed = model.amplitude_0.fixed = model.z_1.fixed = True
    truth, flux = free(model), model(WAVE) + rng.normal(0, NOISE, WAVE.size)

    def log_probability(values):
        if not 0 <= values[0] <= 1:
            return -np.inf
        fitting.fitter_to_model_params(model, values)
        return -0.5 * np.sum(((model(WAVE) - flux) / NOISE) ** 2)

    sampler = emcee.EnsembleSampler(6, 2, log_probability)
    sampler.random_state = np.random.RandomState(1).get_state()
    sampler.run_mcmc(rng.normal([0.4, 21], 0.1, (6, 2)), 150)
    chain = sampler.get_chain(discard=70, flat=True)
    assert np.all(abs(chain.mean(0) - truth) < 3 * chain.std(0))
    assert np.all(chain.std(0) < 0.1)


def test_a_cube_is_fitted_in_parallel():
    pytest.importorskip("dask")
    columns = np.array([20.5, 21.5])
    flux = np.array([product(9, 0.6, column)(WAVE) for column in columns])
    start = product(9, 0.6, 21)
    start.z_1.fixed = start.neutral_fraction_2.fixed = True
    fit = partial(
        fitting.parallel_fit_dask,
        fitter=fitting.TRFLSQFitter(),
        fitting_axes=1,
        scheduler="single-threaded",
    )
    best = fit(model=start, data=flux, world=(WAVE,))
    assert_allclose(best.log_column_3.value, columns, atol=1e-3)
    assert_allclose(best(WAVE[:, None]).T, flux, atol=1e-3)
    with pytest.raises(ValueError, match=r"parallel_fit_dask.*plain numbers"):
        fit(
            model=Transmission1D(9) * DampingWing1D(9),
            data=flux * u.one,
            world=(WAVE * u.AA,),
        )


def test_evaluate_leaves_the_model_alone():
    host = VoigtAbsorber1D(9, 21)
    assert_array_equal(host.evaluate(WAVE, 9, 22, 30), VoigtAbsorber1D(9, 22)(WAVE))
    assert host.log_column == 21


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: Transmission1D(-1), ValueError, "redshift"),
        (lambda: Transmission1D([2, 3]), ValueError, "one number"),
        (lambda: Transmission1D(3, "inoue"), ValueError, "Did you mean"),
        (lambda: Transmission1D(3, igm.InoueForest()), TypeError, "model must be"),
        (lambda: Transmission1D(3)(5 * u.kg), u.UnitsError, "must be a wavelength"),
        (lambda: Transmission1D(3)(np.nan), ValueError, "positive and finite"),
        (lambda: DampingWing1D(9, 50), ValueError, "at most 1"),
        (lambda: DampingWing1D(9, 1, 2 * u.s), u.UnitsError, "must be in Mpc"),
        (lambda: VoigtAbsorber1D(9, 1e21), ValueError, "at most 25"),
    ],
)
def test_bad_input(make, kind, message):
    with pytest.raises(kind, match=message):
        make()
