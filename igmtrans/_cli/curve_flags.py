"""From flags to the curves of a photometer: its bands, spectrum and Vega."""

import argparse
import os
from argparse import ArgumentTypeError, Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u

from .._config import conf
from .._errors import warn
from .._readers.table import UnsuitedArgumentError
from . import flags
from .flags import Parser, UsageError
from .messages import blame

_DEFAULT_BANDS = ("wfpc2_f300w", "wfpc2_f450w", "wfpc2_f606w")
_ONE_FILE = "for one file alone, put such flags after --filter NAME FILE"

# The built-in spectra: grids of stellar populations, and formulae.
_GRIDS = ("bpass", "starburst99")
_FORMULAE = ("power_law", "quasar")
# For each function that makes a spectrum, its arguments and their flags.
_POPULATION = {
    "age": "--age",
    "metallicity": "--metallicity",
    "star_formation": "--star-formation",
}
_POWER_LAW = {"beta": "--beta"}
_GALAXY = {
    "ebv": "--ebv",
    "dust": "--dust",
    "f_esc": "--f-esc",
    "lya_ew": "--lya-ew",
    "lya_fwhm": "--lya-fwhm",
    "lya_offset": "--lya-offset",
}


def _parse_curve(text: str) -> str | u.Quantity:
    """Parse which of a file's curves is meant: a position, an age or a name."""
    # Digits stay text, since only the reader knows if they name a slit or an order.
    try:
        return flags.quantity("Myr")(text)
    except ArgumentTypeError:
        return text


def _parse_flags(text: str) -> str | dict[str, list[float]]:
    """Parse ``ignore``, or a column and its good values, as in ``DQ=0,4``."""
    if text.lower() == "ignore":
        return "ignore"
    column, _, values = text.rpartition("=")
    if not column:
        raise ArgumentTypeError(f"expected COLUMN=GOOD or ignore, not {text!r}")
    return {column: [flags.number(value) for value in values.split(",")]}


class _ReaderOption(NamedTuple):
    """An argument of the readers: the `kinds` of file it is for, and its flag."""

    kinds: tuple[str, ...]
    metavar: Any
    meaning: str
    parse: Any = str


_ALL_KINDS, _SPECTRUM_KINDS = ("spectrum", "filter", "vega"), ("spectrum", "vega")
_YES_NO = flags.one_of("answer", {"yes": True, "no": False})
_READER_OPTIONS = {
    "wavelength_unit": _ReaderOption(_ALL_KINDS, "UNIT", "such as Angstrom or nm"),
    "flux_unit": _ReaderOption(
        _SPECTRUM_KINDS, "UNIT", "such as flam, Jy or erg/s/Angstrom"
    ),
    "log_flux": _ReaderOption(
        _SPECTRUM_KINDS, "yes|no", "whether the values are log10 of the flux", _YES_NO
    ),
    "detector": _ReaderOption(
        ("filter",),
        "photon|energy",
        "what the response counts",
        flags.name_in("detector", ["photon", "energy"]),
    ),
    "columns": _ReaderOption(_ALL_KINDS, ("X", "Y"), "by name, or position from 0"),
    "count_line": _ReaderOption(
        _ALL_KINDS, "yes|no", "whether the first line counts the rows", _YES_NO
    ),
    "hdu": _ReaderOption(_ALL_KINDS, "HDU", flags.HDU_HELP, flags.hdu),
    "format": _ReaderOption(
        _ALL_KINDS, "NAME", "of another code's file, if it is not recognised"
    ),
    "curve": _ReaderOption(
        _ALL_KINDS,
        "WHICH",
        "of several: a position from 0, a name or an age",
        _parse_curve,
    ),
    "z": _ReaderOption(
        ("spectrum",), "Z", "the redshift at which it was observed", flags.number
    ),
    "flags": _ReaderOption(
        _SPECTRUM_KINDS,
        "COLUMN=GOOD|ignore",
        "a flag column and its value for a good pixel, such as DATAQUAL=1",
        _parse_flags,
    ),
    "bad": _ReaderOption(
        _SPECTRUM_KINDS,
        "interpolate",
        "bridge flagged and NaN pixels",
        flags.name_in("choice", ["interpolate"]),
    ),
    "outside": _ReaderOption(
        _SPECTRUM_KINDS,
        "zero",
        "take the flux beyond the table as zero",
        flags.name_in("choice", ["zero"]),
    ),
}


