import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

import igmtrans as igm
from igmtrans._unit_text import quietly

WAVE = np.linspace(4000, 5000, 20)


@pytest.fixture
def often_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.usefixtures("often_switching")
@pytest.mark.parametrize("form", ["ascii.ecsv", "fits", "votable", "ascii.ipac"])
def test_loading_on_threads_leaves_the_warning_filters_alone(tmp_path, form):
    columns = {
        "wave": WAVE / 10 * u.nm,
        "flux": np.ones(20) * u.Jy,
        "T": np.ones(20) / 2,
    }
    Table(columns).write(path := tmp_path / "curves", format=form)

    def load(number):
        # A unit that is new each time has to be parsed each time.
        unit = f"{number + 1}e-17 erg/s/cm2/Angstrom"
        igm.load_spectrum((WAVE * u.AA, np.ones(20)), flux_unit=unit, log_flux=False)
        igm.load_spectrum(path, columns=("wave", "flux"))
        return float(igm.load_filter(path, columns=("wave", "T"))(4500).value)

    load(100)  # imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(load, range(24))) == {0.5}
    assert warnings.filters == before


def test_a_reader_hides_no_other_threads_warning():
    other = threading.Thread(target=warnings.warn, args=["shown"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        with quietly():
            with quietly():
                warnings.warn("hidden", stacklevel=1)
            warnings.warn("hidden too", stacklevel=1)
            other.start()
            other.join()
        warnings.warn("shown again", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["shown", "shown again"]
