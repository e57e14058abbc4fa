"""Which of the lines above a plain table's rows names its columns.

Any line with a word for each column may be the heading, a comment included. Lines are
weighed by how many of their words are usual names of columns.
"""

import re
from typing import NamedTuple

from .cells import is_missing, is_number
from .raw_table import name_key, shown
from .row_layout import Layout
from .text_lines import Line, is_marked_id
from .units import is_spectral, parse_unit, split_heading

Names = list[tuple[str, str | None]]  # each column's name and unit

_MOST_LINES = 200  # that are weighed, counted upward from the rows
_MOST_UNITS = 1000  # that are parsed, since astropy is slow to refuse a word
# What a column holds, told by its name.
_ROLES = {
    "wavelength": r"((rest|obs|vac|vacuum|log)_?)?"
    r"(wavelengths?|wavelen|wave|wav|wl|lambda|lam|λ|frequency|freq|nu)(_.*)?",
    "value": r"t|(log(10)?_?)?(flux\w*|[fl]_?(lam|lambda|λ|nu|ν)|lum|luminosity"
    r"|trans|transmission|transmittance|throughput|thru|resp|response|efficiency"
    r"|sensitivity)(_.*)?",
    "redshift": r"(.*_)?(z[^\W_]{0,4}|(spec|photo?)z|redshifts?)(_.*)?",
    "depth": r"(tau|τ).*|(optical_)?depth|(log_?)?n_?hi",
    "id": r"(.*_)?(id|objid|name|number|num|no|seq|index|object|obj|source)",
    "other": r"[ugrixyjhkb]|ra|dec?|(ra|de)j2000|(log)?mass|sfr|age|chi2|flags?"
    r"|mag.*|err.*|sigma",
}
_CURVE_ROLES = {"wavelength", "value"}
# Roles that are read by name, so that two headings must put them in the same column.
_READ_ROLES = {*_CURVE_ROLES, "redshift", "depth"}
_PROSE = re.compile(
    r"(?<![\w-])(an|and|are|as|at|by|for|from|in|is|of|on|the|this|to|with|et|towards?"
    r"|sorted|ordered|(in|de)creasing|(a|de)scending|written|created|generated|made"
    r"|measured|curves?|catalog(ue)?|table|file|list|version|vacuum|air)(?![\w-])"
    r"|[:=]",
    re.IGNORECASE,
)
_TYPES = re.compile(r"(int|float|str)\d*|integer|long|double|real|char|string|\d*[NS]")


class Heading(NamedTuple):
    """What the lines above the rows say of the columns."""

    names: Names | None = None
    last_line: int = 0  # if the plain lines after it can only be rows
    doubtful: tuple[list[str], ...] = ()  # the words of lines that were passed over
    conflict: str = ""


class _Candidate(NamedTuple):
    line: Line
    cells: list[str]
    roles: list[str]  # empty for an unusual name
    units: list[str] | None = None  # from the line below
    last_line: int = 0

    @property
    def known(self) -> int:
        return sum(map(bool, self.roles))

    @property
    def is_sure(self) -> bool:
        """Whether most of the words are usual names."""
        return 2 * self.known > len(self.roles)

    @property
    def heads_catalog(self) -> bool:
        """Whether the names are those of sources or absorbers, and not of a curve."""
        names_rows = "redshift" in self.roles or "id" in self.roles
        return names_rows and "wavelength" not in self.roles

    @property
    def is_prose(self) -> bool:
        """Whether the line is a remark that happens to have a word for each column."""
        if self.is_sure and "=" not in self.line.text:
            return False
        # A title such as "Transmission F200W" would swap a curve's two columns.
        if self.line.is_comment and self.roles == ["value", ""]:
            return True
        if self.line.is_comment and any(map(is_number, self.cells[:2])):
            return len(self.cells) == 2 or not self.known
        # A unit in brackets may hold any word.
        words = " ".join(re.split(r"[(\[]", cell)[0] for cell in self.cells)
        return bool(_PROSE.search(words))

    def names(self) -> Names:
        if self.units is not None:
            return list(zip(self.cells, self.units, strict=True))
        return [split_heading(cell) for cell in self.cells]

    def places(self, role: str) -> set[int]:
        return {i for i, own in enumerate(self.roles) if own == role}


def role_of(heading: str) -> str:
    """Return what a column of this name usually holds, or "" for an unusual name."""
    key = name_key(re.split(r"(?<=.)[(\[]", heading[:80])[0])
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, key):
            return role
    if "_" in heading:
        return "other"
    return ""


def _bare_units(cells: list[str]) -> list[str]:
    return [cell[1:-1] if cell[:1] in ("(", "[") else cell for cell in cells]


def _is_curve_unit_row(cells: list[str]) -> bool:
    """Tell whether a line is one such as ``nm %``."""
    units = _bare_units(cells)
    if len(cells) > 100 or not any(is_spectral(parse_unit(unit)) for unit in units):
        return False
    # "A" and "m" are words too, so they alone do not make a line of units.
    if len(cells[0]) > 1 and is_spectral(parse_unit(units[0])):
        return True
    for cell, unit in zip(cells, units, strict=True):
        parsed = parse_unit(unit)
        is_marked = unit != cell or is_missing(unit) or is_spectral(parsed)
        is_letter = len(unit) == 1 and unit.isalpha()
        if not is_marked and (parsed is None or is_letter):
            return False
    return True


