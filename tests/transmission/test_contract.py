"""What every preset, distribution and term must do. A new one joins `OURS`."""

import pickle
from dataclasses import FrozenInstanceError, replace

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from independent import WFPC2, Bump, Grey, Steepening, magnitudes, only
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

SEGMENT = igm.PowerLaw(13, 21, 1.5, 7.9, 2)
WING = igm.DampingWing(0.5, 5.5, 1 * u.Mpc, FlatLambdaCDM(70, 0.3, Ob0=0.05))
ZONE = igm.ProximityZone(-27)
PATCHY = igm.PatchyWing(0.5, z_end=5.7)
OURS = {name: igm.IGMTransmission.preset(name) for name in igm.list_presets()} | {
    "InoueIwata2008": igm.IGMTransmission(igm.InoueIwata2008()),
    "FixedAbsorbers": igm.IGMTransmission(igm.FixedAbsorbers([0, 0], [0.2, 0.3])),
    "PowerLawForest": only(igm.PowerLawForest([SEGMENT], cgm=[SEGMENT])),
    "DampingWing": igm.IGMTransmission(extra=[WING]),
    "with a CGM": igm.IGMTransmission.preset("calibrated2026_resolved", cgm=True),
    "with a CGM, broadband": igm.IGMTransmission.preset("calibrated2026", cgm=True),
    "VoigtAbsorber": igm.IGMTransmission(extra=[igm.VoigtAbsorber(17.2)]),
    "PatchyWing": igm.IGMTransmission.preset("inoue2014", extra=[PATCHY]),
    "HostAbsorber": igm.IGMTransmission(extra=[igm.HostAbsorber(17.2, 0.5)]),
    "Helium": igm.IGMTransmission(extra=[igm.Helium()]),
    "ProximityZone": igm.IGMTransmission.preset("calibrated2027", proximity=ZONE),
    "no absorbers": igm.IGMTransmission(None),
}


class Cloud(igm.RandomTerm):
    """A user's random term: a grey absorber at a random redshift."""

    n_uniform = 2

    def draw(self, uniform, z):
        return {"z_cloud": z * uniform[:, 0], "tau": -z / 5 * np.log(uniform[:, 1])}

    def evaluate(self, wave, z, z_cloud, tau):
        return np.where(wave < 912 * (1 + z_cloud), tau, 0)


# The contract goes far beyond the redshifts for which a wing or a zone holds.
pytestmark = pytest.mark.filterwarnings("ignore:(PatchyWing was fitted|Above z = 8)")

MODELS = OURS | {
    "a user's random term": igm.IGMTransmission.preset("calibrated2026", extra=Cloud()),
    "users' classes": igm.IGMTransmission(Bump(), extra=[Grey()]),
    "a user's forest": only(Steepening()),
    "a user's forest, broadband": only(Steepening()).broadband(),
}
WAVE = np.linspace(2000, 7000, 60) * u.AA


# A model's tests run together, so that its tables are made once.
@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]


def test_every_public_population_and_term_is_covered():
    parts = [
        p for m in OURS.values() for p in (m.absorbers, m.forest, m.diffuse, *m.extra)
    ]
    public = [getattr(igm, name) for name in igm.__all__]
    kinds = {k for k in public if hasattr(k, "_draw") or hasattr(k, "evaluate")}
    bases = {igm.Absorbers, igm.LLSDistribution, igm.ResolvedForest}
    bases |= {igm.MeanTerm, igm.RandomTerm}
    assert kinds - set(map(type, parts)) == bases


def test_models_are_values(model):
    model.mean_transmission(WAVE, 3)
    is_ours = any(model is other for other in OURS.values())
    copies = [pickle.loads(pickle.dumps(model))]
    if is_ours:
        copies.append(eval(repr(model), vars(igm)))
        assert model.references or isinstance(model.absorbers, igm.PowerLawForest)
    for copy in copies:
        assert (copy, hash(copy)) == (model, hash(model))
    assert sum(model == other for other in MODELS.values()) == 1
    with pytest.raises(FrozenInstanceError):
        model.forest = None


def test_transmission_is_a_fraction_everywhere(model):
    for z in (0, 0.3, 1.2, 2, 4.7, 6, 20):
        breaks = model._gas.breaks(z, mean=True)
        kinks = np.outer([911.8, 912, 1215.67], [1, 2.2, 3, 4, 5, 5.7, 1 + z]).ravel()
        wave = np.concatenate([np.geomspace(1, 1e7, 600), breaks, kinks]) * u.AA
        found = model.mean_transmission(wave, z)
        assert found.unit == u.one
        assert np.all((found >= 0) & (found <= 1))


def test_no_hole_or_spike_exactly_on_a_break(model):
    breaks = model._gas.breaks(5.8, mean=True)
    assert breaks.size
    sides = np.outer([1 - 1e-9, 1, 1 + 1e-9], breaks) * u.AA
    below, on, above = model.mean_transmission(sides, 5.8).value
    assert np.all(np.minimum(abs(on - below), abs(on - above)) < 1e-4)


