"""Models and checks that the tests of escape fractions share."""

import astropy.units as u
import numpy as np
from scipy.integrate import cumulative_trapezoid

import igmtrans as igm

WINDOWS = {"lyc": [880, 910] * u.AA, "uv": [1450, 1550] * u.AA, "flux": "f_nu"}
EMPTY = igm.IGMTransmission(None, forest=None, diffuse=None)
SYSTEMS = igm.IGMTransmission(forest=None, diffuse=None)


class Walls(igm.LLSDistribution):
    def dn_dz(self, z):
        return np.full(np.shape(z), 2.0)

    def depth_quantile(self, p):
        return np.full(np.shape(p), 1e4)


# Each sightline is either opaque or fully transparent in so narrow a window.
WALLS = igm.IGMTransmission(Walls(), forest=None, diffuse=None)
NARROW = WINDOWS | {"lyc": [799.99, 800.01] * u.AA}


def assert_posterior(result, likelihood, tolerance):
    """Compare a result's CDF with that of a `likelihood` at even f from 0 to 1."""
    f = np.linspace(0, 1, likelihood.size)
    area = cumulative_trapezoid(likelihood, initial=0)
    assert abs(result.cdf(f) - area / area[-1]).max() < tolerance
