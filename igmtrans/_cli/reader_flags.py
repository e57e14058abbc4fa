"""The arguments of `load_spectrum` and `load_filter` as flags, and ``--filter``."""

import argparse
from argparse import ArgumentTypeError, Namespace
from typing import Any, NamedTuple

import astropy.units as u

from . import flags
from .flags import Parser, UsageError


def _curve(text: str) -> int | str | u.Quantity:
    """Parse a position, an age or a name."""
    if text.isdecimal():
        return int(text)
    try:
        return flags.quantity("Myr")(text)
    except ArgumentTypeError:
        return text


class _Option(NamedTuple):
    kinds: tuple[str, ...]
    metavar: Any
    meaning: str
    parse: Any = str


_ALL, _SPECTRA = ("spectrum", "filter", "vega"), ("spectrum", "vega")
_YES_NO = flags.one_of("answer", {"yes": True, "no": False})
_OPTIONS = {
    "wavelength_unit": _Option(_ALL, "UNIT", "such as Angstrom or nm"),
    "flux_unit": _Option(_SPECTRA, "UNIT", "such as flam, Jy or erg/s/Angstrom"),
    "log_flux": _Option(
        _SPECTRA, "yes|no", "whether the values are log10 of the flux", _YES_NO
    ),
    "detector": _Option(
        ("filter",),
        "photon|energy",
        "what the response counts",
        flags.name_in("detector", ["photon", "energy"]),
    ),
    "columns": _Option(_ALL, ("X", "Y"), "by name, or position from 0"),
    "count_line": _Option(
        _ALL, "yes|no", "whether the first line counts the rows", _YES_NO
    ),
    "hdu": _Option(_ALL, "HDU", flags.HDU_HELP, flags.hdu),
    "format": _Option(_ALL, "NAME", "of another code's file, if it is not recognised"),
    "curve": _Option(
        _ALL, "WHICH", "of several: a position from 0, a name or an age", _curve
    ),
    "z": _Option(
        ("spectrum",), "Z", "the redshift at which it was observed", flags.number
    ),
    "bad": _Option(
        _SPECTRA,
        "interpolate",
        "bridge flagged and NaN pixels",
        flags.name_in("choice", ["interpolate"]),
    ),
    "outside": _Option(
        _SPECTRA,
        "zero",
        "take the flux beyond the table as zero",
        flags.name_in("choice", ["zero"]),
    ),
}


class NamedFilter(NamedTuple):
    """A file that ``--filter`` named, with the reader's arguments for it alone."""

    file: str
    options: dict[str, Any]


class _Define(argparse.Action):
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


def of(kind: str) -> dict[str, str]:
    """Map the arguments of a kind of file's reader to their flags."""
    return {
        name: f"--{kind}-{name.replace('_', '-')}"
        for name, option in _OPTIONS.items()
        if kind in option.kinds
    }


def add_flags(parser: Parser) -> None:
    """Add the flags for what a file does not state."""
    add = parser.add_argument_group(
        "reading your own files",
        "For what a file does not state. A --filter-* flag after --filter is for that "
        "filter alone. Before any --filter it is for every file in --bands and "
        "--color, but a file keeps the unit that it states.",
    ).add_argument
    add(
        "--filter",
        action=_Define,
        nargs=2,
        type=flags.path,
        metavar=("NAME", "FILE"),
        help="call a file NAME in --bands and --color; may be repeated",
    )
    for kind in _ALL:
        for name, flag in of(kind).items():
            option = _OPTIONS[name]
            add(
                flag,
                action=_ForLastFilter if kind == "filter" else flags.Once,
                nargs=2 if name == "columns" else None,
                type=option.parse,
                metavar=option.metavar,
                help=option.meaning,
            )
