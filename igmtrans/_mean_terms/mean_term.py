"""The base class of mean terms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._absorbers.population import ROUNDED_LIMIT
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
    # Its Lyman limit in Å, if it absorbs in the continuum.
    _limit = ROUNDED_LIMIT

    def _moves_with_source(self) -> bool:
        """Tell whether the depth is known to depend on the rest wavelength alone."""
        return False

    @abstractmethod
    def evaluate(self, wave: np.ndarray, z: float) -> ArrayLike:
        """Return the optical depth at each wavelength.

        Parameters
        ----------
        wave : ndarray
            Observed wavelengths in Å: plain numbers, 1-D and ascending.
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            The depth at each wavelength: 0 or more.
        """

    def breaks(self, z: float) -> ArrayLike:
        """Return the observed wavelengths, in Å, of the term's jumps (optional).

        Integrals find jumps and steep slopes by themselves. The hook saves them that
        work, and reveals any feature narrower than 2.5e-4 of its wavelength.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Wavelengths in Å, in any order.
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
            if not values.ndim and wave.size > 1:
                self._require_constant(wave, source, float(values))
            row += values

    def _require_constant(self, wave: np.ndarray, z: float, value: float) -> None:
        """Refuse one depth for all wavelengths, if some have another on their own."""
        for point in wave[[0, wave.size // 2, -1]]:
            alone = np.ravel(self.evaluate(np.full(2, point), z))[0]
            if not np.isclose(alone, value, rtol=1e-6, atol=0):
                raise ValueError(
                    f"{type(self).__name__}.evaluate gives the one depth {value:g} for "
                    f"many wavelengths, but {alone:g} for {point:g} Å alone. Write "
                    "np.maximum(a, b) for np.max([a, b]), and np.where for a choice."
                )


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
        """Return the optical depth at each wavelength.

        Parameters
        ----------
        wave : ndarray
            Observed wavelengths in Å, as plain numbers.
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            The depth at each wavelength.
        """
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


class Term:
    """What a mean term declares and does, for the other packages; see `MeanTerm`."""

    def __init__(self, term: MeanTerm) -> None:
        self.gas_included = term._gas
        self.is_gentle = term._gentle
        self.lyman_limit = term._limit
        self.moves_with_source = term._moves_with_source()
        self.add = term._add
