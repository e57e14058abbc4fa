"""What is looked at: sources, the sightlines towards them, and the model."""

import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._errors import IGMWarning
from .._sightlines.containers import Sightlines
from .._transmission.gas import gas_of
from .._transmission.igm_transmission import IGMTransmission
from . import flags, model_flags
from .flags import Parser, UsageError
from .messages import blame

_CATALOG = {"column": "--catalog-column", "hdu": "--catalog-hdu"}
PROGRESS = ("--progress", "--no-progress")


@dataclass(frozen=True)
class Scene:
    """A model and sources at `z`; `n` is None unless the user gave it."""

    model: IGMTransmission
    z: Any
    n: int | None
    seed: int | None
    replayed: Sightlines | None
    column: str = ""  # of the catalogue that gave `z`

    @property
    def is_random(self) -> bool:
        """Whether sightlines are to be drawn, and will differ."""
        return self.replayed is None and gas_of(self.model).is_random

    @property
    def has_spread(self) -> bool:
        """Whether there is a sample to take statistics of, rather than one answer."""
        return self.is_random or self.replayed is not None or bool(np.ndim(self.z))

    @property
    def has_own_mean(self) -> bool:
        """Whether the model's absorbers are known to be those of the sightlines."""
        return self.replayed is None or self.replayed.distribution is not None

    def request(self, default: int = 1) -> tuple[Any, int | None, int | None]:
        """Return the ``z``, ``n`` and ``rng`` of a draw."""
        n = (self.n or default) if self.is_random else 1
        return (
            self.z,
            None if np.ndim(self.z) else n,
            self.seed if self.is_random else 0,
        )

    def sightlines(self, default: int = 1) -> Sightlines:
        """Return the replayed sightlines, or else draw them."""
        if self.replayed is not None:
            return self.replayed
        return self.model.sample(*self.request(default))


def add_flags(parser: Parser, n_help: str, catalogs: bool = False) -> Any:
    """Add the flags for sources and sightlines; return their group."""
    group = parser.add_argument_group("sources and sightlines")
    add = group.add_argument
    add("--z", type=flags.number, help="redshift of the source")
    add("-n", "--n", type=flags.whole(1), help=n_help)
    add("--seed", type=flags.whole(0), help="default: a fresh one, which is reported")
    add(
        "--replay",
        type=flags.path,
        metavar="FILE",
        help="use the sightlines of --save-sightlines, or with --z those of the Java "
        "program's absorbers.dat",
    )
    if catalogs:
        add(
            "--catalog",
            type=flags.path,
            metavar="FILE",
            help="a table of redshifts, in place of --z: one sightline for each row",
        )
        add("--catalog-column", metavar="COLUMN", help="by name, or position from 0")
        add("--catalog-hdu", type=flags.hdu, metavar="HDU", help=flags.HDU_HELP)
    choose = group.add_mutually_exclusive_group().add_argument
    choose("--progress", nargs=0, help="show progress (default: on a terminal)")
    choose("--no-progress", nargs=0, help="never show progress")
    return group


def progress(args: Namespace) -> bool | None:
    """Return the library's ``progress``."""
    return False if args.no_progress else args.progress


def build(args: Namespace) -> Scene:
    """Return the scene that the flags ask for."""
    z, replayed, column = _sources(args)
    scene = Scene(
        model_flags.build(args, replayed), z, args.n, args.seed, replayed, column
    )
    if not scene.is_random:
        cause = flags.given(args, ["--replay", "--fixed-absorbers", "--no-absorbers"])
        why = f"has no effect with {cause[0] if cause else f'--model {args.model}'}"
        flags.refuse(args, ["--n", "--seed"], f"{why}, since nothing is drawn")
    # A warning only, so that one command line can serve a loop over redshifts.
    if args.z_end is not None and np.max(z) <= args.z_end:
        warnings.warn(
            f"No source lies beyond --z-end {args.z_end:g}, so the damping wing "
            "changes nothing.",
            IGMWarning,
            stacklevel=1,
        )
    return scene


def _sources(args: Namespace) -> tuple[Any, Sightlines | None, str]:
    if catalog := flags.value(args, "--catalog"):
        from .._readers.catalogs import read_catalog

        why = "cannot go with --catalog, which gives one sightline for each row"
        flags.refuse(args, ["--z", "--n", "--replay"], why)
        with blame("--catalog", _CATALOG):
            found, column, _ = read_catalog(catalog, **flags.keywords(args, _CATALOG))
            return _checks.redshifts(found), None, column

    flags.refuse(args, _CATALOG.values(), "needs --catalog")
    z = None if args.z is None else _checks.redshift(args.z, "--z")
    if args.replay:
        with blame("--replay"):
            lines = Sightlines.read(args.replay, z)
            if not len(lines):
                raise ValueError(f"{args.replay} holds no sightlines.")
        return lines.z_source, lines, ""
    if z is None:
        raise UsageError("Give the source's redshift, as in --z 3.")
    return z, None, ""
