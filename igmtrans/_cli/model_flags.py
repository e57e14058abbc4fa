"""From flags to an `IGMTransmission`, alike for every subcommand."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._absorbers.base import Absorbers
from .._absorbers.fixed import FixedAbsorbers
from .._absorbers.lls import InoueIwata2008, Meiksin2006
from .._errors import warn
from .._sightlines.containers import Sightlines
from .._terms.base import MeanTerm
from .._terms.damping_wing import DampingWing
from .._terms.madau import MadauForest
from .._terms.meiksin import DiffuseIGM, MeiksinContinuum
from .._terms.random_term import RandomTerm, labelled
from .._terms.reionization import HostAbsorber, PatchyWing
from .._terms.voigt_absorber import VoigtAbsorber
from .._transmission.model import IGMTransmission
from .._transmission.presets import PRESETS
from .._values import describe, rebuild
from . import flags
from .flags import Parser, UsageError
from .messages import blame

_DISTRIBUTIONS: dict[str, Any] = {
    "meiksin2006": Meiksin2006,
    "inoueiwata2008": InoueIwata2008,
}
_LLS_HELP = {
    "beta": "optical depths follow tau^-beta",
    "n0": "systems per unit redshift at z = 0",
    "gamma": "slope of dN/dz in 1 + z",
    "amplitude": "absorbers of any depth per unit redshift at z1",
    "z1": "first break of dN/dz",
    "z2": "second break of dN/dz",
    "gamma1": "slope below z1",
    "gamma2": "slope between the breaks",
    "gamma3": "slope above z2",
}
_LLS = {name: f"--lls-{name}" for name in _LLS_HELP}
# The flags that set a preset's parameter, with its name and value.
_PRESET_SWITCHES = {"--cgm": ("cgm", True), "--no-helium": ("helium", False)}
_ABSORBER_CHOICES = ("--distribution", "--fixed-absorbers", "--no-absorbers")


# For each term that flags can add, its arguments and their flags.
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
_PATCHY = {
    "neutral_fraction": "--patchy-neutral-fraction",
    "log_halo_mass": "--patchy-log-halo-mass",
    "z_end": "--patchy-z-end",
}
_HOST = {
    "log_column": "--host-log-column",
    "scatter": "--host-scatter",
    "doppler": "--host-doppler",
}


# What saved sightlines may hold, as messages name it.
_SYSTEMS, _NO_ABSORBERS = "Lyman limit systems", "no absorbers"
_RESOLVED, _BROADBAND = "a resolved forest", "a broadband forest"


def add_flags(parser: Parser) -> None:
    """Add the flags that choose the model."""
    group = parser.add_argument_group("model of the IGM")
    add = group.add_argument
    add(
        "--model",
        type=flags.name_in("preset", PRESETS),
        metavar="PRESET",
        help="one of 'igmtrans presets'; calibrated2027 is recommended, or for spectra "
        "calibrated2027_resolved (default: harrison2011)",
    )
    add("--cgm", nargs=0, help="add the gas around the source, in a calibrated model")
    add("--no-helium", nargs=0, help="leave the helium out of a model that has it")
    add(
        "--quasar-m1450",
        type=flags.number,
        metavar="M",
        help="add the proximity zone of a quasar of this absolute magnitude, such as "
        "-27, to a model that draws its forest; --spectrum quasar is scaled to it",
    )
    add(
        "--broadband",
        nargs=0,
        help="a resolved forest as a broad band sees it: far faster, with no lines",
    )
    choose = group.add_mutually_exclusive_group().add_argument
    choose(
        "--distribution",
        type=flags.name_in("distribution", _DISTRIBUTIONS),
        metavar="NAME",
        help="of Lyman limit systems: meiksin2006 (default) or inoueiwata2008",
    )
    choose(
        "--fixed-absorbers",
        type=flags.path,
        metavar="FILE",
        help="rows of redshift and optical depth, in place of random systems",
    )
    choose("--no-absorbers", nargs=0, help="leave out the random absorbers")
    add(
        "--diffuse-amplitude",
        type=flags.number,
        metavar="X",
        help=f"of the optically thin gas (harrison2011: {DiffuseIGM.amplitude}; "
        f"meiksin2006: {MeiksinContinuum.amplitude})",
    )
    add(
        "--madau-lines",
        type=flags.whole(1),
        metavar="N",
        help=f"Lyman lines in madau1995 (default: {MadauForest.n_lines})",
    )
    add(
        "--cosmology",
        type=_parse_cosmology,
        metavar="NAME",
        help="one of astropy's, for damping wings, a quasar's zone and magnitudes "
        "(default: Planck18)",
    )

    _add_term_flags(parser)

    add = parser.add_argument_group("parameters of the distribution").add_argument
    for name, meaning in _LLS_HELP.items():
        defaults = "; ".join(
            f"{key}: {getattr(kind, name)}"
            for key, kind in _distributions_with(name).items()
        )
        add(_LLS[name], type=flags.number, metavar="X", help=f"{meaning} ({defaults})")


def _add_term_flags(parser: Parser) -> None:
    """Add the flags for gas that can be added to any model."""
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
        help="add one absorber with this log10 N(H I) in cm^-2, such as 21",
        **number,
    )
    add("--voigt-z", help="the absorber's redshift (default: the source's)", **redshift)
    add(
        "--voigt-doppler",
        type=flags.quantity("km/s"),
        metavar="SPEED",
        help="the absorber's Doppler parameter (default: 30km/s)",
    )

    add = parser.add_argument_group(
        "random gas added to any model", "Each sightline has its own."
    ).add_argument
    add(
        "--patchy-neutral-fraction",
        help="add the damping wing of a patchy IGM that is this neutral, from 0 to 1",
        **number,
    )
    add(
        "--patchy-log-halo-mass",
        help="log10 of the mass of the source's halo in solar masses (default: "
        f"{PatchyWing.log_halo_mass})",
        **number,
    )
    add(
        "--patchy-z-end",
        help=f"where reionisation ends (default: {PatchyWing.z_end})",
        **redshift,
    )
    add(
        "--host-log-column",
        help="add gas in the host, with this median log10 of its H I column in cm^-2",
        **number,
    )
    add("--host-scatter", help="standard deviation of that log10, in dex", **number)
    add(
        "--host-doppler",
        type=flags.quantity("km/s"),
        metavar="SPEED",
        help="the Doppler parameter of that gas (default: 30km/s)",
    )


def _parse_cosmology(text: str) -> str:
    """Parse the name of one of astropy's cosmologies."""
    from astropy.cosmology import realizations

    return flags.name_in("cosmology", realizations.available)(text)


