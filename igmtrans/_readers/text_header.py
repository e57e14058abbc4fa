"""The layout of a plain table's rows, and which line above them is the heading.

Any line with a word for each column may be the heading, a comment included. Lines are
ranked by how many of their words are usual names of columns.
"""

import re
from collections import Counter
from typing import NamedTuple

from .._errors import FileFormatError
from .table import GROUPED, UNGROUP, name_key, shown
from .text_cells import Line, find_delimiter, is_marked_id, is_missing, is_number, split
from .units import is_spectral, parse_unit, split_heading

_SAMPLE = 40  # rows
_ANY_GAP = re.compile(r'[\s,;|"]+')

Names = list[tuple[str, str | None]]  # each column's name and unit

_MOST_LINES = 200  # that are weighed, counted upward from the rows
_MOST_UNITS = 1000  # that are parsed, since astropy is slow to refuse a word
# What a column holds, told by its name.
_ROLES = {
    "wavelength": r"((rest|obs|air|vac|vacuum|log)_?)?"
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
    r"|[:=&]",
    re.IGNORECASE,
)
_YEAR = re.compile(r"\((19|20)\d\d[a-z]?[),]")  # of a citation
_TYPES = re.compile(r"(int|float|str)\d*|integer|long|double|real|char|string|\d*[NS]")


class Layout(NamedTuple):
    """How a typical row looks: its delimiter, and which cells are numbers."""

    delimiter: str | None
    numeric: tuple[bool, ...]

    def cells(self, text: str) -> list[str]:
        """Split a line, less the empty cells that spreadsheets pad it with."""
        cells = split(text, self.delimiter)
        if len(cells) == len(self.numeric):
            return cells
        while len(cells) > len(self.numeric) and not cells[-1]:
            cells.pop()
        if len(cells) != len(self.numeric) and self.delimiter is None:
            # Only tabs show where a cell is empty, or holds a space.
            tabbed = split(text, "\t")
            if len(tabbed) == len(self.numeric) > 1:
                return tabbed
        return cells

    def row(self, line: Line) -> list[str]:
        """Split a row, in which a name such as ``obj #1`` starts no comment."""
        cells = self.cells(line.text)
        if line.text is line.raw:
            return cells
        whole = self.cells(line.raw)
        is_cut = len(cells) < len(self.numeric)
        ends_in_text = self.delimiter is not None and not self.numeric[-1]
        if len(whole) == len(self.numeric) and (is_cut or ends_in_text):
            numbers = self._numeric_cells(whole)
            if all(is_number(cell) or not cell for cell in numbers):
                return whole
        return cells

    def is_row(self, text: str) -> bool:
        """Tell whether a line has numbers, and no words, where rows have numbers."""
        cells = self.cells(text)
        if len(cells) != len(self.numeric):
            return len(cells) > 1 and all(map(is_number, cells))
        own = self._numeric_cells(cells)
        return any(map(is_number, own)) and all(
            is_number(c) or is_missing(c) for c in own
        )

    def is_damaged_row(self, text: str) -> bool:
        """Tell whether a line just above the rows is more a row than a title."""
        cells = self.cells(text)
        if len(cells) != len(self.numeric):
            return bool(re.fullmatch(r"[-+.\deE\s,;]+", text)) or any(
                self._has_numbers(cells, step) for step in (1, -1)
            )
        own = self._numeric_cells(cells)
        return any(map(is_number, own)) or all(
            is_missing(cell) or re.match(r"[-+.]?\d", cell) for cell in own
        )

    def _has_numbers(self, cells: list[str], step: int) -> bool:
        """Tell whether cells counted from one end have numbers where rows do."""
        pairs = zip(cells[::step], self.numeric[::step], strict=False)
        own = [cell for cell, numeric in pairs if numeric]
        return bool(own) and all(map(is_number, own))

    def _numeric_cells(self, cells: list[str]) -> list[str]:
        """Return those of a line's `cells` that stand where rows have numbers."""
        return [c for c, numeric in zip(cells, self.numeric, strict=True) if numeric]

    def headings(self, text: str) -> list[str] | None:
        """Split a line into one heading for each column, if it can be."""
        spaced = re.split(r"\s{2,}|\t", text.strip())
        own = [self.cells(text)] if self.delimiter or '"' in text else []
        for cells in (*own, _words(text), spaced, split(text, ",")):
            if len(cells) == len(self.numeric):
                return cells
        return None


