"""The tools that fit and score Calibrated2027, on tables made from a known forest."""

import re
import runpy
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from independent import only
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import igmtrans as igm

TOOLS = Path(__file__).resolve().parents[2] / "tools"
pytestmark = pytest.mark.skipif(not TOOLS.is_dir(), reason="needs the source tree")

# Twice the usual number of damped systems, which the tools should notice.
DAMPED = 2 * igm.Calibrated2027().damped
TRUTH = only(igm.Calibrated2027(damped=DAMPED))
COSMOLOGY = FlatLambdaCDM(70, 0.3)


def above(z, log_column):
    return TRUTH.lls_incidence(z, tau_min=6.3e-18 * 10**log_column).value


def per_distance(z):
    return COSMOLOGY.efunc(z) / (1 + z) ** 2


def tables():
    z = np.array([2.5, 3, 3.5, 4, 4.5, 5])
    spans = {"z_lo": z - 0.1, "z_hi": z + 0.1}
    # The fit aims between the depths with and without thick absorbers, and these have
    # them. Their errors cover the difference.
    tau = TRUTH.lyman_alpha_depth(z).value
    yield "mean_a", {"z": z, "tau": tau, "tau_err": 0.1 * tau}
    flux = np.exp(-TRUTH.lyman_alpha_depth(z + 0.8).value)
    yield "mean_b", {"z": z + 0.8, "F": flux, "F_err": -0.1 * flux * np.log(flux)}
    path = TRUTH.mean_free_path(z, COSMOLOGY).value
    yield "mean_free_path", {"z": z, "mfp": path, "err": 0.1 * path}
    # The observers' fit finds a path a few percent longer; the errors cover that too.
    paths = {"sample": ["DESI"], "z": z[2:3], "mfp": path[2:3], "err": 0.2 * path[2:3]}
    yield "continuum/paths", paths
    # Three quasars, whose own spectrum is flat.
    yield "unfitted/template_telfer2002", {"rest_A": [0, 2000], "f_over_f1450": [1, 1]}
    spectra = {"z": [2.4] * 3}
    for (blue, red), spread in {(700, 800): 0.3, (920, 970): 0.1}.items():
        mean = TRUTH.window_transmission(2.4, [blue, red] * u.AA).value
        spectra[f"f{blue}_{red}"] = mean * (1 + spread * np.array([-1, 0, 1]))
    yield "continuum/spectra", spectra
    count = above(z, 17.5)
    yield "lls", {**spans, "dn_dz": count, "err": 0.1 * count}
    count = above(z, 20.3) * per_distance(z)
    yield "dla", {**spans, "dn_dX": count, "err": 0.05 * count}

    low = np.array([13.0, 15.0, 17.0])
    count = np.array([above(2.5, x) - above(2.5, x + 0.5) for x in low])
    log = np.log10(count * per_distance(2.5) / (10 ** (low + 0.5) - 10**low))
    yield (
        "columns",
        {"logN_lo": low, "logN_hi": low + 0.5, "logf": log, "err": [0.1] * 3},
    )

    k = np.array([0.003, 0.01, 0.03])
    power = igm.flux_power(TRUTH, 3, k * u.s / u.km, n=100, rng=1).value
    yield "power", {"z": [3] * 3, "k": k, "P": power, "err": 0.1 * power}
    bins = [5.0, 5.1, 5.2]
    depths = [igm.optical_depth_distribution(TRUTH, x, n=20, rng=1) for x in bins]
    columns = {"z_bin": np.repeat(bins, 20), "tau": np.concatenate(depths).value}
    yield "sightlines", {**columns, "is_lower_limit": [0] * 60}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measured")
    for name, columns in tables():
        (folder / name).parent.mkdir(exist_ok=True)
        Table(columns).write(folder / f"{name}.csv")
    return folder


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(TOOLS)

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(TOOLS / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_fit_recovers_the_forest_and_predicts_what_was_left_out(
    run, folder, monkeypatch
):
    # So few points cannot fix all the parameters.
    start = {"forest": 200, "limit": 0.4, "damped": 0.5, "damped_gamma": 2}
    # Stacks would each need the mean of a new forest, which is slow.
    without = ["--without-set", "spectra", "--without-z", 3.4, 3.6]
    monkeypatch.setattr("forest_fit.search.START", start)
    text = run("fit_forest.py", folder, *without)
    damped = float(re.search(r" damped: float = (\S+)", text)[1])
    # The tables give it an error of 5% at each of five redshifts.
    assert damped == pytest.approx(DAMPED, rel=0.05)
    predicted = text.split("Left out, and so predicted:")[1]
    assert re.findall(r"(\d+) of (\d+) within tolerance", predicted) == [("1", "1")] * 7


def test_members_spread_as_the_errors_and_the_shared_offset_say(
    folder, monkeypatch, tmp_path
):
    monkeypatch.syspath_prepend(TOOLS)
    from fit_forest import write_ensemble
    from forest_fit import measurements, misfit, search

    monkeypatch.setattr(search, "START", {"damped": 0.5})
    points = {
        "dla": misfit.fitted_points(measurements.read_measurements(folder))["dla"]
    }
    members = list(search.members(search.fit(points), points, 40, seed=1))
    logs = np.log([member["damped"] / DAMPED for member in members])
    # Six points of 5% and an offset of 10%. Forty members give it to 11% of itself.
    assert logs.std(ddof=1) == pytest.approx(np.hypot(0.05 / 6**0.5, 0.1), rel=0.33)
    assert abs(logs.mean()) < 0.05
    write_ensemble(tmp_path / "members.py", members)
    name, *rows = runpy.run_path(str(tmp_path / "members.py"))["TABLE"].split()
    assert name == "damped"
    assert np.array(rows, float) == pytest.approx(DAMPED * np.exp(logs), rel=1e-3)


def test_the_observers_fit_recovers_the_path_of_its_own_form(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    from forest_fit.stacks import fitted_path

    # Constant opacity per proper length, in a universe of matter, by quadrature.
    def continuum(a):
        return quad(lambda y: 200 * (a / y) ** 2.75 * y**-2.5, a, 5)[0]

    rest = np.linspace(800, 911.76, 30)
    x = rest / 911.76
    stack = np.exp(-0.9 * x**3 - [continuum(5 * each) for each in x])
    end = brentq(lambda a: continuum(a) - 1, 3, 5) - 1
    expected = COSMOLOGY.lookback_distance(4) - COSMOLOGY.lookback_distance(end)
    assert fitted_path(rest, stack, 4) == pytest.approx(expected.value, rel=1e-5)


def test_the_range_of_an_ensemble_includes_the_errors(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    from forest_fit.coverage import Prediction, within_range

    # A spread of 3 and errors of 4 make 5, so the range ends at 9.8.
    members = norm.ppf((np.arange(200)[:, None] + 0.5) / 200, scale=3)
    measured = np.array([-10, -9.6, 9.6, 10])
    point = Prediction("", measured, measured, np.full(4, 4), measured)
    assert within_range(point, members).tolist() == [False, True, True, False]


def test_scorecard_finds_the_row_that_is_off(run, folder):
    text = run("scorecard.py", folder, "calibrated2027_resolved", "-n", 20, "--misses")
    # With fewer damped systems, ionising light goes further.
    assert float(re.search(r"Mean free path: .* measured (\S+)", text)[1]) > 1
    assert "Column densities: 3 of 3 within tolerance" in text
    assert (
        "Damped systems: 0 of 6 within tolerance; model over measured 0.50 to 0.50"
        in text
    )
    assert "dla, z = 2.5: 0.50 ± 0.05" in text
    assert re.search(r"Scatter of F: \d of 1 .*Flux power: \d of 3 ", text, re.DOTALL)


def test_scorecard_skips_what_a_mean_model_lacks(run, folder):
    text = run("scorecard.py", folder, "inoue2014")
    assert text.count("not in this model") == 5


@pytest.mark.parametrize(
    ("script", "arguments", "message"),
    [
        ("fit_forest.py", ["--without-set", "nobody"], "no data set is named nobody"),
        ("fit_forest.py", ["--without-z", 0, 9], "every point is left out"),
        ("scorecard.py", ["nothing2000"], "nothing2000"),
        ("scorecard.py", ["inoue2014", "--unfitted"], "lyb_fan_songaila.csv"),
    ],
)
def test_bad_arguments_are_refused(run, folder, capsys, script, arguments, message):
    with pytest.raises(SystemExit):
        run(script, folder, *arguments)
    assert message in capsys.readouterr().err


def test_a_missing_table_is_named(run, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run("scorecard.py", tmp_path)
    assert "no table named mean_free_path*.csv" in capsys.readouterr().err


def test_convergence_study_runs():
    study = runpy.run_path(str(TOOLS / "forest_fit" / "convergence.py"))
    stated, difference, error = study["differences"](1, False, 100, seed=1)
    assert np.all((stated > 0.8) & (abs(difference) < 3.5 * error))


@pytest.fixture
def unfitted():
    folder = TOOLS.parents[1] / "shared" / "measured" / "unfitted"
    if not folder.is_dir():
        pytest.skip("needs the published tables, in ../shared/measured/unfitted")
    return folder


def test_the_continuum_is_on_target(run, unfitted):
    """The model was fitted to these tables, so this only guards the fit."""
    from forest_fit import measurements, scoring

    tables = measurements.read_measurements(unfitted.parent)
    model = igm.IGMTransmission.preset("calibrated2027")
    desi, _, worseck = scoring.score(model, "paths", tables, 0, 0).by_set()
    assert abs(desi.ratio.mean() - 1) < 0.03
    assert desi.rms < 0.06
    for row in (worseck, scoring.score(model, "spectra", tables, 0, 0)):
        assert np.all(abs(row.model - row.points["value"]) < 2 * row.points["up"])


def test_the_manual_shows_what_the_scorecard_predicts(run, unfitted, tmp_path):
    path = tmp_path / "offsets.csv"
    run(
        "scorecard.py",
        unfitted,
        "calibrated2027",
        "--unfitted",
        "-n",
        400,
        "--save",
        path,
    )
    found, shown = Table.read(path), Table.read(TOOLS.parent / "docs/predictions.csv")
    shown = shown[shown["preset"] == "calibrated2027_resolved"]
    # These are integrals, which the two forms of the model share.
    for quantity in ("Ly-beta depth, Fan", "Lyman continuum, 850-880 A"):
        offsets = [x["offset"][x["quantity"] == quantity] for x in (found, shown)]
        assert len(offsets[0]) >= 2
        assert np.array(offsets[0]) == pytest.approx(np.array(offsets[1]), abs=0.002)
    # At z = 3, u - g has a scatter of 0.27 mag, so this median is good to 0.017 mag.
    colors = found["offset"][found["quantity"] == "Quasar u-g"]
    assert colors[3] == pytest.approx(-0.65, abs=0.05)


def test_predictions_recover_a_known_offset(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(TOOLS)
    from forest_fit import predictions

    model = igm.IGMTransmission.preset("inoue2014_resolved")
    setting = predictions.Setting(model, tmp_path, 60, np.random.default_rng(1))

    # A stack of a sloped template, with a fifth too little light below the limit.
    low = np.arange(850, 970, 5)
    rest = np.linspace(low, low + 5, 51)
    flux = (model.mean_transmission(rest * 5 * u.AA, 4).value * rest / 900).mean(axis=0)
    stack = {"z_source": [4] * low.size, "rest_lo_A": low, "rest_hi_A": low + 5}
    stack["f_over_f1450"] = flux * np.where(low < 910, 0.8, 1)
    Table(stack).write(tmp_path / "stack_sdss_prochaska2009.csv")
    template = {"rest_A": [0, 1800], "f_over_f1450": [0, 2]}
    Table(template).write(tmp_path / "template_telfer2002.csv")
    offsets = [each.offset[0] for each in predictions.lyman_continuum(setting)]
    assert offsets == pytest.approx([0.25, 0.25], abs=0.005)

    # Half the model's power, from other sightlines. The last row is out of range.
    k = np.array([0.01, 0.02, 0.04, 0.08])
    power = igm.flux_power(model, 2.4, k * u.s / u.km, n=60, rng=2).value / 2
    columns = {"k_s_per_km": k, "P_km_per_s": power, "err_km_per_s": power / 10}
    Table({"z": [2.4] * 4, **columns}).write(tmp_path / "power_desi_edr_fft.csv")
    (desi,) = predictions.desi_power(setting)
    # Two samples of 60 give the mean of these three ratios to 5%.
    assert desi.offset.size == 3
    assert 1 + desi.offset.mean() == pytest.approx(2, rel=0.15)
