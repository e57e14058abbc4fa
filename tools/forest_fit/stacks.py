"""What observers would find from a stack of quasar spectra behind a model.

A mean free path that is fitted to a stack is not the model's `mean_free_path`. The
stack also holds the Lyman lines of nearer gas, and the fit assumes how those, and the
continuum opacity, evolve. So the model's own stack is put through the same fit.
"""

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.optimize import brentq, least_squares

import igmtrans as igm

from .measurements import COSMOLOGY, STACK_REFERENCE

_LIMIT = 911.76  # Å
# The powers of wavelength in the continuum's and the lines' optical depths.
_CONTINUUM_POWER, _LINES_POWER = 2.75, 3
# With that continuum and no evolution of the opacity, the integral has this power.
_PATH_POWER = 4.25
_SAMPLES = 60


def fitted_path(rest: np.ndarray, transmission: np.ndarray, z: float) -> float:
    """Return the mean free path in proper Mpc, as Gao et al. 2025 fit it.

    `transmission` is a stack over its template, at `rest` wavelengths in Å that ascend
    to the Lyman limit. With x = rest / limit and a = x (1 + z), it is fitted with

        C exp[-τ₀ x³ - κ a^2.75 (a^-4.25 - (1 + z)^-4.25) / 4.25],

    where τ₀ is the optical depth at the limit. The path ends where the κ term is 1.
    """

    def per_kappa(x: np.ndarray) -> np.ndarray:
        a = x * (1 + z)
        path = (a**-_PATH_POWER - (1 + z) ** -_PATH_POWER) / _PATH_POWER
        return a**_CONTINUUM_POWER * path

    x = rest / _LIMIT
    lines, shape = transmission[-1] ** x**_LINES_POWER, per_kappa(x)

    def misfit(values: np.ndarray) -> np.ndarray:
        return values[0] * lines * np.exp(-values[1] * shape) - transmission

    guess = np.log(lines[0] / transmission[0]) / shape[0]
    kappa = least_squares(misfit, [1, guess], method="lm", xtol=1e-12).x[1]
    end = brentq(lambda x: kappa * per_kappa(x) - 1, 1 / (1 + z), 1)
    near, far = COSMOLOGY.lookback_distance([end * (1 + z) - 1, z]).to_value(u.Mpc)
    return far - near


def stack_paths(model: igm.IGMTransmission, table: Table) -> np.ndarray:
    """Return `fitted_path` of the model's stack, from each row's ``bluest`` Å."""
    paths = []
    for z, bluest in table.iterrows("z", "bluest"):
        rest = np.linspace(bluest, _LIMIT, _SAMPLES)
        stack = model.mean_transmission(rest * (1 + z) * u.AA, z).value
        paths.append(fitted_path(rest, stack, z))
    return np.array(paths)


def stack_ratios(model: igm.IGMTransmission, table: Table) -> np.ndarray:
    """Return the mean transmission in each row's rest bin, over the reference bin's."""

    def mean(z: float, window: tuple[float, float]) -> float:
        return model.window_transmission(z, window * u.AA).value

    rows = table.iterrows("z", "blue", "red")
    return np.array([mean(z, bin) / mean(z, STACK_REFERENCE) for z, *bin in rows])
