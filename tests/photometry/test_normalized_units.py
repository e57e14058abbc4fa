import astropy.units as u
import pytest
from synphot.units import VEGAMAG

import igmtrans as igm


@pytest.mark.parametrize(
    ("system", "own", "other"), [("Vega", VEGAMAG, u.ABmag), ("AB", u.ABmag, VEGAMAG)]
)
def test_a_magnitude_may_name_its_system(system, own, other):
    camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_i"], system=system)
    scaled = camera.normalized(25 * own, "sdss_i", 3)
    assert scaled.observe_intrinsic(3).magnitude(0).value == pytest.approx(25, abs=1e-6)
    with pytest.raises(u.UnitsError, match=f"but the system is {system}"):
        camera.normalized(25 * other, "sdss_i", 3)
