"""From flags to the curves of a photometer: its bands, spectrum and Vega."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

from .._config import conf
from .._readers.raw_table import UnsuitedArgumentError
from . import flags, reader_flags, spectrum_flags
from .flags import Parser, UsageError
from .messages import blame

_BANDS = ("wfpc2_f300w", "wfpc2_f450w", "wfpc2_f606w")
_ONE_FILE = "for one file alone, put such flags after --filter NAME FILE"


def add_flags(parser: Parser) -> None:
    """Add the flags for the spectrum, the bands and the magnitude system."""
    spectrum_flags.add_flags(parser)
    add = parser.add_argument_group("bands").add_argument
    add(
        "--bands",
        nargs="+",
        type=flags.path,
        metavar="NAME|FILE",
        help=f"from 'igmtrans filters', original:NAME, or files (default: each "
        f"--filter, or else {' '.join(_BANDS)})",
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
    reader_flags.add_flags(parser)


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
    listed = args.bands or ([] if args.color else list(args.filter or _BANDS))
    pairs = args.color or list(pairwise(listed))
    if len(set(listed)) < len(listed):
        raise UsageError(
            "--bands names a band twice. For colours that share one, use "
            "--color A B --color B C."
        )
    names = list(dict.fromkeys([*listed, *(name for pair in pairs for name in pair)]))
    if unused := [name for name in args.filter or () if name not in names]:
        raise UsageError(f"--filter {unused[0]} is in neither --bands nor --color.")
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
    named += [
        ("--filter", f.file) for f in (flags.value(args, "--filter") or {}).values()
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
        flags.refuse(args, reader_flags.of("vega").values(), "needs --vega")
    with data_folder(args):
        bands, spectrum = _bands(args), spectrum_flags.load(args)
        vega = spectrum_flags.read(args, "vega") if args.vega else None
    records = [x.meta["igmtrans"] for x in (*bands, spectrum, vega) if x is not None]
    places = (" in the 2011 data set", " in the data folder")
    if not any(record["source"].endswith(places) for record in records):
        why = "has no effect, since no spectrum or band comes from it"
        flags.refuse(
            args, ["--data-folder"], f"{why}. For its curves, write original:NAME"
        )
    spectrum = spectrum_flags.as_galaxy(args, spectrum)
    system = args.system or "AB"
    return {"spectrum": spectrum, "bands": bands, "system": system, "vega": vega}


def _bands(args: Namespace) -> list[Any]:
    names, sources = reader_flags.of("filter"), colors(args)[0]
    named = args.filter or {}
    with blame("--bands"):
        own = [source for source in sources if source not in named and _is_own(source)]
    if not own:
        why = "has no effect: no band is a file of yours"
        if named:
            why = "has no effect here. Put it after the --filter that it is for"
        flags.refuse(args, names.values(), why)
    bands = []
    unsuited: Counter[str] = Counter()
    for source in sources:
        if source in named:
            bands.append(_named_band(source, named[source]))
            continue
        options = flags.keywords(args, names) if source in own else {}
        flag = "--bands" if source in (args.bands or ()) else "--color"
        with blame(flag, names, _ONE_FILE if len(own) > 1 or named else ""):
            bands.append(_band(source, options, unsuited, len(own)))
    return bands


def _named_band(name: str, named: reader_flags.NamedFilter) -> Any:
    from .._filters import load_filter

    with blame(f"--filter {name}", reader_flags.of("filter")):
        band = load_filter(named.file, **named.options)
    band.meta["igmtrans"]["name"] = name
    return band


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
