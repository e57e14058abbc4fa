"""Print how far the mean of sampled sightlines lies from the model's stated mean.

Run it as ``python tools/forest_fit/convergence.py``; it takes some minutes.
"""

import astropy.units as u
import numpy as np

import igmtrans as igm

# Rest wavelengths in Å: the Ly-alpha forest, the higher lines, and the continuum.
WINDOWS = [(1080, 1180), (930, 1000), (880, 910)]
# The source's redshift, whether it has gas around it, and the number of sightlines.
CASES = [(1, False, 10_000), (3, False, 4000), (3, True, 4000), (5, False, 1000)]
_AT_ONCE = 200


def differences(z: float, cgm: bool, n: int, seed: int) -> tuple[np.ndarray, ...]:
    """Return each window's mean transmission, the sample's excess, and its error."""
    model = igm.IGMTransmission.preset("calibrated2027_resolved", cgm=cgm)
    rng, windows = np.random.default_rng(seed), WINDOWS * u.AA
    found = []
    for start in range(0, n, _AT_ONCE):
        sightlines = model.sample(z, min(_AT_ONCE, n - start), rng=rng)
        found.append([model.window_transmission(sightlines, x).value for x in windows])
    sampled = np.hstack(found)
    stated = np.array([model.window_transmission(z, x).value for x in windows])
    return stated, sampled.mean(axis=1) - stated, sampled.std(axis=1, ddof=1) / n**0.5


if __name__ == "__main__":
    for seed, (z, cgm, n) in enumerate(CASES):
        print(f"z = {z}, cgm={cgm}, {n} sightlines")
        for window, *row in zip(WINDOWS, *differences(z, cgm, n, seed), strict=True):
            text = "  {}-{} Å: stated {:.4f}, sampled {:+.4f} ± {:.4f} from it"
            print(text.format(*window, *row), flush=True)
