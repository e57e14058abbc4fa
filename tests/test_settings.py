from pathlib import Path

import numpy as np
import pytest

import igmtrans as igm


@pytest.mark.parametrize(
    ("name", "given", "kept"),
    [
        ("data_folder", Path("some folder"), "some folder"),
        ("data_folder", None, ""),
        ("max_array_size", 1e9, 10**9),
        ("max_absorbers", np.int64(7), 7),
        ("max_file_size", np.float32(1024), 1024),
    ],
)
def test_a_setting_takes_any_fitting_value(name, given, kept):
    before = getattr(igm.conf, name)
    with igm.conf.set_temp(name, given):
        assert repr(getattr(igm.conf, name)) == repr(kept)
        setattr(igm.conf, name, given)
        assert getattr(igm.conf, name) == kept
    assert getattr(igm.conf, name) == before


@pytest.mark.parametrize(
    ("name", "given"),
    [("data_folder", 3), ("max_array_size", 1.5), ("max_grid_size", float("inf"))],
)
def test_an_unfit_value_is_refused_by_name(name, given):
    with pytest.raises(TypeError, match=f"conf.{name} must be"):
        setattr(igm.conf, name, given)
