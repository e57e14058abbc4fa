import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling import fitting, models
from astropy.modeling.models import Const1D, Gaussian1D, Gaussian2D, PowerLaw1D
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d
from scipy.special import ndtr

import igmtrans as igm
from igmtrans.modeling import DampingWing1D, Transmission1D, VoigtAbsorber1D

KM_S = u.km / u.s
PIXELS = np.arange(9000, 13000, 50) * u.AA
PRISM = igm.Spectrograph(PIXELS, ([0.8, 1.4] * u.um, [60, 120]))


def gaussian(x, sigma):
    return np.exp(-0.5 * (x / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


@settings(max_examples=25)
@given(
    power=st.floats(1.3, 4.5),
    spacing=st.floats(-1.5, 1.5),
    line=st.floats(0.3, 5),
    seed=st.integers(0, 99),
)
def test_a_gaussian_line_has_its_closed_form(power, spacing, line, seed):
    sigma = 1 / (10**power * 2.354820045)
    widths = np.random.default_rng(seed).uniform(0.3, 1, 12) * sigma * 10**spacing
    x = np.append(0, np.cumsum(widths)) - widths.sum() / 2
    edges, line = 5000 * np.exp(x) * u.AA, line * max(sigma, widths.max())
    spectrograph = igm.Spectrograph(
        (edges[1:] + edges[:-1]) / 2, 10**power, edges=edges
    )
    flux = gaussian(np.log(spectrograph.grid.value / 5000), line)
    expected = np.diff(ndtr(x / np.hypot(line, sigma))) / widths
    assert_allclose(spectrograph.observe(flux), expected, atol=2e-3 * expected.max())


def test_axes_units_and_order_are_kept():
    flux = 2 + np.sin(PRISM.grid.value / np.arange(50, 56).reshape(2, 3, 1))
    found = PRISM.observe(flux * u.nJy)
    assert (found.shape, found.unit) == ((2, 3, PIXELS.size), u.nJy)
    assert_allclose(found[1, 2].value, PRISM.observe(list(flux[1, 2])))
    assert_allclose(PRISM.observe((flux * u.nJy).to(u.ABmag)).physical.to(u.nJy), found)
    assert_allclose(PRISM.observe(np.ones(PRISM.grid.size, int)), 1, rtol=1e-12)
    assert PRISM.observe(flux[:0]).shape == (0, 3, PIXELS.size)
    backwards = PIXELS[::-1].to(u.THz, u.spectral())
    other = igm.Spectrograph(backwards, lambda w: w / (100 * u.AA) - 20)
    assert_allclose(other.grid, PRISM.grid)
    assert_allclose(other.observe(flux)[..., ::-1], found.value)
    assert_allclose(pickle.loads(pickle.dumps(PRISM)).observe(flux), found.value)


def test_a_finer_grid_resolves_a_forest():
    model = igm.IGMTransmission.preset("inoue2014_resolved")
    sightline, edges = model.sample(3, 1, rng=1)[0], np.arange(4400, 4500, 5) * u.AA
    pixels = edges[1:] - 2.5 * u.AA
    spectrograph = igm.Spectrograph(pixels, 1e6, step=2 * KM_S)
    assert np.diff(np.log(spectrograph.grid.value)).max() < 2.001 / 299792
    found = spectrograph.observe(model.transmission(spectrograph.grid, sightline))
    assert_allclose(found, model.binned_transmission(edges, sightline), atol=1e-3)


def direct(spectrum, pixels=PIXELS.value, power=100):
    """Return a spectrum in even pixels, by sums at steps of 0.3 km/s."""
    x = np.arange(np.log(pixels[0] / 1.03), np.log(pixels[-1] * 1.03), 1e-6)
    half, flux = (pixels[1] - pixels[0]) / 2, spectrum(np.exp(x))
    blue, red = (
        ndtr((x - np.log(pixels + side)[:, None]) * power * 2.35482)
        for side in (-half, half)
    )
    return (blue - red) @ flux / (blue - red).sum(axis=1)


NEAR = np.arange(9600.0, 9900, 50)
NEAR_PRISM = igm.Spectrograph(NEAR * u.AA, 100)


def lyman_alpha(z):
    """A line with a FWHM of 300 km/s, 100 km/s to the red."""
    centre = 1215.67 * (1 + z)
    return Gaussian1D(1, centre * (1 + 100 / 299792), centre * 127.4 / 299792)


@pytest.mark.parametrize("name", ["inoue2014", "calibrated2026"])
@pytest.mark.parametrize("z", [7, 7.001, 7.002])
def test_a_line_that_the_igm_cuts_keeps_its_flux(name, z):
    line, grid = lyman_alpha(z), NEAR_PRISM.grid.value
    product = line * Transmission1D(z, name)
    expected = direct(product, NEAR)
    observed = NEAR_PRISM.observe(line(grid), model=name, source=z)
    for found in observed, NEAR_PRISM.fittable(product)(NEAR):
        assert_allclose(found.sum(), expected.sum(), rtol=5e-3)
        assert_allclose(found, expected, atol=5e-3 * expected.max())
    with pytest.warns(igm.IGMWarning, match="model= and source=.*step=10 "):
        NEAR_PRISM.observe(product(grid))


def test_sightlines_are_integrated_and_broadcast_with_the_spectra():
    model = igm.IGMTransmission.preset("inoue2014_resolved")
    sightlines, pixels = model.sample(3, 3, rng=1), np.arange(4500.0, 4600, 20)
    spectrograph = igm.Spectrograph(pixels * u.AA, 100)
    flux = (spectrograph.grid.value / 4500) ** np.array([[[0]], [[-9]]]) * u.nJy
    found = spectrograph.observe(flux, model=model, source=sightlines)
    assert (found.shape, found.unit) == ((2, 3, 5), u.nJy)
    expected = direct(
        lambda x: model.transmission(x * u.AA, sightlines[2]).value * (x / 4500) ** -9,
        pixels,
    )
    assert_allclose(found[1, 2].value, expected, atol=5e-4)
    one = spectrograph.observe(
        flux[1, 0].to(u.ABmag), model=model, source=sightlines[2]
    )
    assert_allclose(one.physical.to(u.nJy), found[1, 2])
    paired = spectrograph.observe(flux[:, 0], model=model, source=sightlines[1:])
    assert_allclose(paired, found[[0, 1], [1, 2]])
    with pytest.warns(igm.IGMWarning, match="do not resolve"):
        spectrograph.observe(model.transmission(spectrograph.grid, sightlines[0]))
    means = spectrograph.observe(flux[0, 0], model=model, source=[[2, 3]])
    expected = model.smoothed_transmission(pixels * u.AA, [[2, 3]], 100)
    assert_allclose(means.value, expected, atol=1e-4)
    broadband, sharp = model.broadband(), igm.Spectrograph(pixels * u.AA, 1000)
    source = broadband.sample(3, 1, rng=1)
    with pytest.warns(igm.IGMWarning, match="too narrow for a broadband"):
        sharp.observe(sharp.grid.value, model=broadband, source=source)


@pytest.mark.parametrize("name", ["calibrated2027", "inoue2014_resolved"])
def test_every_route_sees_a_proximity_zone(name):
    z, pixels = 6, np.arange(8350.0, 8600, 50)
    model = igm.IGMTransmission.preset(name, proximity=igm.ProximityZone(-27))
    spectrograph, line = igm.Spectrograph(pixels * u.AA, 100), Gaussian1D(3, 8510, 25)
    quasar = Const1D(1) + line
    sources = [(z, lambda x: model.mean_transmission(x * u.AA, z).value)]
    if name.endswith("resolved"):
        sightline = model.sample(z, 1, rng=1)[0]
        sources += [
            (sightline, lambda x: model.transmission(x * u.AA, sightline).value)
        ]
    for source, transmission in sources:
        expected = direct(lambda x, t=transmission: quasar(x) * t(x), pixels)
        flux = quasar(spectrograph.grid.value)
        found = spectrograph.observe(flux, model=model, source=source)
        assert_allclose(found, expected, atol=1e-3)
        assert found[2] > 1.5 * spectrograph.observe(flux, model=name, source=z)[2]
        # attenuate gives points, of which each pixel has a hundred.
        wave = np.arange(8125.25, 8775, 0.5)
        pair = wave * u.AA, quasar(wave)
        found = model.attenuate(pair, source, resolving_power=100)[1]
        assert_allclose(found.reshape(-1, 100).mean(axis=1)[4:9], expected, atol=2e-3)
    flux = direct(lambda x: quasar(x) * sources[0][1](x), pixels)
    start = spectrograph.fittable(quasar * Transmission1D(5.99, model))
    for parameter in start.param_names[1:-1]:
        getattr(start, parameter).fixed = True
    best = fitting.TRFLSQFitter()(start, pixels, flux)
    assert_allclose(best.parameters[[0, -1]], [1, z], atol=1e-3)


class Dip(igm.MeanTerm):
    def evaluate(self, wave, z):
        return np.exp(-(((wave / (1 + z) - 1215.67) / 0.1) ** 2))


def within(*extra):
    return igm.IGMTransmission(None, forest=None, diffuse=None, extra=extra)


NARROW = {
    "Gaussian": lambda z: Gaussian1D(1, 1215.67 * (1 + z), 0.65),
    "very narrow": lambda z: Gaussian1D(1, 1215.67 * (1 + z), 0.05),
    "Lorentzian": lambda z: models.Lorentz1D(1, 1215.67 * (1 + z), 0.3),
    "Voigt": lambda z: models.Voigt1D(1215.67 * (1 + z), 1, 0.1, 0.6),
    "redshifted": lambda z: (
        models.RedshiftScaleFactor(z).inverse | Gaussian1D(1, 1215.67, 0.03)
    ),
    "table": lambda z: models.Tabular1D(
        1215.67 * (1 + z) + np.array([-900, -0.5, 0, 0.5, 900]), [0, 0, 1, 0, 0]
    ),
    "weak absorber": lambda z: Const1D(1) - VoigtAbsorber1D(z, 14),
    "cold absorber": lambda z: Const1D(1) - VoigtAbsorber1D(z, 17.5, 2),
    "Lyman series": lambda z: Const1D(1) - VoigtAbsorber1D(z + 2.55, 16.5, 15),
    "term": lambda z: Const1D(1) - Transmission1D(z, within(igm.VoigtAbsorber(13))),
    "own term": lambda z: Const1D(1) - Transmission1D(z, within(Dip())),
}


@pytest.mark.parametrize("make", NARROW.values(), ids=NARROW)
def test_a_narrow_line_keeps_its_flux_and_its_place(make):
    for z in 7, 7.0013:
        expected = direct(make(z), NEAR)
        found = NEAR_PRISM.fittable(make(z))(NEAR)
        assert_allclose(found, expected, atol=5e-3 * expected.max())


def test_a_box_keeps_its_area():
    for centre, width in (9750, 0.7), (9751, 21.3):
        box = models.Box1D(1 * u.nJy, centre * u.AA, width / 10 * u.nm)
        assert_allclose(PRISM.fittable(box)(PIXELS).sum() * 50, width * u.nJy, 1e-3)


@pytest.mark.parametrize("centre", np.linspace(9750, 9753.3, 6))
def test_an_unknown_narrow_line_names_a_step_that_resolves_it(centre):
    line = models.custom_model(lambda x, at=centre: gaussian(x - at, 0.65))()
    with pytest.warns(igm.IGMWarning, match=r"step=10 \* u.km / u.s"):
        NEAR_PRISM.fittable(Const1D(100) + line)(NEAR)
    with pytest.warns(igm.IGMWarning, match=r"step=10 \* u.km / u.s"):
        NEAR_PRISM.observe(line(NEAR_PRISM.grid.value))
    fine = igm.Spectrograph(np.arange(9500, 10000, 50) * u.AA, 100, step=10 * KM_S)
    assert_allclose(fine.fittable(line)(fine.wavelength).sum() * 50, 1, rtol=1e-3)


def test_the_caller_s_wavelengths_are_copied():
    wave = PIXELS.astype(float)
    spectrograph = igm.Spectrograph(wave, 100)
    model = spectrograph.fittable(Transmission1D(7))
    before = model(PIXELS[12:18])
    wave += 100 * u.AA
    assert_allclose(model(PIXELS[12:18]), before)
    assert_allclose(spectrograph.wavelength, PIXELS)


def test_overlapping_arms_are_named():
    blue, red = np.arange(5700, 5801), np.arange(5760, 5900)
    with pytest.raises(ValueError, match=r"at 5760 Å.*one Spectrograph for each arm"):
        igm.Spectrograph(np.r_[blue, red] * u.AA, 3000)
    with pytest.warns(igm.IGMWarning, match=r"from 5760.3 Å.*for each arm"):
        igm.Spectrograph(np.r_[blue, red + 0.3][::-1] * u.AA, 3000)
    igm.Spectrograph(np.r_[red + 50, blue] * u.AA, 3000)
    arms = np.r_[blue, red] * u.AA
    igm.Spectrograph(arms, 3000, edges=arms[:, None] + [-0.5, 0.5] * u.AA)


def test_a_gap_is_left_out():
    kept = np.r_[:10, 60:80]
    edges = PIXELS[kept, None] + [-25, 25] * u.AA
    whole = igm.Spectrograph(PIXELS, 300)
    expected = whole.observe(np.sin(whole.grid.value / 50))[kept]
    for given_edges in None, edges:
        part = igm.Spectrograph(PIXELS[kept], 300, edges=given_edges)
        assert part.grid.size < whole.grid.size / 2
        assert_allclose(part.observe(np.sin(part.grid.value / 50)), expected, atol=1e-5)


def test_an_interpolator_in_microns_gives_a_warning():
    power = interp1d([0.8, 1.4], [60, 120], bounds_error=False, fill_value=100)
    with pytest.warns(igm.IGMWarning, match="ignores their unit.*as a table"):
        igm.Spectrograph(PIXELS, power)
    igm.Spectrograph(PIXELS, interp1d([8000, 14000], [60, 120]))


def galaxy(amplitude=1, z=7.5, line=5, fraction=0.5, flux_unit=1, unit=1):
    """A continuum and Ly-alpha, 600 km/s to the red, behind the IGM."""

    def length(angstroms):
        return angstroms if unit == 1 else (angstroms * u.AA).to(unit)

    model = (
        (
            PowerLaw1D(amplitude * flux_unit, 12000 if unit == 1 else 1.2 * u.um, 2)
            + Gaussian1D(
                line * flux_unit, length(1218 * (1 + z)), length(8), name="line"
            )
        )
        * Transmission1D(z)
        * DampingWing1D(z, fraction, 1)
    )
    for name in "x_0_0", "stddev_1", "bubble_radius_3", "z_end_3":
        getattr(model, name).fixed = True
    model.z_3.tied = lambda m: m[2].z
    model.mean_1.tied = lambda m: length(1218 * (1 + m.z_2))
    return model


def test_a_fittable_model_is_the_smoothed_product():
    model = galaxy()
    fine = igm.Spectrograph(PIXELS, ([0.8, 1.4] * u.um, [60, 120]), step=2 * KM_S)
    expected = fine.observe(model(fine.grid.value))
    model.z_3.tied = model.mean_1.tied = False  # a lambda cannot be pickled
    observed = pickle.loads(pickle.dumps(PRISM.fittable(model)))
    assert_allclose(observed(PIXELS), expected, atol=1e-3)
    assert_allclose(observed(PIXELS.value[::-3]), expected[::-3], atol=1e-3)
    assert_allclose(observed(PIXELS[30].to(u.um)), expected[30], atol=1e-3)


def test_a_fittable_model_has_its_own_copy_of_the_parameters():
    model = galaxy()
    observed = PRISM.fittable(model)
    assert (observed.param_names, observed.bounds) == (model.param_names, model.bounds)
    observed.z_2, observed["line"].amplitude.fixed = 7, True
    assert (observed.model.z_2, model.z_2) == (7, 7.5)
    assert observed.fixed["amplitude_1"]
    assert PRISM.fittable(Const1D(3)).amplitude == 3


@pytest.mark.parametrize(
    ("flux_unit", "unit", "data_unit"),
    [(1, 1, 1), (1, 1, u.uJy), (u.nJy, u.nm, u.uJy), (u.nJy, 1, u.nJy)],
)
def test_fits_keep_ties_bounds_units_and_weights(flux_unit, unit, data_unit):
    truth = PRISM.fittable(galaxy(2, 7.5, 9, 0.6, flux_unit, unit))
    kept = np.arange(PIXELS.size) % 7 > 0
    wave = PIXELS.value[kept] if data_unit == 1 else PIXELS[kept].to(u.um)
    flux = truth(wave) if data_unit == 1 else u.Quantity(truth(wave), data_unit)
    weights = np.full(wave.size, 100 / np.asarray(flux)[-1])
    flux[40], weights[40] = 100 * flux[40], 0
    start = PRISM.fittable(galaxy(1, 7.49, 5, 0.4, flux_unit, unit))
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    best = fitter(start, wave, flux, weights=weights)
    assert_allclose(best.parameters, truth.parameters, rtol=1e-4)
    assert u.allclose(best(wave)[45:], flux[45:], rtol=1e-5)
    assert (best.amplitude_0.unit, best.mean_1.unit) == (
        truth.amplitude_0.unit,
        truth.mean_1.unit,
    )
    assert 0 < best.stds["z_2"] < 0.1
    start.amplitude_1.bounds = 0, 6
    assert_allclose(
        fitter(start, wave, flux, weights=weights).amplitude_1.value, 6, rtol=1e-3
    )


@pytest.mark.parametrize(
    "tie",
    [
        lambda m: m.stddev_0,
        lambda m: m.stddev_0.value,
        lambda m: m.stddev_0 + 0,
        lambda m: m.stddev_0 * m.amplitude_0 / m.amplitude_1,
        lambda m: 0.002 * u.um,
        lambda m: 2,
    ],
)
def test_a_tie_holds_between_different_units(tie):
    def lines(first, second):
        return Gaussian1D(1 * u.uJy, first * u.AA, 20 * u.AA) + Gaussian1D(
            1000 * u.nJy, second * u.AA, 2 * u.nm
        )

    pixels = np.arange(4900, 5300, 10) * u.AA
    spectrograph, start = igm.Spectrograph(pixels, 2000), lines(5005, 5195)
    start.stddev_1.tied = tie
    flux = spectrograph.fittable(lines(5000, 5200))(pixels)
    best = fitting.TRFLSQFitter()(spectrograph.fittable(start), pixels, flux)
    for width in best.stddev_0, best.stddev_1:
        assert_allclose(width.quantity.to_value(u.AA), 20, rtol=1e-4)
    assert best.stddev_1.tied is tie


@pytest.mark.parametrize("kind", ["eqcons", "ineqcons"])
def test_constraints_on_the_whole_model_are_kept(kind):
    model = PRISM.fittable(Const1D(1, **{kind: [lambda p, *_: 1.5 - p[0]]}))
    flux = np.full(PIXELS.size, 2.0)
    best = fitting.SLSQPLSQFitter()(model, PIXELS.value, flux, verblevel=0)
    assert_allclose(best.amplitude, 1.5)


class Halved(Transmission1D):
    def evaluate(self, x, z):
        return super().evaluate(x, z) / 2


def test_a_model_with_a_fixed_input_is_observed():
    plane = models.fix_inputs(models.Planar2D(1e-4, 2, 1), {"y": 3})
    assert_allclose(PRISM.fittable(plane)(PIXELS), plane(PIXELS.value), rtol=1e-4)


def test_any_model_that_astropy_can_call_is_observed():
    G23 = pytest.importorskip("dust_extinction.parameter_averages").G23
    to_rest = models.RedshiftScaleFactor(7).inverse
    line = Const1D(1 * u.uJy) + Gaussian1D(1 * u.uJy, 125 * u.nm, 5 * u.AA)
    for model in (
        to_rest | line,
        G23(3.1),
        Const1D(2) * Halved(3),
        (to_rest | line * Const1D(10) ** (Const1D(-0.1) * G23())) | models.Scale(2),
        Const1D(24 * u.ABmag),
        models.BlackBody(9000 * u.K),
        models.Tabular1D([0.5, 2] * u.um, [1, 2] * u.Jy),
        models.custom_model(lambda x, pivot=1 * u.um: (x / pivot).to("") ** 2)(),
        models.custom_model(lambda x, a=2: a * x.to_value(u.um))(),
    ):
        expected = PRISM.observe(model(PRISM.grid))
        assert u.allclose(PRISM.fittable(model)(PIXELS), expected, rtol=1e-3)


def test_a_sharp_break_gives_its_redshift_with_the_right_error():
    pixels = np.arange(5500, 6700, 30) * u.AA
    spectrograph = igm.Spectrograph(pixels, 100)
    # The model is independent of the fitted one's grid.
    fine = igm.Spectrograph(pixels, 100, step=1 * KM_S)
    flux = fine.observe(Transmission1D(4)(fine.grid.value))
    start = spectrograph.fittable(Const1D(0.8) * Transmission1D(3.97))
    fitter, rng, pulls = fitting.TRFLSQFitter(True), np.random.default_rng(1), []
    for data in rng.normal(flux, 0.02, (25, flux.size)):
        best = fitter(start, pixels, data, weights=np.full(flux.size, 50))
        pulls.append((best.z_1.value - 4) / best.stds["z_1"])
    # 25 fits give the mean to 0.2, and the scatter to 14%.
    assert abs(np.mean(pulls)) < 0.6
    assert 0.6 < np.std(pulls) < 1.4


def test_emcee_samples_a_fittable_model():
    emcee = pytest.importorskip("emcee")
    model, rng = PRISM.fittable(galaxy()), np.random.default_rng(3)
    model.alpha_0.fixed = model.amplitude_0.fixed = model.neutral_fraction_3.fixed = (
        True
    )
    truth, flux = np.array([5, 7.5]), rng.normal(model(PIXELS), 0.05)

    def log_probability(values):
        fitting.fitter_to_model_params(model, values)
        return -0.5 * np.sum(((model(PIXELS) - flux) / 0.05) ** 2)

    sampler = emcee.EnsembleSampler(6, 2, log_probability)
    sampler.random_state = np.random.RandomState(1).get_state()
    sampler.run_mcmc(rng.normal([3, 7.49], [1, 0.01], (6, 2)), 100)
    chain = sampler.get_chain(discard=50, flat=True)
    assert np.all(abs(chain.mean(0) - truth) < 3 * chain.std(0))
    assert chain[:, 1].std() < 0.02


def test_a_cube_is_fitted_in_parallel():
    pytest.importorskip("dask")
    start = PRISM.fittable(Const1D(1 * u.Jy) * Transmission1D(7.49))
    flux = [PRISM.fittable(Const1D(2) * Transmission1D(z))(PIXELS) for z in (7.45, 7.5)]
    best = fitting.parallel_fit_dask(
        model=start,
        fitter=fitting.TRFLSQFitter(),
        data=flux * u.Jy,
        fitting_axes=1,
        world=(PIXELS,),
        scheduler="single-threaded",
    )
    assert_allclose(best.z_1.value, [7.45, 7.5], atol=1e-4)
    assert u.allclose(best.amplitude_0.quantity, 2 * u.Jy, rtol=1e-4)


def test_the_redshift_of_jades_gs_z13_0():
    more_files = Path(__file__).resolve().parents[3] / "shared" / "more_files"
    if not more_files.is_dir():
        pytest.skip("needs other people's files, in ../shared/more_files")
    with fits.open(more_files / "jades_z13_1D.fits") as file:
        wave = (file["WAVELENGTH"].data * u.m).to(u.um)
        flux, error = file["DATA"].data, file["ERR"].data
    table = fits.getdata(more_files / "nirspec_prism_resolution.fits")
    # The table is for a source that fills the slit; a compact one is sharper.
    power = table["WAVELENGTH"] * u.um, 1.5 * table["R"]
    kept = np.isfinite(flux) & (error > 0) & (wave > 1.2 * u.um) & (wave < 3.5 * u.um)
    wave, scale = wave[kept], np.median(error[kept])
    flux, error = flux[kept] / scale, error[kept] / scale
    model = PowerLaw1D(1, 22000, 2) * Transmission1D(13) * DampingWing1D(13, 1)
    for name in "x_0_0", "neutral_fraction_2", "bubble_radius_2", "z_end_2":
        getattr(model, name).fixed = True
    model.z_2.tied = lambda m: m.z_1
    start = igm.Spectrograph(wave, power).fittable(model)
    best = fitting.TRFLSQFitter(True)(start, wave, flux, weights=1 / error)
    z, sigma = best.z_1.value, best.stds["z_1"]
    # The published redshift is 13.20 (+0.03, -0.04).
    assert sigma < 0.1
    assert abs(z - 13.20) < sigma + 0.04


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: igm.Spectrograph(PIXELS.value, 100), u.UnitTypeError, "needs a unit"),
        (lambda: igm.Spectrograph(PIXELS[0], 100), ValueError, "list of the pixels"),
        (lambda: igm.Spectrograph(PIXELS[:1], 100), ValueError, "two or more"),
        (lambda: igm.Spectrograph(PIXELS, None), TypeError, "resolving_power must"),
        (lambda: igm.Spectrograph(PIXELS, ([1, 2], [9, 9])), u.UnitTypeError, "unit"),
        (lambda: igm.Spectrograph(PIXELS, (PIXELS, [9, 9])), ValueError, "R for each"),
        (lambda: igm.Spectrograph(PIXELS, (PIXELS[:2], [9, 9])), ValueError, "9100 Å"),
        (lambda: igm.Spectrograph(PIXELS, 9, edges=PIXELS), ValueError, r"\(81,\)"),
        (
            lambda: igm.Spectrograph(PIXELS[1:], 9, edges=PIXELS * 2),
            ValueError,
            "either side",
        ),
        (lambda: igm.Spectrograph(PIXELS, 9, step=5), u.UnitTypeError, "needs a unit"),
        (lambda: igm.Spectrograph(PIXELS, 9, step=0 * KM_S), ValueError, "greater"),
        (lambda: igm.Spectrograph(PIXELS, 9, step=1e-3 * KM_S), igm.LimitError, "step"),
        (lambda: igm.Spectrograph(PIXELS, 9, step=0.02 * KM_S), igm.LimitError, "step"),
        (lambda: PRISM.observe(PRISM.grid, source=3), TypeError, "both model="),
        (
            lambda: PRISM.observe([PRISM.grid] * 2, model="inoue2014", source=[1] * 3),
            ValueError,
            "do not broadcast",
        ),
        (lambda: PRISM.observe(PIXELS), ValueError, "at spectrograph.grid"),
        (lambda: PRISM.observe(PRISM.grid.value * u.mag), u.UnitsError, "zero point"),
        (lambda: PRISM.observe(np.ma.masked_all(3)), ValueError, "masked"),
        (lambda: PRISM.fittable(np.sin), TypeError, "astropy model"),
        (lambda: PRISM.fittable(Gaussian2D()), ValueError, "one input"),
        (lambda: PRISM.fittable(Const1D())(9010), ValueError, "no pixel at 9010"),
        (lambda: PRISM.fittable(Const1D())(1.0), ValueError, "plain numbers are in Å"),
        (lambda: PRISM.fittable(Gaussian1D(1, 1.1)), igm.IGMWarning, "in µm"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
