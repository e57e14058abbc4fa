"""From flags to the terms that add to any model: a damping wing, a single cloud."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from .._mean_terms.damping_wing import DampingWing
from .._mean_terms.mean_term import MeanTerm
from .._transmission.igm_transmission import IGMTransmission
from . import flags
from .flags import Parser, UsageError
from .messages import blame

_WING = {
    "neutral_fraction": "--neutral-fraction",
    "z_end": "--z-end",
    "bubble_radius": "--bubble-radius",
}
_VOIGT = {
    "log_column": "--voigt-log-column",
    "z": "--voigt-z",
    "doppler": "--voigt-doppler",
}


def add_flags(parser: Parser) -> None:
    """Add the flags of both terms."""
    add = parser.add_argument_group("gas added to any model").add_argument
    number: dict[str, Any] = {"type": flags.number, "metavar": "X"}
    redshift: dict[str, Any] = {"type": flags.number, "metavar": "Z"}
    add(
        "--neutral-fraction",
        help="add the damping wing of an IGM that is this neutral, from 0 to 1",
        **number,
    )
    add("--z-end", help="where the neutral gas ends", **redshift)
    add(
        "--bubble-radius",
        type=flags.quantity("Mpc"),
        metavar="LENGTH",
        help="proper radius of the source's ionised bubble, such as 1Mpc",
    )
    add(
        "--voigt-log-column",
        help="add one cloud with this log10 of its H I column in cm^-2, such as 21",
        **number,
    )
    add("--voigt-z", help="the cloud's redshift (default: the source's)", **redshift)
    add(
        "--voigt-doppler",
        type=flags.quantity("km/s"),
        metavar="SPEED",
        help="the cloud's Doppler parameter (default: 30km/s)",
    )


def add_terms(args: Namespace, model: IGMTransmission) -> IGMTransmission:
    """Return the `model` with the terms that the flags ask for."""
    if parameters := flags.keywords(args, _WING):
        if args.neutral_fraction is None or args.z_end is None:
            raise UsageError(
                "A damping wing needs both --neutral-fraction and --z-end."
            )
        with blame(names=_WING):
            wing = DampingWing(**parameters, cosmology=args.cosmology or "Planck18")
        model = _with(model, wing)
    if args.voigt_log_column is None:
        flags.refuse(args, _VOIGT.values(), "needs --voigt-log-column")
        return model

    from .._mean_terms.voigt_absorber import VoigtAbsorber

    with blame(names=_VOIGT):
        return _with(model, VoigtAbsorber(**flags.keywords(args, _VOIGT)))


def _with(model: IGMTransmission, term: MeanTerm) -> IGMTransmission:
    """Add a term, in place of any of its kind that a replayed file brought."""
    others = [own for own in model.extra if not isinstance(own, type(term))]
    return replace(model, extra=[*others, term])
