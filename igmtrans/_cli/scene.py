"""What a run looks at: the sources, their sightlines, the model and wavelengths."""

import math
from argparse import Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np

from .. import _checks
from .._config import check_limit
from .._errors import warn
from .._numerics import blocks
from .._parallel import Progress
from .._sightlines.containers import Sightlines
from .._terms.reionization import PatchyWing
from .._transmission.model import IGMTransmission
from . import flags, model_flags
from .flags import Parser, UsageError
from .messages import blame

if TYPE_CHECKING:
    from .._readers.catalogs import Catalog


_CATALOG = {
    "column": "--catalog-column",
    "hdu": "--catalog-hdu",
    "skip_bad": "--skip-bad",
}
PROGRESS_FLAGS = ("--progress", "--no-progress")
GRID_FLAGS = ("--min-wavelength", "--max-wavelength", "--step")


@dataclass(frozen=True)
class Scene:
    """A model and sources at `z`; `n` is None unless the user gave it.

    An array `z` has a sightline for each item if it is from a file, and `n` for each
    if it was listed after ``--z``. A catalogue's may be masked.
    """

    model: IGMTransmission
    z: Any
    n: int | None
    seed: int | None
    replayed: Sightlines | None
    catalog: "Catalog | None"

    @property
    def is_listed(self) -> bool:
        """Whether ``--z`` gave several redshifts."""
        return bool(np.ndim(self.z)) and self.catalog is None and self.replayed is None

    @property
    def is_random(self) -> bool:
        """Whether sightlines are to be drawn, and will differ."""
        return self.replayed is None and self.model._gas.is_random

    @property
    def has_spread(self) -> bool:
        """Whether there is a sample to take statistics of, rather than one answer."""
        return self.is_random or self.replayed is not None or self.catalog is not None

    @property
    def has_own_mean(self) -> bool:
        """Whether the model's absorbers are known to be those of the sightlines."""
        if self.replayed is None or self.model.absorbers is None:
            return True
        return self.replayed.distribution is not None

    def request(self, default: int = 1) -> tuple[Any, int | None, int | None]:
        """Return the ``z``, ``n`` and ``rng`` of a draw."""
        n, seed = (self.n or default, self.seed) if self.is_random else (1, 0)
        if not np.ndim(self.z):
            return self.z, n, seed
        if not self.is_listed:
            return self.z, None, seed
        advice = "Lower --n, or give one --z at a time"
        check_limit("max_array_size", n * self.z.size, "sightlines", advice)
        return np.repeat(self.z, n), None, seed

    def sightlines(self, default: int = 1) -> Sightlines:
        """Return the replayed sightlines, or else draw them."""
        if self.replayed is not None:
            return self.replayed
        return self.model.sample(*self.request(default))


def add_flags(parser: Parser, n_help: str, catalogs: bool = False) -> Any:
    """Add the flags for sources and sightlines; return their group."""
    group = parser.add_argument_group("sources and sightlines")
    add = group.add_argument
    add(
        "--z",
        nargs="+",
        type=flags.number,
        help="redshift of the source, or several, each with --n sightlines",
    )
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
            help="a table of redshifts (text, FITS, Parquet or HDF5), in place of --z: "
            "one sightline for each row",
        )
        add("--catalog-column", metavar="COLUMN", help="by name, or position from 0")
        add("--catalog-hdu", type=flags.hdu, metavar="HDU", help=flags.HDU_HELP)
        add(
            "--skip-bad",
            nargs=0,
            help="give empty rows to sources whose redshift is blank, NaN, negative, "
            "or 99 or more",
        )
    choose = group.add_mutually_exclusive_group().add_argument
    choose("--progress", nargs=0, help="show progress (default: on a terminal)")
    choose("--no-progress", nargs=0, help="never show progress")
    return group


def progress(args: Namespace) -> bool | None:
    """Return the library's ``progress``."""
    if flags.value(args, "--no-progress"):
        return False
    return flags.value(args, "--progress")


def build(args: Namespace) -> Scene:
    """Return the scene that the flags ask for."""
    if args.n and args.n >= 2**63:
        raise ValueError(f"--n must be below 2**63, but got {args.n:.3g}.")
    catalog, replayed = _catalog(args), None
    if catalog is not None:
        z = catalog.z
    elif args.replay:
        replayed = _replayed(args)
        z = np.asarray(replayed.z_source)
    elif (z := _redshifts(args)) is None:
        raise UsageError("Give the source's redshift, as in --z 3.")
    model = model_flags.build(args, replayed)
    scene = Scene(model, z, args.n, args.seed, replayed, catalog)
    if not scene.is_random:
        cause = flags.given(args, ["--replay", "--fixed-absorbers", "--no-absorbers"])
        why = f"has no effect with {cause[0] if cause else f'--model {args.model}'}"
        flags.refuse(args, ["--n", "--seed"], f"{why}, since nothing is drawn")
    # A warning only, so that one command line can serve a loop over redshifts.
    if args.z_end is not None and np.max(z) <= args.z_end:
        warn(
            f"No source lies beyond --z-end {args.z_end:g}, so the damping wing "
            "changes nothing."
        )
    if args.patchy_neutral_fraction is not None:
        z_end = PatchyWing.z_end if args.patchy_z_end is None else args.patchy_z_end
        if np.max(z) <= z_end:
            warn(
                f"No source lies beyond --patchy-z-end {z_end:g}, so the patchy wing "
                "changes nothing."
            )
    return scene