def _distributions_with(parameter: str) -> dict[str, Any]:
    """Return the distributions of Lyman limit systems that have a parameter."""
    return {
        name: kind
        for name, kind in _DISTRIBUTIONS.items()
        if parameter in (field.name for field in fields(kind))
    }


def build(args: Namespace, replayed: Sightlines | None) -> IGMTransmission:
    """Return the model that the flags ask for, around any `replayed` sightlines."""
    if replayed is None:
        model = _preset(args)
        model = replace(model, absorbers=_absorbers(args, model), forest=model.forest)
        model = replace(model, extra=[*model.extra, *_random_terms(args)])
    else:
        why = "has no effect with --replay, whose file holds the absorbers"
        flags.refuse(args, [*_ABSORBER_CHOICES, *_LLS.values()], why)
        if not args.model:
            flags.refuse(args, ["--cgm", "--no-helium", "--broadband"], why)
        why = "cannot go with --replay, whose file holds all that is random"
        flags.refuse(args, [*_PATCHY.values(), *_HOST.values()], why)
        chosen = _preset(args) if args.model else None
        model = _replay_model(args, replayed, chosen)

    if args.diffuse_amplitude is not None:
        if not isinstance(model.diffuse, DiffuseIGM | MeiksinContinuum):
            raise UsageError(
                "--diffuse-amplitude needs --model harrison2011 or meiksin2006."
            )
        with blame(names={"amplitude": "--diffuse-amplitude"}):
            model = replace(model, diffuse=type(model.diffuse)(args.diffuse_amplitude))
    if args.madau_lines is not None:
        if not isinstance(model.forest, MadauForest):
            raise UsageError("--madau-lines needs --model madau1995.")
        with blame(names={"n_lines": "--madau-lines"}):
            model = replace(model, forest=MadauForest(args.madau_lines))
    model = _with_zone(args, _with_mean_terms(args, model))
    if replayed is not None and args.model:
        _warn_of_lost_terms(args, replayed, model)
    return model


