import astropy.units as u
import numpy as np
import pytest
from independent import MERGED_EDGE, continuum_depth, only
from numpy.testing import assert_allclose
from scipy.special import voigt_profile

import igmtrans as igm
from igmtrans import _hydrogen
from igmtrans._forest.curves import AbsorberCurves
from igmtrans._layers.draw import Draw

C = 299792.458
preset = igm.IGMTransmission.preset


def exact_depth(wave, z, column, b):
    """Sum scipy's profile in frequency, with no cut, and the continuum."""
    x = wave / (911.8 * (1 + z[:, None]))
    tau = 6.3e-18 * column @ (x**3 * (x < MERGED_EDGE / 911.8))
    lines = _hydrogen.WAVELENGTHS, _hydrogen.STRENGTHS, _hydrogen.DECAY_RATES
    for line, strength, rate in zip(*lines, strict=True):
        centre = C * 1e13 / line
        offset = C * 1e13 * (1 + z[:, None]) / wave - centre
        sigma = centre * b[:, None] / C / np.sqrt(2)
        profile = voigt_profile(offset, sigma, rate / (4 * np.pi))
        tau += 0.026540 * strength * column @ profile
    return tau


def curve(wave, z, column, b, cells=False):
    order = np.argsort(z)
    values = (x[order] for x in (z, 6.3e-18 * column, column, b))
    return next(AbsorberCurves(wave, cells).full(Draw(np.array([z.size]), *values)))[1][
        0
    ]


@pytest.mark.parametrize(
    ("finest", "b"),
    [(3, 3), (3, 40), (3, 300), (14, 14), (14, 25), (14, 250), (28, 28), (300, 300)],
)
def test_one_absorber_of_any_column_on_any_mesh(finest, b):
    rng = np.random.default_rng(1)
    for log_column in (12.5, 14, 16, 17.4, 19, 21, 23, 26):
        # Empty absorbers make this a forest, and set the step of its mesh.
        z = np.append(rng.uniform(2, 3), np.linspace(2, 3, 40))
        column = np.append(10.0**log_column, np.zeros(40))
        widths = np.append(b, np.full(40, float(finest)))
        cores = 1 + rng.uniform(-5, 5, (4, 80)) * b / C
        cores *= _hydrogen.WAVELENGTHS[[0, 1, 4, 15], None]
        rest = np.concatenate([cores.ravel(), rng.uniform(850, 1400, 300), [10, 1e6]])
        wave = np.sort(rest) * (1 + z[0])
        expected = np.exp(-exact_depth(wave, z[:1], column[:1], widths[:1]))
        assert_allclose(curve(wave, z, column, widths), expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_random_lists_of_absorbers(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 5, 31, 32, 200])
    z = rng.uniform(0, 4) + rng.uniform(0, 10 ** rng.uniform(-3, 0.3), n)
    column = np.minimum(1e12 * rng.random(n) ** -rng.uniform(2, 6), 1e23)
    b = np.exp(rng.uniform(*np.sort(rng.uniform(np.log(2), np.log(400), 2)), n))
    centres = rng.choice(_hydrogen.WAVELENGTHS[:3], 60) * (1 + rng.choice(z, 60))
    wave = np.append(centres * (1 + rng.normal(0, 2e-4, 60)), rng.uniform(500, 9e3, 60))
    wave.sort()
    found = curve(wave, z, column, b)
    assert np.all((found >= 0) & (found <= 1))
    assert_allclose(found, np.exp(-exact_depth(wave, z, column, b)), atol=1e-3)


@pytest.mark.parametrize("name", ["inoue2014_resolved", "inoue2008_resolved"])
def test_a_dense_forest_has_the_right_depth_even_where_it_is_dark(name):
    line = preset(name).sample(6, 1, rng=1)[0]
    wave = np.random.default_rng(1).uniform(6200, 8700, 16)
    tau = exact_depth(wave, line.z, line.column_density.value, line.doppler.value)
    with np.errstate(divide="ignore"):
        found = -np.log(preset(name).transmission(wave * u.AA, line).value)
    lit = tau < 700
    assert lit.sum() > 8
    assert_allclose(found[lit], tau[lit], rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("name", ["inoue2014_resolved", "inoue2008_resolved"])
@pytest.mark.parametrize("z", [3.6, 5.5])
def test_magnitudes_of_drop_outs(name, z):
    camera = igm.Photometer(igm.bpass(10 * u.Myr), ["cfht_u", "subaru_b"], model=name)
    even = np.exp(np.arange(np.log(3000), np.log(5700), 2.0**-18))
    for line in camera.model.sample(z, 2, rng=2):
        column, edges = line.column_density.value, MERGED_EDGE * (1 + line.z)
        # A drop-out's light may all come from just beside one edge.
        bounds = np.union1d(even, edges[(edges > even[0]) & (edges < even[-1])])
        wave, widths = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds)
        sums = np.append(
            np.cumsum((line.tau / (911.8 * (1 + line.z)) ** 3)[::-1])[::-1], 0
        )
        tau = sums[np.searchsorted(edges, wave)] * wave**3
        # Lines are cut at a fixed depth, so thicker ones are followed further.
        grid = _hydrogen.LineGrid(wave)
        tau += grid.depth(line.z, 30 * column, line.doppler.value) / 30
        for label, band in camera.bands.items():
            light = camera.spectrum(wave / (1 + z)).value * band(wave).value * widths
            with np.errstate(divide="ignore"):
                expected = -2.5 * np.log10(np.exp(-tau) @ light / light.sum())
            found = camera.observe(line).k_correction(label).value
            assert_allclose(found, expected, atol=1e-3, rtol=0)


def test_a_curve_depends_on_no_other_sightline_or_wavelength():
    model = preset("inoue2008_resolved")
    lines = model.sample([3, 0.02, 4, 2, 3], rng=1)
    wave = np.linspace(1000, 7000, 3000) * u.AA
    together = model.transmission(wave, lines)
    for i in (4, 1, 2):
        assert np.array_equal(model.transmission(wave, lines[i]), together[i])
    for part in (slice(1700, 1701), slice(1500, 1600), slice(None, None, 700)):
        assert_allclose(
            model.transmission(wave[part], lines), together[:, part], 0, 1e-6
        )


def test_edges_have_their_exact_place_within_cells():
    # Three edges share a cell, which is too far to the blue for any line but theirs.
    z, tau = np.array([2.0001, 2.0003, 2.0007, 2.9]), np.array([0.5, 3, 0.01, 1])
    bounds = np.array([2731.5, 2736.5, 2738, 2741.5])
    draw = Draw(np.array([4]), z, tau, np.zeros(4), np.full(4, 20.0))
    found = next(AbsorberCurves(bounds, averaged=True).full(draw))[1][0]
    wave = np.linspace(bounds[:-1], bounds[1:], 20_001)
    depth = continuum_depth(wave.ravel(), igm.Sightline(3, z, tau), resolved=True)
    assert_allclose(found, np.exp(-depth).reshape(wave.shape).mean(axis=0), atol=1e-4)


def test_long_and_short_walks_draw_the_same_absorbers():
    segments = [igm.PowerLaw(12, 15, 1.6, 8.9, 2.5), igm.PowerLaw(15, 21, 1.5, 8, 1)]
    model = only(igm.PowerLawForest(segments))
    # Among many nearby sources, the first is drawn and merged along with them.
    crowd = model.sample(np.append(4, np.full(1500, 0.01)), rng=3)[0]
    alone = model.sample(4, 1, rng=3)[0]
    assert alone.z.size > 2000
    assert crowd == alone
