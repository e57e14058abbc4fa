import importlib
import subprocess
import sys
from io import StringIO
from itertools import combinations

import astropy.units as u
import matplotlib as mpl
import numpy as np
import pytest
from astropy.cosmology import Planck18
from matplotlib.figure import Figure
from synphot import ConstFlux1D, SourceSpectrum

import igmtrans as igm
from igmtrans import plot

FLAT = SourceSpectrum(ConstFlux1D, amplitude=-20 * u.ABmag)
BANDS = {
    "_U$1$": ([3000, 3400] * u.AA, [1, 1]),
    "G": ([4000, 4400] * u.AA, [1, 1]),
    "I": ([8000, 9000] * u.AA, [1, 1]),
}
MODEL = igm.IGMTransmission()
SYSTEMS = igm.IGMTransmission(forest=None, diffuse=None)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def camera():
    return igm.Photometer(FLAT, BANDS, model=SYSTEMS)


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def rendered(ax):
    svg = StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    return svg.getvalue()


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize("name", igm.list_presets())
def test_every_preset_is_drawn(ax, name):
    model = igm.IGMTransmission.preset(name)
    assert plot.transmission(model, 2, n=3, rng=1, ax=ax) is ax
    wave, mean = ax.lines[0].get_data()
    smooth = (wave > 1060 * 3) & (wave < 1190 * 3)
    exact = model.mean_transmission(wave[smooth] * u.AA, 2)
    np.testing.assert_allclose(mean[smooth], exact, atol=1e-3)
    assert len(ax.collections) == (model.absorbers is not None)


def test_a_preset_can_be_named(ax):
    for model in ("madau1995", igm.IGMTransmission.preset("madau1995")):
        plot.transmission(model, 3, ax=ax)
    np.testing.assert_array_equal(*(line.get_data() for line in ax.lines))


def test_band_and_singles_come_from_the_sightlines(ax):
    sightlines = igm.Sightlines(igm.Sightline(3, [3], [tau]) for tau in (3, 1, 2))
    edges = [3000, 3001, 3002] * u.AA
    plot.transmission(SYSTEMS, sightlines, edges=edges, percentiles=(0, 50), ax=ax)
    curves = np.exp(-np.outer([3, 1, 2], (np.array([3000.5, 3001.5]) / 3648) ** 3))
    np.testing.assert_allclose([x.get_ydata() for x in ax.lines[1:]], curves, 1e-5)
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.sort(curves[[0, 2]], axis=None), 1e-5)


def test_calls_take_successive_colours_and_keep_their_labels(ax):
    for z, label in ((3, "_first"), (4, "$a_b_c$")):
        plot.transmission(MODEL, z, n=0, label=label, ax=ax)
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    ax.legend()
    assert "_first<" in rendered(ax)
    assert ">$a_b_c$<" in rendered(ax)


@pytest.mark.parametrize("system", ["AB", "Vega"])
def test_spectrum_and_band_fluxes_are_in_nanojanskys(ax, system):
    camera = igm.Photometer(FLAT, BANDS, model="inoue2014", system=system)
    assert plot.spectrum(camera, 3, ax=ax) is ax
    expected = 4 * 10 ** (-0.4 * (-20 + Planck18.distmod(3).value - 31.4))
    bare, absorbed, *points = ax.lines
    np.testing.assert_allclose(bare.get_ydata(), expected, rtol=1e-4)
    passed = np.interp(4400, *absorbed.get_data()) / expected
    assert passed == pytest.approx(0.75793, abs=1e-3)
    assert points[2].get_ydata() == pytest.approx(expected, rel=1e-4)
    assert "_U$1$<" in rendered(ax)


def test_track_is_the_median_colour(ax, camera):
    plot.color_color(camera, [2.9, 2], x=(1, 2), y=(0, 1), n=201, rng=1, ax=ax)
    median = np.median(camera.simulate(2.9, 201, 1).color(0, 1).value)
    np.testing.assert_allclose(ax.lines[0].get_data(), [[0, 0], [0, median]], atol=1e-5)
    assert [text.get_text() for text in ax.texts] == ["z = 2", "z = 2.9"]
    assert "_U$1$ − G (AB mag)<" in rendered(ax)


def test_track_marks_infinite_colours_and_reports_undefined_ones(ax):
    thick = igm.IGMTransmission(igm.Meiksin2006(n0=30), forest=None, diffuse=None)
    camera = igm.Photometer(FLAT, BANDS, model=thick)
    plot.color_color(camera, [2, 3.5, 5], x=(1, 2), y=(0, 1), n=20, rng=1, ax=ax)
    assert entries(ax)[1:] == [
        "infinite colour (opaque in one band)",
        "opaque in both bands (omitted): up to 100%, from z = 5",
    ]
    track = ax.lines[0]
    (arrows,) = (line for line in ax.lines if line.get_marker() == "^")
    assert track.get_markevery() == [True, False, False]
    assert set(arrows.get_ydata()) == {track.get_ydata()[1]}
    assert np.isnan(track.get_ydata()[2])