def _words(text: str) -> list[str]:
    """Split at white space, but keep a unit in brackets with the word before it."""
    words: list[list[str]] = []
    depth = 0
    for word in text.split():
        follows_name = words and word[0] in "([" and words[-1][0][0] not in "(["
        if depth > 0 or follows_name:
            words[-1].append(word)
        else:
            words.append([word])
        depth += sum(map(word.count, "([")) - sum(map(word.count, ")]"))
    return [" ".join(parts) for parts in words]


def _has_empty_tabbed_cells(sample: list[str], lines: list[Line]) -> bool:
    """Tell tabs that mark empty cells from tabs that only line columns up."""
    rows = [split(text, "\t") for text in sample]
    if len(set(map(len, rows))) != 1 or all(map(all, rows)):
        return False
    if any(" " in cell for cells in rows for cell in cells):
        return False
    every = (split(line.text, "\t") for line in lines)
    alike = [cells for cells in every if len(cells) == len(rows[0])]
    return all(map(any, zip(*alike, strict=True)))


def find_layout(lines: list[Line], label: str) -> Layout:
    """Return the layout of the later `lines`, which are the likeliest to be rows."""
    texts = [line.text for line in lines if re.search(r"\d", line.text)]
    sample = texts[len(texts) // 2 :][-_SAMPLE:]
    if not any(is_number(cell) for text in sample for cell in _ANY_GAP.split(text)):
        sample = texts[-_SAMPLE:]  # the digits were those of names
    delimiter = find_delimiter(sample)
    if delimiter is None and _has_empty_tabbed_cells(sample, lines):
        delimiter = "\t"
    rows = [split(text, delimiter) for text in sample]
    rows = [cells for cells in rows if any(map(is_number, cells))]
    if not rows:
        for line in lines:
            for cell in split(line.text, delimiter):
                if GROUPED.fullmatch(cell.lstrip("+-")):
                    place = f"{label}, line {line.number}"
                    raise FileFormatError(f"{place}: {shown(cell)} {UNGROUP}")
        raise FileFormatError(
            f"{label}: found no rows of numbers. Save the table as plain columns, "
            "CSV, ECSV, FITS or VOTable."
        )
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = zip(*(cells for cells in rows if len(cells) == width), strict=True)
    return Layout(delimiter, tuple(any(map(is_number, c)) for c in columns))


# The heading


class Heading(NamedTuple):
    """What the lines above the rows say of the columns."""

    names: Names | None = None
    last_line: int = 0  # if the plain lines after it can only be rows
    doubtful: tuple[list[str], ...] = ()  # the words of lines that were passed over
    conflict: str = ""


class _Candidate(NamedTuple):
    """A line that has a word for each column, and so may be the heading."""

    line: Line
    cells: list[str]
    roles: list[str]  # empty for an unusual name
    units: list[str] | None = None  # from the line below
    last_line: int = 0

    @property
    def known(self) -> int:
        """The number of its words that are usual names of columns."""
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
        if self.line.is_comment and not self.known and _YEAR.search(self.line.text):
            return True
        # A unit in brackets may hold any word.
        words = " ".join(re.split(r"[(\[]", cell)[0] for cell in self.cells)
        return bool(_PROSE.search(words))

    def names(self) -> Names:
        """Return each column's name and unit, if this line is the heading."""
        if self.units is not None:
            return list(zip(self.cells, self.units, strict=True))
        return [split_heading(cell) for cell in self.cells]

    def places(self, role: str) -> set[int]:
        """Return the positions of the columns whose names have this `role`."""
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
    """Return units less the brackets around them."""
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


def _likeliest(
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
    """Return the columns' names, from the likeliest of the lines `above` the rows."""
    found = _candidates(above, layout)
    fitting = [c for c in found if c.units or not c.is_prose]
    if not fitting and layout.delimiter:
        # Between commas, a name may well be a phrase.
        fitting = [c for c in found if not c.line.is_comment][-1:]
    best = _likeliest(fitting, above, layout)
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
