"""Clustered forests that users write, with public names only."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from independent import Steepening, magnitudes, only
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

KM_S = u.km / u.s
CLUMPS = {"clump_share": 0.9, "clump_rate": 0.5, "clump_width": 300 * KM_S}
PATCHES = {"patchiness": 0.7, "patch_length": 2000 * KM_S}
# The Lyman continuum, the Ly-beta forest, and two parts of the Ly-alpha forest.
REST = np.array([880, 910, 1025, 1120, 1215]) * u.AA


class Clustered(Steepening):
    column_range = (1e13, 1e21)

    def __init__(self, **entries):
        self.entries = entries

    def clumps_and_patches(self, z):
        return {k: v(z) if callable(v) else v for k, v in self.entries.items()}


def sampled(model, z, n):
    return model.binned_transmission(REST * (1 + z), model.sample(z, n, rng=1)).value


def test_patches_have_the_mean_of_a_gamma_variate():
    """P is 1 - f + f g, where g is gamma distributed with mean 1 and shape M."""
    plain = only(Clustered()).lyman_alpha_depth(5).value
    forest = Clustered(patchiness=0.4, patch_length=4000 * KM_S)
    f, m = 0.4 * np.sqrt(4), 4
    expected = (1 - f) * plain + m * np.log1p(f * plain / m)
    assert expected < 0.98 * plain
    assert only(forest).lyman_alpha_depth(5).value == pytest.approx(expected, rel=1e-3)


def test_wide_clumps_of_narrow_lines_have_a_closed_form():
    """With ν clumps over any point, each of depth t, the depth is ν t / (1 + t)."""
    narrow = type("Narrow", (Clustered,), {"column_range": (1e12, 1e14)})
    narrow.doppler = 5 * KM_S
    plain = only(narrow()).lyman_alpha_depth(5).value
    forest = narrow(clump_share=0.8, clump_rate=0.25, clump_width=1000 * KM_S)
    t = 0.8 * plain / 0.25
    expected = 0.2 * plain + 0.25 * t / (1 + t)
    assert expected < 0.7 * plain
    assert only(forest).lyman_alpha_depth(5).value == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(
    "entries",
    [
        CLUMPS,
        PATCHES,
        CLUMPS
        | PATCHES
        | {"clump_rate": lambda z: 0.2 * (1 + z), "patchiness": lambda z: z / 9},
    ],
    ids=["clumps", "patches", "both, evolving"],
)
def test_sightlines_have_the_exact_mean_and_the_broadband_form_their_scatter(entries):
    model, z, n = only(Clustered(**entries)), 5.5, 400
    exact = model.binned_transmission(REST * (1 + z), z).value
    resolved, broadband = sampled(model, z, n), sampled(model.broadband(), z, 20 * n)
    error = resolved.std(axis=0) / np.sqrt(n)
    assert np.all(abs(resolved.mean(axis=0) - exact) < 4 * error)
    # The sample is large enough to tell this forest from an unclustered one.
    plain = only(Clustered()).binned_transmission(REST * (1 + z), z).value
    assert np.max((exact - plain) / error) > 6
    # The stated 10%, and three times the error of a standard deviation.
    tolerance = 0.1 + 3 / np.sqrt(2 * n)
    assert_allclose(broadband.std(axis=0), resolved.std(axis=0), rtol=tolerance)

    # Broadband curves are held to T <= 1 in each bin, so fluxes show the mean.
    bands = [(REST[i : i + 2] * (1 + z), [1, 1]) for i in range(REST.size - 1)]
    camera = igm.Photometer(igm.power_law(), bands, model=model.broadband())
    ratios = 10 ** (-0.4 * magnitudes(camera.simulate(z, 20 * n, rng=1)))
    ratios /= 10 ** (-0.4 * magnitudes(camera.observe_mean(z))).reshape(-1, 1)
    assert np.all(
        abs(ratios.mean(axis=1) - 1) < 4 * ratios.std(axis=1) / np.sqrt(20 * n)
    )


def test_the_broadband_form_follows_clumps_over_a_short_range():
    def share(z):
        return np.where(abs(z - 2.83) < 0.03, 1.0, 0.0)

    model = only(Clustered(clump_share=share, clump_rate=0.3, clump_width=900 * KM_S))
    edges, n = 1215.67 * np.array([3.8, 3.86]) * u.AA, 1000
    resolved, broadband, plain = (
        each.binned_transmission(edges, each.sample(3, n, rng=1)).value.std()
        for each in (model, model.broadband(), only(Clustered()).broadband())
    )
    assert resolved > 1.4 * plain
    assert broadband == pytest.approx(resolved, rel=0.1 + 3 / np.sqrt(2 * n))


def test_a_copy_of_the_calibrated_forest_draws_the_same_absorbers():
    ours = igm.Calibrated2026()

    class Copy(igm.ResolvedForest):
        column_range, doppler, fixed_doppler = ours.column_range, ours.doppler, False

        def density(self, column, z):
            return ours.density(column, z)

        def clumps_and_patches(self, z):
            return ours.clumps_and_patches(z)

    found, expected = (only(x).sample([2, 5.8], rng=1) for x in (Copy(), ours))
    assert_array_equal(found.counts, expected.counts)
    assert_allclose([found.z, found.tau], [expected.z, expected.tau], rtol=1e-10)


@pytest.mark.parametrize("parent", [igm.Inoue2014Resolved, igm.Calibrated2026])
def test_a_published_forest_takes_a_subclasss_clustering(parent):
    own = type("Own", (parent,), {"clumps_and_patches": lambda _, z: CLUMPS})
    model, n = only(own()), 60
    exact = model.binned_transmission(4 * REST, 3).value
    assert exact[-1] > only(parent()).binned_transmission(4 * REST, 3)[-1] + 0.03
    found = sampled(model, 3, n)
    assert np.all(abs(found.mean(axis=0) - exact) < 4 * found.std(axis=0) / np.sqrt(n))


def test_changed_clustering_is_never_answered_from_a_table():
    def results(forest):
        model, window = only(forest), [1180, 1215] * u.AA
        found = [model.window_transmission(1.5, window)]
        for each in (model, model.broadband()):
            found.append(
                each.window_transmission(each.sample(1.5, 1, rng=1)[0], window)
            )
        return u.Quantity(found).value

    used = Clustered(**CLUMPS, patchiness=0.3, patch_length=10_000 * KM_S)
    before = results(used)
    for change in (
        {"clump_share": lambda z: np.where(abs(z - 1.45) < 0.01, 0, 0.9)},
        {"clump_rate": 2},
        {"clump_width": 600 * KM_S},
        # Only behind the source, from where a patch still reaches in front of it.
        {"patchiness": lambda z: np.where(z > 1.52, 0, 0.3)},
        {"patch_length": 4000 * KM_S},
        None,
    ):
        used.entries = used.entries | change if change else {}
        after = results(used)
        assert after[0] != before[0], change
        assert_array_equal(after, before := results(Clustered(**used.entries)))


def test_attributes_of_the_same_names_cluster_nothing():
    own = type("Own", (Steepening,), CLUMPS | PATCHES)
    found, plain = (only(kind()).sample(2, 1, rng=1) for kind in (own, Steepening))
    assert_array_equal(found.z, plain.z)


def test_a_clustered_forest_works_in_a_photometer():
    model = only(Clustered(**CLUMPS, **PATCHES)).broadband()
    camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_g"], model=model)
    z = [2.6, 2.61, 2.9]
    whole = magnitudes(camera.simulate(z, rng=1))
    copy = pickle.loads(pickle.dumps(model))
    alone = [magnitudes(camera.observe(each)) for each in copy.sample(z, rng=1)]
    assert_allclose(whole, np.transpose(alone), atol=1e-3)
    assert_array_equal(whole, magnitudes(camera.simulate(z, rng=1, chunk_size=1)))


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"clump_share": 0.5}, "lacks clump_rate and clump_width"),
        ({"patchiness": 0.1}, "lacks patch_length"),
        (CLUMPS | {"patchyness": 0.1}, "Did you mean 'patchiness'"),
        (CLUMPS | {"clump_width": 300}, "clump_width needs a unit"),
        (CLUMPS | {"clump_width": 5 * KM_S}, "clump_width in km/s must be at least 50"),
        (CLUMPS | {"clump_width": lambda z: (300 + z) * KM_S}, "must be one number"),
        (CLUMPS | {"clump_share": lambda z: z}, r"clump_share .*\(1\.0.*at most 1\."),
        (CLUMPS | {"clump_share": np.nan}, "must be finite"),
        (CLUMPS | {"clump_rate": 0}, "clump_rate .* above 0"),
        (CLUMPS | {"clump_rate": 1e9}, "clump_rate .* at most 5000"),
        (CLUMPS | {"clump_rate": 0.003 / KM_S}, "must be a plain number"),
        (CLUMPS | {"clump_rate": lambda z: 1 + z.max()}, "element by element"),
        (CLUMPS | {"clump_rate": lambda z: 1 if z > 1 else 2}, "whole array"),
        (PATCHES | {"patch_length": 9000 * KM_S}, r"0\.333333 for this patch_length"),
    ],
)
def test_wrong_clustering_is_refused(entries, words):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=words):
        only(Clustered(**entries)).sample(2, 1)


@pytest.mark.parametrize(
    ("hook", "words"), [(CLUMPS, "must be a method"), (lambda _, z: None, "a dict")]
)
def test_a_wrong_kind_of_hook_is_refused(hook, words):
    with pytest.raises(TypeError, match=words):
        only(type("Wrong", (Steepening,), {"clumps_and_patches": hook})())