def _redshifts(args: Namespace) -> Any:
    """Return the one redshift of ``--z``, an array of several, or None."""
    if args.z is None:
        return None
    with blame():
        z = [_checks.redshift(item) for item in args.z]
    return z[0] if len(z) == 1 else np.array(z)


def _catalog(args: Namespace) -> "Catalog | None":
    """Return the catalogue of ``--catalog``, or None if there is none."""
    if not (path := flags.value(args, "--catalog")):
        flags.refuse(args, _CATALOG.values(), "needs --catalog")
        return None

    from .._readers.catalogs import read_catalog

    why = "cannot go with --catalog, which gives one sightline for each row"
    flags.refuse(args, ["--z", "--n", "--replay"], why)
    with blame("--catalog", _CATALOG):
        keep = bool(args.output or args.stream)
        return read_catalog(path, keep_columns=keep, **flags.keywords(args, _CATALOG))


def _replayed(args: Namespace) -> Sightlines:
    """Return the sightlines of ``--replay``."""
    z = _redshifts(args)
    if np.ndim(z):
        raise UsageError("--replay takes one --z at most: that of the file's source.")
    with blame("--replay"):
        sightlines = Sightlines.read(args.replay, z)
        if not len(sightlines):
            raise ValueError(f"{args.replay} holds no sightlines.")
    return sightlines


def add_grid_flags(add: Any, low: str, high: str, step: str = "1AA") -> None:
    """Add the flags of a `Grid`; `low`, `high` and `step` describe the defaults."""
    texts = (
        f"observed, such as 3000AA or 300nm (default: {low})",
        f"observed (default: {high})",
        f"between wavelengths (default: {step})",
    )
    for flag, text in zip(GRID_FLAGS, texts, strict=True):
        add(flag, type=flags.quantity("AA"), metavar="LENGTH", help=text)


class Grid(NamedTuple):
    """Evenly spaced observed wavelengths."""

    wavelength: u.Quantity
    step: u.Quantity

    @classmethod
    def of(cls, args: Namespace, low: float, high: float, step: float = 1.0) -> "Grid":
        """Return the grid of the flags, or else of these ends and step in Å."""
        values = [math.floor(low), math.ceil(high), step]
        for i, flag in enumerate(GRID_FLAGS):
            if (length := flags.value(args, flag)) is not None:
                values[i] = _checks.parameter(
                    length.value,
                    f"{flag} in AA",
                    least=_checks.MIN_WAVELENGTH,
                    most=_checks.MAX_WAVELENGTH,
                )
        low, high, step = values
        if high < low:
            raise UsageError(
                f"--min-wavelength {low:.14g}AA is above "
                f"--max-wavelength {high:.14g}AA."
            )
        if step >= 2 * low:
            raise UsageError("--step must be less than twice --min-wavelength.")
        # The margin keeps the last point when the step is not exact in binary.
        size = math.floor((high - low) / step + 1e-6) + 1
        check_limit("max_grid_size", size, "wavelengths", "Use a larger --step")
        return cls(np.round(low + step * np.arange(size), 9) << u.AA, step * u.AA)

    @property
    def edges(self) -> u.Quantity:
        """The edges of pixels that are centred on the wavelengths."""
        starts = self.wavelength - self.step / 2
        return np.append(starts, starts[-1] + self.step)

    def transmission(self, model: IGMTransmission, source: Any) -> np.ndarray:
        """Return the transmission of sightlines, or the exact mean at a redshift.

        The shape is (sightlines, wavelengths), or (wavelengths,) for the mean.
        """
        if model._gas.forest_varies:
            # Point samples would hit or miss features that are narrower than a step.
            return model.binned_transmission(self.edges, source).value
        if isinstance(source, Sightlines):
            return model.transmission(self.wavelength, source).value
        return model.mean_transmission(self.wavelength, source).value

    def sampled(
        self,
        model: IGMTransmission,
        sightlines: Sightlines,
        mean: bool,
        show: bool | None,
    ) -> np.ndarray:
        """Return `transmission` for the sightlines, or its `mean`, with progress."""
        n, size = len(sightlines), self.wavelength.size
        if not mean:
            advice = "Use a larger --step, a lower --n, or --average"
            check_limit("max_array_size", n * size, "values", advice)
        result = np.zeros(size if mean else (n, size))
        most = 64 if model._gas.is_resolved else 2**16
        with Progress(n, show) as bar:
            for part in blocks(n, min(2**22 / size, most)):
                curves = self.transmission(model, sightlines[part])
                if mean:
                    result += curves.sum(axis=0)
                else:
                    result[part] = curves
                bar.advance(len(curves))
        return result / n if mean else result