@pytest.mark.filterwarnings("ignore:.*is a damped system")
def test_cdf_leaves_room_for_opaque_sightlines(ax, camera):
    sightlines = igm.Sightlines(igm.Sightline(3, [3], [tau]) for tau in (0, 1, 2, 1e9))
    result = camera.observe(sightlines)
    plot.color_cdf(result, 0, 1, ax=ax)
    plot.color_cdf(result, 1, 0, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [0, 0.25, 0.5, 0.75]
    assert ax.lines[1].get_ydata().tolist() == [0.25, 0.5, 0.75, 1]
    assert entries(ax)[0] == "4 sightlines at z = 3 (25% with no finite colour)"


@pytest.mark.filterwarnings("ignore:.*is a damped system")
def test_cdf_of_nothing_but_opaque_sightlines_is_empty(ax, camera):
    plot.color_cdf(camera.observe(igm.Sightline(3, [3], [1e9])), 0, 1, ax=ax)
    assert not ax.lines[0].get_xdata().size
    assert "100% with no finite colour" in entries(ax)[0]


def test_counts_follow_dn_dz_when_sources_differ(ax):
    sightlines = MODEL.sample(np.repeat([2, 4], 20_000), rng=1)
    plot.absorber_counts(sightlines, bins=4, tau_min=4, ax=ax)
    points, curve = ax.lines
    expected = 0.1 * np.diff(np.arange(1, 6) ** 2.5) / 2
    error = np.sqrt(expected / [40_000, 40_000, 20_000, 20_000])
    assert np.all(np.abs(points.get_ydata() - expected) < 4 * error)
    bars = [np.ptp(bar[:, 1]) / 2 for bar in ax.collections[0].get_segments()]
    np.testing.assert_allclose(bars, error, rtol=0.05)
    z, formula = curve.get_data()
    np.testing.assert_allclose(formula, 0.25 * (1 + z) ** 1.5 / 2)


def test_fixed_absorbers_have_no_formula_or_errors(ax):
    sightlines = igm.Sightlines.sample(igm.FixedAbsorbers([0.5, 1.5], [2, 0.5]), 2, 3)
    plot.absorber_counts(sightlines, bins=2, ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 0]]
    assert not ax.collections


def test_bad_input_is_named(ax, camera):
    with pytest.raises(ValueError, match="2 redshifts"):
        plot.transmission(MODEL, MODEL.sample([3, 4], rng=1), ax=ax)
    for drawn in (MODEL.sample(3, 2, rng=1), igm.Sightline(3, [3], [1])):
        with pytest.raises(TypeError, match="rng does not apply"):
            plot.transmission(MODEL, drawn, rng=1, ax=ax)
    with pytest.raises(ValueError, match="inoue2014"):
        plot.transmission("inoue2041", 3, ax=ax)
    with pytest.raises(ValueError, match="two rising numbers"):
        plot.transmission(MODEL, 3, percentiles=(84, 16), ax=ax)
    with pytest.raises(TypeError, match="ax must be an instance of Axes"):
        plot.transmission(MODEL, 3, ax=ax.figure)
    with pytest.raises(TypeError, match="x must be two bands"):
        plot.color_color(camera, [3], x="GI", y=(0, 1), ax=ax)
    with pytest.raises(ValueError, match="no sightlines"):
        plot.color_cdf(camera.observe_mean([2, 3]), 0, 1, ax=ax)
    with pytest.raises(ValueError, match="nothing to count"):
        plot.absorber_counts(MODEL.sample(3, 0), ax=ax)
    with pytest.raises(igm.LimitError, match="Lower n"):
        plot.color_color(camera, [3, 4], x=(1, 2), y=(0, 1), n=10**13, ax=ax)
    with pytest.raises(igm.LimitError):
        plot.transmission(MODEL, 3, n=10**13, ax=ax)
    with pytest.raises(igm.LimitError, match="Lower bins"):
        plot.absorber_counts(MODEL.sample(3, 2), bins=10**13, ax=ax)
    assert not ax.has_data()


def test_pyplot_is_used_only_without_axes_and_settings_are_kept():
    done = run("""
import sys, astropy.units as u, matplotlib as mpl, igmtrans as igm
from matplotlib.figure import Figure
mpl.use("agg")
before, ax, model = mpl.rcParams.copy(), Figure().subplots(), igm.IGMTransmission()
camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_g"])
igm.plot.transmission(model, 3, n=5, ax=ax)
igm.plot.spectrum(camera, 3, ax=ax)
igm.plot.color_color(camera, [3], (0, 1), (0, 1), n=5, ax=ax)
igm.plot.color_cdf(camera.simulate(3, 5), 0, 1, ax=ax)
igm.plot.absorber_counts(model.sample(3, 5), ax=ax)
print("matplotlib.pyplot" in sys.modules, mpl.rcParams == before)
print(igm.plot.transmission(model, 3, n=0).figure.number)
""")
    assert done.stdout.split() == ["False", "True", "1"], done.stderr


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "igmtrans.plot")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install 'igmtrans\[plot\]'"):
        importlib.import_module("igmtrans.plot")


