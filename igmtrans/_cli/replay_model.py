"""The model through which ``--replay`` sees saved sightlines."""

import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

from .._absorbers.fixed import FixedAbsorbers
from .._errors import IGMWarning
from .._sightlines.containers import Sightlines
from .._transmission.gas import gas_of
from .._transmission.igm_transmission import IGMTransmission
from .._values import describe, rebuild
from .flags import UsageError


def around(args: Namespace, lines: Sightlines) -> IGMTransmission:
    """Return the model for saved sightlines: the one that drew them, if it is known."""
    resolved = lines.column_density is not None
    if args.model:
        model = IGMTransmission.preset(args.model)
    elif lines.model is not None:
        return lines.model
    elif not resolved and (saved := _saved_terms(lines)) is not None:
        return saved
    elif lines.meta["model"] is not None or (resolved and lines.distribution is None):
        raise UsageError(
            f"--replay: {args.replay} was drawn with a model that the command cannot "
            "rebuild. Choose one with --model."
        )
    elif resolved:
        return IGMTransmission(lines.distribution, forest=None, diffuse=None)
    else:
        model = IGMTransmission()

    if model.absorbers is None or gas_of(model).is_resolved != resolved:
        held = "a resolved forest" if resolved else "Lyman limit systems"
        raise UsageError(
            f"--model {args.model} does not suit --replay {args.replay}, which holds "
            f"{held}: some gas would be missing or counted twice."
        )
    if resolved and lines.distribution not in (None, model.absorbers):
        raise UsageError("--model has no effect on a replayed forest. Leave it out.")
    return replace(model, absorbers=lines.distribution or model.absorbers)


def _saved_terms(lines: Sightlines) -> IGMTransmission | None:
    """Return the saved model, if only its absorbers are of the user's own class."""
    if (record := lines.meta["model"]) is None:
        return None
    # The sightlines hold the absorbers, so an empty list can stand in for their class.
    stand_in = {"absorbers": describe(FixedAbsorbers(np.empty(0), np.empty(0)))}
    return rebuild(record | {"parameters": record["parameters"] | stand_in})


def warn_of_lost_terms(
    args: Namespace, lines: Sightlines, model: IGMTransmission
) -> None:
    """Name the saved mean terms that ``--model`` leaves out."""
    if (record := lines.meta["model"]) is None:
        return
    parts = record["parameters"]
    saved = [parts.get("forest"), parts.get("diffuse"), *parts.get("extra", ())]
    terms = [rebuild(term) or term["class"] for term in saved if term]
    if lost := [str(term) for term in terms if term not in gas_of(model).terms]:
        warnings.warn(
            f"--model {args.model} discards mean terms that {args.replay} was saved "
            f"with: {', '.join(lost)}.",
            IGMWarning,
            stacklevel=1,
        )
