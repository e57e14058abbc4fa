from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import continuum_depth, only
from numpy.testing import assert_allclose
from scipy.special import ndtr

import igmtrans as igm

MODEL = igm.IGMTransmission()
SMOOTH = igm.IGMTransmission(None)


@pytest.mark.parametrize(("z", "n"), [(3.5, 60), (np.linspace(6, 0, 60), None)])
def test_curves_are_the_sum_over_absorbers(z, n):
    wave = np.linspace(500, 9000, 3000)
    lines = MODEL.sample(z, n, rng=1)
    found = MODEL.transmission(wave * u.AA, lines)
    expected = np.exp([-continuum_depth(wave, line) for line in lines])
    expected *= SMOOTH.mean_transmission(wave * u.AA, z).value
    assert_allclose(found, expected, rtol=1e-10, atol=1e-300)
    assert_allclose(MODEL.sample_mean(wave * u.AA, lines), expected.mean(axis=0), 1e-10)


@settings(max_examples=60)
@given(st.lists(st.tuples(st.floats(0, 3), st.floats(0, 1e300)), max_size=12))
@pytest.mark.filterwarnings("ignore:.*is a damped system")
def test_thick_absorbers_do_not_swamp_thin_ones(absorbers):
    line = igm.Sightline(3, *np.reshape(absorbers, (-1, 2)).T)
    wave = np.append(np.linspace(800, 3700, 50), 912 * (1 + line.z))
    found = only(igm.Meiksin2006()).transmission(
        wave * u.AA, igm.Sightlines([line] * 2)
    )
    assert_allclose(found[1], np.exp(-continuum_depth(wave, line)), 1e-10, 1e-300)


def test_monte_carlo_error_falls_as_the_root_of_n():
    wave = np.linspace(2400, 3600, 13) * u.AA
    exact = MODEL.mean_transmission(wave, 3)
    spread = MODEL.transmission(wave, MODEL.sample(3, 5000, rng=0)).std(axis=0)
    for n in (1000, 400_000):
        error = abs(MODEL.sample_mean(wave, MODEL.sample(3, n, rng=1)) - exact)
        assert np.all(error < 4 * spread / np.sqrt(n))


@pytest.mark.parametrize(
    "source", [3.0, MODEL.sample(3, 3, rng=2)], ids=["mean", "drawn"]
)
def test_pixels_and_windows_average_the_curve(source):
    def curve(wave):
        if isinstance(source, float):
            return MODEL.mean_transmission(wave * u.AA, source).value
        return MODEL.transmission(wave * u.AA, source).value

    edges = np.arange(3000, 5001, 40.0)
    fine = curve(np.arange(3000.002, 5000, 0.004))
    expected = fine.reshape(*fine.shape[:-1], 50, -1).mean(axis=-1)
    # The fine grid itself can misplace a jump by 5e-5 of a pixel.
    assert_allclose(
        MODEL.binned_transmission(edges * u.AA, source), expected, atol=5e-5
    )
    falling = MODEL.binned_transmission(
        (edges * u.AA).to(u.THz, u.spectral())[::-1], source
    )
    assert_allclose(falling, expected[..., ::-1], atol=5e-5)
    assert_allclose(
        MODEL.window_transmission(source), expected[..., 13:16].mean(-1), atol=5e-5
    )


def test_smoothing_a_step_gives_the_error_function():
    line = igm.Sightline(3, [2.5], [1e9])
    sigma = 1 / (300 * 2.354820045)
    steps = np.linspace(-6, 6, 41)
    wave = 912 * 3.5 * np.exp(steps * sigma) * u.AA
    found = only(igm.Meiksin2006()).smoothed_transmission(wave, line, 300)
    assert_allclose(found, ndtr(steps), atol=2e-4)


