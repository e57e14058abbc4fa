"""Signs that a spectrum's wavelengths are observed, or at rest."""

import re

from .._errors import Argument
from .cells import to_number
from .raw_table import Column, RawTable, shown
from .reading import Reading
from .units import is_spectral, parse_unit

# Header keywords that only the product of an instrument has.
INSTRUMENT_KEYS = ("telescop", "instrume", "grating", "plateid", "exptime")
# A comment that gives a redshift. In capitals, Z is a metallicity.
_STATED = re.compile(r"(z|[Rr]edshift|REDSHIFT) *[=:] *[\d.]*[1-9]")
_FRAME = re.compile(r"\b(rest|observe[dr])[- _]?frame", re.IGNORECASE)


def _is_named_observed(column: Column) -> bool:
    return "obs" in f"{column.key} {column.unit}".lower()


def _is_said_observed(table: RawTable) -> bool:
    notes = [note[:200] for note in table.notes]
    frames = {word.lower() for note in notes for word in _FRAME.findall(note)}
    return "rest" not in frames and (bool(frames) or any(map(_STATED.match, notes)))


def _looks_observed(reading: Reading, table: RawTable, x: Column) -> bool:
    if reading.convention.is_observed:
        return True
    stated = (to_number(table.meta.get(key, "0")) for key in ("z", "redshift"))
    has_header = any(key in table.meta for key in INSTRUMENT_KEYS) or any(stated)
    is_sdss = x.key == "loglam" and bool(table.matching("ivar"))
    return "rest" not in x.key and (has_header or is_sdss or _is_said_observed(table))


def check_frame(reading: Reading, table: RawTable, x: Column) -> None:
    """Make sure that the wavelengths `x` are taken to rest once, and only once."""
    z = reading.options.get("z")
    if z and re.search(r"(^|_)rest", x.key):
        cause = f"{shown(x.name)} is at rest already, so leave "
        raise table.error([cause, Argument("z", ...), " out."])
    if z is not None:
        return
    at_rest = [
        i
        for i, c in enumerate(table.columns[:100])
        if c is not x and "rest" in c.key and is_spectral(parse_unit(c.unit))
    ]
    is_doubtful = _is_named_observed(x) or (at_rest and "rest" not in x.key)
    if is_doubtful and "columns" not in reading.options:
        reading.ask(
            table.label,
            f"{shown(x.name)} seems to be in the observed frame. Give the redshift as ",
            Argument("z", ...),
            f", or pick the rest wavelength and the flux among the {table.choices()} "
            "with ",
            Argument("columns", ...),
            ".",
            z=...,
        )
    elif _looks_observed(reading, table, x):
        reading.caution(
            f"{table.label} seems to be an observed spectrum, but is taken as in its "
            "rest frame and seen from 10 pc. Give its redshift as ",
            Argument("z", ...),
            ", or ",
            Argument("z", 0),
            " to keep it as it is.",
        )
