"""Units as files and people spell them."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np

_BRACES = str.maketrans("{}", "()")
_PREFIXES = {
    "pico": "p",
    "nano": "n",
    "micro": "u",
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "mega": "M",
    "giga": "G",
    "tera": "T",
}
PREFIX = "|".join(_PREFIXES)
_MAGNITUDES = {
    "ab": u.ABmag,
    "abmag": u.ABmag,
    "magab": u.ABmag,
    "stmag": u.STmag,
    "magst": u.STmag,
}
# Matched in any letter case. "A" is never the ampere here; "mJy" and "MJy" keep theirs.
_SPELLINGS = {
    "Angstrom": "a|aa|å|angs?|[aå]ngstr(o|ö|oe)ms?",
    "nm": "nm",
    "um": "[uµμ]m|microns?",
    "m": "met(er|re)s?",
    "cm": "cm",
    "erg": "ergs?",
    "s": "s|sec",
    "Hz": "hz",
    "Jy": "jy|janskys?",
    "uJy": "[uµμ]jy",
    "nJy": "njy",
    "photon": "ph|photons?",
    "solLum": "l_?sun|l_?sol",
    "erg/(s cm2 Angstrom)": "flam",
    "erg/(s cm2 Hz)": "fnu",
    "photon/(s cm2 Angstrom)": "photlam",
    "photon/(s cm2 Hz)": "photnu",
    "dex": "log",
}


def _respell(word: str) -> str:
    """Return astropy's spelling of one word of a unit, such as ``microJansky``."""
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, word.lower()):
            return name
    if prefixed := re.fullmatch(rf"({PREFIX})(.+)", word, re.IGNORECASE | re.ASCII):
        return _PREFIXES[prefixed[1].lower()] + _respell(prefixed[2])
    return word


def parse_unit(unit: Any) -> Any:
    """Return the astropy unit that `unit` stands for, or None if there is none."""
    if isinstance(unit, u.Quantity) and unit.isscalar:
        return u.Unit(unit)
    if isinstance(unit, u.FunctionUnitBase):
        return unit
    known = isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit)
    if known and u.A not in unit.bases:
        return unit
    return _parse_text("" if unit is None else str(unit).strip()[:100])


@lru_cache(1000)  # astropy is slow to refuse a word, as it looks for similar ones
def _parse_text(text: str) -> Any:
    """Return the unit that `text` spells in astropy's or CDS's style, or None."""
    # Long exponents would have the parser work out enormous integers.
    if not 0 < len(text) <= 80 or re.search(r"\d{4}.*\d{4}|[*^+][ (+]*\d{4}", text):
        return None
    if magnitude := _MAGNITUDES.get(re.sub(r"[\s_()]", "", text.lower())):
        return magnitude
    text = re.sub(rf"({PREFIX})[-_ ]", r"\1", text, flags=re.IGNORECASE)
    text = re.sub(r"log_?10(?=\()", "log", text, flags=re.IGNORECASE)
    text = re.sub(r"(?<!\d)[A-Za-z_ÅÅåöÖµμΜ]+", lambda word: _respell(word[0]), text)
    text = text.translate(_BRACES)
    with quietly():  # astropy warns about style, such as several slashes
        for style in ("generic", "cds"):
            try:
                parsed = u.Unit(text, format=style)
            except (ValueError, TypeError, ArithmeticError):
                continue
            scale = getattr(parsed, "scale", 1)
            return parsed if np.isreal(scale) and 0 < scale < np.inf else None
    return None


# Calling astropy's readers from any thread

# astropy swaps the process's warning filters as it works on a table or a unit. Two
# threads that do so at once can leave them swapped for good.
ASTROPY_LOCK = threading.RLock()

_thread = threading.local()


class _MatchesIfQuiet(type):
    """A metaclass whose class is a base of every warning, within `quietly` only."""

    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_thread, "is_quiet", False)


class _InQuietThread(Warning, metaclass=_MatchesIfQuiet):
    """As the category of a filter, it matches every warning within `quietly`."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide this thread's warnings.

    ``catch_warnings`` would hide those of other threads too, and could do so for good.
    """
    if getattr(_thread, "is_quiet", False):
        yield
        return
    with ASTROPY_LOCK:
        warnings.simplefilter("ignore", _InQuietThread)
        filters = warnings.filters
        _thread.is_quiet = True
        try:
            yield
        finally:
            _thread.is_quiet = False
            with suppress(ValueError):  # another thread has reset the filters
                filters.remove(("ignore", None, _InQuietThread, None, 0))  # type: ignore[attr-defined]
