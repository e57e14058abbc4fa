"""From flags to spectra and filters."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import astropy.units as u

from .._config import conf
from .._readers.raw_table import UnsuitedArgumentError
from . import flags
from .flags import Parser, UsageError
from .messages import blame

_BANDS = ("wfpc2_f300w", "wfpc2_f450w", "wfpc2_f606w")
_POPULATION = {
    "age": "--age",
    "metallicity": "--metallicity",
    "star_formation": "--star-formation",
}
_YES_NO = {"type": flags.one_of("answer", {"yes": True, "no": False})}
# The reader's arguments, with their metavars, help and other settings.
_READER: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "wavelength_unit": ("UNIT", "such as Angstrom or nm", {}),
    "flux_unit": ("UNIT", "such as flam, Jy or erg/s/Angstrom", {}),
    "log_flux": ("yes|no", "whether the values are log10 of the flux", _YES_NO),
    "detector": (
        "photon|energy",
        "what the response counts",
        {"type": flags.name_in("detector", ["photon", "energy"])},
    ),
    "columns": (("X", "Y"), "by name, or position from 0", {"nargs": 2}),
    "count_line": ("yes|no", "whether the first line counts the rows", _YES_NO),
    "hdu": ("HDU", flags.HDU_HELP, {"type": flags.hdu}),
}


def _reader_flags(kind: str) -> dict[str, str]:
    """Map the arguments of a kind of file's reader to their flags."""
    others = ("flux_unit", "log_flux") if kind == "filter" else ("detector",)
    names = (name for name in _READER if name not in others)
    return {name: f"--{kind}-{name.replace('_', '-')}" for name in names}


def add_flags(parser: Parser) -> None:
    """Add the flags for the spectrum, the bands and the magnitude system."""
    add = parser.add_argument_group("spectrum and bands").add_argument
    add(
        "--spectrum",
        type=flags.path,
        metavar="NAME|FILE",
        help="bpass (default), starburst99, vega, a name in the data folder, or a "
        "file of the rest-frame spectrum",
    )
    add(
        "--age",
        type=flags.quantity("Myr"),
        metavar="TIME",
        help="of bpass or starburst99 (default: 10Myr)",
    )
    add(
        "--metallicity",
        type=flags.number,
        metavar="X",
        help="mass fraction (default: 0.002 for bpass, 0.02 for starburst99)",
    )
    add(
        "--star-formation",
        type=flags.name_in("history", ["continuous", "instantaneous"]),
        metavar="KIND",
        help="continuous (default) or instantaneous",
    )
    add(
        "--bands",
        nargs="+",
        type=flags.path,
        metavar="NAME|FILE",
        help=f"from 'igmtrans filters', original:NAME, or files (default: "
        f"{' '.join(_BANDS)})",
    )
    add(
        "--color",
        action="append",
        nargs=2,
        type=flags.path,
        metavar=("A", "B"),
        help="the colour A - B, whose bands need not be in --bands; may be repeated "
        "(default: each band less the next)",
    )
    add(
        "--system",
        type=flags.name_in("system", ["AB", "Vega"]),
        metavar="AB|Vega",
        help="of magnitudes (default: AB)",
    )
    add(
        "--vega",
        type=flags.path,
        metavar="NAME|FILE",
        help="the spectrum that defines Vega magnitudes (default: CALSPEC's)",
    )
    add_folder_flag(add)

    add = parser.add_argument_group(
        "reading your own files",
        "For what a file does not state. --filter-* flags apply to each file of "
        "yours, but a file keeps the unit that it states.",
    ).add_argument
    for kind in ("spectrum", "filter", "vega"):
        for name, flag in _reader_flags(kind).items():
            metavar, meaning, settings = _READER[name]
            add(flag, metavar=metavar, help=meaning, **settings)


def add_folder_flag(add: Any) -> None:
    """Add ``--data-folder``."""
    add(
        "--data-folder",
        type=flags.path,
        metavar="FOLDER",
        help="the Java program's data set (default: $IGMTRANS_DATA)",
    )


@contextmanager
def data_folder(args: Namespace) -> Iterator[None]:
    """Look for the 2011 data set where the flags say."""
    if args.data_folder and not os.path.isdir(os.path.expanduser(args.data_folder)):
        raise UsageError(f"--data-folder: there is no folder {args.data_folder}.")
    with conf.set_temp("data_folder", args.data_folder or conf.data_folder):
        yield


def colors(args: Namespace) -> tuple[list[str], list[tuple[int, int]]]:
    """Return the bands as they were typed, and each colour as two positions."""
    listed = args.bands or ([] if args.color else _BANDS)
    pairs = args.color or list(pairwise(listed))
    if len(set(listed)) < len(listed):
        raise UsageError(
            "--bands names a band twice. For colours that share one, use "
            "--color A B --color B C."
        )
    names = list(dict.fromkeys([*listed, *(name for pair in pairs for name in pair)]))
    return names, [(names.index(a), names.index(b)) for a, b in pairs]