def test_more_gas_never_lets_more_light_through(model):
    forest = model.absorbers
    if isinstance(forest, igm.BroadbandForest):
        forest = forest.forest
    # Gas that moves with the source does not pile up.
    absorbers = None if getattr(forest, "cgm", None) else model.absorbers
    model = only(absorbers, model.forest, model.diffuse)
    wave = np.geomspace(100, 9000, 80) * u.AA
    tau = model.effective_optical_depth(wave, [0, 0.5, 1, 1.5, 2.5, 4, 5, 8]).value
    assert np.diff(tau, axis=0).min() > -1e-6


def test_a_source_here_is_not_absorbed(model):
    if model in (OURS["VoigtAbsorber"], OURS["HostAbsorber"]):  # the source's own gas
        model = replace(model, extra=[])
    found = model.mean_transmission([1000, 1200, 2000] * u.AA, 0)
    assert_array_equal(found, 1)


def test_redshifts_do_not_run_out(model):
    blue, red = model.mean_transmission(
        [1200 if model.proximity is None else 950, 1300] * u.AA * 16, 15
    )
    assert blue < 1e-3
    if not model._gas.forest_varies:  # forests' wings have their own test
        assert red > 0.9 if model.extra else red == 1


def test_no_call_affects_another(model):
    first, other, again = (model.mean_transmission(WAVE, z) for z in (3, 4, 3))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    again[:] = 0
    assert_array_equal(first, model.mean_transmission(WAVE, 3))


@pytest.mark.parametrize("z", [[3, 4], np.linspace(0, 8, 24).reshape(4, 6), []])
def test_an_array_of_redshifts_is_a_loop(model, z):
    found = model.mean_transmission(WAVE, z)
    assert found.shape == np.shape(z) + WAVE.shape
    loop = [model.mean_transmission(WAVE, x) for x in np.ravel(z)]
    assert_allclose(found.ravel(), np.ravel(loop), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*too narrow for a broadband model")
def test_wavelengths_of_any_type_unit_shape_and_order(model):
    line = model.sample(3, 1, rng=1)[0]
    wave = np.array([[4400, 3580], [3000, 3580]])
    for curve in (
        lambda w: model.mean_transmission(w, 3),
        lambda w: model.transmission(w, line),
    ):
        expected = np.reshape([curve(float(w) * u.AA) for w in wave.flat], (2, 2))
        integers = u.Quantity(wave, u.AA, dtype=int)
        for unit in (u.AA, u.nm, u.THz, u.eV, 1 / u.cm):
            given = integers if unit == u.AA else integers.to(unit, u.spectral())
            assert_allclose(curve(given), expected, atol=1e-9)
        assert curve([] * u.AA).shape == (0,)
        with pytest.raises(u.UnitTypeError, match=r"\* u\.AA"):
            curve(3580)


@pytest.mark.parametrize("z", [-0.1, np.nan, [3, np.inf]])
def test_bad_redshifts(model, z):
    for call in (model.mean_transmission, model.binned_transmission):
        with pytest.raises(ValueError, match="redshift"):
            call(WAVE, z)


def test_seeds_reproduce(model):
    assert model.sample(3, 2, rng=5) == model.sample(3, 70, rng=5)[:2]


def test_sampled_mean_converges_on_the_exact_mean(model):
    edges = np.array([1500, 2000, 2400, 2736, 3000, 3300, 3640, 3700]) * u.AA
    n = 150 if model._gas.is_resolved else 4000
    found = model.binned_transmission(edges, model.sample(2, n, rng=1)).value
    exact = model.binned_transmission(edges, 2).value
    # A dark pixel that is missing from the sample can move its mean by about 1 / n.
    allowed = 4 * found.std(axis=0) / np.sqrt(n) + (
        0.1 / n if model._gas.is_random else 1e-9
    )
    assert np.all(np.abs(found.mean(axis=0) - exact) <= allowed)


@pytest.mark.filterwarnings("ignore:.*too narrow for a broadband model")
def test_synphot_curve_is_the_same_curve(model):
    wave = np.geomspace(200, 2e4, 3001) * u.AA
    assert_allclose(
        model.to_synphot(6.5)(wave), model.mean_transmission(wave, 6.5), atol=1e-3
    )
    line = model.sample(3, 1, rng=2)[0]
    tolerance = 0.02 if model._gas.is_resolved else 1e-4
    assert_allclose(
        model.to_synphot(line)(wave), model.transmission(wave, line), atol=tolerance
    )


def test_photometer_and_saving(model, tmp_path):
    camera = igm.Photometer(igm.bpass(10 * u.Myr), WFPC2[:2], model=model)
    for z, n in ((3, 3), ([2.5, 0, 3.2], None)):
        lines = model.sample(z, n, rng=3)
        lines.write(tmp_path / "lines.fits", overwrite=True)
        again = igm.Sightlines.read(tmp_path / "lines.fits")
        assert again == lines
        assert again.model == (model if model in OURS.values() else None)
        result = camera.simulate(z, n, rng=3, workers=2, chunk_size=2)
        assert_array_equal(magnitudes(result), magnitudes(camera.observe(again)))
        assert result.k_correction(0).min() >= 0
    assert camera.observe_mean(3).k_correction(0) > 0.5 * u.mag