def _is_catalog_unit_row(cells: list[str]) -> bool:
    """Tell whether a line is one such as ``- deg deg -``."""
    units = [unit for unit in _bare_units(cells) if not re.fullmatch("-*", unit)]
    if not 0 < len(units) <= _MOST_UNITS or max(map(len, units)) == 1:
        return False
    if any(is_number(unit) or is_missing(unit) for unit in units):
        return False
    return all(parse_unit(unit) is not None for unit in units)


def _candidates(above: list[Line], layout: Layout) -> list[_Candidate]:
    """Return the lines with a word for each column, each with its line of units."""
    plain = [line for line in above if not line.is_comment]
    # The lines that could be the heading if there were no remarks.
    last = {line.number for line in (*plain[-1:], *above[-1:])}
    found: list[_Candidate] = []
    for line in sorted({*above[-_MOST_LINES:], *plain[-_MOST_LINES:]}):
        if (cells := layout.headings(line.text)) is None:
            continue
        own = _Candidate(line, cells, list(map(role_of, cells)), None, line.number)
        upper = found[-1] if found and found[-1].units is None else None
        if upper and upper.heads_catalog:
            if line.is_comment and not upper.line.is_comment and is_marked_id(line):
                continue
            if all(map(_TYPES.fullmatch, cells)):
                found[-1] = upper._replace(last_line=line.number)
                continue
            # An id has no unit, though it may be spelt like one.
            has_id = any(cells[i].strip("-()[]") for i in upper.places("id"))
            is_units = not (has_id or own.is_sure) and _is_catalog_unit_row(cells)
        else:
            is_units = bool(upper or line.number in last) and _is_curve_unit_row(cells)
        if not is_units:
            found.append(own)
        elif upper:
            found[-1] = upper._replace(units=_bare_units(cells), last_line=line.number)
        else:
            found.append(
                own._replace(cells=[""] * len(cells), units=_bare_units(cells))
            )
    return found


def _disagree(best: _Candidate, rival: _Candidate) -> bool:
    """Tell whether taking one heading or the other would change what is read."""
    if not best.is_sure and best.places("redshift") and best.line.is_comment:
        # One word among unusual ones is too little, if another line would also fit.
        shared = rival.places("redshift") & best.places("redshift")
        return rival.line.is_comment and not shared
    if best.is_sure and not rival.is_sure:
        return False
    for role in _READ_ROLES:
        own, theirs = best.places(role), rival.places(role)
        if own and theirs and not own & theirs:
            return True
    if not rival.is_sure:
        return False
    for role, *names in zip(best.roles, best.names(), rival.names(), strict=True):
        if role in _CURVE_ROLES:
            units = [parse_unit(unit) for _, unit in names]
            if all(unit is not None for unit in units) and units[0] != units[1]:
                return True
    return False


def _weightiest(
    fitting: list[_Candidate], above: list[Line], layout: Layout
) -> _Candidate | None:
    """Return the likeliest heading. A plain line counts for more than a comment."""
    plain = [c for c in fitting if not c.line.is_comment]
    if any(c.known for c in plain):
        return max(plain, key=lambda c: (c.known, -c.line.number))
    if sure := [c for c in fitting if c.is_sure or c.units]:
        return max(sure, key=lambda c: (c.known, c.line.number))
    if plain:
        # Where rows hold words, the second of two such lines may be a row.
        has_words = layout.delimiter is not None and not all(layout.numeric)
        filled = [c for c in plain if all(c.cells[1:])]
        return filled[0] if has_words and filled else plain[-1]
    telling = [
        c for c in fitting if c.roles[0] == "wavelength" or "redshift" in c.roles
    ]
    last = [c for c in fitting if c.last_line == above[-1].number]
    return max(telling or last, key=lambda c: (c.known, c.line.number), default=None)


def find_heading(above: list[Line], layout: Layout) -> Heading:
    """Weigh the lines `above` the rows."""
    found = _candidates(above, layout)
    fitting = [c for c in found if c.units or not c.is_prose]
    if not fitting and layout.delimiter:
        # Between commas, a name may well be a phrase.
        fitting = [c for c in found if not c.line.is_comment][-1:]
    best = _weightiest(fitting, above, layout)
    words = tuple(c.cells for c in found)
    if best is None:
        return Heading(doubtful=words)
    for rival in fitting:
        if rival is not best and _disagree(best, rival):
            first, second = sorted([best.line, rival.line])
            conflict = (
                f"lines {first.number} and {second.number}: both "
                f"{shown(first.text.strip())} and {shown(second.text.strip())} may be "
                "the heading, and they disagree. Remove the wrong one"
            )
            return Heading(doubtful=words, conflict=conflict)
    # A curve's rows hold no words, so a line of words below its heading is a remark.
    has_words = not all(layout.numeric) and not best.line.is_comment
    heads_rows = (best.known or has_words) and "wavelength" not in best.roles
    others = tuple(c.cells for c in fitting if not c.line.is_comment)
    return Heading(best.names(), best.last_line if heads_rows else 0, others)