def files(args: Namespace) -> Iterator[tuple[str, str | Path]]:
    """Yield the flag and path of each file that a spectrum or band may come from."""
    from .._datasets import names, original

    spectra = flags.given(args, ["--spectrum", "--vega"])
    named = [(flag, flags.value(args, flag)) for flag in spectra]
    named += [("--bands", name) for name in flags.value(args, "--bands") or ()]
    named += [
        ("--color", n) for pair in flags.value(args, "--color") or () for n in pair
    ]
    for flag, name in named:
        parts = (
            original.SPECTRUM_FOLDERS if flag in spectra else original.FILTER_FOLDERS
        )
        with data_folder(args), blame(flag):
            root, member = original.folder(), names.find_member(name, parts)
        yield flag, root / member if root and member else name


def load(args: Namespace) -> dict[str, Any]:
    """Return the ``spectrum``, ``bands``, ``system`` and ``vega`` of a `Photometer`."""
    if args.system != "Vega":
        flags.refuse(args, ["--vega"], "needs --system vega")
    if not args.vega:
        flags.refuse(args, _reader_flags("vega").values(), "needs --vega")
    with data_folder(args):
        bands, spectrum = _bands(args), _spectrum(args)
        vega = _read_spectrum(args, "vega") if args.vega else None
    records = [x.meta["igmtrans"] for x in (*bands, spectrum, vega) if x is not None]
    places = (" in the 2011 data set", " in the data folder")
    if not any(record["source"].endswith(places) for record in records):
        why = "has no effect, since no spectrum or band comes from it"
        flags.refuse(
            args, ["--data-folder"], f"{why}. For its curves, write original:NAME"
        )
    system = args.system or "AB"
    return {"spectrum": spectrum, "bands": bands, "system": system, "vega": vega}


def _spectrum(args: Namespace) -> Any:
    from .._datasets import names, original
    from .._readers.files import stem
    from .._spectra import bpass, starburst99

    name = (args.spectrum or "bpass").lower()
    grids: dict[str, Any] = {"bpass": bpass, "starburst99": starburst99}
    if (grid := grids.get(name)) is None:
        parts = original.SPECTRUM_FOLDERS
        with blame("--spectrum"):  # the library would not suggest the grids
            if name != "vega" and not names.find_member(args.spectrum, parts):
                known = [*grids, "vega", *map(stem, original.members(parts))]
                names.require_path(args.spectrum, "spectrum", known)
        why = "needs --spectrum bpass or starburst99"
        flags.refuse(args, _POPULATION.values(), why)
        return _read_spectrum(args, "spectrum")
    why = f"is for a file, not for --spectrum {name}"
    flags.refuse(args, _reader_flags("spectrum").values(), why)
    with blame(" or ".join(flags.given(args, _POPULATION.values())) or "--spectrum"):
        return grid(**{"age": 10 * u.Myr} | flags.keywords(args, _POPULATION))


def _read_spectrum(args: Namespace, kind: str) -> Any:
    from .._spectra import load_spectrum

    names = _reader_flags(kind)
    with blame(f"--{kind}", names):
        return load_spectrum(getattr(args, kind), **flags.keywords(args, names))


def _bands(args: Namespace) -> list[Any]:
    names, sources = _reader_flags("filter"), colors(args)[0]
    with blame("--bands"):
        own = [source for source in sources if _is_own(source)]
    if not own:
        flags.refuse(args, names.values(), "has no effect: no band is a file of yours")
    bands = []
    unsuited: Counter[str] = Counter()
    for source in sources:
        options = flags.keywords(args, names) if source in own else {}
        with blame("--bands" if source in (args.bands or ()) else "--color", names):
            bands.append(_band(source, options, unsuited, len(own)))
    return bands


def _band(source: str, options: dict[str, Any], unsuited: Counter[str], n: int) -> Any:
    """Load a filter without the options that can only be for another of `n` files."""
    from .._filters import load_filter

    while True:
        try:
            return load_filter(source, **options)
        except UnsuitedArgumentError as error:
            unsuited[error.argument] += 1
            if unsuited[error.argument] == n:
                raise
            del options[error.argument]


def _is_own(source: str) -> bool:
    """Tell a user's filter from those whose files need no explaining."""
    from .._datasets import bundled, names, original

    name = source.lower()
    if name.removeprefix(original.PREFIX) in {*bundled.filters(), *original.FILTERS}:
        return False
    member = names.find_member(source, original.FILTER_FOLDERS)
    return member is None or not original.is_published(member)
