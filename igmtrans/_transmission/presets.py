"""The named models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

from .. import _checks
from .._absorbers.lls import Meiksin2006
from .._forest.broadband import BroadbandForest
from .._forest.calibrated import Calibrated2026, Calibrated2027, ensemble_values
from .._forest.power_laws import Inoue2008Resolved, Inoue2014Resolved
from .._terms.asada import AsadaCGM
from .._terms.helium import Helium
from .._terms.inoue import InoueContinuum, InoueForest
from .._terms.madau import MadauContinuum, MadauForest
from .._terms.meiksin import DiffuseIGM, MeiksinContinuum, MeiksinForest
from .._values import references_of

# A model's absorbers, forest and diffuse gas, and then any extra terms.
Parts = tuple[Any, ...]


@dataclass(frozen=True)
class Preset:
    """What `list_presets` says of a named model.

    Parameters
    ----------
    description : str
        What the model is, in a line.
    calibrated_range : tuple of float
        Roughly the source redshifts that its authors fitted or tabulated it for.
    references : tuple of str
        The papers to cite.
    """

    description: str
    calibrated_range: tuple[float, float]
    references: tuple[str, ...]


class _Entry(NamedTuple):
    description: str
    calibrated_range: tuple[float, float]
    parts: Callable[..., Parts]
    # The keywords that it takes.
    parameters: tuple[str, ...] = ()
    # Returns the keywords of each member of its ensemble, if it has one.
    members: Callable[[], list[dict[str, Any]]] | None = None


_CALIBRATED = tuple(field.name for field in fields(Calibrated2026))


def _calibrated2027(broadband: bool, helium: bool = True, **given: Any) -> Parts:
    """Return the parts of the newer calibration. Its helium is that of its forest."""
    forest = Calibrated2027(**given)
    extra = [Helium(forest)] if _checks.flag(helium, "helium") else []
    return (BroadbandForest(forest) if broadband else forest, None, None, *extra)


PRESETS = {
    "harrison2011": _Entry(
        "Mean forest and thin gas with random Lyman limit systems; the default",
        (0, 7),
        lambda: (Meiksin2006(), MeiksinForest(), DiffuseIGM()),
    ),
    "meiksin2006": _Entry(
        "The same ingredients as published, before the 2011 program changed them",
        (0, 7),
        lambda: (Meiksin2006(), MeiksinForest(published=True), MeiksinContinuum()),
    ),
    "madau1995": _Entry(
        "Mean only; 17 Lyman lines and a continuum",
        (0, 5),
        lambda n_lines=17: (None, MadauForest(n_lines), MadauContinuum()),
        ("n_lines",),
    ),
    "inoue2014": _Entry(
        "Mean only; 39 Lyman lines and a continuum, from forest and damped absorbers",
        (0, 6),
        lambda: (None, InoueForest(), InoueContinuum()),
    ),
    "asada2025": _Entry(
        "Mean only; inoue2014 with a circumgalactic damping wing at z >= 6",
        (0, 12),
        lambda: (None, InoueForest(), InoueContinuum(), AsadaCGM()),
    ),
    "inoue2014_resolved": _Entry(
        "Every absorber of inoue2014 drawn, with its Voigt lines",
        (0, 6),
        lambda: (Inoue2014Resolved(), None, None),
    ),
    "inoue2008_resolved": _Entry(
        "Every absorber of Inoue & Iwata 2008 drawn, with its Voigt lines",
        (0, 6),
        lambda: (Inoue2008Resolved(), None, None),
    ),
    "calibrated2026": _Entry(
        "The earlier calibration, without helium, for broad bands",
        (0, 6.1),
        lambda **given: (BroadbandForest(Calibrated2026(**given)), None, None),
        _CALIBRATED,
    ),
    "calibrated2026_resolved": _Entry(
        "The clustered forest of calibrated2026, with its Voigt lines",
        (0, 6.1),
        lambda **given: (Calibrated2026(**given), None, None),
        _CALIBRATED,
    ),
    "calibrated2027": _Entry(
        "Recommended for broad bands: the measured mean and scatter, with helium",
        (0, 6.1),
        partial(_calibrated2027, True),
        (*_CALIBRATED, "helium"),
        ensemble_values,
    ),
    "calibrated2027_resolved": _Entry(
        "Recommended for spectra: the forest of calibrated2027, with its Voigt lines",
        (0, 6.1),
        partial(_calibrated2027, False),
        (*_CALIBRATED, "helium"),
        ensemble_values,
    ),
}


def parts_of(name: str, **parameters: Any) -> Parts:
    """Return a preset's absorbers, forest, diffuse gas, and any extra terms."""
    return _entry_for(name, parameters).parts(**parameters)


def members_of(name: str, **parameters: Any) -> list[Parts]:
    """Return the parts, as in `parts_of`, of each member of a preset's ensemble."""
    entry = _entry_for(name, parameters)
    if entry.members is None:
        known = " or ".join(repr(key) for key, each in PRESETS.items() if each.members)
        raise ValueError(f"The preset {name!r} has no ensemble. Use {known}.")
    return [entry.parts(**fitted | parameters) for fitted in entry.members()]


def _entry_for(name: str, parameters: dict[str, Any]) -> _Entry:
    """Return the preset of this name, if it takes all the `parameters`."""
    if (entry := PRESETS.get(str(name).lower())) is None:
        raise ValueError(_checks.unknown("preset", name, PRESETS))
    if not (unknown := sorted(parameters.keys() - entry.parameters)):
        return entry
    if "absorbers" in unknown:
        # Replacing a preset's absorbers would keep its forest=None, and lose that gas.
        unknown, advice = ["absorbers"], "For your own, use IGMTransmission(absorbers)."
    elif unknown[0] in ("forest", "diffuse"):
        advice = f"For your own, use IGMTransmission(absorbers, {unknown[0]}=term)."
    else:
        advice = f"Its own parameters are: {', '.join(entry.parameters) or 'none'}."
    raise TypeError(f"The preset {name!r} has no parameter {unknown[0]!r}. {advice}")


def list_presets() -> dict[str, Preset]:
    """Return the names that `IGMTransmission.preset` knows, each with a `Preset`.

    Returns
    -------
    dict
        A `Preset` for each name.

    Examples
    --------
    >>> import igmtrans as igm
    >>> igm.list_presets()["madau1995"].references
    ('Madau 1995, ApJ 441, 18',)
    """
    return {
        name: Preset(description, calibrated, references_of(*parts()))
        for name, (description, calibrated, parts, *_) in PRESETS.items()
    }