def _preset(args: Namespace) -> IGMTransmission:
    """Return the preset of ``--model``, with the flags that change it."""
    name, parameters = args.model or "harrison2011", dict[str, Any]()
    for flag in flags.given(args, _PRESET_SWITCHES):
        key, value = _PRESET_SWITCHES[flag]
        owners = [k for k, v in PRESETS.items() if key in v.parameters]
        if name not in owners:
            raise UsageError(f"{flag} needs --model {' or '.join(owners)}.")
        parameters[key] = value
    model = IGMTransmission.preset(name, **parameters)
    if not args.broadband:
        return model
    if not model._gas.forest_varies:
        raise UsageError(
            "--broadband needs a resolved forest, such as --model inoue2014_resolved."
        )
    return model.broadband()


def _absorbers(args: Namespace, model: IGMTransmission) -> Absorbers | None:
    """Return the absorbers that the flags ask for, by default the `model`'s own."""
    if model.absorbers is None:
        why = f"does not apply to --model {args.model}, whose mean includes them"
        flags.refuse(args, ["--no-absorbers"], why)
    if model.absorbers is None or model._gas.forest_varies:
        why = f"does not apply to --model {args.model}, which has its own absorbers"
        flags.refuse(args, ["--distribution", *_LLS.values()], why)
    if model._gas.forest_varies:
        why = f"would replace the whole forest of --model {args.model}"
        flags.refuse(args, ["--fixed-absorbers"], why)

    for choice in flags.given(args, _ABSORBER_CHOICES[1:]):
        flags.refuse(args, _LLS.values(), f"has no effect with {choice}")
    if args.no_absorbers:
        flags.refuse(
            args, ["--cgm", "--broadband"], "has no effect with --no-absorbers"
        )
        return None
    if args.fixed_absorbers:
        with blame("--fixed-absorbers"):
            return FixedAbsorbers.read(args.fixed_absorbers)
    if not (parameters := flags.keywords(args, _LLS)) and not args.distribution:
        return model.absorbers
    chosen = args.distribution or "meiksin2006"
    for name in parameters:
        if chosen not in (owners := _distributions_with(name)):
            raise UsageError(
                f"{_LLS[name]} needs --distribution {' or '.join(owners)}."
            )
    with blame(names=_LLS):
        return _DISTRIBUTIONS[chosen](**parameters)


def _random_terms(args: Namespace) -> list[RandomTerm]:
    """Return the patchy wing and the random hosts that the flags ask for."""
    terms: list[RandomTerm] = []
    if args.patchy_neutral_fraction is None:
        flags.refuse(args, _PATCHY.values(), "needs --patchy-neutral-fraction")
    else:
        cosmology = args.cosmology or "Planck18"
        with blame(" or ".join(flags.given(args, _PATCHY.values())), _PATCHY):
            wing = PatchyWing(**flags.keywords(args, _PATCHY), cosmology=cosmology)
        terms.append(wing)
    if parameters := flags.keywords(args, _HOST):
        if args.host_log_column is None or args.host_scatter is None:
            raise UsageError(
                "Random hosts need both --host-log-column and --host-scatter."
            )
        with blame(" or ".join(flags.given(args, _HOST.values())), _HOST):
            terms.append(HostAbsorber(**parameters))
    return terms


def _with_mean_terms(args: Namespace, model: IGMTransmission) -> IGMTransmission:
    """Return the `model` with the mean terms that the flags ask for."""
    if parameters := flags.keywords(args, _WING):
        if args.neutral_fraction is None or args.z_end is None:
            raise UsageError(
                "A damping wing needs both --neutral-fraction and --z-end."
            )
        with blame(names=_WING):
            wing = DampingWing(**parameters, cosmology=args.cosmology or "Planck18")
        model = _with_term(model, wing)
    if args.voigt_log_column is None:
        flags.refuse(args, _VOIGT.values(), "needs --voigt-log-column")
        return model
    with blame(names=_VOIGT):
        return _with_term(model, VoigtAbsorber(**flags.keywords(args, _VOIGT)))


def _with_zone(args: Namespace, model: IGMTransmission) -> IGMTransmission:
    """Return the `model` with any proximity zone of ``--quasar-m1450``."""
    if args.quasar_m1450 is None:
        return model
    from .._forest.proximity import ProximityZone

    if not model._gas.forest_varies:
        raise UsageError(
            "--quasar-m1450 needs a forest to ionise, as in --model calibrated2027."
        )
    why = "is the gas around galaxies, and cannot go with --quasar-m1450"
    flags.refuse(args, ["--cgm"], why)
    with blame("--quasar-m1450", {"m1450": "--quasar-m1450"}):
        zone = ProximityZone(args.quasar_m1450, cosmology=args.cosmology or "Planck18")
        return replace(model, proximity=zone)


