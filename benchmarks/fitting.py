"""The benchmark of the fittable models."""

import astropy.units as u
import numpy as np
from astropy.modeling.models import PowerLaw1D
from measure import at_most, race, within

import igmtrans as igm
from igmtrans.modeling import DampingWing1D, Transmission1D, VoigtAbsorber1D

PIXELS = np.linspace(8000, 18000, 400)
EAZY_PIXELS = np.linspace(1000, 9000, 5000)
STEPS = 20


def fitted_product():
    from eazy.igm import Inoue14

    product = (
        PowerLaw1D(1, 15000, 2)
        * Transmission1D(9)
        * DampingWing1D(9, 0.5, 1 * u.Mpc, 6)
        * VoigtAbsorber1D(9, 21)
    )
    start, rng, peer = product.parameters.copy(), np.random.default_rng(1), Inoue14()

    def ours():
        # Every parameter is new at every step, so nothing can be remembered.
        for factors in rng.uniform(0.99, 1.01, (STEPS, start.size)):
            product.parameters = start * factors
            product(PIXELS)

    def theirs():
        for _ in range(STEPS):
            peer.full_IGM(3, EAZY_PIXELS)

    times = [time / STEPS for time in race(ours, theirs)]
    product.parameters = start
    extra = [igm.DampingWing(0.5, 6, 1 * u.Mpc), igm.VoigtAbsorber(21)]
    expected = peer.full_IGM(9, PIXELS) * (PIXELS / 15000) ** -2
    expected *= np.exp(-sum(term.evaluate(PIXELS, 9) for term in extra))
    note = (
        f"; within {within(np.abs(product(PIXELS) - expected).max(), 1e-3, 'The fit')}"
    )
    job = "A power law, IGM, damping wing and host on 400 pixels, with new parameters"
    yield at_most(job, "one eazy call on 5,000 pixels", *times, 0.5, note)
