"""From flags to an `IGMTransmission`, alike for every subcommand."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

from .._absorbers.fixed import FixedAbsorbers
from .._absorbers.lls_models import InoueIwata2008, Meiksin2006
from .._absorbers.population import Absorbers
from .._mean_terms.madau import MadauForest
from .._mean_terms.meiksin import DiffuseIGM, MeiksinContinuum
from .._sightlines.containers import Sightlines
from .._transmission.gas import gas_of
from .._transmission.igm_transmission import IGMTransmission
from .._transmission.presets import PRESETS
from . import flags, replay_model, term_flags
from .flags import Parser, UsageError
from .messages import blame

_DISTRIBUTIONS: dict[str, Any] = {
    "meiksin2006": Meiksin2006,
    "inoueiwata2008": InoueIwata2008,
}
_PARAMETERS = {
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
_LLS = {name: f"--lls-{name}" for name in _PARAMETERS}
_CHOICES = ("--distribution", "--fixed-absorbers", "--no-absorbers")


def add_flags(parser: Parser) -> None:
    """Add the flags that choose the model."""
    group = parser.add_argument_group("model of the IGM")
    add = group.add_argument
    add(
        "--model",
        type=flags.name_in("preset", PRESETS),
        metavar="PRESET",
        help="one of 'igmtrans presets' (default: harrison2011)",
    )
    add("--cgm", nargs=0, help="add the gas around the source, in calibrated2026")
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
        type=_cosmology,
        metavar="NAME",
        help="one of astropy's, for the damping wing and for magnitudes "
        "(default: Planck18)",
    )

    term_flags.add_flags(parser)

    add = parser.add_argument_group("parameters of the distribution").add_argument
    for name, meaning in _PARAMETERS.items():
        defaults = "; ".join(
            f"{key}: {getattr(kind, name)}" for key, kind in _owners(name).items()
        )
        add(_LLS[name], type=flags.number, metavar="X", help=f"{meaning} ({defaults})")


def _cosmology(text: str) -> str:
    from astropy.cosmology import realizations

    return flags.name_in("cosmology", realizations.available)(text)


def _owners(parameter: str) -> dict[str, Any]:
    """Return the distributions that have a parameter."""
    return {
        name: kind
        for name, kind in _DISTRIBUTIONS.items()
        if parameter in (field.name for field in fields(kind))
    }


def build(args: Namespace, replayed: Sightlines | None) -> IGMTransmission:
    """Return the model that the flags ask for, around any `replayed` sightlines."""
    if replayed is None:
        model = _preset(args)
        model = replace(model, absorbers=_absorbers(args, model))
    else:
        why = "has no effect with --replay, whose file holds the absorbers"
        flags.refuse(args, [*_CHOICES, *_LLS.values()], why)
        if not args.model:
            flags.refuse(args, ["--cgm", "--broadband"], why)
        chosen = _preset(args) if args.model else None
        model = replay_model.around(args, replayed, chosen)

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
    model = term_flags.add_terms(args, model)
    if replayed is not None and args.model:
        replay_model.warn_of_lost_terms(args, replayed, model)
    return model


def _preset(args: Namespace) -> IGMTransmission:
    name = args.model or "harrison2011"
    with_cgm = [k for k, v in PRESETS.items() if "cgm" in v.parameters]
    if name not in with_cgm:
        flags.refuse(args, ["--cgm"], f"needs --model {' or '.join(with_cgm)}")
    model = IGMTransmission.preset(name, **flags.keywords(args, {"cgm": "--cgm"}))
    if not args.broadband:
        return model
    if not gas_of(model).forest_varies:
        raise UsageError(
            "--broadband needs a resolved forest, such as --model inoue2014_resolved."
        )
    return model.broadband()


def _absorbers(args: Namespace, model: IGMTransmission) -> Absorbers | None:
    if model.absorbers is None:
        why = f"does not apply to --model {args.model}, whose mean includes them"
        flags.refuse(args, ["--no-absorbers"], why)
    if model.absorbers is None or gas_of(model).forest_varies:
        why = f"does not apply to --model {args.model}, which has its own absorbers"
        flags.refuse(args, ["--distribution", *_LLS.values()], why)
    if gas_of(model).forest_varies:
        why = f"would replace the whole forest of --model {args.model}"
        flags.refuse(args, ["--fixed-absorbers"], why)

    for choice in flags.given(args, _CHOICES[1:]):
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
        if chosen not in (owners := _owners(name)):
            raise UsageError(
                f"{_LLS[name]} needs --distribution {' or '.join(owners)}."
            )
    with blame(names=_LLS):
        return _DISTRIBUTIONS[chosen](**parameters)