def hidden_points(ax):
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    points = (ax.transData.transform(line.get_xydata()) for line in ax.lines)
    return sum(map(box.count_contains, points))


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("z", [(2, 3, 4), (1, 1, 1)])
def test_the_legend_hides_no_curve(z, layout):
    ax = Figure(layout=layout).subplots()
    for source in z:
        plot.transmission(MODEL, source, n=20, rng=1, ax=ax)
    assert not hidden_points(ax)
    assert len(entries(ax)) == 5


def test_many_bands_have_their_own_colours_and_room(ax):
    bands = {
        f"b{i}": ([4000 + 300 * i, 4200 + 300 * i] * u.AA, [1, 1]) for i in range(13)
    }
    plot.spectrum(igm.Photometer(FLAT, bands, model="inoue2014"), 2, ax=ax)
    assert len({line.get_color() for line in ax.lines}) == 15
    assert not hidden_points(ax)


def test_many_calls_have_their_own_colours(ax):
    for _ in range(9):
        plot.transmission("madau1995", 3, edges=[4000, 4001] * u.AA, ax=ax)
    assert len({line.get_color() for line in ax.lines}) == 9


def test_redshift_labels_keep_apart(ax, camera):
    # Up to z = 2.2 the colours are all the same.
    z = [1, 1.2, 1.4, 1.6, 1.8, 2, 2.2, 2.9]
    for _ in range(2):
        plot.color_color(camera, z, x=(1, 2), y=(0, 1), n=21, rng=1, ax=ax)
    ax.figure.set_size_inches(4, 3)
    ax.figure.draw_without_rendering()
    shown = [text for text in ax.texts if text.get_visible()]
    assert {"z = 1", "z = 2.9"} <= {text.get_text() for text in shown}
    boxes = [text.get_window_extent() for text in shown]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_fixed_absorbers_are_not_called_a_mean():
    model = igm.IGMTransmission(igm.FixedAbsorbers([2.8], [2]))
    left, right = Figure().subplots(2)
    plot.spectrum(igm.Photometer(FLAT, BANDS, model=model), 3, ax=left)
    plot.transmission(model, 3, ax=right)
    assert entries(left)[1] == "with fixed absorbers"
    assert entries(right) == ["with fixed absorbers, z = 3"]


@pytest.mark.parametrize("absorbers", [None, igm.FixedAbsorbers([2.8], [2])])
def test_a_random_term_gives_a_band_and_a_mean(absorbers):
    host = igm.HostAbsorber(21, scatter=0.5)
    model = igm.IGMTransmission(absorbers, forest=None, diffuse=None, extra=[host])
    edges, sightlines = [4900, 4910, 4920] * u.AA, model.sample(3, 50, rng=1)
    curves = model.binned_transmission(edges, sightlines).value
    left, right = Figure().subplots(2)
    plot.transmission(model, 3, edges=edges, n=50, rng=1, ax=left)
    plot.transmission(model, sightlines, edges=edges, ax=right)
    for ax in left, right:
        assert entries(ax)[:2] == ["model mean, z = 3", "16–84% range of 50 sightlines"]
        band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
        expected = np.sort(np.percentile(curves, [16, 84], axis=0), axis=None)
        np.testing.assert_allclose(band, expected)


def test_cdf_leaves_out_masked_redshifts(ax, camera):
    result = camera.simulate(np.ma.masked_less([2, -99, 2], 0), rng=1)
    plot.color_cdf(result, 1, 2, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [0, 0.5, 1]
    assert entries(ax) == ["2 sightlines"]


def test_absorbers_that_broadband_sightlines_do_not_list_are_not_counted(ax):
    sightlines = igm.IGMTransmission.preset("calibrated2026").sample(2, 20, rng=1)
    with pytest.raises(ValueError, match=r"above 0\.063"):
        plot.absorber_counts(sightlines, tau_min=0.01, ax=ax)
    assert plot.absorber_counts(sightlines, tau_min=0.063, ax=ax).lines


def test_a_proximity_zone_is_drawn():
    zone = igm.ProximityZone(-27)
    model = igm.IGMTransmission.preset("calibrated2027", proximity=zone)
    curves, spectrum, counts = Figure().subplots(3)
    sightlines = model.sample(6, 20, rng=1)
    wave, mean = plot.transmission(model, sightlines, ax=curves).lines[0].get_data()
    plain = plot.transmission("calibrated2027", 6, n=0, ax=Figure().subplots())
    near = np.searchsorted(wave, 7 * 1200) - 1
    assert mean[near] > 3 * plain.lines[0].get_ydata()[near]
    photometer = igm.Photometer(igm.power_law(), ["sdss_i", "sdss_z"], model=model)
    lines = plot.spectrum(photometer, 6, ax=spectrum).lines
    bare, seen = (np.interp(7 * 1212, *line.get_data()) for line in lines[:2])
    expected = model.mean_transmission(7 * 1212 * u.AA, 6)
    np.testing.assert_allclose(seen / bare, expected, rtol=0.02)
    assert plot.absorber_counts(sightlines, ax=counts).lines