def test_windows_follow_each_source_s_redshift():
    lines = MODEL.sample([3, 2, 3, 4.5], rng=1)
    each = [MODEL.window_transmission(line, [85, 90] * u.nm) for line in lines]
    assert_allclose(MODEL.window_transmission(lines, [850, 900] * u.AA), each)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: igm.IGMTransmission(
                igm.Inoue2014Resolved(), forest=igm.MeiksinForest()
            ),
            "twice.*forest=None",
        ),
        (lambda: only(igm.Inoue2008Resolved(), extra=[igm.InoueForest()]), "twice"),
        (lambda: igm.IGMTransmission(diffuse=igm.InoueContinuum()), "twice"),
        (lambda: igm.IGMTransmission(extra=[igm.MadauForest()]), "twice"),
        (lambda: igm.IGMTransmission(igm.Meiksin2006), r"Meiksin2006\(\)"),
        (lambda: igm.IGMTransmission("inoue2014"), "preset"),
        (lambda: igm.IGMTransmission(forest=False), "MeanTerm"),
        (lambda: igm.IGMTransmission.preset("inoue14"), "Did you mean 'inoue2014'"),
        (lambda: igm.IGMTransmission.preset("inoue2014", n_lines=4), "n_lines"),
        (
            lambda: SMOOTH.transmission(1 * u.um, MODEL.sample(3, 9, 1)),
            "absorbers=None",
        ),
        (
            lambda: MODEL.transmission(
                1 * u.um, only(igm.Inoue2014Resolved()).sample(1, 1)
            ),
            "twice",
        ),
        (
            lambda: only(igm.Inoue2014Resolved()).window_transmission(
                MODEL.sample(1, 1)
            ),
            "no forest",
        ),
        (lambda: MODEL.transmission(1 * u.um, 3), "Sightline"),
        (lambda: MODEL.mean_transmission([1, -1] * u.um, 3), "positive"),
        (lambda: MODEL.mean_transmission(1 * u.kg, 3), "kg"),
        (lambda: MODEL.binned_transmission([1, 3, 2] * u.um, 3), "edges"),
        (lambda: MODEL.window_transmission(3, (880, 910)), "unit"),
        (lambda: MODEL.to_synphot([3, 4]), "one redshift"),
        (
            lambda: MODEL.mean_transmission(np.ones(10**5) * u.um, np.ones(10**5)),
            "max_array_size",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError, u.UnitsError), match=words):
        call()


def test_a_preset_takes_the_parameters_of_its_forest_and_no_others():
    preset = igm.IGMTransmission.preset
    forest = igm.Calibrated2026(clump_share=0.3, cgm=True)
    resolved = preset("calibrated2026_resolved", clump_share=0.3, cgm=True)
    assert resolved.absorbers == forest
    assert preset("calibrated2026", clump_share=0.3, cgm=True) == resolved.broadband()
    for name in ("calibrated2026", "inoue2014"):
        with pytest.raises(TypeError, match="no parameter 'n_lines'"):
            preset(name, n_lines=4)


def test_a_forest_that_holds_all_the_gas_needs_no_other_argument():
    forest = igm.Calibrated2026()
    preset = igm.IGMTransmission.preset
    assert igm.IGMTransmission(forest) == preset("calibrated2026_resolved")
    assert igm.IGMTransmission(igm.BroadbandForest(forest)) == preset("calibrated2026")


def test_a_known_absorber_in_a_calibrated_forest_is_sent_to_voigt_absorber():
    known = igm.Sightline(3, z=[2.9], tau=[4])
    for name in ("calibrated2026", "calibrated2026_resolved", "inoue2014"):
        with pytest.raises(ValueError, match="VoigtAbsorber"):
            igm.IGMTransmission.preset(name).window_transmission(known)
    with pytest.raises(TypeError, match="VoigtAbsorber"):
        igm.IGMTransmission.preset("calibrated2026", extra=igm.FixedAbsorbers(2.9, 4))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, one: model.transmission(4400 * u.AA, one),
        lambda model, one: model.transmission([4400, 4401] * u.AA, one),
        lambda model, one: model.binned_transmission([4400, 4401] * u.AA, one),
        lambda model, one: model.smoothed_transmission(4400 * u.AA, one, 1000),
        lambda model, one: model.window_transmission(one, [1100, 1101] * u.AA),
        lambda model, one: model.to_synphot(one),
    ],
)
def test_every_narrow_request_of_a_broadband_sightline_warns(call):
    model = igm.IGMTransmission.preset("calibrated2026")
    with pytest.warns(igm.IGMWarning, match="too narrow"):
        call(model, model.sample(3, 1, rng=1)[0])
    # Redward of Ly-alpha there are no lines to miss.
    model.transmission([5000, 5001] * u.AA, model.sample(3, 1, rng=1))


def test_replacing_a_whole_forest_warns_unless_no_forest_is_asked_for():
    model, systems = igm.IGMTransmission.preset("calibrated2026"), igm.Meiksin2006()
    with pytest.warns(igm.IGMWarning, match=r"no forest.*IGMTransmission\(absorbers\)"):
        found = replace(model, absorbers=systems)
    assert found == replace(model, absorbers=systems, forest=None) == only(systems)
    assert replace(found, absorbers=igm.InoueIwata2008()).forest is None
    assert replace(model, absorbers=igm.Inoue2014Resolved()).forest is None


def test_a_window_in_the_range_of_helium_warns_of_a_model_without_it():
    model = igm.IGMTransmission.preset("inoue2014")
    with pytest.warns(igm.IGMWarning, match="100% of the window .* helium"):
        hydrogen = model.window_transmission(2, [250, 290] * u.AA)
    model.window_transmission(2, [480, 900] * u.AA)
    model = replace(model, extra=[igm.Helium()])
    assert model.window_transmission(2, [250, 290] * u.AA) < hydrogen


def test_absorbers_in_place_of_a_model_are_refused_with_the_way_to_make_one():
    with pytest.raises(TypeError, match=r"write IGMTransmission\(absorbers\)"):
        igm.Photometer(igm.power_law(), ["sdss_g"], model=igm.Calibrated2027())