def _with_term(model: IGMTransmission, term: MeanTerm) -> IGMTransmission:
    """Add a term, in place of any of its kind that a replayed file brought."""
    others = [own for own in model.extra if not isinstance(own, type(term))]
    return replace(model, extra=[*others, term])


def _replay_model(
    args: Namespace, sightlines: Sightlines, chosen: IGMTransmission | None
) -> IGMTransmission:
    """Return the `chosen` model for saved sightlines, or the one that drew them."""
    held = _kind_held_by(sightlines)
    # What they drew is part of the sightlines, so --model does not replace them.
    random_terms = _saved_random_terms(args, sightlines)
    if chosen is not None:
        model = replace(chosen, extra=[*chosen.extra, *random_terms])
    elif sightlines.model is not None:
        return sightlines.model
    elif held == _SYSTEMS and (saved := _saved_mean_model(sightlines)) is not None:
        return saved
    elif sightlines.meta["model"] is not None or (
        held != _SYSTEMS and sightlines.distribution is None
    ):
        advice = "Choose one with --model"
        if held == _BROADBAND and sightlines.distribution is None:
            advice = "Its thin gas needs that model, so use it from Python"
        raise UsageError(
            f"--replay: {args.replay} was drawn with a model that the command cannot "
            f"rebuild. {advice}."
        )
    elif held != _SYSTEMS:
        return IGMTransmission(sightlines.distribution, forest=None, diffuse=None)
    else:
        model = IGMTransmission()

    if _kind_drawn_by(model) != held:
        raise UsageError(
            f"--model {args.model} does not suit --replay {args.replay}, which holds "
            f"{held}: some gas would be missing or counted twice."
        )
    if held in (_RESOLVED, _BROADBAND) and sightlines.distribution not in (
        None,
        model.absorbers,
    ):
        raise UsageError("--model has no effect on a replayed forest. Leave it out.")
    return replace(model, absorbers=sightlines.distribution or model.absorbers)


def _kind_held_by(sightlines: Sightlines) -> str:
    """Name the kind of absorbers that saved sightlines hold."""
    if sightlines._draw.keys is not None:
        return _BROADBAND
    if sightlines.parameters and sightlines.meta["distribution"] is None:
        return _NO_ABSORBERS
    return _SYSTEMS if sightlines.column_density is None else _RESOLVED


def _kind_drawn_by(model: IGMTransmission) -> str:
    """Name the kind of absorbers that a model draws."""
    gas = model._gas
    if gas.forest_varies:
        return _RESOLVED if gas.is_resolved else _BROADBAND
    return _NO_ABSORBERS if model.absorbers is None else _SYSTEMS


def _saved_random_terms(args: Namespace, sightlines: Sightlines) -> list[RandomTerm]:
    """Return the random terms that drew saved sightlines, or refuse a user's own."""
    rebuilt = map(rebuild, sightlines._origin.extra)
    terms = [term for term in rebuilt if isinstance(term, RandomTerm)]
    drawn_by = {key.partition(".")[0] for key in sightlines._draw.parameters}
    if unknown := sorted(drawn_by - labelled(terms).keys()):
        raise UsageError(
            f"--replay: {args.replay} was drawn with the random term {unknown[0]}, "
            "which the command cannot rebuild. Use it from Python."
        )
    return terms


def _saved_mean_model(sightlines: Sightlines) -> IGMTransmission | None:
    """Return the saved model, if only its absorbers are of the user's own class."""
    if (record := sightlines.meta["model"]) is None:
        return None
    # The sightlines hold the absorbers, so an empty list can stand in for their class.
    stand_in = {"absorbers": describe(FixedAbsorbers(np.empty(0), np.empty(0)))}
    return rebuild(record | {"parameters": record["parameters"] | stand_in})


def _warn_of_lost_terms(
    args: Namespace, sightlines: Sightlines, model: IGMTransmission
) -> None:
    """Name the saved mean terms, and any zone, that ``--model`` leaves out."""
    if (record := sightlines.meta["model"]) is None:
        return
    parts = record["parameters"]
    saved = [parts.get("forest"), parts.get("diffuse"), *parts.get("extra", ())]
    if model.proximity is None:
        saved.append(parts.get("proximity"))
    terms = [rebuild(term) or term["class"] for term in saved if term]
    if lost := [str(term) for term in terms if term not in model._terms]:
        warn(
            f"--model {args.model} discards mean terms that {args.replay} was saved "
            f"with: {', '.join(lost)}."
        )
