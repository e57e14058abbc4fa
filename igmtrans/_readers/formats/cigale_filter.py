"""CIGALE's filters: comments with a name, ``photon`` or ``energy``, and a remark."""

import astropy.units as u

from ..raw_table import RawTable
from ..reading import Convention
from ..units import is_spectral, parse_unit
from .curve_file import CurveFile, Entry, Format, is_comment, numbers_in


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    texts = [text for _, text in file.head]
    comments = [text.lstrip("# \t").lower() for text in texts if is_comment(text)]
    rows = [text for text in texts if not is_comment(text)]
    if not rows or len(numbers_in(rows[0]) or ()) != 2:
        return []
    if not forced and (len(comments) < 3 or comments[1] not in ("photon", "energy")):
        return []

    def read() -> tuple[RawTable, Convention]:
        table = file.rows(list(file.lines())[texts.index(rows[0]) :], ["", ""])
        table.notes = comments
        return table, Convention(0, (1,), 1, u.AA)

    # A heading or a stated unit shows that someone has adapted the file.
    general = file.table()
    in_heading = parse_unit(general.columns[0].unit)
    if is_spectral(in_heading) or general.meta.get("wavelengthunit"):
        return [Entry(lambda: (general, Convention()))]
    return [Entry(read)]


FORMAT = Format("cigale", "filter", "rows of Angstroms and a response", _entries)