class NamedFilter(NamedTuple):
    """A file that ``--filter`` named, with the reader's arguments for it alone."""

    file: str
    options: dict[str, Any]


class _DefineFilter(argparse.Action):
    """Begin a `NamedFilter`."""

    def __call__(
        self, parser: Any, namespace: Namespace, values: Any, flag: str | None = None
    ) -> None:
        name, file = values
        namespace.filter = namespace.filter or {}
        if name in namespace.filter:
            raise UsageError(f"--filter names {name} twice.")
        namespace.filter[name] = NamedFilter(file, {})


class _ForLastFilter(flags.Once):
    """Give a value to the latest ``--filter``, or before any to all other files."""

    def __call__(
        self, parser: Any, namespace: Namespace, values: Any, flag: str | None = None
    ) -> None:
        if not namespace.filter:
            super().__call__(parser, namespace, values, flag)
            return
        name, latest = list(namespace.filter.items())[-1]
        argument = self.dest.removeprefix("filter_")
        if argument in latest.options:
            raise UsageError(f"{flag} is given twice for --filter {name}.")
        latest.options[argument] = values


def reader_flags(kind: str) -> dict[str, str]:
    """Map the reader's arguments to flags, for a spectrum, a filter or Vega."""
    return {
        name: f"--{kind}-{name.replace('_', '-')}"
        for name, option in _READER_OPTIONS.items()
        if kind in option.kinds
    }


