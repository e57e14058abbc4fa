import numpy as np
from scipy.special import ndtri
from wing_coverage import CASES, TRUTHS, fits, run_tutorial

SAMPLES = 2


def test_the_tutorial_finds_the_neutral_fraction_of_unexpected_galaxies():
    tutorial, case = run_tutorial(), CASES["All, with a median of 21"]
    found = np.array([fits(tutorial, truth, SAMPLES, case) for truth in TRUTHS])
    assert np.all(found[:, 1] < 0.2)  # the prior's half-width is 0.34
    # A right posterior's CDF at the truth is uniform, so these are standard normal.
    deviates = ndtri(found[:, 2])
    assert np.all(abs(deviates.mean(axis=1)) < 3 / np.sqrt(SAMPLES))
    assert abs(deviates.std() - 1) < 3 / np.sqrt(2 * deviates.size)
