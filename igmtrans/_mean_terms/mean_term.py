"""The base class of mean terms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .. import _checks
from .._values import Model, register


@register
class MeanTerm(Model, ABC):
    """Base class of optical depths that are the same on every sightline.

    A subclass needs only `evaluate`. Give an instance to `IGMTransmission` as
    ``forest``, ``diffuse`` or in ``extra``.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> class Grey(igm.MeanTerm):
    ...     def evaluate(self, wave, z):
    ...         return np.where(wave < 1216 * (1 + z), 0.1, 0.0)
    >>> model = igm.IGMTransmission(None, forest=Grey(), diffuse=None)
    >>> model.effective_optical_depth([4000, 5000] * u.AA, z=3)
    <Quantity [0.1, 0. ]>
    """

    # Which gas the term stands for, so that a model can refuse to count it twice.
    _gas: frozenset[str] = frozenset()
    # Whether it is known to vary slowly between its breaks, unlike a damping wing.
    _gentle = False

    @abstractmethod
    def evaluate(self, wave: np.ndarray, z: float) -> Any:
        """Return the optical depth at each wavelength.

        Parameters
        ----------
        wave : ndarray
            Observed wavelengths in Å: plain numbers, 1-D and ascending.
        z : float
            The source's redshift.
        """

    def breaks(self, z: float) -> Any:
        """Return the observed wavelengths, in Å, of the term's jumps (optional).

        Integrals find jumps and steep slopes by themselves. The hook saves them that
        work, and reveals any feature narrower than 2.5e-4 of its wavelength.

        Parameters
        ----------
        z : float
            The source's redshift.
        """
        return np.empty(0)

    def _add(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        """Add the term to `tau`, which has a row for each of `z`."""
        name = f"{type(self).__name__}.evaluate"
        for row, source in zip(tau, z.tolist(), strict=True):
            values = _checks.numbers(self.evaluate(wave.copy(), source), name)
            if values.shape not in ((), wave.shape):
                raise ValueError(
                    f"{name} must return one depth for each of {wave.size} "
                    f"wavelengths, but returned the shape {values.shape}."
                )
            if not np.all(values >= 0):
                i = np.argmin(values >= 0)
                raise ValueError(
                    f"{name} gives the optical depth {values.flat[i]:g} at "
                    f"{wave[i]:g} Å for z = {source:g}; it must be 0 or more."
                )
            row += values


@register
class BatchTerm(MeanTerm):
    """A term of ours, which needs no checks and may share work between redshifts."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "evaluate" in vars(cls):
            cls._gentle = False

    @abstractmethod
    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None: ...

    def evaluate(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the optical depth at observed `wave`, in Å, for a source at `z`."""
        wave = _checks.numbers(wave, "wave, in Å,")
        order = np.argsort(wave, axis=None)
        tau = np.zeros((1, wave.size))
        self._accumulate(tau, wave.ravel()[order], np.array([_checks.redshift(z)]))
        return tau[0, np.argsort(order)].reshape(wave.shape)

    def _add(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        if type(self).evaluate is BatchTerm.evaluate:
            self._accumulate(tau, wave, z)
        else:
            super()._add(tau, wave, z)
