import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from independent import magnitudes
from numpy.testing import assert_array_equal

import igmtrans as igm

CAMERA = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_g"])
MASK = np.array([True, False, True, False, False, True])
GIVEN = np.array([-99, 3.1, np.nan, 2.9, 3, 99])
WHOLE = np.where(MASK, 3.3, GIVEN)
CALLS = {
    "simulate": lambda z: CAMERA.simulate(z, rng=1),
    "mean": CAMERA.observe_mean,
    "intrinsic": CAMERA.observe_intrinsic,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    "z",
    [
        np.ma.array(GIVEN, mask=MASK),
        MaskedColumn(GIVEN, mask=MASK),
        MaskedColumn(GIVEN, mask=MASK, unit=""),
        Masked(GIVEN, mask=MASK),
        Masked(GIVEN * u.one, mask=MASK),
    ],
    ids=["numpy", "column", "column with a unit", "astropy", "quantity"],
)
def test_a_masked_redshift_gives_a_masked_row_and_changes_no_other(call, z):
    result, whole = call(z), call(WHOLE)
    assert_array_equal(result.z, np.where(MASK, np.nan, WHOLE))
    assert_array_equal(magnitudes(result), np.where(MASK, np.nan, magnitudes(whole)))
    assert_array_equal(np.isnan(result.intrinsic_magnitude(0)), MASK)
    table = result.to_table()
    for name in ("z", "mag_sdss_u", "k_sdss_g", "intrinsic_sdss_u"):
        assert_array_equal(table[name].mask, MASK)
    assert table["mag_sdss_u"].unit == u.mag


def test_statistics_leave_masked_rows_out():
    result = CAMERA.simulate(np.ma.array(GIVEN, mask=MASK), rng=1)
    good = CAMERA.observe(CAMERA.model.sample(WHOLE, rng=1)[np.flatnonzero(~MASK)])
    summary = result.summary()
    assert_array_equal(summary.as_array(), good.summary().as_array())
    assert (summary.meta["n"], summary.meta["n_masked"]) == (3, 3)
    assert result.mean_magnitude(0) == good.mean_magnitude(0)
    assert result.mean_flux_magnitude(0) == good.mean_flux_magnitude(0)
    assert_array_equal(result.color_cdf(0, 1)[1], [1 / 3, 2 / 3, 1])


def test_chunks_may_be_wholly_masked():
    z = np.ma.array(GIVEN, mask=MASK)
    chunks = list(CAMERA.simulate_chunks(z, rng=1, chunk_size=1))
    joined = np.hstack([magnitudes(chunk) for chunk in chunks])
    assert_array_equal(joined, magnitudes(CAMERA.simulate(z, rng=1)))
    assert [chunk.indices[0] for chunk in chunks] == list(range(6))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_redshift_may_be_masked(call):
    result = call(np.ma.array([3, 4], mask=True))
    assert np.isnan(magnitudes(result)).all()
    assert np.isnan(result.mean_magnitude(0))
    assert not result.summary()["n_opaque"].any()
    assert "<table" in result._repr_html_()


def test_masks_keep_the_shape_of_a_grid():
    z = np.ma.array(GIVEN, mask=MASK).reshape(2, 3)
    result = CAMERA.observe_mean(z)
    assert_array_equal(np.isnan(result.magnitude(0)), z.mask)
    assert result.summary().meta["n"] == 3


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("value", [99, 23.9])
def test_what_is_no_redshift_is_not_taken_in_silence(call, value):
    with pytest.warns(igm.IGMWarning, match=rf"z = {value} \(item 1;") as caught:
        call([3, value])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("value", [np.nan, -99])
def test_an_unmasked_gap_is_refused_with_the_way_to_keep_it(value):
    with pytest.raises(ValueError, match=r"(?s)item 1.*masked_where"):
        CAMERA.simulate([3, value])


def test_a_summary_says_when_the_forest_does_not_vary():
    result = CAMERA.simulate(3, 5, rng=1)
    assert "calibrated2027" in result.summary().meta["note"]
    assert "calibrated2027" in result._repr_html_()
    assert "note" not in CAMERA.observe_mean([2, 3]).summary().meta
    varied = igm.Photometer(CAMERA.spectrum, ["sdss_g"], model="inoue2014_resolved")
    assert "note" not in varied.simulate(2.5, 2, rng=1).summary().meta
