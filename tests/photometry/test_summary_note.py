"""A summary says when its scatter leaves out the forest's."""

import astropy.units as u
import pytest
from astropy.table import Table

import igmtrans as igm


def result_of(model):
    camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_g"], model=model)
    return camera.simulate(2.5, 5, rng=1)


@pytest.mark.parametrize("model", ["harrison2011", "inoue2014"])
def test_a_steady_forest_is_noted_however_the_summary_is_shown(model, capsys, tmp_path):
    result = result_of(model)
    summary = result.summary()
    summary.pprint()
    pages = summary._repr_html_(), result._repr_html_()
    for text in (str(summary), repr(summary), capsys.readouterr().out, *pages):
        assert text.count("calibrated2027") == 1
    assert "calibrated2027" in str(summary).splitlines()[-1]
    assert "calibrated2027" not in str(summary["quantity", "mean"])
    summary.write(tmp_path / "summary.ecsv")
    assert "calibrated2027" in Table.read(tmp_path / "summary.ecsv").meta["note"]


@pytest.mark.parametrize("model", ["calibrated2027", "inoue2014_resolved"])
def test_a_forest_that_varies_is_not(model):
    summary = result_of(model).summary()
    assert "note" not in summary.meta
    assert "forest" not in str(summary)