def add_flags(parser: Parser) -> None:
    """Add the flags for the spectrum, the bands and the magnitude system."""
    _add_spectrum_flags(parser)
    add = parser.add_argument_group("bands").add_argument
    add(
        "--bands",
        nargs="+",
        type=flags.path,
        metavar="NAME|FILE",
        help=f"from 'igmtrans filters', original:NAME, or files (default: each "
        f"--filter, or else {' '.join(_DEFAULT_BANDS)})",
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
    _add_reader_flags(parser)


def add_folder_flag(add: Any) -> None:
    """Add ``--data-folder``."""
    add(
        "--data-folder",
        type=flags.path,
        metavar="FOLDER",
        help="the Java program's data set (default: $IGMTRANS_DATA)",
    )


def _add_spectrum_flags(parser: Parser) -> None:
    """Add the flags for the spectrum, and for a galaxy's dust and gas."""
    add = parser.add_argument_group("spectrum").add_argument
    add(
        "--spectrum",
        type=flags.path,
        metavar="NAME|FILE",
        help="bpass (default), starburst99, power_law, quasar, vega, a name in the "
        "data folder, or a file",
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
    number: dict[str, Any] = {"type": flags.number, "metavar": "X"}
    add("--beta", help="slope of power_law in f_lambda (default: -2)", **number)

    add = parser.add_argument_group(
        "the galaxy's own dust and gas", "These apply to any --spectrum."
    ).add_argument
    add("--ebv", help="colour excess E(B-V) of the stars (default: 0)", **number)
    add(
        "--dust",
        type=str.lower,
        metavar="LAW",
        help="calzetti2000 (default) or reddy2016",
    )
    add(
        "--f-esc",
        help="fraction of the light below 912AA that escapes (default: 1)",
        **number,
    )
    add(
        "--lya-ew",
        type=flags.quantity("AA"),
        metavar="LENGTH",
        help="rest equivalent width of Lyman-alpha before the IGM, such as 20AA",
    )
    speed: dict[str, Any] = {"type": flags.quantity("km/s"), "metavar": "SPEED"}
    add("--lya-fwhm", help="width of that line (default: 300km/s)", **speed)
    add("--lya-offset", help="its shift to the red (default: 0km/s)", **speed)


def _add_reader_flags(parser: Parser) -> None:
    """Add the flags for what a file does not state."""
    add = parser.add_argument_group(
        "reading your own files",
        "For what a file does not state. A --filter-* flag after --filter is for that "
        "filter alone. Before any --filter it is for every file in --bands and "
        "--color, but a file keeps the unit that it states.",
    ).add_argument
    add(
        "--filter",
        action=_DefineFilter,
        nargs=2,
        type=flags.path,
        metavar=("NAME", "FILE"),
        help="call a file NAME in --bands and --color; may be repeated",
    )
    for kind in _ALL_KINDS:
        for name, flag in reader_flags(kind).items():
            option = _READER_OPTIONS[name]
            add(
                flag,
                action=_ForLastFilter if kind == "filter" else flags.Once,
                nargs=2 if name == "columns" else None,
                type=option.parse,
                metavar=option.metavar,
                help=option.meaning,
            )


def photometer_arguments(args: Namespace) -> dict[str, Any]:
    """Return the ``spectrum``, ``bands``, ``system`` and ``vega`` of a `Photometer`."""
    if args.system != "Vega":
        flags.refuse(args, ["--vega"], "needs --system vega")
    if not args.vega:
        flags.refuse(args, reader_flags("vega").values(), "needs --vega")
    with data_folder(args):
        bands, spectrum = _load_bands(args), _load_spectrum(args)
        vega = _read_spectrum(args, "vega") if args.vega else None
    records = [x.meta["igmtrans"] for x in (*bands, spectrum, vega) if x is not None]
    places = (" in the 2011 data set", " in the data folder")
    if not any(record["source"].endswith(places) for record in records):
        why = "has no effect, since no spectrum or band comes from it"
        flags.refuse(
            args, ["--data-folder"], f"{why}. For its curves, write original:NAME"
        )
    spectrum = _as_galaxy(args, spectrum)
    system = args.system or "AB"
    return {"spectrum": spectrum, "bands": bands, "system": system, "vega": vega}


@contextmanager
def data_folder(args: Namespace) -> Iterator[None]:
    """Look for the 2011 data set where the flags say."""
    if args.data_folder and not os.path.isdir(os.path.expanduser(args.data_folder)):
        raise UsageError(f"--data-folder: there is no folder {args.data_folder}.")
    with conf.set_temp("data_folder", args.data_folder or conf.data_folder):
        yield


def bands_and_colors(args: Namespace) -> tuple[list[str], list[tuple[int, int]]]:
    """Return the bands as they were typed, and each colour as two positions."""
    listed = args.bands or ([] if args.color else list(args.filter or _DEFAULT_BANDS))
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


def input_files(args: Namespace) -> Iterator[tuple[str, str | Path]]:
    """Yield the flag and path of each file that a spectrum or band may come from."""
    from .._inputs import names, original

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


def _load_spectrum(args: Namespace) -> Any:
    """Return the spectrum that ``--spectrum`` asks for."""
    from .._inputs.spectra import load_spectrum

    name = _built_in_name(args.spectrum or "bpass")
    if name not in _GRIDS:
        why = "needs --spectrum bpass or starburst99"
        flags.refuse(args, _POPULATION.values(), why)
    if name != "power_law":
        flags.refuse(args, _POWER_LAW.values(), "needs --spectrum power_law")
    if name is None:
        return _read_spectrum(args, "spectrum")

    for_files = reader_flags("spectrum")
    del for_files["outside"]
    flags.refuse(args, for_files.values(), f"is for a file, not for --spectrum {name}")
    spectrum = _built_in_spectrum(args, name)
    if args.spectrum_outside:
        return load_spectrum(spectrum, outside=args.spectrum_outside)
    return spectrum


def _built_in_spectrum(args: Namespace, name: str) -> Any:
    """Return the built-in spectrum `name`, with the settings of the flags."""
    from .._inputs.quasar import power_law, quasar
    from .._inputs.spectra import bpass, starburst99

    if name == "quasar":
        return quasar()
    if name == "power_law":
        with blame("--beta", _POWER_LAW):
            return power_law(**flags.keywords(args, _POWER_LAW))
    grid: Any = bpass if name == "bpass" else starburst99
    culprits = " or ".join(flags.given(args, _POPULATION.values())) or "--spectrum"
    with blame(culprits, _POPULATION):
        return grid(**{"age": 10 * u.Myr} | flags.keywords(args, _POPULATION))


def _built_in_name(source: str) -> str | None:
    """Return the function that `source` names, or None if `load_spectrum` finds it."""
    from .._inputs import names, original
    from .._readers.files import stem

    name, parts = source.lower(), original.SPECTRUM_FOLDERS
    if name in _GRIDS:
        return name
    with blame("--spectrum"):
        member = names.find_member(source, parts)
        if name not in (*_FORMULAE, "vega") and not member:
            # The library would not suggest the command's own names.
            known = [*_GRIDS, *_FORMULAE, "vega", *map(stem, original.members(parts))]
            names.require_path(source, "spectrum", known)
    if name not in _FORMULAE:
        return None
    if member or os.path.isfile(source):
        warn(
            f"--spectrum {source} was read from your file of that name. Rename the "
            f"file to get the built-in {name}."
        )
        return None
    return name


def _read_spectrum(args: Namespace, kind: str) -> Any:
    """Load the file or name that ``--spectrum`` or ``--vega`` gives."""
    from .._inputs.spectra import load_spectrum

    names = reader_flags(kind)
    options = flags.keywords(args, names)
    if "z" in options and args.cosmology:
        options["cosmology"] = args.cosmology
    with blame(f"--{kind}", names):
        return load_spectrum(getattr(args, kind), **options)


def _as_galaxy(args: Namespace, stars: Any) -> Any:
    """Return a spectrum with any dust, line and escape fraction of the flags."""
    if args.ebv is None:
        flags.refuse(args, ["--dust"], "needs --ebv")
    if args.lya_ew is None:
        flags.refuse(args, ["--lya-fwhm", "--lya-offset"], "needs --lya-ew")
    if not (settings := flags.keywords(args, _GALAXY)):
        return stars

    from .._inputs.galaxy import galaxy

    with blame(" or ".join(flags.given(args, _GALAXY.values())), _GALAXY):
        return galaxy(stars, **settings)


def _load_bands(args: Namespace) -> list[Any]:
    """Return a synphot bandpass for each band of `bands_and_colors`, in order."""
    names, sources = reader_flags("filter"), bands_and_colors(args)[0]
    named = args.filter or {}
    with blame("--bands"):
        own = [
            source
            for source in sources
            if source not in named and _is_users_file(source)
        ]
    if not own:
        why = "has no effect: no band is a file of yours"
        if named:
            why = "has no effect here. Put it after the --filter that it is for"
        flags.refuse(args, names.values(), why)
    bands = []
    unsuited: Counter[str] = Counter()
    for source in sources:
        if source in named:
            bands.append(_load_named_band(source, named[source]))
            continue
        options = flags.keywords(args, names) if source in own else {}
        flag = "--bands" if source in (args.bands or ()) else "--color"
        with blame(flag, names, _ONE_FILE if len(own) > 1 or named else ""):
            bands.append(_load_band(source, options, unsuited, len(own)))
    return bands


def _load_named_band(name: str, named: NamedFilter) -> Any:
    """Return the bandpass of one ``--filter``, labelled with its `name`."""
    from .._inputs.filters import load_filter

    with blame(f"--filter {name}", reader_flags("filter")):
        band = load_filter(named.file, **named.options)
    band.meta["igmtrans"]["name"] = name
    return band


def _load_band(
    source: str, options: dict[str, Any], unsuited: Counter[str], n: int
) -> Any:
    """Load a filter without the options that can only be for another of `n` files."""
    from .._inputs.filters import load_filter

    while True:
        try:
            return load_filter(source, **options)
        except UnsuitedArgumentError as error:
            unsuited[error.argument] += 1
            if unsuited[error.argument] == n:
                raise
            del options[error.argument]


def _is_users_file(source: str) -> bool:
    """Tell a user's filter from those whose files need no explaining."""
    from .._inputs import bundled, names, original

    name = source.lower()
    if name.removeprefix(original.PREFIX) in {*bundled.filters(), *original.FILTERS}:
        return False
    member = names.find_member(source, original.FILTER_FOLDERS)
    return member is None or not original.is_published(member)
